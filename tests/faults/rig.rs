//! A volume with a plain copy of what it should hold, and the drill that follows every fault.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};

use rustix::fs::Advice;
use serde_json::Value;

use crate::common::{
    Mount, Run, Scratch, Volume, command, files_under, paste, random_bytes, run, wait_until,
};
use crate::disks::mount_tmpfs;

pub const NODES: usize = 6;
pub const MIB: usize = 1 << 20;
/// What a node stores for one stripe: a share and its tag.
pub const RECORD: usize = 4112;

pub struct Rig {
    volume: Volume,
    /// How many nodes may be lost.
    pub tolerance: usize,
    /// The seed and length of each file that fsync has acknowledged.
    files: BTreeMap<String, (u64, usize)>,
    next_seed: u64,
}

impl Rig {
    /// An unmounted volume that holds data objects, inline data and a journal.
    pub fn new() -> Self {
        Self::on(Scratch::new())
    }

    /// The same on `node0` to `node5` in `scratch`, some of which may be mount points.
    pub fn on(scratch: Scratch) -> Self {
        let nodes = (0..NODES).map(|index| scratch.join(format!("node{index}"))).collect();
        Self::on_nodes(scratch, nodes)
    }

    /// Runs `test` on a volume of three nodes and on one of six, at the same time.
    pub fn on_three_and_six(test: impl Fn(Rig) + Sync) {
        three_and_six(|count| {
            let scratch = Scratch::new();
            let nodes = (0..count).map(|index| scratch.join(format!("node{index}"))).collect();
            test(Self::on_nodes(scratch, nodes));
        });
    }

    /// Each node is a directory on a tmpfs of its own.
    pub fn on_tmpfs(count: usize, size: &str) -> Self {
        let scratch = Scratch::new();
        let disks: Vec<_> = (0..count).map(|it| scratch.directory(format!("disk{it}"))).collect();
        disks.iter().for_each(|disk| mount_tmpfs(disk, size));
        Self::on_nodes(scratch, disks.iter().map(|disk| disk.join("node")).collect())
    }

    /// A third of the nodes may be lost, and as many learn nothing.
    pub fn on_nodes(scratch: Scratch, nodes: Vec<PathBuf>) -> Self {
        let tolerance = nodes.len() / 3;
        let flags = format!("--secrecy {tolerance} --tolerate {tolerance}");
        let volume = Volume::on(scratch, nodes, &flags);
        let mut rig = Self { volume, tolerance, files: BTreeMap::new(), next_seed: 0 };
        let mount = rig.mount();
        for length in [2 * MIB + 1, 300_000, 0, 4096, 70_000, 1] {
            rig.write(&mount, &format!("first-{length}"), length);
        }
        mount.unmount();
        rig
    }

    pub fn try_write(&mut self, top: &Path, name: &str, length: usize) -> io::Result<()> {
        self.next_seed += 1;
        store(&top.join(name), &random_bytes(self.next_seed, length))?;
        self.files.insert(name.into(), (self.next_seed, length));
        Ok(())
    }

    #[track_caller]
    pub fn write(&mut self, top: &Path, name: &str, length: usize) {
        self.try_write(top, name, length).unwrap();
    }

    #[track_caller]
    pub fn delete(&mut self, top: &Path, name: &str) {
        fs::remove_file(top.join(name)).unwrap();
        File::open(top).unwrap().sync_all().unwrap();
        self.files.remove(name);
    }

    /// The files that give EIO. Any other must have its very bytes.
    #[track_caller]
    pub fn unreadable(&self, top: &Path) -> Vec<String> {
        let mut failed = Vec::new();
        for (name, &(seed, length)) in &self.files {
            let path = top.join(name);
            // Otherwise the kernel would answer, and not the nodes.
            let file = File::open(&path).unwrap_or_else(|error| panic!("{name}: {error}"));
            rustix::fs::fadvise(file, 0, None, Advice::DontNeed).unwrap();
            match fs::read(path) {
                Ok(bytes) => assert!(bytes == random_bytes(seed, length), "{name} is wrong"),
                Err(error) if error.raw_os_error() == Some(libc::EIO) => failed.push(name.clone()),
                Err(error) => panic!("{name}: {error}"),
            }
        }
        failed
    }

    #[track_caller]
    pub fn read_all(&self, top: &Path) {
        assert_eq!(self.unreadable(top), [""; 0], "these files cannot be read");
    }

    /// Reads all through a mount that heals nothing.
    #[track_caller]
    pub fn read_all_without(&self, away: &[usize]) {
        self.without(away, || {
            let mount = self.mount_with("--read-only");
            self.read_all(&mount);
            mount.unmount();
        });
    }

    /// Runs the very command that `status` gives, through a shell.
    #[track_caller]
    pub fn follow_advice(&self) -> Run {
        let status = self.status();
        let next = status["next"].as_str().unwrap_or_else(|| panic!("no advice in {status:#}"));
        run(&mut paste(next))
    }

    /// The drill while unmounted: read all, repair, lose two other nodes, read all.
    #[track_caller]
    pub fn drill(&self, repair: &str) {
        self.read_all_without(&[]);
        self.run(repair).succeeds();
        self.assert_whole();
    }

    /// The same drill, with the daemon doing the repair.
    #[track_caller]
    pub fn drill_mounted(&self, mount: Mount, repair: &str) {
        self.read_all(&mount);
        mount.run(repair).succeeds();
        assert_eq!(mount.run("status --json").succeeds().json()["margin"], self.tolerance);
        mount.unmount();
        self.assert_whole();
    }

    #[track_caller]
    pub fn assert_whole(&self) {
        assert_eq!(self.run("scrub --json").succeeds().json()["margin"], self.tolerance);
        self.read_all_without(&self.last_nodes());
    }

    /// As many nodes as may be lost, from the end.
    pub fn last_nodes(&self) -> Vec<usize> {
        (self.nodes.len() - self.tolerance..self.nodes.len()).collect()
    }

    /// Destroys those nodes.
    pub fn lose_last_nodes(&self) {
        for index in self.last_nodes() {
            fs::remove_dir_all(&self.nodes[index]).unwrap();
        }
    }

    /// Checks the exit code of `status`, the margin, and the states of the first nodes.
    #[track_caller]
    pub fn assert_status(&self, code: i32, margin: i64, first_states: &[&str]) -> Value {
        let status = self.run("status --json").exits(code).json();
        assert_eq!(status["margin"], margin, "{status:#}");
        assert_eq!(&states(&status)[..first_states.len()], first_states, "{status:#}");
        status
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        wait_until("the volume is healthy", || self.status()["state"] == "healthy");
    }

    /// Moves a node away, and returns where to.
    pub fn take_away(&self, index: usize) -> PathBuf {
        let away = self.nodes[index].with_extension("taken");
        fs::rename(&self.nodes[index], &away).unwrap();
        away
    }

    /// Puts `directory` in the place of a node, and of whatever is there.
    pub fn put_back(&self, index: usize, directory: &Path) {
        if self.nodes[index].exists() {
            let aside = tempfile::tempdir_in(&*self.scratch).unwrap();
            fs::rename(&self.nodes[index], aside.path().join("node")).unwrap();
        }
        fs::rename(directory, &self.nodes[index]).unwrap();
    }

    pub fn back_up(&self, index: usize) -> PathBuf {
        let copy = self.nodes[index].with_extension("backup");
        run(command("cp").arg("-a").arg(&self.nodes[index]).arg(&copy)).succeeds();
        copy
    }

    /// Every file on the nodes, to show that something changed nothing.
    pub fn stored(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.nodes.iter().filter(|node| node.exists()).flat_map(|node| contents(node)).collect()
    }
}

impl Deref for Rig {
    type Target = Volume;

    fn deref(&self) -> &Volume {
        &self.volume
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Volume {
        &mut self.volume
    }
}

pub fn three_and_six(test: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for count in [3, 6] {
            let name = format!("{} on {count}", std::thread::current().name().unwrap_or_default());
            let test = &test;
            std::thread::Builder::new()
                .name(name)
                .spawn_scoped(scope, move || test(count))
                .unwrap();
        }
    });
}

pub fn store(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

pub fn contents(top: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files_under(top).into_iter().map(|(path, _)| (path.clone(), fs::read(path).unwrap())).collect()
}

/// A node's files whose names start with `prefix`, the largest first: `d-` for data, `c-` for
/// commits and `secfs-` for headers.
pub fn named(node: &Path, prefix: &str) -> Vec<PathBuf> {
    let paths = files_under(node).into_iter().map(|(path, _)| path);
    paths.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix)).collect()
}

pub fn flip_bit(path: &Path, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
}

pub fn states(status: &Value) -> Vec<&str> {
    status["nodes"].as_array().unwrap().iter().map(|node| node["state"].as_str().unwrap()).collect()
}

/// A figure of one node in the JSON of `status` or `scrub`.
pub fn figure(report: &Value, node: usize, key: &str) -> u64 {
    report["nodes"][node][key].as_u64().unwrap()
}
