//! What the files on a node hold: headers, tags and layouts. No I/O. `docs/format.md` has the bytes.

pub mod cipher;
pub mod constants;
pub mod descriptor;
pub mod features;
pub mod header;
pub mod keyring;
pub mod layout;
pub mod lock;
pub mod passphrase;
pub mod plan;
pub mod recipients;
pub mod secrets;
pub mod slots;
pub mod tag;
#[cfg(test)]
mod vectors;
