//! The filesystems that are compared, each with its default options.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::common::{Scratch, Volume, command, is_mounted, run, wait_until};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bare,
    Gocryptfs,
    Securefs,
    Secfs,
    Compact,
}

pub const KINDS: [Kind; 5] =
    [Kind::Bare, Kind::Gocryptfs, Kind::Securefs, Kind::Secfs, Kind::Compact];

pub enum Contender {
    Bare(Scratch),
    Peer(Kind, Scratch),
    /// With the folders that hold its nodes.
    Secfs(Volume, #[allow(dead_code)] Vec<Scratch>),
}

/// Six nodes with the default code: t = 2, and two may be lost.
pub fn volume(place: &Path) -> Volume {
    let scratch = Scratch::in_folder(place);
    let nodes = (0..6).map(|index| scratch.join(format!("node{index}"))).collect();
    Volume::on(scratch, nodes, "")
}

/// `program` with `words`, run in `folder`.
pub fn tool(folder: &Path, program: &str, words: &str) -> Command {
    let mut command = command(program);
    command.args(words.split_whitespace()).current_dir(folder);
    command
}

/// A FUSE program that serves in the foreground, and is ended with its mount.
pub struct Served {
    pub child: Child,
    point: PathBuf,
}

impl Served {
    pub fn start(mut command: Command, point: &Path) -> Self {
        let child = command.arg(point).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let served = Self { child, point: point.into() };
        wait_until("the peer is mounted", || is_mounted(point));
        served
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        if run(command("fusermount3").arg("-u").arg(&self.point)).code != Some(0) {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}

impl Contender {
    /// The peers' password hashing is turned down. That only shortens mounting, which is not timed.
    /// Nodes take turns on the `places`, and the others use the first.
    pub fn create(kind: Kind, places: &[PathBuf]) -> Self {
        let scratch = Scratch::in_folder(&places[0]);
        if let Kind::Secfs | Kind::Compact = kind {
            let homes: Vec<_> =
                places.iter().cycle().take(6).map(|it| Scratch::in_folder(it)).collect();
            let nodes = homes.iter().map(|home| home.join("node")).collect();
            let flags = if kind == Kind::Compact { "--compact" } else { "" };
            return Self::Secfs(Volume::on(scratch, nodes, flags), homes);
        }
        scratch.directory("stored");
        fs::write(scratch.join("password"), "benchmark").unwrap();
        match kind {
            Kind::Gocryptfs => run(&mut tool(
                &scratch,
                "gocryptfs",
                "-init -q -scryptn 10 -passfile password stored",
            ))
            .succeeds(),
            Kind::Securefs => {
                run(&mut tool(&scratch, "securefs", "create --pass benchmark --rounds 1 stored"))
                    .succeeds()
            }
            Kind::Bare | Kind::Secfs | Kind::Compact => return Self::Bare(scratch),
        };
        Self::Peer(kind, scratch)
    }

    /// Runs `work` in a fresh mount.
    pub fn mounted<T>(&self, work: impl FnOnce(&Path) -> T) -> T {
        match self {
            Self::Bare(scratch) => work(&scratch.join("stored")),
            Self::Peer(kind, scratch) => {
                let command = match kind {
                    Kind::Gocryptfs => {
                        tool(scratch, "gocryptfs", "-fg -q -passfile password stored")
                    }
                    _ => tool(scratch, "securefs", "mount --pass benchmark stored"),
                };
                let point = scratch.directory("mount");
                let _served = Served::start(command, &point);
                work(&point)
            }
            Self::Secfs(volume, _) => {
                let mount = volume.mount();
                let result = work(&mount);
                mount.unmount();
                result
            }
        }
    }
}
