//! `secfs man-pages`, for packages.

mod examples;

use std::path::Path;

use crate::volume::{Context, Result};
use examples::EXAMPLES;

pub fn run(commands: clap::Command, directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(commands, directory))
        .and_then(|()| add_examples(directory))
        .at("write to", directory)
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
