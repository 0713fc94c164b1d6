//! The stored format: volumes that every release must open, and the reader that needs no secfs.

#[path = "../common/mod.rs"]
mod common;

mod ciphers;
mod fixtures;
mod locks;
mod makers;
mod manifest;
mod newer;
mod reader;
mod trees;
mod upgrade;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Run, Scratch, Volume, command, require_root, run};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The fixtures that have a feature of the format, each under that feature's name.
const FEATURES: [&str; 5] =
    ["double-commits", "journal-files", "signed-locks", "compact", "passphrase"];

fn fixture_file(name: &str) -> PathBuf {
    let has_feature = FEATURES.iter().any(|feature| name.starts_with(feature));
    let folder = if has_feature { "features" } else { "format-1" };
    in_repository("tests/fixtures").join(folder).join(name)
}

/// The directories `node0`, `node1` and so on that are in `scratch`.
fn nodes_in(scratch: &Path) -> Vec<PathBuf> {
    let paths = (0..64).map(|index| scratch.join(format!("node{index}")));
    paths.filter(|path| path.exists()).collect()
}

thread_local! {
    /// Copies of a fixture share one lock. That is a socket, so with a network namespace of its own
    /// a test does not meet the mounts of the others.
    static OWN_LOCKS: () = {
        // SAFETY: the call takes no pointer, and changes only this thread's network namespace.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    };
}

fn unpack(name: &str) -> Volume {
    // The trees have several owners, and a device.
    require_root();
    OWN_LOCKS.with(|()| ());
    let (scratch, archive) = (Scratch::new(), fixture_file(&format!("{name}.tar.gz")));
    run(command("tar").arg("-xzf").arg(archive).arg("-C").arg(&*scratch)).succeeds();
    let nodes = nodes_in(&scratch);
    let passphrase_file = Some(scratch.join("passphrase")).filter(|path| path.exists());
    Volume { passphrase_file, ..Volume::existing(scratch, nodes) }
}

/// Checks `top` against a stored manifest.
#[track_caller]
fn assert_tree(top: &Path, manifest: &str) {
    let expected = fs::read_to_string(fixture_file(&format!("{manifest}.txt"))).unwrap();
    let actual = manifest::of(top);
    for (expected, actual) in expected.lines().zip(actual.lines()) {
        assert_eq!(expected, actual, "{top:?} is not the tree {manifest}");
    }
    assert_eq!(expected, actual);
}

/// Whether Python can import `cryptography`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tags {
    Checked,
    Unchecked,
}

const EITHER: [Tags; 2] = [Tags::Checked, Tags::Unchecked];

fn python(tags: Tags, script: &str) -> Command {
    let mut python = command("python3");
    // Without the `site` module, only the standard library can be imported.
    python.arg(if tags == Tags::Checked { "-B" } else { "-BIS" }).arg(in_repository(script));
    python
}

/// Runs `recover.py WORDS DIR...` in the scratch folder, after clearing `out` in it.
#[track_caller]
fn recover(volume: &Volume, tags: Tags, words: &str) -> Run {
    let _ = fs::remove_dir_all(volume.scratch.join("out"));
    let mut python = python(tags, "scripts/recover.py");
    if let Some(path) = &volume.passphrase_file {
        python.arg("--passphrase-file").arg(path);
    }
    let ran = run(python.args(words.split(' ')).args(&volume.nodes).current_dir(&*volume.scratch));
    let warned = ran.stderr.contains("install `cryptography`");
    assert_eq!(warned, tags == Tags::Unchecked, "run scripts/test.sh\n{}", ran.stderr);
    assert!(!ran.stderr.contains("Traceback"), "{}", ran.stderr);
    ran
}

/// Adds a commit to the volume, as a newer or a malicious program might. See `forge.py`.
fn forge(volume: &Volume, features: &str, entries: &[u8]) {
    let entries: String = entries.iter().map(|byte| format!("{byte:02x}")).collect();
    let mut python = python(Tags::Checked, "tests/format/forge.py");
    python.env("PYTHONPATH", in_repository("scripts")).args([features, &entries]);
    run(python.args(&volume.nodes)).succeeds();
}

/// A node's files whose names start with `prefix`, the largest first.
fn named(node: &Path, prefix: &str) -> Vec<PathBuf> {
    let paths = common::files_under(node).into_iter().map(|(path, _)| path);
    paths.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix)).collect()
}

/// Inverts every bit, so that doing it twice undoes it.
fn invert(path: &Path) {
    fs::write(path, fs::read(path).unwrap().iter().map(|byte| !byte).collect::<Vec<_>>()).unwrap();
}
