//! Results go to standard output, and everything else to standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Write, stderr, stdout};
use std::os::fd::AsFd;

use crate::volume::{Context, Result};

/// Prints `text` and a line break. A reader that has left, such as `head`, is no error.
pub fn line(text: impl Display) -> Result<()> {
    match writeln!(stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.to("write the output"),
    }
}

/// Prints an indented line past the buffer of standard output, which could not be wiped. In a
/// file, it is synced.
pub fn secret_line(text: &str) -> Result<()> {
    let write = || {
        stdout().flush()?;
        let mut output = File::from(stdout().as_fd().try_clone_to_owned()?);
        ["  ", text, "\n"].iter().try_for_each(|part| output.write_all(part.as_bytes()))?;
        if output.metadata()?.is_file() { output.sync_data() } else { Ok(()) }
    };
    write().to("write the output")
}

/// Whether standard output is `/dev/null`, as it also is if it was closed.
pub fn is_discarded() -> bool {
    let (ours, null) = (rustix::fs::fstat(stdout()), rustix::fs::stat("/dev/null"));
    matches!((ours, null), (Ok(ours), Ok(null)) if ours.st_rdev == null.st_rdev)
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value).to("write JSON")?)
}

pub fn note(text: impl Display) {
    let _ = writeln!(stderr(), "{text}");
}

pub fn warning(text: impl Display) {
    note(format_args!("warning: {text}"));
}

pub fn error(text: impl Display) {
    note(format_args!("error: {text}"));
}

/// Such as `1 node` or `3 nodes`.
pub fn count<N: Display>(number: N, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}
