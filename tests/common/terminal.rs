//! Runs a command on a terminal of 80 columns.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};

use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use super::{command, wait_until};

pub struct Terminal {
    keyboard: File,
    shown: String,
    child: Child,
}

/// The side that a person has, and the side that a program gets.
pub fn open_terminal() -> (File, OwnedFd) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let keyboard = pty::openpt(flags).unwrap();
    pty::unlockpt(&keyboard).unwrap();
    tcsetwinsize(&keyboard, Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 })
        .unwrap();
    let screen = pty::ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    (keyboard.into(), screen)
}

impl Terminal {
    /// Runs the program of `wanted`, with its arguments, directory and variables.
    pub fn start(wanted: &Command) -> Self {
        let (keyboard, screen) = open_terminal();
        let mut program = command("setsid");
        program.args(["--ctty", "--wait"]).arg(wanted.get_program()).args(wanted.get_args());
        program.env("TERM", "xterm").env_remove("NO_COLOR");
        program.envs(wanted.get_envs().filter_map(|(name, value)| Some((name, value?))));
        if let Some(directory) = wanted.get_current_dir() {
            program.current_dir(directory);
        }
        program.stdin(screen.try_clone().unwrap()).stdout(screen.try_clone().unwrap());
        let child = program.stderr(screen).spawn().unwrap();
        Self { keyboard, shown: String::new(), child }
    }

    /// False at the end of the output.
    fn read(&mut self) -> bool {
        let mut bytes = [0; 1 << 16];
        let length = self.keyboard.read(&mut bytes).unwrap_or(0);
        self.shown += &String::from_utf8_lossy(&bytes[..length]);
        length > 0
    }

    fn await_text(&mut self, prompt: &str) {
        let start = self.shown.len();
        while !self.shown[start..].contains(prompt) {
            assert!(self.read(), "no {prompt:?} in {}", self.shown);
        }
    }

    pub fn answer(mut self, prompt: &str, line: &str) -> Self {
        self.await_text(prompt);
        writeln!(self.keyboard, "{line}").unwrap();
        self
    }

    /// The same, once what is typed is no longer shown.
    pub fn whisper(mut self, prompt: &str, line: &str) -> Self {
        self.await_text(prompt);
        let echoes = || tcgetattr(&self.keyboard).unwrap().local_modes.contains(LocalModes::ECHO);
        wait_until("the echo is off", || !echoes());
        writeln!(self.keyboard, "{line}").unwrap();
        self
    }

    /// Returns all that was shown.
    #[track_caller]
    pub fn exits(mut self, code: i32) -> String {
        while self.read() {}
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{}", self.shown);
        self.shown.replace("\r\n", "\n")
    }
}
