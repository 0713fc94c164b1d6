//! `mount --on-change`: runs a program when a state changes.

use std::fs::File;
use std::io::{self, PipeReader, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::fs::{Access, MemfdFlags, OFlags};
use rustix::process::{Pid, Signal};

use crate::base::{Background, launcher, text};
use crate::cli::report::{Naming, StatusReport, json};
use crate::volume::{Context, Error, Location, MountedVolume, Result, Status, paths};

const DEFAULT_LIMIT: Duration = Duration::from_secs(30);
/// What a program that is still running gets once the volume is unmounted.
const LAST_LIMIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);
/// So much of what a program that fails has said is logged.
const KEPT_BYTES: usize = 500;

pub struct Hook {
    program: PathBuf,
    limit: Duration,
    point: PathBuf,
    unmounted_at: Arc<OnceLock<Instant>>,
}

/// Dropping it waits for a program that is running, and ends one that takes too long.
pub struct Observing {
    unmounted_at: Arc<OnceLock<Instant>>,
    _thread: Background,
}

impl Drop for Observing {
    fn drop(&mut self) {
        self.unmounted_at.get_or_init(Instant::now);
    }
}

impl Hook {
    /// Finds the program now, since no one would notice later that it is missing.
    pub fn new(word: &Path, limit: Option<Duration>, point: &Location) -> Result<Self> {
        let word = &paths::tidied(word);
        let refuse =
            |problem: &str| Error::new(format!("--on-change {}: {problem}", text::path(word)));
        let mut candidates = vec![word.to_owned()];
        if !word.as_os_str().as_bytes().contains(&b'/') {
            let folders = std::env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".into());
            candidates.splice(..0, std::env::split_paths(&folders).map(|it| it.join(word)));
        } else if Location::find_directory(word)?.lies_in(point) {
            return Err(refuse("it lies in the volume, which may be what fails. Put it elsewhere"));
        }
        let is_program =
            |path: &&PathBuf| path.is_file() && rustix::fs::access(*path, Access::EXEC_OK).is_ok();
        let Some(program) = candidates.iter().find(is_program) else {
            return Err(refuse(if word.is_file() {
                "it may not be run. Allow that with `chmod +x`"
            } else if word.as_os_str().as_bytes().contains(&b' ') {
                "there is no such program. Put a command with arguments into a script"
            } else {
                "there is no such program. Check its path"
            }));
        };
        Ok(Self {
            program: std::path::absolute(program).at("find", program)?,
            limit: limit.unwrap_or(DEFAULT_LIMIT),
            point: point.real().into(),
            unmounted_at: Arc::default(),
        })
    }

    pub fn observe(self, volume: &MountedVolume, naming: Naming) -> Result<Observing> {
        let unmounted_at = self.unmounted_at.clone();
        let _thread = volume.observe(move |status| {
            let program = text::path(&self.program);
            let health = status.health.name();
            log::info!("a state has changed, and the volume is {health}: running {program}");
            if let Err(error) = self.run(status, naming.clone()) {
                log::warn!("{program}: {error}");
            }
        })?;
        Ok(Observing { unmounted_at, _thread })
    }

    fn run(&self, status: Status, naming: Naming) -> Result<()> {
        let mut command = Command::new(&self.program);
        command.env("SECFS_STATE", status.health.name()).env("SECFS_MOUNT_POINT", &self.point);
        command.env_remove("NOTIFY_SOCKET");
        let input = format!("{:#}\n", json::render(&StatusReport::new(status, naming, None)?));
        let (mut child, mut output) = start(command, &input).to("run it")?;
        let mut said = Vec::new();
        let ending = self.wait(&mut child, &mut output, &mut said).to("wait for it")?;
        let said = text::escape(said.trim_ascii());
        let said = if said.is_empty() { said } else { format!(". It said: {said}") };
        match ending {
            Some(ending) if ending.success() => Ok(()),
            Some(ending) => Err(Error::new(format!("it ended with {ending}{said}"))),
            None => Err(Error::new(format!("it ran beyond its time limit, and was killed{said}"))),
        }
    }

    /// `None` if it had to be killed, with all that it had started.
    fn wait(
        &self,
        child: &mut Child,
        output: &mut PipeReader,
        said: &mut Vec<u8>,
    ) -> io::Result<Option<ExitStatus>> {
        let started = Instant::now();
        let mut piece = vec![0; 64 << 10];
        loop {
            let ending = child.try_wait()?;
            let count = output.read(&mut piece).unwrap_or(0);
            said.extend(&piece[..count.min(KEPT_BYTES - said.len())]);
            if ending.is_some() {
                return Ok(ending);
            }
            let is_last_over = self.unmounted_at.get().is_some_and(|at| at.elapsed() > LAST_LIMIT);
            if started.elapsed() > self.limit || is_last_over {
                let _ = rustix::process::kill_process_group(Pid::from_child(child), Signal::KILL);
                child.kill()?;
                return child.wait().map(|_| None);
            }
            std::thread::sleep(POLL);
        }
    }
}

/// The input is a file, so the program need not read it. Reading its output never blocks.
fn start(command: Command, input: &str) -> io::Result<(Child, PipeReader)> {
    let mut file = File::from(rustix::fs::memfd_create("status", MemfdFlags::CLOEXEC)?);
    file.write_all(input.as_bytes())?;
    file.rewind()?;
    let (output, theirs) = io::pipe()?;
    rustix::fs::fcntl_setfl(&output, OFlags::NONBLOCK)?;
    let child = launcher::spawn(command, [file.into(), theirs.try_clone()?.into(), theirs.into()])?;
    Ok((child, output))
}
