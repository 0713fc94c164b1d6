//! Every family of codes on a real mount.

mod picture;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rustix::fs::{Advice, fadvise};

use crate::common::{Mount, Volume, run, sample_tree, write_random};
use crate::{assert_whole_without, copy};

const BLOCK: usize = 4096;

/// Family, nodes, secrecy and tolerance.
const LAYOUTS: [(&str, usize, usize, usize); 6] = [
    ("grs", 9, 2, 2),
    ("grs-anchored", 9, 2, 2),
    ("grs-wide", 9, 2, 2),
    ("cyclic", 15, 10, 2),
    ("reed-muller", 16, 3, 3),
    ("random", 12, 2, 2),
];

fn volume_of(family: &str) -> Volume {
    let (_, n, secrecy, tolerate) = LAYOUTS.into_iter().find(|it| it.0 == family).unwrap();
    Volume::new(n, &format!("--code {family} --secrecy {secrecy} --tolerate {tolerate}"))
}

fn number(mount: &Mount, letter: &str) -> usize {
    mount.status()["code"][letter].as_u64().unwrap() as usize
}

/// A volume that holds the sample tree with this project's sources in it.
fn with_tree(family: &str) -> Volume {
    let volume = volume_of(family);
    let tree = volume.scratch.join("tree");
    sample_tree(&tree);
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &tree);
    let mount = volume.mount();
    copy(&tree, &mount);
    mount.unmount();
    volume
}

fn loses_nodes_and_is_repaired(family: &str) {
    let mut volume = with_tree(family);
    let losses = volume.status()["code"]["d"].as_u64().unwrap() as usize - 1;
    assert_whole_without(&volume, &Vec::from_iter(0..losses));

    volume.nodes.drain(..losses).for_each(|node| fs::remove_dir_all(node).unwrap());
    volume.run("scrub").exits(3);
    let new: Vec<_> = (0..losses).map(|index| format!("new{index}")).collect();
    volume.run(&format!("repair --onto {}", new.join(" --onto "))).succeeds();
    volume.nodes.extend(new.iter().map(|name| volume.scratch.join(name)));
    volume.run("scrub").succeeds();
    assert_whole_without(&volume, &Vec::from_iter(0..losses));
}

macro_rules! for_each_family {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            loses_nodes_and_is_repaired(&stringify!($name).replace('_', "-"));
        }
    )+};
}

for_each_family!(grs, grs_anchored, grs_wide, cyclic, reed_muller, random);

#[test]
fn reed_muller_survives_d_or_more_losses_unless_they_hold_a_plane() {
    let volume = with_tree("reed-muller");
    assert_whole_without(&volume, &[0, 1, 2, 4, 8]);
    volume.without(&[0, 1, 2, 3], || run(&mut volume.mount_command("")).exits(1));
}

/// Runs `check` on a file of `blocks` blocks, of which nothing is in any cache.
///
/// On a busy machine a node may seem slow, and reads then rightly go around it. So one of a few
/// attempts has to meet the figures.
fn on_cold_file<T>(
    volume: &Volume,
    blocks: usize,
    away: &[usize],
    check: impl Fn(&Mount, &File) -> Result<T, String>,
) -> T {
    let mount = volume.mount();
    write_random(&mount.join("file"), 1, blocks * BLOCK);
    mount.unmount();
    let attempt = || {
        let mount = volume.mount_with("--read-only");
        let file = File::open(mount.join("file")).unwrap();
        fadvise(&file, 0, None, Advice::Random).unwrap();
        let outcome = check(&mount, &file);
        drop(file);
        mount.unmount();
        outcome.inspect_err(|miss| println!("{miss}")).ok()
    };
    let outcome = volume.without(away, || (0..8).find_map(|_| attempt()));
    outcome.expect("no attempt met the figures")
}

/// The bytes that each node serves for reading these blocks one by one.
fn served(mount: &Mount, file: &File, blocks: &[usize]) -> Vec<usize> {
    let counters = || -> Vec<usize> {
        let status = mount.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["read_bytes"].as_u64().unwrap() as usize).collect()
    };
    let before = counters();
    for block in blocks {
        file.read_exact_at(&mut [0; BLOCK], (block * BLOCK) as u64).unwrap();
    }
    counters().iter().zip(before).map(|(after, before)| after - before).collect()
}

/// A tag, and the header that the daemon checks now and then, come to less than a block on each
/// node, so they round away.
fn check_r_shares_a_read(mount: &Mount, file: &File, blocks: &[usize]) -> Result<(), String> {
    let allowed = number(mount, "t") + 1..=number(mount, "r");
    for &block in blocks {
        let bytes = served(mount, file, &[block]);
        let shares: usize = bytes.iter().map(|bytes| bytes / BLOCK).sum();
        if !allowed.contains(&shares) {
            return Err(format!("block {block} took {bytes:?}, not {allowed:?} shares"));
        }
    }
    Ok(())
}

fn shuffled(count: usize) -> Vec<usize> {
    let mut blocks = Vec::from_iter(0..count);
    blocks.shuffle(&mut StdRng::seed_from_u64(1));
    blocks
}

#[test]
fn a_small_read_fetches_at_most_r_shares_and_the_load_is_even() {
    let mut panels = Vec::new();
    for (family, ..) in LAYOUTS {
        // Reed–Muller also takes its recovery sets in turn, whatever the block. That evens out only
        // as a sample does: here with a deviation of 2%.
        let (count, percent) = if family == "reed-muller" { (8192, 110) } else { (2048, 105) };
        let (volume, blocks) = (volume_of(family), shuffled(count));
        panels.push(on_cold_file(&volume, blocks.len(), &[], |mount, file| {
            check_r_shares_a_read(mount, file, &blocks[..8])?;
            let load = served(mount, file, &blocks[8..]);
            let total: usize = load.iter().sum();
            let is_least = total <= blocks.len() * number(mount, "r") * BLOCK * 101 / 100;
            let is_even = load.iter().all(|it| it * load.len() * 100 <= total * percent);
            if !is_least || !is_even {
                return Err(format!("{family}: {total} bytes, as {load:?}"));
            }
            let weights = mount.run("audit --json").json()["column_weights"].take();
            Ok(picture::Panel { family, weights: serde_json::from_value(weights).unwrap(), load })
        }));
    }
    if let Some(path) = std::env::var_os("SECFS_LOAD_PICTURE") {
        picture::draw(Path::new(&path), &panels).unwrap();
    }
}

#[test]
fn reed_muller_reads_from_another_recovery_set_when_nodes_are_gone() {
    on_cold_file(&volume_of("reed-muller"), 256, &[0, 5, 11], |mount, file| {
        check_r_shares_a_read(mount, file, &shuffled(256)[..24])
    });
}
