//! Nodes that a sync client keeps: files arrive late, out of order, and in parts.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::common::{Mount, Volume, random_bytes, run, sized};
use crate::stored;

const VERSIONS: u64 = 3;

fn contents(version: u64) -> Vec<u8> {
    random_bytes(version, 1_500_000)
}

fn write_version(volume: &Volume, version: u64) {
    let mount = volume.mount();
    fs::write(mount.join("new"), contents(version)).unwrap();
    fs::File::open(mount.join("new")).unwrap().sync_all().unwrap();
    fs::rename(mount.join("new"), mount.join("file")).unwrap();
    mount.unmount();
}

/// What a sync client does to one file: write these bytes, or delete it.
type Change = (PathBuf, Option<Vec<u8>>);

fn apply((path, bytes): &Change) {
    match bytes {
        Some(bytes) => {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        None => fs::remove_file(path).unwrap(),
    }
}

/// A volume at its first version, and the changes that take it to the last.
fn behind() -> (Volume, Vec<Change>) {
    let volume = Volume::new(3, "");
    write_version(&volume, 0);
    let old = stored(&volume);
    (1..VERSIONS).for_each(|version| write_version(&volume, version));
    let new = stored(&volume);
    let paths: BTreeSet<&PathBuf> = old.keys().chain(new.keys()).collect();
    let mut changes = Vec::new();
    for path in paths.into_iter().filter(|path| old.get(*path) != new.get(*path)) {
        apply(&(path.clone(), old.get(path).cloned()));
        changes.push((path.clone(), new.get(path).cloned()));
    }
    (volume, changes)
}

/// The version that a reader gets, or `None` if it is refused. Either way no node may change.
#[track_caller]
fn read_version(volume: &Volume) -> Option<u64> {
    let before = stored(volume);
    let mounting = run(&mut volume.mount_command("--read-only"));
    let read = if mounting.code == Some(0) {
        let mount = Mount::adopt(&volume.point, &volume.scratch.join("log"));
        let read = fs::read(mount.join("file"));
        mount.unmount();
        read.inspect_err(|error| assert_eq!(error.raw_os_error(), Some(libc::EIO))).ok()
    } else {
        mounting.complains("error: ");
        None
    };
    assert!(matches!(volume.run("scrub").code, Some(0 | 3 | 4)));
    assert!(stored(volume) == before, "a reader changed a node");
    read.map(|read| (0..VERSIONS).find(|&it| contents(it) == read).expect("a real version"))
}

#[test]
fn a_reader_gets_a_real_version_or_an_error_and_changes_nothing() {
    for seed in 0..sized(1, 20) {
        let (volume, mut changes) = behind();
        changes.shuffle(&mut StdRng::seed_from_u64(seed));
        let mut seen = BTreeSet::from([read_version(&volume)]);
        for (index, change) in changes.iter().enumerate() {
            if let (0, (path, Some(bytes))) = (index % 3, change) {
                apply(&(path.clone(), Some(bytes[..bytes.len() / 2].to_vec())));
                seen.insert(read_version(&volume));
            }
            apply(change);
            seen.insert(read_version(&volume));
        }
        assert!(seen.contains(&Some(0)) && seen.contains(&None), "seed {seed}: {seen:?}");
        assert_eq!(read_version(&volume), Some(VERSIONS - 1));
        volume.run("scrub").succeeds();
    }
}

#[test]
fn data_that_comes_after_its_commit_is_not_given_up() {
    for flags in ["--read-only", ""] {
        let (volume, changes) = behind();
        let (late, early): (Vec<Change>, Vec<Change>) = changes
            .into_iter()
            .partition(|(_, bytes)| bytes.as_ref().is_some_and(|bytes| bytes.len() > 1_000_000));
        early.iter().for_each(apply);
        apply(&late[0]);

        let mount = volume.mount_with(flags);
        assert_eq!(fs::read(mount.join("file")).unwrap_err().raw_os_error(), Some(libc::EIO));
        if flags.is_empty() {
            mount.run("repair").exits(4);
        }
        assert!(late[0].0.exists(), "the share that had arrived was deleted");
        late[1..].iter().for_each(apply);
        mount.run(if flags.is_empty() { "repair" } else { "status" }).succeeds();
        assert!(fs::read(mount.join("file")).unwrap() == contents(VERSIONS - 1));
        mount.unmount();
    }
}
