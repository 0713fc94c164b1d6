//! Where log messages go: standard error at first, then a file or the system log.

use std::ffi::CString;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::OnceLock;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::base::history;
use crate::volume::{Context, Result};

pub enum Destination {
    /// syslog(3), which the journal also receives.
    System,
    File(env_logger::Logger),
}

static DESTINATION: OnceLock<Destination> = OnceLock::new();

struct Logger {
    terminal: env_logger::Logger,
    /// Whether the history goes to the system's log, whatever goes to standard error.
    reports_history: bool,
}

fn builder(default_level: &str) -> env_logger::Builder {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("SECFS_LOG", default_level))
}

/// Logs to standard error. Unless `SECFS_LOG` says otherwise, only a daemon logs more than errors.
pub fn start(is_daemon: bool) {
    let terminal = builder(if is_daemon { "info" } else { "error" }).build();
    log::set_max_level(terminal.filter().max(LevelFilter::Info));
    let logger = Logger { terminal, reports_history: !is_daemon };
    let _ = log::set_logger(Box::leak(Box::new(logger)));
    // The usual hook prints the panic's message, which may quote a name or content.
    std::panic::set_hook(Box::new(|panic| match panic.location() {
        Some(location) => log::error!("a bug in secfs at {location}. Please report it"),
        None => log::error!("a bug in secfs. Please report it"),
    }));
}

impl Destination {
    pub fn file(path: &Path) -> Result<Self> {
        let file = File::options().append(true).create(true).mode(0o600).open(path);
        let target = env_logger::Target::Pipe(Box::new(file.at("open the log file", path)?));
        Ok(Self::File(builder("info").target(target).build()))
    }

    /// Sends all later messages here.
    pub fn take_over(self) {
        if matches!(self, Self::System) {
            open_system_log();
        }
        let _ = DESTINATION.set(self);
    }
}

/// Below the level of errors, fuser prints requests with the names in them. The libraries that
/// talk to servers print what those say unescaped, and requests with their credentials.
fn may_hold_secrets(metadata: &Metadata) -> bool {
    let target = metadata.target();
    !target.starts_with("secfs")
        && (!target.starts_with("fuser") || metadata.level() > Level::Error)
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        !may_hold_secrets(metadata) && self.terminal.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if self.reports_history && record.target() == history::TARGET {
            open_system_log();
            to_system(record);
        }
        if !self.enabled(record.metadata()) {
            return;
        }
        match DESTINATION.get() {
            None => self.terminal.log(record),
            Some(Destination::File(file)) => file.log(record),
            Some(Destination::System) => to_system(record),
        }
    }

    fn flush(&self) {}
}

/// It connects with the first message.
fn open_system_log() {
    // SAFETY: the name is a static C string, as openlog requires.
    unsafe { libc::openlog(c"secfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
}

fn to_system(record: &Record) {
    let priority = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    if let Ok(message) = CString::new(record.args().to_string()) {
        // SAFETY: the format takes exactly one C string, which outlives the call.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
    }
}
