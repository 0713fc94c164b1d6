//! `secfs hold`

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};

use crate::base::text;
use crate::cli::exit::Exit;
use crate::cli::report::{node_name, state_name};
use crate::cli::terminal::{ProgressMeter, output, progress};
use crate::cli::volume::{OpenMode, Volume, VolumeArgument};
use crate::volume::control::{ControlEvent, ControlRequest, Listener};
use crate::volume::{Context, Error, Health, NodeState, NodeStatus, Result, Status};

#[derive(clap::Args)]
#[command(
    after_help = "Files stay in use meanwhile. If they change, the copies differ in their last \
    commits, and open with --rewind. The exit code is the command's."
)]
pub struct HoldArguments {
    /// Run the command only if the volume is healthy, and fail if a node goes away meanwhile
    #[arg(long)]
    if_healthy: bool,
    #[command(flatten)]
    volume: VolumeArgument,
    /// The program to run, and its arguments
    #[arg(value_name = "COMMAND", last = true, required = true)]
    command: Vec<OsString>,
}

/// Starts the program when the hold has begun, and ends the hold when the program has ended.
struct HeldProgram<'a> {
    command: &'a [OsString],
    /// Keeps Ctrl-C from ending the hold before it has ended the program.
    interruption: ProgressMeter,
    child: RefCell<Option<io::Result<Child>>>,
}

impl Listener for HeldProgram<'_> {
    fn hear(&mut self, event: ControlEvent) {
        if let (ControlEvent::Held, [program, arguments @ ..]) = (event, self.command) {
            *self.child.get_mut() = Some(Command::new(program).args(arguments).spawn());
        }
    }

    fn wants_to_stop(&self) -> bool {
        match &mut *self.child.borrow_mut() {
            None => self.interruption.is_interrupted(),
            Some(Err(_)) => true,
            Some(Ok(child)) => {
                let has_ended = !matches!(child.try_wait(), Ok(None));
                if !has_ended && self.interruption.is_interrupted() {
                    terminate(child);
                }
                has_ended
            }
        }
    }
}

/// A signal that was sent to this process alone is meant for the program too.
fn terminate(child: &Child) {
    let pid = rustix::process::Pid::from_child(child);
    let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
}

/// As a shell reports it.
fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}

/// Such as `/mnt/a is missing`, for each node that is `chosen`.
fn in_words(status: &Status, chosen: impl Fn(&NodeStatus) -> bool) -> Vec<String> {
    let describe = |node| format!("{} is {}", node_name(node), state_name(node.state));
    status.nodes.iter().filter(|node| chosen(node)).map(describe).collect()
}

impl HoldArguments {
    fn check_before(&self, status: &Status) -> Result<()> {
        if status.health == Health::Healthy {
            return Ok(());
        }
        let mut facts = vec![format!("the volume is {}", status.health.name())];
        facts.extend(in_words(status, |node| node.state != NodeState::Healthy));
        let facts = facts.join(", and ");
        if self.if_healthy {
            return Err(Error::new(format!(
                "{facts}, so the command was not run. `secfs status` says what to do"
            )));
        }
        output::warning(format_args!(
            "{facts}. A copy of such a node must not replace a good one. --if-healthy refuses then"
        ));
        Ok(())
    }

    /// Says whether the nodes that were there `before` the hold are there still.
    fn check_after(&self, before: &Status, volume: &Volume) -> Result<bool> {
        // Ending a hold ends the connection to a daemon.
        let after = volume.status().or_else(|_| self.volume.status().map(|(status, _)| status))?;
        let is_away =
            |it: &NodeStatus| matches!(it.state, NodeState::Missing | NodeState::Unresponsive);
        let was_there =
            |node: &NodeStatus| before.nodes.iter().any(|it| it.id == node.id && !is_away(it));
        let gone = in_words(&after, |node| is_away(node) && was_there(node));
        for fact in &gone {
            output::warning(format_args!("{fact} by now. Do not trust what was copied from it"));
        }
        Ok(gone.is_empty())
    }
}

pub fn run(arguments: HoldArguments) -> Result<Exit> {
    let command = &arguments.command[..];
    let mut child = None;
    let mut was_cut_short = false;
    let held = arguments.volume.with(OpenMode::Read, |volume| {
        let before = volume.status()?;
        arguments.check_before(&before)?;
        let interruption = ProgressMeter::new("");
        progress::begin_change()?;
        let mut held_program = HeldProgram { command, interruption, child: RefCell::default() };
        let held = volume.ask_with(&ControlRequest::Hold, &mut held_program);
        child = held_program.child.into_inner();
        was_cut_short = child.iter_mut().flatten().any(|it| matches!(it.try_wait(), Ok(None)));
        held.and_then(|()| arguments.check_after(&before, volume))
    });
    let mut child = match child {
        None => return Err(held.err().unwrap_or_else(Error::interrupted)),
        Some(Ok(child)) => child,
        Some(Err(error)) => {
            let program = text::escape(command[0].as_bytes());
            output::error(format_args!("cannot run {program}: {error}. Check its name and mode"));
            return Ok(Exit(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
    };
    let code = exit_code(child.wait().to("wait for the command")?);
    if was_cut_short {
        output::error(
            "the volume's daemon ended before the command did, so the nodes were not held all the \
             time. Do not trust what it copied; run it again",
        );
        return Ok(Exit(code.max(1)));
    }
    let were_all_there = held.unwrap_or_else(|error| {
        output::warning(format_args!("the nodes could not be checked afterwards: {error}"));
        false
    });
    Ok(Exit(code.max(u8::from(arguments.if_healthy && !were_all_there))))
}
