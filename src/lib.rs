//! secfs: a FUSE filesystem that secret-shares every block over several directories.
//!
//! The library's stable interface is [`code`], which builds, encodes, decodes and audits the
//! codes without FUSE. The filesystem itself is used through the `secfs` command.

mod base;
mod cli;
pub mod code;
mod field;
mod fs;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod mount;
mod node;
mod shares;
mod store;
#[cfg(any(test, feature = "internals"))]
mod testing;
mod volume;

/// The `secfs` program, for its `main` alone: call it first, before any thread or file is opened.
#[doc(hidden)]
pub fn command_line() -> std::process::ExitCode {
    cli::run()
}
