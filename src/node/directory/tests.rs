use std::os::unix::fs::MetadataExt;

use super::calls::SYNCED;
use super::*;

fn put(directory: &Directory, guards: &[String], path: &str) -> io::Result<()> {
    directory.put(guards, path, &Transfer::default())
}

#[test]
fn every_folder_above_a_new_file_is_synced_once_whoever_made_it() {
    let root = tempfile::tempdir().unwrap();
    let directory = Directory::new(root.path().into());
    let assert_syncs = |path: &str, folders: &[&str]| {
        put(&directory, &[], path).unwrap();
        let inode = |folder| fs::metadata(root.path().join(folder)).unwrap().ino();
        assert_eq!(SYNCED.take(), folders.iter().map(inode).collect::<Vec<_>>(), "{path}");
    };
    fs::create_dir_all(root.path().join("a/b")).unwrap();
    assert_syncs("a/b/first", &["", "a", "a/b"]);
    assert_syncs("a/b/second", &["a/b"]);

    fs::remove_dir_all(root.path().join("a/b")).unwrap();
    assert_syncs("a/b/made-again", &["a", "a/b"]);
    directory.forget();
    assert_syncs("a/b/other-disk", &["", "a", "a/b"]);
}

#[test]
fn the_name_of_a_root_is_synced_whoever_made_it() {
    let top = tempfile::tempdir().unwrap();
    let directory = Directory::new(top.path().join("a/b"));
    let inode = |folder| fs::metadata(top.path().join(folder)).unwrap().ino();
    directory.make_root().unwrap();
    assert_eq!(SYNCED.take(), [inode("a"), inode("")]);
    directory.make_root().unwrap();
    assert_eq!(SYNCED.take(), [inode("a")]);
}

#[test]
fn nothing_changes_without_the_guard() {
    let root = tempfile::tempdir().unwrap();
    let directory = Directory::new(root.path().into());
    let guards = ["header".to_owned()];
    assert!(put(&directory, &guards, "a/b").is_err());
    assert_eq!(directory.list("", false, &|| {}).unwrap(), []);

    fs::write(root.path().join("file"), b"abc").unwrap();
    assert!(directory.delete(&guards, "file").is_err());
    assert_eq!(directory.list("", true, &|| {}).unwrap(), [Entry { name: "file".into(), size: 3 }]);
}

#[test]
fn each_name_and_each_size_counts_as_progress() {
    let root = tempfile::tempdir().unwrap();
    (0..5).for_each(|index| fs::write(root.path().join(index.to_string()), b"").unwrap());
    let directory = Directory::new(root.path().into());
    let steps = std::cell::Cell::new(0);
    let entries = directory.list("", true, &|| steps.set(steps.get() + 1)).unwrap();
    assert_eq!((entries.len(), steps.get()), (5, 10));
}

#[test]
fn a_long_read_reports_its_progress() {
    let root = tempfile::tempdir().unwrap();
    let bytes: Vec<u8> = (0..600_000u32).map(|index| (index % 251) as u8).collect();
    fs::write(root.path().join("file"), &bytes).unwrap();
    let directory = Directory::new(root.path().into());
    let steps = std::cell::Cell::new(0);
    let mut buffer = vec![0; bytes.len() - 7];
    let count = directory.read("file", 7, &mut buffer, &|| steps.set(steps.get() + 1));
    assert_eq!((count.unwrap(), steps.get()), (buffer.len(), 2));
    assert!(buffer == bytes[7..]);
}

#[test]
fn links_on_a_node_lead_nowhere() {
    let root = tempfile::tempdir().unwrap();
    let outside = tempfile::tempdir().unwrap();
    fs::write(outside.path().join("file"), b"abc").unwrap();
    std::os::unix::fs::symlink(outside.path(), root.path().join("link")).unwrap();
    let directory = Directory::new(root.path().into());
    assert!(put(&directory, &[], "link/new").is_err());
    assert!(directory.read("link/file", 0, &mut [0; 3], &|| {}).is_err());
    assert!(directory.delete(&[], "link/file").is_err());
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 1);
}

#[test]
fn a_listing_is_bounded_by_its_bytes_and_not_by_its_entries() {
    let root = tempfile::tempdir().unwrap();
    let list = || names_in(File::open(&root).unwrap().into(), ListingBound::new(10_000), &|| {});
    for index in 0..100 {
        fs::write(root.path().join(format!("{index:06x}")), b"").unwrap();
    }
    assert_eq!(list().unwrap().len(), 100);
    for index in 0..100 {
        let long = root.path().join(format!("{index:0200x}"));
        fs::rename(root.path().join(format!("{index:06x}")), long).unwrap();
    }
    assert!(list().unwrap_err().to_string().contains("Delete its empty folders"));
}

#[test]
fn the_removal_of_a_header_is_synced_and_that_of_a_claim_is_not() {
    let root = tempfile::tempdir().unwrap();
    let directory = Directory::new(root.path().into());
    for (name, syncs) in [("claim-1-2-3", 0), ("secfs-1-2.header", 1)] {
        fs::write(root.path().join(name), b"").unwrap();
        directory.delete(&[], name).unwrap();
        assert!(!root.path().join(name).exists());
        assert_eq!(SYNCED.take().len(), syncs, "{name}");
    }
}

#[test]
fn a_look_notices_a_file_or_a_directory_that_has_gone() {
    let top = tempfile::tempdir_in("/dev/shm").unwrap();
    let root = top.path().join("node");
    let directory = Directory::new(root.clone());
    directory.make_root().unwrap();
    put(&directory, &[], "header").unwrap();
    assert!(directory.seems_there("header", false));
    assert!(!directory.seems_there("other", false));
    directory.capacity().unwrap();
    fs::rename(&root, top.path().join("away")).unwrap();
    assert!(!directory.seems_there("header", false));
}
