//! `secfs init`

use std::path::PathBuf;

use crate::base::text;
use crate::cli::flags::{EntropyFlag, LayoutFlags};
use crate::cli::placement;
use crate::cli::report::{guarantees, space, warnings};
use crate::cli::terminal::{output, page, progress, typing};
use crate::cli::volume::{lock, names, open, target};
use crate::code::Design;
use crate::volume::{Book, BookEntry, Error, Result, VolumeName, VolumeOptions};

#[derive(clap::Args)]
#[command(
    after_help = "The secrecy and the tolerance are each a third of the nodes unless given, and the \
    secrecy is at least 1. `secfs plan` compares the choices."
)]
pub struct InitArguments {
    #[command(flatten)]
    layout: LayoutFlags,
    /// Take less space, with secrecy that rests on AES. There is still no key to keep
    #[arg(long)]
    compact: bool,
    /// Ask for a passphrase, without which even all nodes open nothing. --passphrase-file implies it
    #[arg(long)]
    passphrase: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    /// A name by which commands and fstab will know the volume
    #[arg(long, value_name = "NAME", value_parser = names::parse_new)]
    name: Option<VolumeName>,
    /// One directory or URL for each node, 2 to 64 of them
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: InitArguments) -> Result<()> {
    let directories = target::new_directories(&arguments.directories)?;
    let code = arguments.layout.for_new_volume(directories.len())?;
    let passphrase = arguments.passphrase || typing::is_given();
    let design = Design { code, compact: arguments.compact, passphrase };
    if let Some(name) = &arguments.name {
        names::refuse_if_taken(name, None)?;
    }
    let opening = open::opening(&directories, VolumeOptions::writing(arguments.entropy.source()))?;
    placement::of_new_nodes(&directories, None).iter().for_each(output::warning);
    let first = || {
        opening.check_new()?;
        let typed = typing::new_passphrase(true, "--passphrase-file")?;
        lock::draw_keys(&typed, true, &arguments.entropy)
    };
    let keys = passphrase.then(first).transpose()?;
    progress::begin_change()?;
    let status = opening.create(&design, keys.as_ref()).inspect_err(|_| {
        if keys.is_some() && opening.identify().is_err() {
            output::note("No volume was made, so that recovery key opens nothing.");
        }
    })?;
    placement::of_layout(&status, &design.code).iter().for_each(output::warning);
    warnings::on_entropy(&design, &arguments.entropy.source()).iter().for_each(output::warning);
    let keeping = if passphrase { "" } else { " There is no key to keep." };
    let mut words = text::quote_paths(&arguments.directories);
    if let Some(name) = &arguments.name {
        Book::of_this_user().set(name, &BookEntry::new(status.volume, &directories)).map_err(|error| {
            Error::new(format!(
                "the volume is made, but has no name yet: {error}. Mend that, and run:\n  secfs \
                 import --name {name} {words}"
            ))
        })?;
        words = name.to_string();
    }
    let mut rows = guarantees::rows(&design);
    let capacity = [Some(space::capacity(&status)), space::bound(&status)];
    rows.push(("Capacity", capacity.into_iter().flatten().collect::<Vec<_>>().join(" ")));
    output::line(format_args!(
        "Made a volume of {} nodes.{keeping}\n{}\nMount it with:\n{}",
        design.n(),
        page::topics(&rows, 2),
        page::command(&format!("secfs mount {words} MOUNTPOINT"))
    ))
}
