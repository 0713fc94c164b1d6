//! Manual pages and shell completions, for packages.

use std::path::Path;

use clap::CommandFactory;

use super::exit::Exit;
use super::{Cli, output};
use crate::volume::{Context, Result};

/// The commands that users are meant to see.
fn public_commands() -> clap::Command {
    let all = Cli::command();
    clap::Command::new("secfs")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .after_help(super::AFTER_HELP)
        .subcommand_required(true)
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}

pub fn man_pages(directory: &Path) -> Result<Exit> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(public_commands(), directory))
        .at("write to", directory)?;
    Ok(Exit::Done)
}

pub fn completions(shell: clap_complete::Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public_commands(), "secfs", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Exit::Done)
}
