//! Questions, which are asked only on a terminal.

use std::io::{IsTerminal, stdin};

use super::output;
use crate::volume::{Context, Error, Result};

pub fn is_possible() -> bool {
    stdin().is_terminal()
}

/// Asks before a place gets a share that may be its second. `unasked` is the answer where there is
/// no one to ask.
pub fn second_share(unasked: bool) -> Result<()> {
    match ask("This may weaken the secrecy.")?.unwrap_or(unasked) {
        true => Ok(()),
        false => Err(Error::new("nothing was done. Choose another directory, or add --yes")),
    }
}

/// For what cannot be undone: without `yes`, only a person who agrees lets it go on.
pub fn require(yes: bool, statement: &str) -> Result<()> {
    let is_allowed = yes || ask(statement)? == Some(true);
    if is_allowed { Ok(()) } else { Err(Error::new("nothing was done. --yes allows it")) }
}

/// The answer to "Go on?" after `statement`, or `None` if there is no one to ask.
pub fn ask(statement: &str) -> Result<Option<bool>> {
    if !is_possible() {
        return Ok(None);
    }
    output::note(format_args!("{statement} Go on? [y/N]"));
    let mut answer = String::new();
    stdin().read_line(&mut answer).to("read the answer")?;
    Ok(Some(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")))
}
