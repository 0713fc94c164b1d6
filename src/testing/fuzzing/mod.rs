//! The entry points of the fuzz targets. An input is read as changes to a sound sample, so that a
//! run gets deep into the formats from its first second, and needs no corpus.

pub mod memory;
mod sample;

use std::sync::Arc;

use super::passphrase;
use crate::fs::{self, FileKind, Filesystem, InodeId};
use crate::shares;
use crate::store::Options;
use memory::{Files, Memory, env, sites};
use sample::{CONTENT, Sample, options};

/// Numbers at which arithmetic tends to break.
const EDGES: [u64; 8] =
    [1 << 16, 1 << 28, (1 << 32) - 1, 1 << 40, (1 << 62) - 1, 1 << 62, 1 << 63, !0];
/// A tree that was tampered with may have a cycle.
const MOST_FILES: usize = 32;

thread_local! {
    static SAMPLES: [Sample; 2] = [false, true].map(|it| Sample::new(it).expect("it is sound"));
}

/// An input's last byte chooses the sample with or without a cipher.
fn with_sample(input: &[u8], work: impl FnOnce(&Sample)) {
    SAMPLES.with(|samples| work(&samples[usize::from(input.last().is_some_and(|it| it & 4 != 0))]));
}

/// Five bytes make a change: the part, the offset in two, what to do there, and a value.
fn mutate(parts: &mut Vec<Vec<u8>>, input: &[u8]) {
    for &[part, low, high, action, value] in input.as_chunks().0.iter().take(64) {
        let index = usize::from(part) % parts.len();
        let other = usize::from(value) % parts.len();
        let bytes = &mut parts[index];
        let at = usize::from(u16::from_le_bytes([low, high])) % (bytes.len() + 1);
        let one = at..bytes.len().min(at + 1);
        let edge = EDGES[usize::from(value % 8)] - u64::from(value / 64);
        match action % 12 {
            0..3 => drop(bytes.splice(one, [value])),
            3..5 => {
                bytes[one].iter_mut().for_each(|byte| *byte = byte.wrapping_add(value % 3 * 127))
            }
            5 => bytes.insert(at, value),
            6 => drop(bytes.drain(one)),
            7 => bytes.truncate(at),
            8 | 9 => drop(bytes.splice(one, [253].into_iter().chain(edge.to_le_bytes()))),
            10 => parts.swap(index, other),
            _ => parts.push(parts[index].clone()),
        }
    }
}

/// Headers with the code in them, before and behind the checksum; a lock; and the names of files.
pub fn header(input: &[u8]) {
    let Some((&mode, input)) = input.split_first() else { return };
    with_sample(input, |sample| {
        if mode % 4 == 0 {
            let mut names = sample.files[0].keys().map(|name| name.clone().into()).collect();
            mutate(&mut names, input);
            names.push(input.into());
            crate::node::hooks::fuzz_label(input);
            return names
                .iter()
                .for_each(|it| crate::node::hooks::fuzz_name(&String::from_utf8_lossy(it)));
        }
        if mode % 16 == 2 {
            let change = |bytes: &mut Vec<u8>| {
                let mut parts = vec![std::mem::take(bytes)];
                mutate(&mut parts, input);
                *bytes = parts.swap_remove(0);
            };
            let (recipients, typed) = (passphrase::of_every_kind(), passphrase::typed());
            let recipients = &recipients[usize::from(mode / 16) % recipients.len()];
            return shares::hooks::fuzz::lock(recipients, &typed, &*env(3).entropy, change);
        }
        let files = sample.files.iter().flatten().filter(|(name, _)| name.ends_with(".header"));
        let mut headers: Vec<Vec<u8>> = files.map(|(_, bytes)| bytes.clone()).collect();
        let mut changed = vec![headers.remove(0)];
        mutate(&mut changed, input);
        if mode % 16 != 1 {
            changed.iter_mut().for_each(|header| shares::hooks::fuzz::fix_checksum(header));
        }
        shares::hooks::fuzz::headers(
            &[changed, headers].concat(),
            passphrase::recipients(),
            &*env(3).entropy,
        );
    });
}

/// Commits, the journal and checkpoints, as they are once their tags have passed.
pub fn journal(input: &[u8]) {
    let Some((&level, input)) = input.split_first() else { return };
    with_sample(input, |sample| {
        let data = sample.drafts[1].data(level, &mut |parts| mutate(parts, input));
        let store = sample.filesystem.store();
        fs::fuzz::replay(store, &data);
        if let Some(&[low, high, length]) = input.last_chunk() {
            let start = usize::from(u16::from_le_bytes([low, high]));
            fs::fuzz::salvage(store, &data, start..start + usize::from(length), level < 128);
        }
    });
}

/// A whole volume is opened and used: one with changed files, or with a forged, rightly tagged commit.
pub fn volume(input: &[u8]) {
    let Some((&[mode, level], input)) = input.split_first_chunk() else { return };
    with_sample(input, |sample| {
        let mut files = sample.files.clone();
        if mode % 8 == 4 {
            files.iter_mut().for_each(|files| lose_metadata(files, input));
            return salvage(files);
        }
        if mode % 4 == 0 {
            let changed = 1 + usize::from(level % 3);
            files[..changed].iter_mut().for_each(|files| tamper(files, level & 4 == 0, input));
            let content = open(files).and_then(|filesystem| {
                let file = filesystem.lookup(InodeId::ROOT, b"file")?;
                let mut content = [0; _];
                filesystem.read(file.id, 0, &mut content)?;
                exercise(&filesystem);
                Ok(content)
            });
            return assert!(content.map_or(true, |content| content == CONTENT), "wrong bytes");
        }
        let draft = &sample.drafts[usize::from(mode % 2)];
        let (noise, input) = if mode % 32 == 1 { (input, &[][..]) } else { (&[][..], input) };
        let data = draft.data(level, &mut |parts| mutate(parts, input));
        sample.filesystem.store().forge(draft, &data, noise).expect("the sample takes writes");
        for (node, files) in sample.nodes.iter().zip(&mut files) {
            let sound = std::mem::replace(files, node.files());
            node.set_files(sound);
        }
        if mode >= 192 {
            files.iter_mut().for_each(|files| lose_metadata(files, input));
            return salvage(files);
        }
        open(files).iter().for_each(|filesystem| exercise(filesystem));
    });
}

/// Five bytes choose a commit or a part of a checkpoint, and a 256th of its file to spoil. Given
/// the same bytes, every node loses the same stripes.
fn lose_metadata(files: &mut Files, input: &[u8]) {
    let is_metadata = |name: &str| name.contains("/k-") || name.contains("/c-");
    let mut metadata: Vec<_> = files.iter_mut().filter(|(name, _)| is_metadata(name)).collect();
    for &[file, place, ..] in input.as_chunks::<5>().0.iter().take(64) {
        let index = usize::from(file) % metadata.len();
        let bytes = &mut metadata[index].1;
        let at = bytes.len() * usize::from(place) / 256;
        bytes[at] ^= 1;
    }
}

/// Opens and reads the volume as `extract` does.
fn salvage(files: Vec<Files>) {
    let options = Options { read_only: true, salvage: true, ..options() };
    if let Ok(filesystem) = open_with(files, &options) {
        filesystem.mend(None).expect("the live tree can always be mended");
        exercise(&filesystem);
    }
}

fn tamper(files: &mut Files, in_names: bool, input: &[u8]) {
    let mut names: Vec<Vec<u8>> = files.keys().map(|name| name.clone().into()).collect();
    let mut contents: Vec<Vec<u8>> = files.values().cloned().collect();
    mutate(if in_names { &mut names } else { &mut contents }, input);
    let names = names.iter().map(|name| String::from_utf8_lossy(name).into_owned());
    *files = names.zip(contents).collect();
    let headers = files.iter_mut().filter(|(name, _)| name.ends_with(".header"));
    headers.for_each(|(_, bytes)| shares::hooks::fuzz::fix_checksum(bytes));
}

fn open(files: Vec<Files>) -> Result<Arc<Filesystem>, fs::Error> {
    open_with(files, &options())
}

fn open_with(files: Vec<Files>, options: &Options) -> Result<Arc<Filesystem>, fs::Error> {
    let nodes: Vec<Memory> = files.into_iter().map(Memory::holding).collect();
    Filesystem::open(&env(3), &sites(&nodes), options)
}

/// Any of it may fail, but none may panic, hang or take much memory.
fn exercise(filesystem: &Filesystem) {
    let mut pending = vec![InodeId::ROOT, InodeId::SNAPSHOTS];
    for _ in 0..MOST_FILES {
        let Some(id) = pending.pop() else { break };
        let _ = filesystem.list_xattrs(id);
        match filesystem.attributes(id).map(|file| file.kind) {
            Ok(FileKind::Directory) => {
                let entries = filesystem.read_dir(id, 0, MOST_FILES).unwrap_or_default();
                pending.extend(entries.iter().map(|entry| entry.attributes.id));
            }
            Ok(FileKind::Symlink) => drop(filesystem.read_link(id)),
            _ => drop(filesystem.read(id, 0, &mut [0; 2 * CONTENT.len()])),
        }
    }
    for info in filesystem.measure_snapshots() {
        let _ = filesystem.diff(&info.snapshot.name, None, |_| std::ops::ControlFlow::Continue(()));
        let _ = filesystem.roll_back(&info.snapshot.name, &Default::default());
    }
    let store = filesystem.store();
    let _ = store.repair(&[], &mut |_, _| true);
    let _ = (store.upkeep_step(true), store.checkpoint(), filesystem.close());
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;

    fn survives_random_inputs(target: fn(&[u8]), prefix: usize, count: usize) {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..count {
            let mut input = vec![0; prefix + 5 * random.random_range(1..4)];
            random.fill_bytes(&mut input);
            assert!(std::panic::catch_unwind(|| target(&input)).is_ok(), "input {input:?}");
        }
    }

    #[test]
    fn headers_and_names_never_panic() {
        survives_random_inputs(header, 1, 5000);
    }

    #[test]
    fn journals_never_panic() {
        survives_random_inputs(journal, 1, 20_000);
    }

    #[test]
    fn volumes_never_panic() {
        survives_random_inputs(volume, 2, 1500);
    }

    /// Otherwise the targets would stop at the door.
    #[test]
    fn an_unchanged_forgery_is_taken_for_the_newest_commit() {
        let sample = Sample::new(true).unwrap();
        for draft in &sample.drafts {
            for (node, files) in sample.nodes.iter().zip(&sample.files) {
                node.set_files(files.clone());
            }
            sample.filesystem.store().forge(draft, &draft.data(0, &mut |_| ()), &[]).unwrap();
            let filesystem = open(sample.nodes.iter().map(Memory::files).collect()).unwrap();
            let directory = filesystem.lookup(InodeId::ROOT, b"directory").unwrap().id;
            assert_eq!(filesystem.lookup(directory, b"copy").unwrap().size, 5050);
        }
    }
}
