//! One file or folder a command, with its arguments and its output.

pub mod audit;
pub mod completions;
pub mod demo;
pub mod destroy;
pub mod extract;
pub mod forget;
pub mod hold;
pub mod import;
pub mod init;
pub mod list;
pub mod man_pages;
pub mod mount;
pub mod passphrase;
pub mod plan;
pub mod refresh;
pub mod repair;
pub mod replace;
pub mod reshape;
pub mod rewind;
pub mod scrub;
pub mod snapshot;
pub mod status;
pub mod unmount;
pub mod upgrade;
