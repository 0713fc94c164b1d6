//! What the Python reader does with damaged, stale, forked and malicious volumes.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::{DeepTree, Volume, assert_same_tree, command, run};
use crate::{EITHER, Tags, assert_tree, forge, invert, named, python, recover, unpack};

#[test]
fn too_few_nodes_and_mixed_volumes_are_refused() {
    let (mut volume, other) = (unpack("grs"), unpack("cyclic"));
    volume.without(&[0, 1], || {
        recover(&volume, Tags::Checked, "--to out").exits(1).complains("too few nodes")
    });
    volume.nodes.push(other.nodes[0].clone());
    recover(&volume, Tags::Checked, "--to out").exits(1).complains("different volumes");
}

#[test]
fn a_damaged_file_is_named_and_left_out_and_the_rest_is_copied() {
    let volume = unpack("degraded");
    volume.nodes[1..3].iter().for_each(|node| invert(&named(node, "d-")[0]));
    for tags in EITHER {
        recover(&volume, tags, "--to out").exits(4).complains("left out out/large");
        assert_tree(&volume.scratch.join("out"), "basic");
    }
}

#[test]
fn tags_get_further_than_comparing_shares() {
    let volume = unpack("degraded");
    invert(&named(&volume.nodes[1], "d-")[0]);
    recover(&volume, Tags::Unchecked, "--to out").exits(4);
    recover(&volume, Tags::Checked, "--to out").succeeds();
    assert_tree(&volume.scratch.join("out"), "grown");
}

#[test]
fn a_tree_that_is_deeper_than_any_path_is_copied() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    DeepTree::make(&mount.join("top"), b"contents");
    mount.unmount();
    let copy = DeepTree(volume.scratch.join("out/top"));
    recover(&volume, Tags::Checked, "--to out").succeeds();
    copy.assert_holds(b"contents");
}

fn add_file(volume: &Volume, name: &str) {
    let mount = volume.mount();
    fs::write(mount.join(name), name).unwrap();
    mount.unmount();
}

#[test]
fn a_stale_node_never_wins() {
    let (mut volume, old) = (unpack("grs"), unpack("grs"));
    add_file(&volume, "newer");
    volume.nodes[0].clone_from(&old.nodes[0]);
    for tags in EITHER {
        recover(&volume, tags, "--to out").succeeds();
        assert!(volume.scratch.join("out/newer").exists());
    }
    volume.nodes[..5].clone_from_slice(&old.nodes[..5]);
    for tags in EITHER {
        recover(&volume, tags, "--to out").exits(1).complains("a newer state");
    }
}

#[test]
fn a_refusal_offers_the_state_that_rewind_gives() {
    let volume = unpack("grs");
    volume.without(&[0], || add_file(&volume, "missed"));
    fs::remove_dir_all(&volume.nodes[5]).unwrap();
    let state = &volume.run("rewind --list --json").json()["states"][0]["state"];
    for tags in EITHER {
        let offer = format!("--rewind gives state {state}");
        recover(&volume, tags, "--to out").exits(1).complains(&offer);
        recover(&volume, tags, "--list-states").succeeds().prints(&format!("state {state}"));
        for flag in ["--rewind".into(), format!("--rewind={state}")] {
            recover(&volume, tags, &format!("--to out {flag}")).succeeds().complains("Later");
            assert_tree(&volume.scratch.join("out"), "basic");
        }
    }
    recover(&volume, Tags::Checked, "--to out --rewind=99999").exits(1).complains("--list-states");
}

#[test]
fn a_fork_is_refused() {
    let (mut volume, other) = (unpack("grs"), unpack("grs"));
    add_file(&other, "theirs");
    ["ours", "ours too"].iter().for_each(|name| add_file(&volume, name));
    volume.nodes[0].clone_from(&other.nodes[0]);
    for tags in EITHER {
        recover(&volume, tags, "--to out").exits(1).complains("has forked");
    }
}

/// A record of the tree that gives the root an entry.
fn root_entry(position: u8, name: &[u8], inode: u8) -> Vec<u8> {
    let record = [&[1, 2, 1, position, name.len() as u8], name, &[inode]].concat();
    [&(2 * record.len() as u32).to_le_bytes()[..], &record].concat()
}

/// A record that makes inode `number`, and gives it the value with the empty name.
fn inode(number: u8, kind: u8, home: [u8; 2], value: &[u8]) -> Vec<u8> {
    let set = [2, 0, number, kind, 0o177, 1, 0, 0, 0, 0, home[0], home[1], 0, 0, 0, 0, 0, 0, 0, 0];
    let record = [&set[..], &[6, number, 0, value.len() as u8], value].concat();
    [&(2 * record.len() as u32).to_le_bytes()[..], &record].concat()
}

#[test]
fn nothing_is_written_outside_the_destination() {
    let volume = unpack("grs");
    let outside = volume.scratch.directory("outside");
    // One name thrice: for a link that leads out, a directory, and a file.
    let entries = [
        inode(200, 2, [0, 0], b"../outside/planted"),
        inode(201, 1, [1, 201], b""),
        inode(202, 0, [0, 0], b""),
        root_entry(200, b"twice", 200),
        root_entry(201, b"twice", 201),
        root_entry(202, b"twice", 202),
    ];
    forge(&volume, "", &entries.concat());
    recover(&volume, Tags::Checked, "--to out").exits(4).complains("File exists");

    forge(&volume, "", &root_entry(203, b"../outside/planted", 202));
    recover(&volume, Tags::Checked, "--to out").exits(1).complains("illegal name");

    symlink(&outside, volume.scratch.join("link")).unwrap();
    let mut reader = python(Tags::Checked, "scripts/recover.py");
    reader.arg("--to").arg(volume.scratch.join("link")).args(&volume.nodes);
    run(&mut reader).exits(1).complains("File exists");
    assert_eq!(run(command("ls").arg("-A").arg(outside)).succeeds().stdout, "");
}

#[test]
fn it_takes_a_list_with_colons_and_reads_a_rollback_of_a_first_release_volume() {
    let mut volume = unpack("grs");
    volume.run("snapshot create kept").succeeds();
    volume.run("extract --to expected").succeeds();
    let mount = volume.mount_with("--snapshots daily=1");
    let script = "find . -type f -size +2 -exec truncate -s 700 {} +; rm -r \"$(ls | head -1)\"; echo new > new";
    run(command("sh").args(["-c", script]).current_dir(&*mount)).succeeds();
    mount.run("snapshot rollback --yes kept").succeeds();
    mount.unmount();
    assert_eq!(volume.status()["features"], serde_json::json!([]));

    volume.nodes = vec![std::env::join_paths(&volume.nodes).unwrap().into()];
    recover(&volume, Tags::Checked, "--to out").succeeds();
    assert_same_tree(&volume.scratch.join("expected"), &volume.scratch.join("out"));
}
