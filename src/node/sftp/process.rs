//! A running `ssh` or `rclone`, and the last things that it has complained of.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};

use crate::base::launcher;

const KEPT_COMPLAINT_BYTES: usize = 4096;
/// How long a program that has failed gets to say why.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Dropping it ends the program.
pub struct Process {
    child: Option<Child>,
    complaints: Arc<Mutex<Vec<u8>>>,
    /// It is disconnected when the program closes its standard error.
    ended: Mutex<Receiver<()>>,
}

impl Process {
    /// Also returns the other end of its standard input and output.
    pub fn start(command: Command) -> io::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        let (mut errors, errors_of_child) = io::pipe()?;
        let child = launcher::spawn_on(command, theirs.into(), errors_of_child.into())?;
        let (alive, ended) = mpsc::channel();
        let process = Self { child: Some(child), complaints: Arc::default(), ended: ended.into() };
        let complaints = process.complaints.clone();
        std::thread::Builder::new().name("secfs-listen".into()).spawn(move || {
            let mut piece = [0; 1024];
            while let Ok(count @ 1..) = errors.read(&mut piece) {
                let mut complaints = complaints.lock();
                complaints.extend(&piece[..count]);
                let surplus = complaints.len().saturating_sub(KEPT_COMPLAINT_BYTES);
                complaints.drain(..surplus);
            }
            drop(alive);
        })?;
        Ok((process, ours))
    }

    pub fn last_words(&self) -> String {
        let _ = self.ended.lock().recv_timeout(LAST_WORDS);
        String::from_utf8_lossy(&self.complaints.lock()).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let Some(mut child) = self.child.take() else { return };
        // The group also has what it has started, such as the ProxyCommand of ssh.
        let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
        // One that hangs in a file system may take any time to end.
        let _ = std::thread::Builder::new().spawn(move || child.wait());
    }
}
