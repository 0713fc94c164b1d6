//! What reads cost at the nodes, and what writes cost in memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::fs::Advice;

use crate::common::{Volume, command, run, sized, write_random};

const BLOCK: usize = 4096;
/// A share and its tag.
const SHARE: f64 = 4096.0 + 16.0;

/// Checks that `work` on a cold `file` fetches `expected` shares, and that nodes bear them evenly.
///
/// On a busy machine a node may seem slow, and reads then rightly go around it. So one of a few
/// attempts has to meet the figures.
fn assert_load(volume: &Volume, expected: usize, excess: f64, work: impl Fn(&Path)) {
    let attempt = |_| {
        let mount = volume.mount_with("--read-only");
        let read_bytes = || {
            let nodes = mount.status()["nodes"].as_array().unwrap().clone();
            nodes.into_iter().map(|node| node["read_bytes"].as_f64().unwrap())
        };
        let before = read_bytes();
        work(&mount.join("file"));
        let loads: Vec<f64> = read_bytes().zip(before).map(|(now, then)| now - then).collect();
        mount.unmount();
        let total: f64 = loads.iter().sum();
        let ratio = total / SHARE / expected as f64;
        let busiest = loads.iter().copied().fold(0.0, f64::max) * loads.len() as f64 / total;
        println!(
            "{ratio:.4} times {expected} shares; the busiest node {busiest:.4} times the mean"
        );
        (1.0..=1.0 + excess).contains(&ratio) && busiest <= 1.05
    };
    assert!((0..8).any(attempt));
}

#[test]
fn reads_fetch_the_fewest_shares_and_spread_them_evenly() {
    // A block takes t + 1 = 3 shares, and a stripe of two blocks k_D + k_S = 4.
    assert_loads("", 3, 2);
}

#[test]
fn a_compact_volume_fetches_the_data_once_and_spreads_it_evenly() {
    assert_loads("--compact", 1, 1);
}

/// With the shares that a block costs alone, and in a long read.
fn assert_loads(flags: &str, alone: usize, in_a_run: usize) {
    let blocks = sized(12_288, 131_072);
    let volume = Volume::new(6, flags);
    let mount = volume.mount();
    write_random(&mount.join("file"), 1, blocks * BLOCK);
    mount.unmount();

    let chosen = rand::seq::index::sample(&mut StdRng::seed_from_u64(1), blocks, 6000);
    assert_load(&volume, alone * chosen.len(), 0.005, |path| {
        let file = File::open(path).unwrap();
        rustix::fs::fadvise(&file, 0, None, Advice::Random).unwrap();
        for block in chosen.iter() {
            file.read_exact_at(&mut [0; BLOCK], (block * BLOCK) as u64).unwrap();
        }
    });

    // A MiB or two are fetched twice, since a long read starts like a short one and the kernel's
    // requests overtake each other.
    assert_load(&volume, in_a_run * blocks, sized(0.05, 0.01), |path| {
        run(command("cksum").arg(path)).succeeds();
    });
}

#[test]
fn the_daemon_stays_small_however_much_is_copied() {
    let (flags, bytes, bound) =
        sized(("--memory 32M", 320 << 20, 160 << 20), ("", 4 << 30, 512 << 20));
    let volume = Volume::new(6, "");
    let mount = volume.mount_with(flags);
    write_random(&mount.join("file"), 1, bytes);
    File::open(mount.join("file")).unwrap().sync_all().unwrap();

    let status = fs::read_to_string(format!("/proc/{}/status", mount.daemon)).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let peak = peak.unwrap().trim().parse::<u64>().unwrap() << 10;
    println!("copying {} MiB took the daemon to {} MiB", bytes >> 20, peak >> 20);
    assert!(peak < bound);
    mount.unmount();
}
