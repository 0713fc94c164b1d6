//! `secfs hold`

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};

use super::exit::Exit;
use super::output;
use super::progress::Progress;
use super::volume::{Access, VolumeArgument};
use crate::text;
use crate::volume::control::{Event, Listener, Request};
use crate::volume::{Context, Error, Result};

#[derive(clap::Args)]
#[command(
    after_help = "Files stay in use meanwhile. If they change, the copies differ in their last \
    commits, and open with --rewind. The exit code is the command's."
)]
pub struct Arguments {
    #[command(flatten)]
    volume: VolumeArgument,
    /// The program to run, and its arguments
    #[arg(value_name = "COMMAND", last = true, required = true)]
    command: Vec<OsString>,
}

/// Starts the program when the hold has begun, and ends the hold when the program has ended.
struct Holder<'a> {
    command: &'a [OsString],
    /// Keeps Ctrl-C from ending the hold before it has ended the program.
    interruption: Progress,
    child: RefCell<Option<io::Result<Child>>>,
}

impl Listener for Holder<'_> {
    fn hear(&mut self, event: Event) {
        if let (Event::Held, [program, arguments @ ..]) = (event, self.command) {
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

pub fn run(arguments: Arguments) -> Result<Exit> {
    let command = &arguments.command[..];
    let interruption = Progress::new("");
    let mut holder = Holder { command, interruption, child: RefCell::default() };
    let held = arguments.volume.with(Access::Read, |it| it.ask_with(&Request::Hold, &mut holder));
    let mut child = match holder.child.into_inner() {
        None => return Err(held.err().unwrap_or_else(Error::interrupted)),
        Some(Ok(child)) => child,
        Some(Err(error)) => {
            let program = text::escape(command[0].as_bytes());
            output::error(format_args!("cannot run {program}: {error}. Check its name and mode"));
            return Ok(Exit::Passed(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }));
        }
    };
    let was_cut_short = child.try_wait().to("wait for the command")?.is_none();
    let code = exit_code(child.wait().to("wait for the command")?);
    if was_cut_short {
        output::error(
            "the volume's daemon ended before the command did, so the nodes were not held all the \
             time. Do not trust what it copied; run it again",
        );
        return Ok(Exit::Passed(code.max(1)));
    }
    Ok(Exit::Passed(code))
}
