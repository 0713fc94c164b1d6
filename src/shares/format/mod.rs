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

pub use constants::{BLOCK_BYTES, NOTE_RECORD_BYTES, NoteBytes, RECORD_BYTES, TAG_BYTES};
pub use descriptor::Descriptor;
pub use features::Features;
pub use header::{Header, MAX_HEADER_BYTES, Unreadable};
pub use keyring::Keyring;
pub use layout::Layout;
pub use lock::{Lock, OpenedLock};
pub use passphrase::{Cost, Identity, Passphrase};
pub use plan::{Plan, Request, Want};
pub use recipients::{PublicKeys, Recipient, Recipients};
pub use slots::Slots;
pub use tag::{ObjectKey, TagKey, TagPosition};
