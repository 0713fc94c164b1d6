//! Manual pages and shell completions, for packages.

use std::path::Path;

use clap::CommandFactory;

use super::examples::EXAMPLES;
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
        .and_then(|()| add_examples(directory))
        .at("write to", directory)?;
    Ok(Exit::Done)
}

fn add_examples(directory: &Path) -> std::io::Result<()> {
    for examples in EXAMPLES.chunk_by(|left, right| left.0 == right.0) {
        let page = format!("secfs-{}", examples[0].0);
        let path = directory.join(format!("{}.1", page.trim_end_matches('-')));
        let mut section = String::from(".SH EXAMPLES\n");
        for (_, purpose, command) in examples {
            // Only these escapes are printed as the characters that a shell needs.
            let command = command.replace('-', r"\-").replace('~', r"\(ti");
            section += &format!(".PP\n{purpose}:\n.PP\n.RS 4\n.nf\n{command}\n.fi\n.RE\n");
        }
        let mut text = std::fs::read_to_string(&path)?;
        text.insert_str(text.find(".SH VERSION").unwrap_or(text.len()), &section);
        std::fs::write(path, text.replace(".SH EXTRA", ".SH NOTES"))?;
    }
    Ok(())
}

pub fn completions(shell: clap_complete::Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public_commands(), "secfs", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Exit::Done)
}
