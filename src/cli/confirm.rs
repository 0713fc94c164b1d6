//! Questions, which are asked only on a terminal.

use std::io::{IsTerminal, stdin};

use super::output;
use crate::volume::{Context, Result};

pub fn is_possible() -> bool {
    stdin().is_terminal()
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
