//! What reads cost at the nodes, and what writes cost in memory.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::fs::Advice;

use crate::common::{Mount, Volume, command, run, sized, write_random};

const BLOCK: usize = 4096;
/// A share and its tag.
const SHARE: f64 = 4096.0 + 16.0;
const BLOCKS: usize = 12_288;

/// The shares that `work` fetches, after checking that the nodes bear them evenly.
fn shares_fetched(mount: &Mount, work: impl FnOnce()) -> f64 {
    let read_bytes = || {
        let nodes = mount.status()["nodes"].as_array().unwrap().clone();
        nodes.into_iter().map(|node| node["read_bytes"].as_f64().unwrap())
    };
    let before = read_bytes();
    work();
    let loads: Vec<f64> =
        read_bytes().zip(before).map(|(now, then)| (now - then) / SHARE).collect();
    let total: f64 = loads.iter().sum();
    let busiest = loads.iter().copied().fold(0.0, f64::max) * loads.len() as f64 / total;
    println!("the busiest node served {busiest:.4} times the mean");
    assert!(busiest <= 1.05, "{loads:?}");
    total
}

#[test]
fn reads_fetch_the_fewest_shares_and_spread_them_evenly() {
    let volume = Volume::new(6, "");
    let mount = volume.mount();
    write_random(&mount.join("file"), 1, BLOCKS * BLOCK);
    mount.unmount();

    let mount = volume.mount_with("--read-only");
    let file = File::open(mount.join("file")).unwrap();
    rustix::fs::fadvise(&file, 0, None, Advice::Random).unwrap();
    let blocks = rand::seq::index::sample(&mut StdRng::seed_from_u64(1), BLOCKS, BLOCKS / 2);
    let each = shares_fetched(&mount, || {
        for block in blocks.iter() {
            file.read_exact_at(&mut [0; BLOCK], (block * BLOCK) as u64).unwrap();
        }
    }) / blocks.len() as f64;
    println!("a random read fetched {each:.4} shares");
    assert!((2.97..=3.03).contains(&each), "{each} shares a block, not t + 1 = 3");
    drop(file);
    mount.unmount();

    let mount = volume.mount_with("--read-only");
    let stripes = (BLOCKS / 2) as f64;
    let cat = || drop(run(command("cksum").arg(mount.join("file"))).succeeds());
    let each = shares_fetched(&mount, cat) / stripes;
    println!("a long read fetched {each:.4} shares a stripe");
    assert!((3.96..=4.04).contains(&each), "{each} shares a stripe, not k_D + k_S = 4");
}

#[test]
fn the_daemon_stays_small_however_much_is_copied() {
    let (flags, bytes, bound) =
        sized(("--memory 32M", 192 << 20, 128 << 20), ("", 4 << 30, 512 << 20));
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
