//! `extract` on volumes whose metadata is damaged beyond the tolerance.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::common::damage::{Contents, FILE_COUNT, Stored, checkpointed, read_files, write_files};
use crate::common::{Volume, run};
use crate::stored;

/// Extracts into a new `out`, and gives the report and the files.
fn salvage(volume: &Volume, flags: &str) -> (Value, Contents) {
    let out = volume.scratch.join("out");
    let _ = fs::remove_dir_all(&out);
    let report = volume.run(&format!("extract --json --to out {flags}")).exits(4).json();
    assert_eq!(report["unwritten"], Value::Array(Vec::new()));
    (report, read_files(&out))
}

fn paths(report: &Value, list: &str) -> BTreeSet<String> {
    let problems = report[list].as_array().unwrap().iter();
    problems.map(|problem| problem["path"].as_str().unwrap().to_owned()).collect()
}

/// Every file that the report does not doubt must be right. Returns how many contents were saved.
fn check(report: &Value, saved: &Contents, expected: &Contents) -> usize {
    let doubtful = paths(report, "doubtful");
    let contents: BTreeSet<_> = expected.values().collect();
    let found = report["lost_metadata"]["lost_and_found"].as_str().map(|name| format!("{name}/"));
    for (path, content) in saved.iter().filter(|(path, _)| !doubtful.contains(*path)) {
        if found.as_ref().is_some_and(|found| path.starts_with(found)) {
            assert!(contents.contains(content), "{path}");
        } else {
            assert_eq!(expected.get(path), Some(content), "{path}");
        }
    }
    saved.values().filter(|content| contents.contains(content)).count()
}

fn a_lost_stripe_of_the_checkpoint_costs_only_its_rows(nodes: usize, stripe_bytes: usize) {
    let (volume, expected) = checkpointed(nodes);
    let part = Stored::all(&volume, "k-").pop().unwrap();
    let last = part.stripes() - 1;
    let (mut nameless, mut without_inode, mut unreadable) = (false, false, false);
    // The log's records and the root; inodes; entries; extents.
    for stripe in [0, last / 3, last * 3 / 4, last - 1, last] {
        let (report, saved) = part.without(&[stripe], || salvage(&volume, ""));
        assert!(report["lost_metadata"]["checkpoint_bytes"].as_u64() <= Some(stripe_bytes as u64));
        // An extent's row has at least 7 bytes.
        let count = check(&report, &saved, &expected);
        assert!(count + stripe_bytes / 7 + 60 > FILE_COUNT, "stripe {stripe}: {count} files");
        nameless |= saved.keys().any(|path| path.starts_with("lost+found.1/inode-"));
        without_inode |= report["doubtful"].to_string().contains("owner, mode");
        unreadable |= !paths(&report, "unreadable").is_empty();
    }
    assert!(nameless && without_inode && unreadable, "{nameless} {without_inode} {unreadable}");

    part.without(&[1], || {
        let before = stored(&volume);
        run(&mut volume.mount_command("--read-only")).exits(1).complains("secfs extract --to");
        volume.run("status").exits(4).complains("secfs extract --to");
        volume.run("extract --to plain").exits(4).prints("metadata cannot be read");
        volume.run("extract --to none --path absent").exits(4).complains("without --path");
        volume.run("extract --to none --snapshot absent").exits(4).complains("without --snapshot");
        assert!(before == stored(&volume));
    });
}

#[test]
fn a_lost_stripe_of_the_checkpoint_costs_only_its_rows_on_three_nodes() {
    a_lost_stripe_of_the_checkpoint_costs_only_its_rows(3, 4096);
}

#[test]
fn a_lost_stripe_of_the_checkpoint_costs_only_its_rows_on_six_nodes() {
    a_lost_stripe_of_the_checkpoint_costs_only_its_rows(6, 8192);
}

#[test]
fn what_lost_changes_may_have_touched_is_named() {
    for nodes in [3, 6] {
        let (volume, first) = checkpointed(nodes);
        volume.run("snapshot create before").succeeds();
        let mount = volume.mount();
        let mut expected = first.clone();
        expected.extend(write_files(&mount, 0..300, "the other version"));
        let added = write_files(&mount, FILE_COUNT..FILE_COUNT + 20, "the only version");
        expected.extend(added.clone());
        mount.unmount();

        let commit = Stored::all(&volume, "c-").into_iter().max_by_key(Stored::stripes).unwrap();
        commit.without(&[commit.stripes() / 2], || {
            let (report, saved) = salvage(&volume, "");
            assert!(report["lost_metadata"]["changes_lost_after"].is_u64());
            assert!(check(&report, &saved, &expected) > FILE_COUNT - 100);
            assert!(saved.iter().any(|(path, content)| expected.get(path) != Some(content)));
            let doubtful = paths(&report, "doubtful");
            assert!(added.keys().all(|path| saved.contains_key(path) && !doubtful.contains(path)));

            let (report, saved) = salvage(&volume, "--snapshot before");
            assert!(saved == first && paths(&report, "doubtful").is_empty());
        });
    }
}

#[test]
fn a_file_that_lost_extents_is_kept_apart_from_whole_ones() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    let file = fs::File::create(mount.join("striped")).unwrap();
    (0..2000).for_each(|index| file.write_all_at(&[1; 4096], index * 8192).unwrap());
    drop(file);
    mount.unmount();
    volume.run("refresh").succeeds();

    let part = Stored::all(&volume, "k-").pop().unwrap();
    let (report, saved) = part.without(&[part.stripes() / 2], || salvage(&volume, ""));
    assert_eq!(paths(&report, "unreadable"), ["striped".to_owned()].into());
    assert_eq!(paths(&report, "doubtful"), ["lost+found/inode-2".to_owned()].into());
    assert_eq!(saved.len(), 1);
    let blocks = saved["lost+found/inode-2"].chunks(8192).filter(|pair| pair[..4096] == [1; 4096]);
    assert!((1500..2000).contains(&blocks.count()));
}

#[test]
fn without_any_of_the_checkpoint_later_files_are_saved() {
    let (volume, _) = checkpointed(3);
    let mount = volume.mount();
    fs::create_dir(mount.join("directory-1/later")).unwrap();
    fs::write(mount.join("directory-1/later/file"), "content").unwrap();
    mount.unmount();

    let part = Stored::all(&volume, "k-").pop().unwrap();
    let all: Vec<_> = (0..part.stripes()).collect();
    let (_, saved) = part.without(&all, || salvage(&volume, ""));
    let [(path, content)] = &Vec::from_iter(saved)[..] else { panic!("not one file") };
    assert!(path.starts_with("lost+found/inode-") && path.ends_with("/later/file"), "{path}");
    assert_eq!(content, b"content");
}
