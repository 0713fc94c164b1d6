//! The `secfs` program. No command uses another: what they share lies beside `commands`.

mod commands;
mod exit;
mod flags;
mod placement;
mod report;
mod terminal;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::base::{launcher, memory};
use crate::mount::process::fork::{self, Forked};
use crate::mount::process::{helper, logging};
use crate::volume::Result;
use commands::{
    audit, completions, demo, destroy, extract, forget, hold, import, init, list, man_pages, mount,
    passphrase, plan, refresh, repair, replace, reshape, rewind, scrub, snapshot, status, unmount,
    upgrade,
};
use exit::Exit;
use terminal::typing;
use volume::WritableVolume;

/// The command that `status` advises for a volume that is not mounted.
#[cfg(test)]
pub fn advice(status: &crate::volume::Status) -> Option<String> {
    report::advice::next_step(status, &report::advice::Naming::Directories).map(|step| step.command)
}

const AFTER_HELP: &str = "\
DIR... is a volume's nodes in any order, or one argument with colons between them, or its name.
A node is a directory, s3://BUCKET/PREFIX?profile=NAME, sftp://HOST/PATH or rclone:REMOTE:PATH.
VOLUME is DIR..., or any path in a mounted volume.

Exit codes: 0 done or healthy; 1 error; 2 wrong usage; 3 redundancy is reduced, but all data is
readable; 4 some data cannot be read.";

/// A filesystem that secret-shares every block over several directories
#[derive(Parser)]
#[command(name = "secfs", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Read the volume's passphrase or recovery key from this file or pipe; `-` is standard input
    #[arg(long, global = true, value_name = "FILE", display_order = 1000)]
    passphrase_file: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Show secfs at work in a temporary folder
    Demo,
    /// Make a volume in new or empty directories
    Init(init::InitArguments),
    /// Note an existing volume's nodes under a name
    Import(import::ImportArguments),
    /// List the named and the mounted volumes
    List(list::ListArguments),
    /// Drop a volume's name, and leave its nodes as they are
    Forget(forget::ForgetArguments),
    /// Mount a volume, and return when it is usable
    Mount(Box<mount::MountArguments>),
    /// Unmount a volume, and return when everything is stored
    #[command(alias = "umount")]
    Unmount(unmount::UnmountArguments),
    /// Show health, space, each node's load, and what to do next
    Status(status::StatusArguments),
    /// Check every share on every node, changing nothing
    Scrub(scrub::ScrubArguments),
    /// Rewrite bad or missing shares, and rebuild lost nodes
    Repair(repair::RepairArguments),
    /// Rebuild one node, lost or healthy, in another directory
    Replace(replace::ReplaceArguments),
    /// List the stored states that the nodes can open, or go back to one
    Rewind(rewind::RewindArguments),
    /// Run a command while no file on a node is deleted, so that nodes can be copied
    Hold(hold::HoldArguments),
    /// Turn on the features of the format that older releases refuse
    #[command(
        after_help = "It cannot be undone. No file data is rewritten, but a reshape or refresh \
        that is under way is finished before a lock is signed."
    )]
    Upgrade(WritableVolume),
    /// Recommend a layout for some number of nodes, and compare it with others
    Plan(plan::PlanArguments),
    /// Prove a volume's guarantees from its stored matrices
    Audit(audit::AuditArguments),
    /// Keep read-only copies of the whole tree, compare them, and go back to one
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    /// Move all data to other nodes or another code
    Reshape(reshape::ReshapeArguments),
    /// Share everything anew with fresh randomness, and delete the old shares
    Refresh(WritableVolume),
    /// Set, change or remove a passphrase, without which the nodes open nothing
    #[command(subcommand)]
    Passphrase(passphrase::PassphraseCommand),
    /// Copy files out without FUSE
    Extract(extract::ExtractArguments),
    /// Remove a volume from its nodes for good
    Destroy(destroy::DestroyArguments),
    /// Write the manual pages into a directory
    #[command(hide = true)]
    ManPages { directory: PathBuf },
    /// Print the completions for a shell
    #[command(hide = true)]
    Completions { shell: clap_complete::Shell },
    /// Mount, sync and unmount for a daemon
    #[command(hide = true)]
    MountDeputy,
}

pub fn run() -> ExitCode {
    let words = mount::from_helper(std::env::args_os().collect());
    let Cli { command, passphrase_file } = Cli::parse_from(words);
    logging::start(matches!(command, Command::Mount(_)));
    let outcome = start(command, passphrase_file);
    typing::forget();
    ExitCode::from(outcome.unwrap_or_else(|error| exit::code(Err(error))))
}

fn start(mut command: Command, passphrase_file: Option<PathBuf>) -> Result<u8> {
    if let Command::Mount(arguments) = &mut command {
        arguments.take_settings()?;
    }
    fork::forbid_dumps()?;
    memory::keep_no_large_blocks(3 << 19, 8 << 20, None);
    let new_file = if let Command::Passphrase(it) = &command { it.new_file() } else { None };
    typing::read_files(passphrase_file.as_ref(), new_file)?;
    if let Command::Mount(_) = command {
        // SAFETY: nothing that was opened is still open.
        unsafe { fork::close_inherited() }?;
    }
    let mut parent = None;
    if command.runs_in_child() {
        // SAFETY: no thread has been started yet.
        match unsafe { fork::fork() }? {
            Forked::Parent(code) => return Ok(code),
            Forked::Child(waiting) => parent = Some(waiting),
        }
    }
    launcher::prepare();
    let code = exit::code(command.run(&mut parent));
    if let Some(parent) = parent {
        parent.finish(code);
    }
    Ok(code)
}

impl Command {
    fn runs_in_child(&self) -> bool {
        match self {
            Self::Mount(arguments) => !arguments.foreground,
            Self::ManPages { .. } | Self::Completions { .. } | Self::MountDeputy => false,
            _ => true,
        }
    }

    fn run(self, parent: &mut Option<fork::Parent>) -> Result<Exit> {
        match self {
            Self::Demo => demo::run(),
            Self::Init(arguments) => init::run(arguments),
            Self::Import(arguments) => import::run(arguments),
            Self::List(arguments) => list::run(arguments),
            Self::Forget(arguments) => forget::run(arguments),
            Self::Mount(arguments) => mount::run(*arguments, parent),
            Self::Unmount(arguments) => unmount::run(arguments),
            Self::Status(arguments) => return status::run(arguments),
            Self::Scrub(arguments) => return scrub::run(arguments),
            Self::Repair(arguments) => return repair::run(arguments),
            Self::Replace(arguments) => return replace::run(arguments),
            Self::Rewind(arguments) => return rewind::run(arguments),
            Self::Hold(arguments) => return hold::run(arguments),
            Self::Upgrade(arguments) => upgrade::run(arguments),
            Self::Plan(arguments) => plan::run(arguments),
            Self::Audit(arguments) => audit::run(arguments),
            Self::Snapshot(command) => snapshot::run(command),
            Self::Reshape(arguments) => reshape::run(arguments),
            Self::Refresh(arguments) => refresh::run(arguments),
            Self::Passphrase(command) => passphrase::run(command),
            Self::Extract(arguments) => return extract::run(arguments),
            Self::Destroy(arguments) => destroy::run(arguments),
            Self::ManPages { directory } => man_pages::run(public_commands(), &directory),
            Self::Completions { shell } => completions::run(public_commands(), shell),
            Self::MountDeputy => helper::serve(),
        }?;
        Ok(Exit::DONE)
    }
}

/// The commands that users are meant to see.
fn public_commands() -> clap::Command {
    let all = Cli::command();
    clap::Command::new("secfs")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .after_help(AFTER_HELP)
        .subcommand_required(true)
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_that_no_volume_may_have_are_those_of_the_commands() {
        let all = Cli::command();
        let known = all.get_subcommands().map(|command| command.get_name());
        let aliases = all.get_subcommands().flat_map(|command| command.get_all_aliases());
        let mut words: Vec<&str> = known.chain(aliases).chain(["help"]).collect();
        words.sort_unstable();
        assert_eq!(words.join(" "), volume::names::COMMANDS);
    }
}
