//! secfs: a FUSE filesystem that secret-shares every block over several directories.
//!
//! The library's stable interface is [`code`], which builds, encodes, decodes and audits the
//! codes without FUSE. The filesystem itself is used through the `secfs` command.

mod cli;
pub mod code;
mod field;
mod fs;
mod history;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod launcher;
mod memory;
mod mount;
mod node;
mod passing;
mod path_tree;
mod pool;
mod shares;
mod store;
#[cfg(any(test, feature = "internals"))]
mod testing;
mod text;
mod volume;
mod wire;

/// The `secfs` program, for its `main` alone: call it first, before any thread or file is opened.
#[doc(hidden)]
pub fn command_line() -> std::process::ExitCode {
    cli::run()
}
