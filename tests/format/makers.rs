//! How the fixtures are made. A fixture is never made again once a release has it.
//!
//!     scripts/test.sh --test format -- --ignored store_missing_fixtures

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::common::{Scratch, Volume, command, random_bytes, require_root, run, wait_until};
use crate::trees::STEPS;
use crate::{FEATURES, fixture_file, invert, manifest, named, nodes_in};

pub const FAMILIES: [(&str, usize, &str); 6] = [
    ("grs", 6, "--secrecy 2 --tolerate 1"),
    ("grs-anchored", 6, "--secrecy 1 --tolerate 2"),
    ("grs-wide", 6, "--secrecy 1 --tolerate 1"),
    ("cyclic", 15, "--secrecy 1 --tolerate 1"),
    ("reed-muller", 8, "--secrecy 1 --tolerate 3"),
    ("random", 8, "--secrecy 1 --tolerate 1"),
];

fn step(index: usize, top: &Path) {
    STEPS[index].1(top);
}

pub fn make(name: &str) -> Volume {
    require_root();
    match name {
        "degraded" => degraded(),
        "snapshots" => snapshots(),
        "reshaping" => reshaping(),
        "double-commits" => double_commits(),
        "journal-files" => journal_files(),
        "compact" => compact(),
        "passphrase" | "signed-locks" => passphrase(),
        family => {
            let (_, nodes, flags) = FAMILIES.iter().find(|it| it.0 == family).unwrap();
            let volume = Volume::new(*nodes, &format!("--code {family} {flags}"));
            let mount = volume.mount();
            step(0, &mount);
            mount.unmount();
            volume
        }
    }
}

/// After a crash, with file data in the last commit. One node is lost, one has rot and a damaged
/// header, and one has a repaired file.
fn degraded() -> Volume {
    let mut volume = Volume::new(7, "--secrecy 1 --tolerate 3");
    let mount = volume.mount();
    (0..2).for_each(|index| step(index, &mount));
    invert(&named(&volume.nodes[2], "d-")[0]);
    mount.run("repair").succeeds();
    let (large, copy) = (mount.join("a/50001"), volume.scratch.join("copy"));
    run(command("cp").arg("-a").arg(&large).arg(&copy)).succeeds();
    run(command("cp").args(["-a", "--reflink=never"]).arg(&copy).arg(&large)).succeeds();
    File::open(large).unwrap().sync_all().unwrap();
    mount.kill();

    for prefix in ["d-", "secfs-"] {
        invert(&named(&volume.nodes[1], prefix)[0]);
    }
    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    volume
}

/// With a checkpoint, a cleaned object, and snapshots made and deleted before and after those.
fn snapshots() -> Volume {
    let volume = Volume::new(5, "--secrecy 1 --tolerate 1");
    let mount = volume.mount();
    let snapshot = |words: &str| drop(mount.run(&format!("snapshot {words}")).succeeds());
    snapshot("create edited");
    step(0, &mount);
    snapshot("create basic");
    snapshot("delete edited");

    // Garbage in the object of the next step, and in the journal.
    let litter = mount.join("litter");
    fs::create_dir(&litter).unwrap();
    fs::write(litter.join("data"), random_bytes(0, 2 << 20)).unwrap();
    step(1, &mount);
    snapshot("create brief");
    (0..3000).for_each(|index| drop(File::create(litter.join(index.to_string())).unwrap()));
    fs::remove_dir_all(litter).unwrap();
    snapshot("delete brief");
    snapshot("create grown");
    step(2, &mount);
    let node = &volume.nodes[0];
    wait_until("there is a checkpoint, and the cleaner has run", || {
        let is_small = |path: &PathBuf| fs::metadata(path).is_ok_and(|file| file.len() < 200_000);
        !named(node, "k-").is_empty() && named(node, "d-").iter().all(is_small)
    });

    snapshot("create edited");
    snapshot("create brief");
    step(3, &mount);
    snapshot("delete brief");
    mount.unmount();
    volume
}

/// From five nodes to six others of which four are the same, with data in both layouts.
fn reshaping() -> Volume {
    let mut volume = Volume::new(5, "--secrecy 1 --tolerate 1");
    let mount = volume.mount();
    (0..2).for_each(|index| step(index, &mount));
    mount.unmount();

    // An object that cannot be read just now holds the move up.
    let held: Vec<_> = volume.nodes.iter().map(|node| named(node, "d-").remove(0)).collect();
    held.iter().for_each(|path| invert(path));
    let words = "reshape --secrecy 2 --remove node0 --add node5 --add node6";
    volume.run(words).exits(1).complains("cannot be read");
    held.iter().for_each(|path| invert(path));
    volume.nodes = nodes_in(&volume.scratch);
    volume
}

/// With a checkpoint and earlier states, after a rewind. One node is lost, and on another the
/// first half of each commit is spoilt.
fn double_commits() -> Volume {
    let mut volume = Volume::new(3, "--secrecy 1 --tolerate 1");
    let mount = volume.mount();
    step(0, &mount);
    mount.run("refresh").succeeds();
    step(1, &mount);
    mount.unmount();
    let state = volume.run("rewind --list --json").json()["states"][0]["state"].clone();
    let mount = volume.mount();
    fs::write(mount.join("given up"), "given up").unwrap();
    mount.unmount();
    volume.run(&format!("rewind --yes --to {state}")).succeeds();

    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    for path in named(&volume.nodes[0], "c-") {
        let mut bytes = fs::read(&path).unwrap();
        let half = bytes.len() / 2;
        bytes[..half].fill(0);
        fs::write(path, bytes).unwrap();
    }
    volume
}

/// After a crash, with the last commits and their file data in journal files. One node is lost.
fn journal_files() -> Volume {
    let scratch = Scratch::new();
    run(command("mount").args(["-t", "tmpfs", "tmpfs"]).arg(&*scratch)).succeeds();
    let nodes = (0..3).map(|index| scratch.join(format!("node{index}"))).collect();
    let mut volume = Volume::on(scratch, nodes, "");
    let mount = volume.mount();
    (0..2).for_each(|index| step(index, &mount));
    let (large, copy) = (mount.join("a/50001"), volume.scratch.join("copy"));
    run(command("cp").arg("-a").arg(&large).arg(&copy)).succeeds();
    let file = File::open(&large).unwrap();
    let permissions = file.metadata().unwrap().permissions();
    let commit =
        || file.set_permissions(permissions.clone()).and_then(|()| file.sync_all()).unwrap();
    wait_until("there are journal files", || {
        (0..60).for_each(|_| commit());
        volume.nodes.iter().all(|node| !named(node, "journal-").is_empty())
    });
    run(command("cp").args(["-a", "--reflink=never"]).arg(&copy).arg(&large)).succeeds();
    commit();
    mount.kill();
    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    volume
}

/// With a checkpoint. One node is lost, and one has a repaired file.
fn compact() -> Volume {
    let mut volume = Volume::new(6, "--compact");
    let mount = volume.mount();
    step(0, &mount);
    mount.run("refresh").succeeds();
    step(1, &mount);
    invert(&named(&volume.nodes[2], "d-")[0]);
    mount.run("repair").succeeds();
    mount.unmount();
    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    volume
}

/// With a passphrase that has been changed, and on its way to being compact, with data in both layouts.
/// The fixture `passphrase` is this as release 1.1 made it.
fn passphrase() -> Volume {
    let mut volume = Volume::locked(3, "", "an earlier one");
    let mount = volume.mount();
    (0..2).for_each(|index| step(index, &mount));
    mount.unmount();
    fs::write(volume.scratch.join("changed"), "crème brûlée\n").unwrap();
    volume.run("passphrase change --new-passphrase-file changed").succeeds();
    volume.types("crème brûlée\n");

    let held: Vec<_> = volume.nodes.iter().map(|node| named(node, "d-").remove(0)).collect();
    held.iter().for_each(|path| invert(path));
    volume.run("reshape --compact --yes").exits(1).complains("cannot be read");
    held.iter().for_each(|path| invert(path));
    volume
}

#[test]
#[ignore = "writes to tests/fixtures"]
fn store_missing_fixtures() {
    let plain = Scratch::new();
    for (name, step) in STEPS {
        step(&plain);
        let path = fixture_file(&format!("{name}.txt"));
        if !path.exists() {
            fs::write(path, manifest::of(&plain)).unwrap();
        }
    }
    let others = ["degraded", "snapshots", "reshaping"].into_iter().chain(FEATURES);
    for name in FAMILIES.iter().map(|it| it.0).chain(others) {
        let archive = fixture_file(&format!("{name}.tar.gz"));
        if !archive.exists() {
            let volume = make(name);
            let mut tar = command("tar");
            tar.args(["--sort=name", "--mtime=@0", "--numeric-owner", "-czf"]).arg(archive);
            tar.args(volume.nodes.iter().map(|node| node.file_name().unwrap()));
            tar.args(volume.passphrase_file.iter().flat_map(|_| ["passphrase", "recovery-key"]));
            run(tar.current_dir(&*volume.scratch)).succeeds();
        }
    }
}
