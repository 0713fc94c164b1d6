//! Volumes with a passphrase: opening them, and setting, changing and removing it.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use crate::common::{Volume, assert_same_tree, files_under, run, wait_until, write_random};
use crate::{assert_whole_without, copy, fill, filled, follower_of, stored};

const WORDS: &str = "crème brûlée";

fn locked(flags: &str) -> Volume {
    fill(Volume::locked(3, flags, WORDS))
}

fn is_header(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "header")
}

#[track_caller]
fn assert_opens(volume: &mut Volume, typed: impl AsRef<[u8]>) {
    volume.types(typed);
    assert_whole_without(volume, &[]);
}

#[track_caller]
fn assert_wrong(volume: &mut Volume, typed: &str) {
    volume.types(typed);
    volume.run("extract --to out").exits(1).complains("the passphrase is wrong");
}

#[test]
fn a_wrong_or_missing_one_is_named_and_is_no_damage() {
    let mut volume = locked("");
    let before = stored(&volume);
    let commands = ["status", "status --json", "scrub", "repair", "refresh", "rewind --list"];
    for (typed, cause) in [(Some("Crème brûlée"), "is wrong"), (None, "--passphrase-file")] {
        volume.passphrase_file = None;
        typed.inspect(|typed| volume.types(typed));
        let commands = commands.map(|words| volume.command(words)).into_iter();
        for mut command in commands.chain([volume.mount_command("")]) {
            let ran = run(&mut command).exits(1).complains("passphrase").complains(cause);
            assert!(!ran.stderr.contains("damage") && !ran.stderr.contains("rewind"), "{ran:?}");
        }
    }
    assert_eq!(before, stored(&volume));
}

#[test]
fn it_opens_however_the_file_was_saved_and_by_the_recovery_key() {
    let mut volume = locked("--compact");
    let key = fs::read_to_string(volume.scratch.join("recovery-key")).unwrap();
    let decomposed = "\u{feff}cre\u{300}me bru\u{302}le\u{301}e\r\n";
    for typed in [&format!("{WORDS}\n"), decomposed, &key, &key.to_uppercase().replace('-', " ")] {
        assert_opens(&mut volume, typed);
    }
    assert_wrong(&mut volume, &format!("{WORDS} "));
    volume.types(WORDS);
    let status = volume.run("status").succeeds().prints("Without it, even all nodes open nothing");
    assert!(!status.stdout.contains(&key));
}

#[test]
fn an_empty_one_is_refused_and_none_is_taken_from_the_command_line() {
    let mut volume = Volume::new(3, "");
    for empty in ["", "\n", "\u{feff}\r\n"] {
        volume.types(empty);
        volume.run("passphrase set").exits(1).complains("must not be");
    }
    volume.passphrase_file = None;
    volume.run("passphrase set").exits(1).complains("--new-passphrase-file");
    volume.run("passphrase change").exits(1).complains("has no passphrase");
    assert_eq!(volume.status()["passphrase"], false);
    for words in ["init --passphrase=hunter2", "status --passphrase-file hunter2"] {
        assert_ne!(volume.run(words).code, Some(0));
    }
    let refusal = run(&mut volume.mount_command("-o passphrase=hunter2")).exits(2);
    assert!(!refusal.complains("passphrase_file=FILE").stderr.contains("hunter2"));
}

#[test]
fn a_change_rewrites_no_data_and_only_a_refresh_ends_what_an_old_copy_allows() {
    let mut volume = locked("");
    let key = fs::read(volume.scratch.join("recovery-key")).unwrap();
    let before = stored(&volume);
    fs::write(volume.scratch.join("new"), "another").unwrap();
    let change = "passphrase change --new-passphrase-file new";
    volume.without(&[2], || volume.run(change).exits(1).complains("node2"));
    volume.run(change).succeeds().prints("old copy of a single header").prints("secfs refresh");
    let after = stored(&volume);
    let is_data = |path: &&std::path::PathBuf| path.to_str().unwrap().contains("/d-");
    assert!(before.keys().filter(is_data).eq(after.keys().filter(is_data)));
    assert_wrong(&mut volume, WORDS);
    assert_opens(&mut volume, "another");
    assert_opens(&mut volume, &key);

    // What one who kept the old headers can do with the nodes as they are now.
    let with_old_headers = |volume: &Volume| {
        let mut thief = Volume::existing(crate::common::Scratch::new(), Vec::new());
        for node in &volume.nodes {
            copy(node, &thief.scratch);
            thief.nodes.push(thief.scratch.join(node.file_name().unwrap()));
        }
        let headers = stored(&thief).into_keys().filter(|path| is_header(path));
        headers.for_each(|path| fs::remove_file(path).unwrap());
        for (path, bytes) in before.iter().filter(|(path, _)| is_header(path)) {
            let relative = path.strip_prefix(&*volume.scratch).unwrap();
            fs::write(thief.scratch.join(relative), bytes).unwrap();
        }
        thief.types(WORDS);
        thief.run("extract --to out").code
    };
    assert_eq!(with_old_headers(&volume), Some(0));
    volume.run("refresh").succeeds();
    assert_ne!(with_old_headers(&volume), Some(0));
    assert_opens(&mut volume, "another");
    assert_opens(&mut volume, &key);
}

#[test]
fn it_is_set_changed_and_removed_while_mounted_and_followed() {
    let mut volume = filled(3, "");
    let tree = volume.scratch.join("tree");
    for name in ["first", "second"] {
        fs::write(volume.scratch.join(name), name).unwrap();
    }
    let mount = volume.mount();
    let set = mount.run("passphrase set --new-passphrase-file first").succeeds();
    assert_eq!(mount.status()["passphrase"], true);
    mount.run("passphrase set --new-passphrase-file second").exits(1).complains("change");
    // To sit at a mounted volume is not enough to take it over.
    mount.run("passphrase remove").exits(1).complains("--passphrase-file");
    mount.run("passphrase remove --passphrase-file second").exits(1).complains("is wrong");
    mount.run("passphrase change --passphrase-file first --new-passphrase-file second").succeeds();

    volume.types("second");
    let follower = follower_of(&volume);
    mount.run("reshape --compact --yes").succeeds();
    fs::write(mount.join("later"), "later").unwrap();
    wait_until("the follower shows it", || follower.join("later").exists());
    assert_same_tree(&tree, &follower.join("tree"));
    follower.unmount();
    mount.unmount();
    assert_wrong(&mut volume, "first");
    assert_opens(&mut volume, set.recovery_key());

    let mount = volume.mount();
    mount.run("passphrase remove --passphrase-file second").succeeds();
    mount.unmount();
    assert!(volume.mount().warnings.contains("the volume has none"));
    volume.passphrase_file = None;
    assert_whole_without(&volume, &[0]);
}

/// Kills the command once it has stored data of a new layout.
fn interrupt(volume: &Volume, words: &str) {
    let data = || files_under(&volume.nodes[0]).into_iter().map(|(path, _)| path);
    let old: Vec<_> = data().collect();
    let mut child = volume.command(words).stdout(Stdio::null()).spawn().unwrap();
    let is_new =
        |path: &std::path::PathBuf| path.to_str().unwrap().contains("/d-") && !old.contains(path);
    while child.try_wait().unwrap().is_none() && !data().any(|path| is_new(&path)) {}
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn setting_and_removing_go_on_after_an_interruption() {
    let mut volume = filled(3, "");
    let mount = volume.mount();
    write_random(&mount.join("large"), 1, 100 << 20);
    mount.unmount();
    volume.types(WORDS);
    for (words, is_set) in [("passphrase set", true), ("passphrase remove", false)] {
        interrupt(&volume, words);
        assert!(!volume.status()["reshape"].is_null(), "it was not interrupted");
        assert_whole_without(&volume, &[1]);
        volume.run(words).succeeds();
        assert_eq!(volume.status()["passphrase"], is_set);
    }
    volume.passphrase_file = None;
    volume.run("scrub").succeeds();
}

#[test]
fn a_change_to_what_opens_the_volume_already_fails() {
    let mut volume = Volume::locked(3, "", WORDS);
    fs::write(volume.scratch.join("new"), WORDS).unwrap();
    for present in ["swapped", WORDS] {
        volume.types(present);
        let ran = volume.run("passphrase change --new-passphrase-file new").exits(1);
        assert_eq!(ran.complains("has this passphrase already").stdout, "");
    }
    volume.run("passphrase change --new-passphrase-file recovery-key").exits(1).complains("key");
    volume.run("snapshot list").succeeds();
}

#[test]
fn a_new_recovery_key_ends_the_old_one() {
    let mut volume = Volume::locked(3, "", WORDS);
    let old = fs::read_to_string(volume.scratch.join("recovery-key")).unwrap();
    fs::write(volume.scratch.join("new"), WORDS).unwrap();
    let words = "passphrase change --new-recovery-key --new-passphrase-file new";
    assert!(!volume.command(words).stdout(Stdio::null()).output().unwrap().status.success());
    volume.types(&old);
    let changed = volume.run(words).succeeds().prints("The passphrase stays the same");
    volume.run("snapshot list").exits(1).complains("the recovery key is wrong");
    volume.types(&changed.recovery_key()[..76]);
    volume.run("snapshot list").exits(1).complains("the recovery key is mistyped");
    for typed in [WORDS, changed.recovery_key()] {
        volume.types(typed);
        assert_eq!(volume.run("snapshot list").succeeds().stderr, "");
    }
}

#[test]
fn nothing_is_locked_for_a_recovery_key_that_could_not_be_printed() {
    let mut volume = Volume::new(3, "");
    volume.types(WORDS);
    let mut init = crate::common::secfs("init --passphrase-file passphrase a b");
    init.current_dir(&*volume.scratch);
    for command in [&mut init, &mut volume.command("passphrase set")] {
        let (full, (_, broken)) =
            (fs::File::create("/dev/full").unwrap(), std::io::pipe().unwrap());
        for output in [Stdio::from(full), broken.into()] {
            let ran = command.stdout(output).stderr(Stdio::piped()).output().unwrap();
            assert!(
                String::from_utf8_lossy(&ran.stderr).contains("could not be printed"),
                "{ran:?}"
            );
            assert_eq!(ran.status.code(), Some(1));
        }
    }
    assert!(!volume.scratch.join("a").exists());
    assert_eq!(volume.status()["passphrase"], false);
    assert_eq!(volume.run("init").exits(1).complains("in use").stdout, "");
}

#[test]
fn a_file_that_cannot_be_typed_is_pointed_out_and_still_opens() {
    let mut volume = Volume::new(3, "");
    volume.types("blue heron\nuser: me\n");
    volume.run("passphrase set").succeeds().complains("has several lines");
    assert!(volume.mount().warnings.contains("has several lines"));
    fs::write(volume.scratch.join("new"), b"caf\xe9\r\n").unwrap();
    volume.run("passphrase change --new-passphrase-file new").succeeds().complains("not UTF-8");
    volume.run("snapshot list").exits(1).complains("is wrong. It has several lines");
    volume.types(b"caf\xe9\r\n");
    volume.run("snapshot list").succeeds();
}

#[test]
fn a_rewind_says_first_that_it_takes_the_passphrase_off() {
    let mut volume = filled(3, "");
    let state = volume.run("rewind --list --json").json()["states"][0]["state"].clone();
    let mut objects = stored(&volume);
    objects.retain(|path, _| volume.nodes.iter().all(|node| path.parent() != Some(node)));
    // An object that cannot be read holds the move up.
    let data = objects.keys().filter(|path| path.to_str().unwrap().contains("/d-"));
    data.for_each(|path| fs::write(path, "").unwrap());
    volume.types(WORDS);
    volume.run("passphrase set").exits(1);
    fs::write(volume.scratch.join("new"), "another").unwrap();
    volume.run("passphrase set --new-passphrase-file new").exits(1).complains("has a passphrase");

    // How many commits came since, and so whether the state is still kept, depends on timing.
    objects.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    volume.run("rewind --list").succeeds().prints("takes the passphrase off");
    volume.run(&format!("extract --rewind={state} --to out")).complains("has no passphrase");
    let rewind = format!("rewind --to {state}");
    volume.run(&rewind).exits(1).complains("takes the passphrase off");
    assert!(!volume.status()["reshape"].is_null());
    volume.run(&format!("{rewind} --yes")).succeeds().complains("takes the passphrase off");
    assert_eq!(volume.status()["passphrase"], false);
}

#[test]
fn a_lost_node_is_rebuilt_with_its_lock() {
    let mut volume = locked("--compact");
    fs::remove_dir_all(volume.nodes.remove(0)).unwrap();
    volume.run("repair --onto new").succeeds();
    volume.nodes.push(volume.scratch.join("new"));
    assert_whole_without(&volume, &[0]);
    assert_wrong(&mut volume, "another");
}
