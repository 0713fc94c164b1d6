//! Seeded operations of every kind on a full volume, after which it can be emptied and used again.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::fs::{FallocateFlags, XattrFlags};

use crate::common::{Mount, Volume, random_bytes, sized, wait_until};
use crate::full::{Hold, fill, is_taken, small_volume, sync};
use crate::rig::MIB;

struct User<'a> {
    volume: &'a Volume,
    random: StdRng,
    hold: Option<Hold>,
    is_node_away: bool,
    names: u64,
}

fn sorted(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

impl User<'_> {
    fn new_path(&mut self, folder: &str) -> PathBuf {
        self.names += 1;
        let width = *[1, 40, 250].choose(&mut self.random).unwrap();
        self.volume.point.join(folder).join(format!("{:0width$}", self.names))
    }

    /// Only a hold may refuse it.
    #[track_caller]
    fn delete(&self, outcome: io::Result<()>) {
        assert!(is_taken(outcome) || self.hold.is_some(), "a deletion is refused");
    }

    fn change(&mut self, kind: u32, file: &Path) {
        let size = file.metadata().unwrap().len();
        let offset = self.random.random_range(0..=size);
        let len = *[1, 100, 4096, 70_000].choose(&mut self.random).unwrap();
        let bytes = vec![kind as u8; len];
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let attribute = format!("user.{:0200}", self.names % 50);
        let new = self.new_path(if (1..3).contains(&kind) { "other" } else { "files" });
        let _may_be_refused = match kind {
            0 => is_taken(fs::write(new, bytes)),
            1 => is_taken(fs::create_dir(new)),
            2 => is_taken(symlink("x".repeat(len.min(4000)), new)),
            3 => is_taken(fs::hard_link(file, new)),
            4 => is_taken(fs::rename(file, new)),
            5 => is_taken(fs::copy(file, new)),
            6 => is_taken(open(file).write_all_at(&bytes, offset)),
            7 => is_taken(rustix::fs::fallocate(open(file), hole, offset, len as u64)),
            8 => is_taken(open(file).set_len(size + len as u64)),
            9 => is_taken(fs::set_permissions(file, Permissions::from_mode(offset as u32 & 0o777))),
            10 => {
                let value = &bytes[..len.min(4000)];
                is_taken(rustix::fs::setxattr(file, attribute, value, XattrFlags::empty()))
            }
            11 => return self.delete(open(file).set_len(size.saturating_sub(len as u64 + 1))),
            _ => return self.delete(fs::remove_file(file)),
        };
    }

    /// One kind of change, once or many times in a row, on one large file or on any files.
    fn storm(&mut self, mount: &Mount) {
        let kind = self.random.random_range(0..15);
        let (count, is_synced) =
            *[(1, true), (60, true), (300, false)].choose(&mut self.random).unwrap();
        let is_on_large = (6..11).contains(&kind) && self.random.random();
        let mut files = sorted(&mount.join("files"));
        for _ in 0..count {
            if files.is_empty() {
                return;
            }
            let file = match is_on_large {
                true => mount.join("large"),
                false => files.swap_remove(self.random.random_range(0..files.len())),
            };
            // Truncating an empty file is no deletion.
            if kind != 11 || file.metadata().unwrap().len() > 0 {
                self.change(kind, &file);
            }
            if is_synced {
                sync(mount);
            }
        }
    }

    fn use_snapshots(&mut self, mount: &Mount) {
        let old = sorted(&mount.join(".snapshots"));
        let old = old.choose(&mut self.random).map(|it| it.file_name().unwrap().display());
        self.names += 1;
        let (words, is_deletion) = match (old, self.random.random_range(0..3)) {
            (Some(name), 0) => (format!("snapshot delete {name}"), true),
            (Some(name), 1) => (format!("snapshot rollback --yes {name}"), false),
            _ => (format!("snapshot create {}", self.names), false),
        };
        let outcome = mount.run(&words);
        if outcome.code != Some(0) {
            assert!(!is_deletion || self.hold.is_some(), "{outcome:?}");
            outcome.exits(1).complains("no space");
        }
    }

    fn move_node(&mut self) {
        let node = &self.volume.nodes[0];
        let away = node.with_extension("away");
        if self.is_node_away { fs::rename(away, node) } else { fs::rename(node, away) }.unwrap();
        self.is_node_away = !self.is_node_away;
    }

    fn step(&mut self, mount: Mount) -> Mount {
        match self.random.random_range(0..24) {
            0..3 => self.use_snapshots(&mount),
            3..6 => fill(&mount.join("large")),
            6..9 if self.hold.is_some() => self.hold = None,
            6..9 => self.hold = Some(Hold::begin(self.volume, &mount)),
            9..11 => self.move_node(),
            11 => {
                mount.kill();
                self.hold = None;
                return self.volume.mount();
            }
            _ => self.storm(&mount),
        }
        mount
    }
}

fn survives(nodes: usize, mebibytes: usize, flags: &str, seed: u64) {
    eprintln!("seed {seed}");
    let volume = small_volume(nodes, mebibytes, flags);
    let mut mount = volume.mount();
    let room = mount.status()["space"]["available_bytes"].as_u64().unwrap() as usize;
    let random = StdRng::seed_from_u64(seed);
    let mut user = User { volume: &volume, random, hold: None, is_node_away: false, names: 0 };
    let kept = random_bytes(seed, MIB);
    fs::write(mount.join("kept"), &kept).unwrap();
    ["files", "other"].iter().for_each(|name| fs::create_dir(mount.join(name)).unwrap());
    for index in 0..1500 {
        fs::write(user.new_path("files"), random_bytes(index, index as usize)).unwrap();
    }
    fs::write(mount.join("large"), random_bytes(seed, MIB)).unwrap();
    mount.run("snapshot create 0").succeeds();
    fill(&mount.join("large"));
    for _ in 0..sized(40, 150) {
        mount = user.step(mount);
    }

    user.hold = None;
    fs::remove_file(mount.join("large")).unwrap();
    sync(&mount);
    ["files", "other"].iter().for_each(|name| fs::remove_dir_all(mount.join(name)).unwrap());
    for snapshot in sorted(&mount.join(".snapshots")) {
        mount
            .run(&format!("snapshot delete {}", snapshot.file_name().unwrap().display()))
            .succeeds();
    }
    assert!(!mount.log().contains("No space left"), "a node was overfilled");
    mount.unmount();
    let mount = volume.mount();
    fs::write(mount.join("new"), vec![1; room / 4 * 3]).unwrap();
    sync(&mount);
    assert!(fs::read(mount.join("kept")).unwrap() == kept);
    if user.is_node_away {
        user.move_node();
    }
    wait_until("the volume is healthy", || mount.status()["state"] == "healthy");
    mount.unmount();
    volume.run("scrub").succeeds();
}

#[test]
fn nodes_of_16_mib() {
    (0..sized(2, 20)).for_each(|seed| survives(3, 16, "", seed));
}

#[test]
fn compact_nodes_of_32_mib() {
    (100..sized(101, 110)).for_each(|seed| survives(5, 32, "--compact --tolerate 1", seed));
}

#[test]
fn nodes_of_128_mib() {
    (200..sized(201, 205)).for_each(|seed| survives(3, 128, "", seed));
}
