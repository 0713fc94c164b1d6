//! Starts programs at any time, without lending them our open files.
//!
//! A child gets a copy of every descriptor, and a FUSE node sees the closing of that copy like any
//! other close: rclone ends the upload in the middle, and a node that hangs holds the child. So
//! children are started by one thread that has a table of descriptors of its own, with no node in it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, Sender};

use parking_lot::Mutex;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::thread::UnshareFlags;

use crate::base::passing;

static LAUNCHER: OnceLock<io::Result<Mutex<Launcher>>> = OnceLock::new();

struct Launcher {
    commands: Sender<Command>,
    /// Carries the standard streams of each command into the thread's table.
    socket: OwnedFd,
    children: Receiver<io::Result<Child>>,
}

/// Starts the thread. Call it before any node is opened.
pub fn prepare() {
    LAUNCHER.get_or_init(Launcher::start);
}

/// Runs `command` with `channel` as its standard input and output.
pub fn spawn_on(command: Command, channel: OwnedFd, errors: OwnedFd) -> io::Result<Child> {
    spawn(command, [channel.try_clone()?, channel, errors])
}

/// Runs `command` in the root directory, with these as its standard input, output and error. Its
/// own process group keeps the terminal's signals from it.
pub fn spawn(command: Command, streams: [OwnedFd; 3]) -> io::Result<Child> {
    let launcher = match LAUNCHER.get_or_init(Launcher::start) {
        Ok(launcher) => launcher.lock(),
        Err(error) => return Err(io::Error::other(error.to_string())),
    };
    for stream in &streams {
        if passing::send(&launcher.socket, &[0], Some(stream.as_fd())).is_err() {
            // The thread takes three messages for each command, and refuses this one.
            passing::send(&launcher.socket, &[0], None)?;
        }
    }
    launcher.commands.send(command).map_err(io::Error::other)?;
    launcher.children.recv().map_err(io::Error::other)?
}

impl Launcher {
    fn start() -> io::Result<Mutex<Self>> {
        let (ours, theirs) = rustix::net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let (commands, inbox) = mpsc::channel();
        let (outbox, children) = mpsc::channel();
        let (ready, is_ready) = mpsc::channel::<()>();
        std::thread::Builder::new().name("secfs-launch".into()).spawn(move || {
            keep_only(&theirs);
            drop(ready);
            for command in inbox {
                let _ = outbox.send(launch(command, &theirs));
            }
        })?;
        let _ = is_ready.recv();
        Ok(Mutex::new(Self { commands, socket: ours, children }))
    }
}

/// Gives this thread a table of its own, with `socket` in it and nothing else. Where a sandbox
/// forbids that, programs still start.
fn keep_only(socket: &OwnedFd) {
    // SAFETY: from here on this thread uses only `socket`, which no other thread does, and
    // descriptors that it opens itself. It does not log, and a `Child` of ours holds none.
    if unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FILES) }.is_err() {
        return;
    }
    // Whoever reads our output through a pipe waits until every copy of it is closed.
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(&null);
        let _ = rustix::stdio::dup2_stdout(&null);
        let _ = rustix::stdio::dup2_stderr(&null);
    }
    let listing = std::fs::read_dir("/proc/thread-self/fd").into_iter().flatten().flatten();
    let open: Vec<i32> = listing.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|it| *it > 2 && *it != socket.as_raw_fd()) {
        // SAFETY: it is a copy in this thread's table, which no value owns.
        unsafe { libc::close(descriptor) };
    }
}

fn launch(mut command: Command, socket: &OwnedFd) -> io::Result<Child> {
    let receive = || passing::receive(socket, &mut [0]).ok().and_then(|(_, passed)| passed);
    let (Some(input), Some(output), Some(errors)) = (receive(), receive(), receive()) else {
        return Err(rustix::io::Errno::MFILE.into());
    };
    command.stdin(input).stdout(output).stderr(Stdio::from(errors));
    command.current_dir("/").process_group(0).spawn()
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_child_gets_no_copy_of_a_file_that_was_opened_since() {
        prepare();
        let folder = tempfile::tempdir().unwrap();
        let file = File::create(folder.path().join("a-node")).unwrap();
        // With this flag off, a copy would outlast `exec` and show.
        rustix::io::fcntl_setfd(&file, rustix::io::FdFlags::empty()).unwrap();
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        let mut command = Command::new("ls");
        command.args(["-l", "/proc/self/fd/"]);
        let errors = theirs.try_clone().unwrap();
        let mut child = spawn_on(command, theirs.into(), errors.into()).unwrap();
        let mut listing = String::new();
        ours.read_to_string(&mut listing).unwrap();
        assert!(child.wait().unwrap().success());
        assert!(listing.contains("socket:") && !listing.contains("a-node"), "{listing}");
    }
}
