//! What the model does not cover: listings under change, and what each change costs.

use std::collections::BTreeSet;

use super::limits::{
    GENERATION_END, MAX_COPY_EXTENTS, MAX_FILE_BYTES, NUMBER_END, POSITION_END, WINDOW_BYTES,
};
use super::*;
use crate::store::Span;
use crate::testing::volume::{TestVolume, make};

const ROOT: InodeId = InodeId::ROOT;

fn spans(filesystem: &Filesystem) -> Vec<Span> {
    filesystem.tree.read().spans().collect()
}

fn image_bytes(filesystem: &Filesystem) -> usize {
    let mut bytes = 0;
    let mut count = |record: &[u8]| {
        bytes += record.len();
        Ok(())
    };
    filesystem.tree.read().write_image(&mut count).unwrap();
    bytes
}

#[test]
fn a_listing_ends_and_shows_what_stayed_once_while_names_come_and_go() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    for index in 0..300 {
        make(&filesystem, ROOT, &index.to_string(), NewContent::File);
    }
    let mut seen = BTreeSet::new();
    let mut cookie = 0;
    while let Some(entry) = filesystem.read_dir(ROOT, cookie, 1).unwrap().pop() {
        assert!(seen.insert(entry.name.clone()) && seen.len() <= 300);
        let step = seen.len();
        make(&filesystem, ROOT, &format!("new{step}"), NewContent::File);
        if step <= 100 {
            filesystem.unlink(ROOT, (300 - step).to_string().as_bytes()).unwrap();
            // A name that is replaced has stayed too.
            make(&filesystem, ROOT, "draft", NewContent::File);
            let saved = (200 - 2 * step).to_string();
            filesystem.rename((ROOT, b"draft"), (ROOT, saved.as_bytes()), Rename::Replace).unwrap();
        }
        cookie = entry.cookie;
    }
    assert!((0..200).all(|index| seen.contains(index.to_string().as_bytes())));
}

#[test]
fn writes_in_order_make_one_extent_a_window() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    for block in 0..8 {
        filesystem.write(file, WINDOW_BYTES - 10_000 + block * 3000, &[1; 3000]).unwrap();
    }
    let lengths: Vec<_> = spans(&filesystem).iter().map(|span| span.len).collect();
    assert_eq!(lengths, [10_000, 14_000]);
}

#[test]
fn a_snapshot_costs_what_changes_even_in_a_huge_file_and_directory() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    for index in 0..5000 {
        filesystem.write(file, 2 * index, b"x").unwrap();
        make(&filesystem, ROOT, &index.to_string(), NewContent::File);
    }
    let before = image_bytes(&filesystem);
    let estimate = filesystem.tree.read().image_bytes() as usize;
    assert!((before..before + before / 8).contains(&estimate), "{estimate} for {before}");
    filesystem.create_snapshot(b"s").unwrap();
    filesystem.write(file, 5000, b"y").unwrap();
    filesystem.rename((ROOT, b"2500"), (ROOT, b"moved"), Rename::Replace).unwrap();
    assert!(image_bytes(&filesystem) < before + 500);
    filesystem.delete_snapshot(b"s").unwrap();
    assert_eq!(filesystem.inode_count(), 5002);
    assert_eq!(spans(&filesystem).len(), 5000);
}

#[test]
fn a_copy_of_very_many_extents_goes_in_parts() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let [source, target] = ["a", "b"].map(|name| make(&filesystem, ROOT, name, NewContent::File));
    let most = MAX_COPY_EXTENTS as u64;
    (0..=most).for_each(|index| filesystem.write(source, 2 * index, b"x").unwrap());
    let copy =
        |offset| filesystem.copy_range((source, offset), (target, offset), u64::MAX).unwrap();
    assert_eq!([copy(0), copy(2 * most), copy(2 * most + 1)], [2 * most, 1, 0]);
    assert_eq!(filesystem.attributes(target).unwrap().stored, most + 1);
}

#[test]
fn the_largest_file_can_be_written_to_its_end_and_no_further() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    filesystem.write(file, MAX_FILE_BYTES - 1, b"x").unwrap();
    assert!(matches!(filesystem.write(file, MAX_FILE_BYTES, b"x"), Err(Error::FileTooLarge)));
    assert!(matches!(filesystem.write(file, u64::MAX, b"x"), Err(Error::FileTooLarge)));
    filesystem.close().unwrap();
    drop(filesystem);
    let mut end = [1; 4];
    assert_eq!(volume.open().read(file, MAX_FILE_BYTES - 2, &mut end).unwrap(), 2);
    assert_eq!(end[..2], *b"\0x");
}

#[test]
fn inode_numbers_are_not_reused_after_a_checkpoint() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let deleted = make(&filesystem, ROOT, "file", NewContent::File);
    filesystem.unlink(ROOT, b"file").unwrap();
    filesystem.release(deleted).unwrap();
    filesystem.store().checkpoint().unwrap();
    filesystem.close().unwrap();
    drop(filesystem);
    assert!(make(&volume.open(), ROOT, "file", NewContent::File) > deleted);
}

#[test]
fn damage_is_named_by_every_path_that_holds_it() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let directory = make(&filesystem, ROOT, "old", NewContent::Directory);
    let file = make(&filesystem, directory, "file", NewContent::File);
    filesystem.write(file, 0, b"first").unwrap();
    let first = spans(&filesystem);
    filesystem.write(make(&filesystem, ROOT, "other", NewContent::File), 0, b"other").unwrap();
    filesystem.create_snapshot(b"s").unwrap();
    filesystem.rename((ROOT, b"old"), (ROOT, b"new"), Rename::Replace).unwrap();
    filesystem.link(file, ROOT, b"link").unwrap();
    let expected = [&b".snapshots/s/old/file"[..], b"link", b"new/file"];
    let paths = || {
        let mut paths = Vec::new();
        let _whole = filesystem.paths_touching(&first, |path| {
            paths.push(path);
            std::ops::ControlFlow::Continue(())
        });
        paths
    };
    assert_eq!(paths(), expected);
    assert_eq!(filesystem.count_touching(&first), 2);
    filesystem.write(file, 0, b"again").unwrap();
    assert_eq!(paths(), expected[..1]);
}

#[test]
fn counters_that_run_out_refuse_and_harm_nothing() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let directory = make(&filesystem, ROOT, "directory", NewContent::Directory);
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    let advance = filesystem.change(|mut transaction| {
        transaction
            .push(Change::Advance { generation: GENERATION_END - 1, next_number: NUMBER_END - 1 });
        let key = record::EntryKey { directory: directory.0, position: POSITION_END - 1 };
        transaction.push(Change::SetEntry { key, name: b"last", number: file.0 });
        transaction.commit()
    });
    advance.unwrap();

    let last = make(&filesystem, ROOT, "last", NewContent::Directory);
    filesystem.create_snapshot(b"last").unwrap();
    let new = NewFile { content: NewContent::File, permissions: 0, umask: 0, uid: 0, gid: 0 };
    assert!(matches!(filesystem.make(last, Some(b"more"), &new), Err(Error::NoSpace)));
    assert!(matches!(filesystem.link(file, directory, b"more"), Err(Error::NoSpace)));
    assert!(matches!(filesystem.create_snapshot(b"more"), Err(Error::NoSpace)));
    filesystem.link(file, last, b"more").unwrap();
    filesystem.store().checkpoint().unwrap();
    filesystem.close().unwrap();
    drop(filesystem);

    let filesystem = volume.open();
    assert_eq!(filesystem.lookup(last, b"more").unwrap().id, file);
    let frozen = filesystem.lookup(filesystem.snapshot_root(b"last").unwrap(), b"last").unwrap();
    assert_eq!(filesystem.read_dir(frozen.id, 0, 9).unwrap(), []);
}

#[test]
fn deleting_one_fragmented_file_gives_its_checkpoint_back() {
    for remount in [false, true] {
        let volume = TestVolume::new();
        let mut filesystem = volume.open();
        let file = make(&filesystem, ROOT, "file", NewContent::File);
        (0..20_000).for_each(|index| filesystem.write(file, 2 * index, b"x").unwrap());
        filesystem.store().checkpoint().unwrap();
        assert!(filesystem.store().space().used > 128 << 10);
        filesystem.unlink(ROOT, b"file").unwrap();
        filesystem.release(file).unwrap();
        if remount {
            filesystem.close().unwrap();
            drop(filesystem);
            filesystem = volume.open();
        }
        filesystem.store().settle().unwrap();
        assert!(filesystem.store().space().used < 4096);
    }
}

const FRAGMENTED_BYTES: usize = 3 << 20;

/// Overwrites every other block in `blocks`, in the file and in its `content`.
fn fragment(
    filesystem: &Filesystem,
    file: InodeId,
    content: &mut [u8],
    blocks: std::ops::Range<usize>,
) {
    for block in blocks.step_by(2) {
        let bytes = &mut content[block * 4096..][..4096];
        bytes.fill(block as u8 | 1);
        filesystem.write(file, block as u64 * 4096, bytes).unwrap();
    }
}

fn content_of(filesystem: &Filesystem, file: InodeId) -> Vec<u8> {
    let mut bytes = vec![0; FRAGMENTED_BYTES];
    filesystem.read(file, 0, &mut bytes).unwrap();
    bytes
}

#[test]
fn an_idle_volume_joins_fragments_and_leaves_bytes_times_and_holes_as_they_are() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    let mut content = vec![2; FRAGMENTED_BYTES];
    filesystem.write(file, 0, &content).unwrap();
    fragment(&filesystem, file, &mut content, 0..768);
    filesystem.punch_hole(file, 500_000, 100, false).unwrap();
    content[500_000..500_100].fill(0);
    let before = filesystem.attributes(file).unwrap();
    assert!(spans(&filesystem).len() > 700);
    filesystem.store().settle().unwrap();
    filesystem.close().unwrap();

    let filesystem = volume.open();
    assert!(spans(&filesystem).len() <= 4);
    assert!(content_of(&filesystem, file) == content);
    assert_eq!(filesystem.attributes(file).unwrap(), before);
    assert_eq!(filesystem.seek_hole(file, 0).unwrap(), Some(500_000));
}

#[test]
fn defragmenting_does_not_run_ahead_of_the_cleaner() {
    const BLOCKS: u64 = 2048;
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    // Each object gets blocks from all over the file, so none dies before the pass ends.
    for block in (0..BLOCKS).map(|index| index * 129 % BLOCKS) {
        filesystem.write(file, block * 4096, &[1; 4096]).unwrap();
    }
    filesystem.sync().unwrap();
    while filesystem.store().upkeep_step(true).unwrap() {
        let space = filesystem.space();
        assert!(space.reclaimable < space.used / 2, "{space:?}");
    }
    assert!(spans(&filesystem).len() <= 8);
}

#[test]
fn what_a_snapshot_or_a_copy_shares_is_not_written_anew() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    let [file, copy] = ["file", "copy"].map(|name| make(&filesystem, ROOT, name, NewContent::File));
    let mut content = vec![2; FRAGMENTED_BYTES];
    filesystem.write(file, 0, &content).unwrap();
    fragment(&filesystem, file, &mut content, 0..256);
    filesystem.create_snapshot(b"before").unwrap();
    fragment(&filesystem, file, &mut content, 256..512);
    // The last MiB is the file's own again, until it is copied.
    filesystem.write(file, 2 << 20, &content[2 << 20..]).unwrap();
    fragment(&filesystem, file, &mut content, 512..768);
    filesystem.copy_range((file, 2 << 20), (copy, 0), 1 << 20).unwrap();
    let before = (spans(&filesystem), filesystem.held_bytes());
    filesystem.store().settle().unwrap();
    assert_eq!((spans(&filesystem), filesystem.held_bytes()), before);
    assert!(content_of(&filesystem, file) == content);
}

#[test]
fn records_of_a_layout_whose_key_is_out_of_reach_are_kept() {
    use crate::code::{Code, Family};
    use crate::store::{Reshape, ScrubStart, StagingPolicy};

    let mut volume = TestVolume::new();
    volume.sites.iter().for_each(|site| std::fs::remove_dir_all(&site.path).unwrap());
    let design = Design { compact: true, ..crate::testing::volume::code(3).into() };
    Filesystem::create(&volume.env, &volume.sites, &design, None, (0, 0)).unwrap();
    let options = Options { staging: Some(StagingPolicy::default()), ..Options::default() };
    let filesystem = Filesystem::open(&volume.env, &volume.sites, &options).unwrap();
    let has_journal = |site: &Site| {
        let mut names = site.path.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        names.any(|name| name.to_str().unwrap().starts_with("journal-"))
    };
    let file = make(&filesystem, ROOT, "file", NewContent::File);
    let mut length = 0;
    let mut append = || {
        assert!(length < 100_000, "no journal file is made");
        filesystem.write(file, length, b"x").and_then(|()| filesystem.sync()).unwrap();
        length += 1;
    };
    while !volume.sites.iter().all(has_journal) {
        append();
    }
    (0..5).for_each(|_| append());
    let add = vec![volume.add_site(), volume.add_site()];
    let wider = Code::new(Family::Grs, 5, 1, 3).unwrap();
    filesystem
        .store()
        .begin_reshape(&Reshape { add, ..Reshape::on_the_same_nodes(wider) })
        .unwrap();
    filesystem.store().checkpoint().unwrap();
    drop(filesystem);

    let old_nodes =
        || volume.sites[1..3].iter().map(|it| (&it.path, it.path.with_extension("away")));
    old_nodes().for_each(|(path, away)| std::fs::rename(path, away).unwrap());
    let filesystem = volume.open();
    assert!(filesystem.store().warnings.concat().contains("to give their key"));
    old_nodes().for_each(|(path, away)| std::fs::rename(away, path).unwrap());
    let refusal = filesystem.store().scrub(ScrubStart::Beginning, &mut |_, _| true).unwrap_err();
    assert!(refusal.to_string().contains("mount again"), "{refusal}");
    filesystem.store().settle().and_then(|()| filesystem.store().close()).unwrap();
    drop(filesystem);

    let mut read = vec![0; length as usize];
    volume.open().read(file, 0, &mut read).unwrap();
    assert!(read.iter().all(|byte| *byte == b'x'));
}
