//! `secfs completions`, for packages.

use crate::cli::terminal::output;
use crate::volume::Result;

pub fn run(mut commands: clap::Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut commands, "secfs", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}
