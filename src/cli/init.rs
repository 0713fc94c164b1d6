//! `secfs init`

use std::path::PathBuf;

use super::exit::Exit;
use super::layout::Layout;
use super::volume::{self, Entropy};
use super::{guarantees, output, warnings};
use crate::volume::{Options, Result, paths};

#[derive(clap::Args)]
#[command(after_help = "With n directories the defaults are --tolerate n/3, --secrecy n/3 (at \
    least 1) and --code grs.")]
pub struct Arguments {
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    entropy: Entropy,
    /// One directory for each node, 2 to 64 of them
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let directories = volume::directories(&arguments.directories)?;
    let code = arguments.layout.for_new_volume(directories.len())?;
    let opening = volume::opening(&directories, Options::writing(arguments.entropy.source()))?;
    warnings::before_placing(&directories, None).iter().for_each(output::warning);
    let status = opening.create(&code)?;
    warnings::on_placing(&status, &code).iter().for_each(output::warning);
    let words = arguments.directories.iter().map(|path| output::quote(&paths::to_bytes(path)));
    output::line(format_args!(
        "Made a volume of {} nodes.\n{}\nAn audit of the code's matrices has proved these figures. There is no key to keep.\nMount it with:\n  \
         secfs mount {} MOUNTPOINT",
        code.n(),
        guarantees::in_words(&code),
        words.collect::<Vec<_>>().join(" ")
    ))?;
    Ok(Exit::Done)
}
