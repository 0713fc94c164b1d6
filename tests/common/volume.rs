//! Volumes in temporary folders, and real mounts that are cleaned up even if a test fails.

use std::ffi::OsString;
use std::fs;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use super::{Run, command, run, secfs, wait_until};

/// A temporary folder that other users may enter. Dropping it detaches all mounts under it.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self::in_folder(&std::env::temp_dir())
    }

    pub fn in_folder(above: &Path) -> Self {
        let above = above.canonicalize().unwrap();
        let folder = TempDir::with_prefix_in("secfs-test-", above).unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        Self(folder)
    }

    /// Makes the directory `name` in it.
    pub fn directory(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(&path).unwrap();
        path
    }
}

impl Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        mount_points()
            .iter()
            .rev()
            .filter(|point| point.starts_with(&**self))
            .for_each(|point| detach(point));
    }
}

pub fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let fields = table
        .split(|&byte| byte == b'\n')
        .filter_map(|line| line.split(|&byte| byte == b' ').nth(1));
    let unescape = |field: &[u8]| {
        let mut parts = field.split(|&byte| byte == b'\\');
        let mut path = parts.next().unwrap().to_vec();
        for part in parts {
            path.push(u8::from_str_radix(str::from_utf8(&part[..3]).unwrap(), 8).unwrap());
            path.extend(&part[3..]);
        }
        PathBuf::from(std::ffi::OsStr::from_bytes(&path))
    };
    fields.map(unescape).collect()
}

pub fn is_mounted(point: &Path) -> bool {
    mount_points().iter().any(|mounted| mounted == point)
}

pub fn detach(point: &Path) {
    if rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH).is_err() {
        let _ = command("fusermount3").arg("-uz").arg(point).output();
    }
}

pub fn signal(process: u32, signal: Signal) {
    rustix::process::kill_process(Pid::from_raw(process as i32).unwrap(), signal).unwrap();
}

/// False once every thread of `process` has exited, even if no one has reaped it.
pub fn is_running(process: u32) -> bool {
    fs::read_to_string(format!("/proc/{process}/status"))
        .is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

pub struct Volume {
    /// What `mount` and `run` pass as `DIR...`. Tests may change it.
    pub nodes: Vec<PathBuf>,
    pub point: PathBuf,
    pub scratch: Scratch,
    /// Variables that its commands get.
    pub environment: Vec<(String, OsString)>,
    /// What its commands get as `--passphrase-file`.
    pub passphrase_file: Option<PathBuf>,
}

impl Volume {
    /// A volume of `count` nodes. `flags` go to `secfs init`.
    #[track_caller]
    pub fn new(count: usize, flags: &str) -> Self {
        let scratch = Scratch::new();
        let nodes = (0..count).map(|index| scratch.join(format!("node{index}"))).collect();
        Self::on(scratch, nodes, flags)
    }

    /// A volume on the given directories, such as small file systems mounted in `scratch`.
    #[track_caller]
    pub fn on(scratch: Scratch, nodes: Vec<PathBuf>, flags: &str) -> Self {
        let volume = Self::existing(scratch, nodes);
        volume.run(&format!("init {flags}")).succeeds();
        volume
    }

    /// Nodes that hold a volume already.
    pub fn existing(scratch: Scratch, nodes: Vec<PathBuf>) -> Self {
        let point = scratch.directory("mount");
        Self { nodes, point, scratch, environment: Vec::new(), passphrase_file: None }
    }

    /// A volume whose passphrase is in the file `passphrase` of its scratch folder, and whose
    /// recovery key is in `recovery-key`.
    #[track_caller]
    pub fn locked(count: usize, flags: &str, passphrase: &str) -> Self {
        let scratch = Scratch::new();
        let nodes = (0..count).map(|index| scratch.join(format!("node{index}"))).collect();
        let mut volume = Self::existing(scratch, nodes);
        volume.types(passphrase);
        let init = volume.run(&format!("init --passphrase {flags}")).succeeds();
        fs::write(volume.scratch.join("recovery-key"), init.recovery_key()).unwrap();
        volume
    }

    /// Gives this passphrase to its commands from now on.
    pub fn types(&mut self, passphrase: impl AsRef<[u8]>) {
        let path = self.passphrase_file.insert(self.scratch.join("passphrase"));
        fs::write(path, passphrase).unwrap();
    }

    /// `secfs WORDS DIR...`, run in the scratch folder, so that `words` can name paths in it.
    pub fn command(&self, words: &str) -> Command {
        let mut command = secfs(words);
        if let Some(path) = &self.passphrase_file {
            command.arg("--passphrase-file").arg(path);
        }
        command.args(&self.nodes).current_dir(&*self.scratch).envs(self.environment.clone());
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Run {
        run(&mut self.command(words))
    }

    /// `status --json`, whatever the state, and whether mounted or not.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    pub fn mount_command(&self, flags: &str) -> Command {
        let mut command = self.command(&format!("mount --log-file log {flags}"));
        command.arg(&self.point);
        command
    }

    #[track_caller]
    pub fn mount(&self) -> Mount {
        self.mount_with("")
    }

    /// With `flags` such as `-o allow_other`.
    #[track_caller]
    pub fn mount_with(&self, flags: &str) -> Mount {
        let output = run(&mut self.mount_command(flags)).succeeds();
        let mut mount = Mount::adopt(&self.point, &self.scratch.join("log"));
        mount.warnings = output.stderr;
        mount
    }

    /// Runs `work` while the nodes at `indices` are moved away.
    pub fn without<T>(&self, indices: &[usize], work: impl FnOnce() -> T) -> T {
        let nodes = || indices.iter().map(|&index| &self.nodes[index]);
        nodes().for_each(|node| fs::rename(node, node.with_extension("away")).unwrap());
        let result = work();
        nodes().for_each(|node| fs::rename(node.with_extension("away"), node).unwrap());
        result
    }
}

/// A running mount, which stands for the path of its mount point. Dropping it kills the daemon.
pub struct Mount {
    point: PathBuf,
    log: PathBuf,
    /// The daemon's process id.
    pub daemon: u32,
    /// What `secfs mount` printed to standard error.
    pub warnings: String,
    ended: bool,
}

impl Mount {
    /// Takes charge of a mount that the test made in its own way.
    #[track_caller]
    pub fn adopt(point: &Path, log: &Path) -> Self {
        let status = run(secfs("status --json").arg(point)).json();
        let daemon = status["mount"]["pid"].as_u64().expect("the daemon's id") as u32;
        Self { point: point.into(), log: log.into(), daemon, warnings: String::new(), ended: false }
    }

    /// `secfs WORDS MOUNTPOINT`, run in the directory above the mount point.
    pub fn command(&self, words: &str) -> Command {
        let mut command = secfs(words);
        command.arg(&self.point).current_dir(self.point.parent().unwrap());
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Run {
        run(&mut self.command(words))
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Unmounts, and checks that everything was stored.
    #[track_caller]
    pub fn unmount(mut self) {
        self.run("unmount").succeeds();
        self.ended = true;
    }

    /// Sends SIGKILL and waits. The dead mount point stays, for the next mount to clear.
    #[track_caller]
    pub fn kill(self) {
        signal(self.daemon, Signal::KILL);
        self.wait();
    }

    /// Waits for the daemon, which something else has told to end.
    #[track_caller]
    pub fn wait(mut self) {
        wait_until("the daemon has ended", || !is_running(self.daemon));
        self.ended = true;
    }
}

impl Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.point
    }
}

impl AsRef<Path> for Mount {
    fn as_ref(&self) -> &Path {
        &self.point
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
        if self.ended {
            return;
        }
        // The id may have gone to another process if the daemon ended long ago.
        let words = fs::read(format!("/proc/{}/cmdline", self.daemon)).unwrap_or_default();
        let point = self.point.as_os_str().as_bytes();
        if words.split(|&byte| byte == 0).any(|word| word == point) {
            let _ = Pid::from_raw(self.daemon as i32)
                .map(|id| rustix::process::kill_process(id, Signal::KILL));
        }
        detach(&self.point);
    }
}
