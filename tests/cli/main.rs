//! The commands, run as a user runs them, on real mounts.

#[path = "../common/mod.rs"]
mod common;

mod audit;
mod bad_input;
mod compact;
mod daemon;
mod deep;
mod destroy;
mod extract;
mod families;
mod interface;
mod late_files;
mod load;
mod machine;
mod names;
mod on_change;
mod passphrase;
mod plan;
mod rclone;
mod released;
mod repair;
mod reshape;
mod rollback;
mod round_trip;
mod salvage;
mod schedule;
mod screen;
mod settings;
mod slips;
mod snapshot;
mod system;
mod typing;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{
    Mount, Scratch, Volume, assert_same_tree, command, files_under, run, sample_tree, secfs,
};

#[track_caller]
fn copy(from: &Path, to: &Path) {
    run(command("cp").arg("-a").arg(from).arg(to)).succeeds();
}

/// A volume that holds the sample tree as `tree`. The original is `tree` in its scratch folder.
#[track_caller]
fn filled(nodes: usize, flags: &str) -> Volume {
    fill(Volume::new(nodes, flags))
}

#[track_caller]
fn fill(volume: Volume) -> Volume {
    sample_tree(&volume.scratch.join("tree"));
    let mount = volume.mount();
    copy(&volume.scratch.join("tree"), &mount);
    mount.unmount();
    volume
}

/// Mounts a `filled` volume without the nodes at `away`, and compares its tree.
#[track_caller]
fn assert_whole_without(volume: &Volume, away: &[usize]) {
    volume.without(away, || {
        let mount = volume.mount_with("--read-only");
        assert_same_tree(&volume.scratch.join("tree"), &mount.join("tree"));
        mount.unmount();
    });
}

/// A second mount of the volume, which follows its writer.
#[track_caller]
fn follower_of(volume: &Volume) -> Mount {
    let point = volume.scratch.directory("follower");
    run(volume.command("mount --read-only --follow --log-file follower.log").arg(&point))
        .succeeds();
    Mount::adopt(&point, &volume.scratch.join("follower.log"))
}

/// A volume of three nodes that is called `vault`, in a book of its own.
#[track_caller]
fn named() -> Volume {
    let scratch = Scratch::new();
    let nodes = (0..3).map(|index| scratch.join(format!("node{index}"))).collect();
    let environment = vec![("XDG_CONFIG_HOME".into(), scratch.join("settings").into())];
    let volume = Volume { environment, ..Volume::existing(scratch, nodes) };
    volume.run("init --name vault").succeeds();
    volume
}

/// `secfs WORDS` and nothing more, in the volume's scratch folder and with its variables.
fn typed(volume: &Volume, words: &str) -> Command {
    let mut command = secfs(words);
    command.current_dir(&*volume.scratch).envs(volume.environment.clone());
    command
}

/// Runs a script in `directory`, and returns what it printed.
#[track_caller]
fn sh(directory: &Path, script: &str) -> String {
    run(command("bash").args(["-ec", script]).current_dir(directory)).succeeds().stdout
}

/// Every file on the nodes, to show that a command changed nothing.
fn stored(volume: &Volume) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = volume.nodes.iter().filter(|node| node.exists()).flat_map(|node| files_under(node));
    files.map(|(path, _)| (path.clone(), std::fs::read(path).unwrap())).collect()
}

/// Inverts one bit in the middle of the largest file of `node`.
fn flip_bit(node: &Path) {
    let (path, _) = &files_under(node)[0];
    let mut bytes = std::fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

/// Adds `large`, which has a stored object to itself, and deletes that object from `nodes`.
fn add_lost_file(volume: &Volume, nodes: usize) {
    let mount = volume.mount();
    common::write_random(&mount.join("large"), 1, 12 << 20);
    mount.unmount();
    for node in &volume.nodes[..nodes] {
        std::fs::remove_file(&files_under(node)[0].0).unwrap();
    }
}
