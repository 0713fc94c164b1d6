//! Compact volumes: what they take, what is said of them, and that every command works on them.

use std::fs;

use serde_json::json;

use crate::common::{
    Volume, assert_same_tree, command, files_under, run, secfs, sized, wait_until, write_random,
};
use crate::{assert_whole_without, filled, flip_bit, stored};

#[test]
fn six_nodes_take_half_as_much_again_and_any_two_may_be_away() {
    let bytes = sized(48 << 20, 1 << 30);
    let volume = Volume::new(6, "--compact");
    let original = volume.scratch.join("file");
    write_random(&original, 1, bytes);
    let mount = volume.mount();
    crate::copy(&original, &mount);
    mount.unmount();

    let files = volume.nodes.iter().flat_map(|node| files_under(node));
    let ratio = files.map(|(_, length)| length).sum::<u64>() as f64 / bytes as f64;
    println!("the nodes hold {ratio:.4} times the data");
    assert!((1.5..=1.53).contains(&ratio));
    for away in (0..6).flat_map(|first| (first + 1..6).map(move |second| [first, second])) {
        volume.without(&away, || {
            let mount = volume.mount_with("--read-only");
            run(command("cmp").arg(&original).arg(mount.join("file"))).succeeds();
            mount.unmount();
        });
    }
    volume.without(&[0, 2, 4], || volume.run("status").exits(4));
}

#[test]
fn the_commands_tell_the_two_kinds_of_secrecy_apart() {
    let (compact, usual) = (Volume::new(6, "--compact"), Volume::new(6, ""));
    for words in ["status", "audit"] {
        compact.run(words).succeeds().prints("AES-256");
        let said = usual.run(words).succeeds().prints("andomness alone").stdout;
        assert!(!said.contains("AES"), "{said}");
    }
    let status = compact.status();
    assert_eq!((&status["compact"], &status["passphrase"]), (&json!(true), &json!(false)));
    assert_eq!(status["code"], json!({"family": "grs", "n": 6, "k_d": 4, "t": 2, "r": 1, "d": 3}));

    compact.run("audit").prints("No audit can prove AES").prints("any 4 of the 6 nodes");
    let audit = compact.run("audit --json").json();
    assert_eq!((&audit["t"], &audit["compact"]), (&json!(2), &json!({"k": 4, "r": 1, "d": 3})));
    compact.run("audit --nodes node0,node1").prints("nothing as long as AES holds");
    let four = compact.run("audit --json --nodes node0,node1,node2,node3").json();
    assert_eq!(four["coalition"]["readable_share"], 1.0);

    run(&mut secfs("plan --nodes 6")).succeeds().prints("secfs init --compact").prints("on AES");
    let plan = run(&mut secfs("plan --nodes 6 --json")).json();
    assert_eq!((&plan["compact"]["k"], &plan["compact"]["r"]), (&json!(4), &json!(1)));

    let mut init = secfs("init --compact --entropy /dev/urandom a:b:c:d:e:f");
    let init = run(init.current_dir(&*usual.scratch)).succeeds().complains("rests on AES");
    init.prints("AES-256").prints("takes 1.50 GiB").prints("no key to keep");
}

#[test]
fn a_mounted_volume_becomes_compact_if_allowed_and_goes_back() {
    let volume = filled(6, "");
    let tree = volume.scratch.join("tree");
    let mount = volume.mount();
    mount.run("snapshot create before").succeeds();
    mount.run("reshape --compact").exits(1).complains("rest on AES").complains("--yes");
    assert_eq!(mount.status()["compact"], false);
    for (words, is_compact) in [("--compact --yes", true), ("", true), ("--no-compact", false)] {
        mount.run(&format!("reshape {words}")).succeeds();
        assert_eq!(mount.status()["compact"], is_compact);
        assert_same_tree(&tree, &mount.join(".snapshots/before/tree"));
    }
    mount.unmount();
    assert_whole_without(&volume, &[1, 4]);
    assert!(stored(&volume).keys().all(|path| path.extension().is_none_or(|it| it == "header")));
}

#[test]
fn a_refresh_makes_a_new_key() {
    let volume = filled(6, "--compact");
    let before = stored(&volume);
    volume.run("refresh").succeeds();
    let after = stored(&volume);
    assert!(before.keys().all(|path| !after.contains_key(path)));
    let is_header = |path: &&std::path::PathBuf| path.extension().is_some_and(|it| it == "header");
    let key_share = |header: &Vec<u8>| header[header.len() - 80..][..32].to_vec();
    for old in before.keys().filter(is_header) {
        assert!(
            after
                .keys()
                .filter(is_header)
                .all(|new| key_share(&after[new]) != key_share(&before[old]))
        );
    }
    assert_whole_without(&volume, &[0, 5]);
}

#[test]
fn it_is_repaired_rewound_followed_and_extracted_like_any_other() {
    let mut volume = filled(6, "--compact");
    let tree = volume.scratch.join("tree");
    flip_bit(&volume.nodes[1]);
    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    volume.run("scrub").exits(3);
    volume.run("repair --onto new").succeeds();
    volume.nodes.push(volume.scratch.join("new"));
    assert_whole_without(&volume, &[2, 3]);

    let state = volume.run("rewind --list --json").json()["states"][0]["state"].clone();
    let mount = volume.mount();
    fs::rename(mount.join("tree"), mount.join("mislaid")).unwrap();
    mount.unmount();
    volume.run(&format!("rewind --yes --to {state}")).succeeds();
    volume.run("extract --to out").succeeds();
    assert_same_tree(&tree, &volume.scratch.join("out/tree"));

    let mount = volume.mount();
    let follower = crate::follower_of(&volume);
    mount.run("refresh").succeeds();
    fs::write(mount.join("later"), "later").unwrap();
    wait_until("the follower shows it", || follower.join("later").exists());
    assert_same_tree(&tree, &follower.join("tree"));
}
