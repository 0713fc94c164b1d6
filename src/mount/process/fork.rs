//! The process that does the work, and the one that the user waits for.
//!
//! A thread that waits on a hung FUSE or NFS server can keep its process from exiting, even
//! after SIGKILL. So commands run in a child, and the parent exits as soon as the child reports
//! its exit code. A daemon is a child that reports early and lives on.

use std::fs::File;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::time::Duration;

use rustix::process::{self, DumpableBehavior, Pid, Resource, Rlimit, Signal, WaitOptions};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::volume::{Context, Error, Result, paths};

/// Keeps plaintext out of core dumps, and away from debuggers of the same user.
pub fn forbid_dumps() -> Result<()> {
    process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })
        .and_then(|()| process::set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .to("turn off core dumps")
}

/// Closes what the caller left open beyond the standard streams, which a daemon would hold for
/// its whole life.
///
/// # Safety
/// No value in this process may own a descriptor yet.
pub unsafe fn close_inherited() -> Result<()> {
    let listing = std::fs::read_dir("/proc/self/fd").to("list open files")?;
    let descriptors: Vec<i32> =
        listing.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect();
    for descriptor in descriptors.into_iter().filter(|&descriptor| descriptor > 2) {
        // SAFETY: the caller promises that nothing owns it. The listing's own is closed already.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

/// Whether the caller arranged for `signal` to be ignored, as nohup does.
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with a null new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

pub enum Forked {
    /// With the exit code that the child reported.
    Parent(u8),
    Child(Parent),
}

/// The process that waits for this one.
pub struct Parent(PipeWriter);

/// Continues in a child. The parent returns only when the child has reported.
///
/// # Safety
/// The process must have no other thread.
pub unsafe fn fork() -> Result<Forked> {
    let (reader, writer) = std::io::pipe().to("make a pipe")?;
    let parent = process::getpid();
    // SAFETY: with one thread, the child inherits no lock that another thread holds.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(std::io::Error::last_os_error()).to("start a process");
    }
    if let Some(child) = Pid::from_raw(child) {
        drop(writer);
        return wait_for(child, reader).map(Forked::Parent);
    }
    process::set_parent_process_death_signal(Some(Signal::KILL)).to("follow the parent")?;
    if process::getppid() != Some(parent) {
        return Err(Error::interrupted());
    }
    Ok(Forked::Child(Parent(writer)))
}

fn wait_for(child: Pid, mut reports: PipeReader) -> Result<u8> {
    let mut signals = Signals::new([SIGINT, SIGTERM]).to("handle signals")?;
    std::thread::spawn(move || {
        // The first signal asks the child to stop. The second ends both processes.
        for (count, _) in signals.forever().enumerate() {
            if count > 0 {
                let _ = writeln!(
                    std::io::stderr(),
                    "error: stopped at once. The command may have done some or all of its work"
                );
                std::process::exit(1);
            }
            let _ = process::kill_process(child, Signal::TERM);
        }
    });
    let mut report = [0; 2];
    let reported = reports.read_exact(&mut report).is_ok();
    let [code, lives_on] = report;
    if lives_on != 0 {
        return Ok(code);
    }
    let reap = move || process::waitpid(Some(child), WaitOptions::empty());
    let ended = paths::within(Duration::from_secs(1), reap).and_then(|ended| ended.ok()?);
    match ended.and_then(|(_, status)| status.terminating_signal()) {
        _ if reported => Ok(code),
        Some(SIGINT | SIGTERM) => Err(Error::interrupted()),
        Some(signal) => Err(Error::new(format!("the command was ended by signal {signal}"))),
        None => Err(Error::new("the command ended without a result")),
    }
}

impl Parent {
    /// Lets the parent exit with `code`.
    pub fn finish(self, code: u8) {
        self.report(code, false);
    }

    /// Lets the parent exit with success, and leaves its terminal and session.
    pub fn leave(self) {
        // Neither call can fail in a forked child.
        let _ = process::set_parent_process_death_signal(None);
        let _ = process::setsid();
        self.report(0, true);
    }

    fn report(mut self, code: u8, lives_on: bool) {
        // Whoever reads our output through a pipe waits until we have closed it.
        if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
            let _ = rustix::stdio::dup2_stdin(&null);
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = rustix::stdio::dup2_stderr(&null);
        }
        let _ = self.0.write_all(&[code, lives_on.into()]);
    }
}
