//! Runs programs and checks how they ended.

use std::ffi::OsStr;
use std::io;
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::Signal;

use super::{signal, sized};

pub const SECFS: &str = env!("CARGO_BIN_EXE_secfs");

/// `program`, cut off from the terminal and from the service manager that may run the tests.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.stdin(Stdio::null()).env_remove("NOTIFY_SOCKET").env_remove("INVOCATION_ID");
    command.env_remove("COLUMNS");
    command
}

/// `secfs` with `words`, which are split at spaces. Add paths with `arg`.
pub fn secfs(words: &str) -> Command {
    let mut command = command(SECFS);
    command.args(words.split_whitespace());
    command
}

/// A shell that is given `line`, as a person would paste it from a message.
pub fn paste(line: &str) -> Command {
    let mut shell = command("bash");
    shell.args(["-c", &format!("secfs() {{ \"$0\" \"$@\"; }}; {line}"), SECFS]);
    shell
}

#[derive(Debug)]
pub struct Run {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

#[track_caller]
pub fn run(command: &mut Command) -> Run {
    let output =
        if command.get_program() == SECFS { output_in_time(command) } else { command.output() };
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    Run {
        command: format!("{command:?}"),
        code: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// Kills a command that hangs, so that its test fails and the others go on.
fn output_in_time(command: &mut Command) -> io::Result<Output> {
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (process, (sender, ended)) = (child.id(), mpsc::channel());
    std::thread::spawn(move || sender.send(child.wait_with_output()));
    ended.recv_timeout(Duration::from_secs(sized(120, 1800))).unwrap_or_else(|_| {
        signal(process, Signal::KILL);
        Err(io::ErrorKind::TimedOut.into())
    })
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        let Self { command, stdout, stderr, .. } = &self;
        assert_eq!(self.code, Some(code), "{command}\n{stdout}\n{stderr}");
        self
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits(0)
    }

    /// Checks standard output for `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "{}: no {text:?} in\n{}", self.command, self.stdout);
        self
    }

    /// Checks standard error for `text`.
    #[track_caller]
    pub fn complains(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "{}: no {text:?} in\n{}", self.command, self.stderr);
        self
    }

    /// The recovery key that it printed.
    #[track_caller]
    pub fn recovery_key(&self) -> &str {
        let is_key = |word: &&str| word.starts_with("secfs-") && word.len() == 77;
        self.stdout.split_whitespace().find(is_key).expect("a recovery key")
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
