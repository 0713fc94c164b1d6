//! `secfs init`

use std::path::PathBuf;

use super::exit::Exit;
use super::layout::Layout;
use super::volume::{self, Entropy};
use super::{guarantees, names, output, warnings};
use crate::volume::book::{Book, Entry, Name};
use crate::volume::{Error, Options, Result, paths};

#[derive(clap::Args)]
#[command(after_help = "With n directories the defaults are --tolerate n/3, --secrecy n/3 (at \
    least 1) and --code grs.")]
pub struct Arguments {
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    entropy: Entropy,
    /// A name by which commands and fstab will know the volume
    #[arg(long, value_name = "NAME", value_parser = names::parse_new)]
    name: Option<Name>,
    /// One directory or URL for each node, 2 to 64 of them
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let directories = volume::new_directories(&arguments.directories)?;
    let code = arguments.layout.for_new_volume(directories.len())?;
    if let Some(name) = &arguments.name {
        names::refuse_if_taken(name, None)?;
    }
    let opening = volume::opening(&directories, Options::writing(arguments.entropy.source()))?;
    warnings::before_placing(&directories, None).iter().for_each(output::warning);
    let status = opening.create(&code)?;
    warnings::on_placing(&status, &code).iter().for_each(output::warning);
    let words = arguments.directories.iter().map(|path| output::quote(&paths::to_bytes(path)));
    let mut words = words.collect::<Vec<_>>().join(" ");
    if let Some(name) = &arguments.name {
        Book::of_this_user().set(name, &Entry::new(status.volume, &directories)).map_err(|error| {
            Error::new(format!(
                "the volume is made, but has no name yet: {error}. Mend that, and run:\n  secfs \
                 import --name {name} {words}"
            ))
        })?;
        words = name.to_string();
    }
    output::line(format_args!(
        "Made a volume of {} nodes.\n{}\nAn audit of the code's matrices has proved these figures. There is no key to keep.\nMount it with:\n  \
         secfs mount {words} MOUNTPOINT",
        code.n(),
        guarantees::in_words(&code)
    ))?;
    Ok(Exit::Done)
}
