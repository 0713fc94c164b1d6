//! What an administrator asks of the log.

pub mod bookmark;
pub mod close;
pub mod destroy;
pub mod hold;
pub mod nodes;
pub mod passphrase;
pub mod placing;
pub mod replace;
pub mod reshape;
pub mod scrub;
pub mod status;
pub mod upgrade;
