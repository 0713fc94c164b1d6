//! Three providers, each behind a link of 40 ms and 200 Mbit/s, beside rclone crypt on one of them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::common::{
    Mount, Scratch, Volume, command, detach, is_mounted, random_bytes, run as run_command,
    wait_until, write_random,
};
use crate::servers::{Cloud, Kind, Link, Program};
use crate::{MIB, medians, seconds};

const ROUND_TRIP: Duration = Duration::from_millis(40);
const BYTES_A_SECOND: f64 = 25e6;
const LONG_BYTES: usize = 192 * MIB as usize;
const SMALL_READS: usize = 100;
const SMALL_WRITES: usize = 30;
const BLOCK: usize = 4096;
/// What docs/backends.md recommends for a mount of rclone.
const RCLONE_FLAGS: [&str; 3] = ["--use-server-modtime", "--streaming-upload-cutoff", "20M"];

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Crypt,
    Url(Kind),
    ThroughMounts,
}

const WAYS: [(&str, Way); 5] = [
    ("rclone crypt, one bucket", Way::Crypt),
    ("`s3://`", Way::Url(Kind::S3(Program::Minio))),
    ("`sftp://`", Way::Url(Kind::Sftp)),
    ("`rclone:`", Way::Url(Kind::Rclone(Program::Minio))),
    ("through rclone mounts", Way::ThroughMounts),
];

struct RcloneMount(Child, PathBuf);

impl RcloneMount {
    fn start(cloud: &Cloud, remote: &str, point: &Path) -> Self {
        let mut rclone = command("rclone");
        rclone.args(["mount", "--quiet", remote]).arg(point).args(RCLONE_FLAGS);
        let mount = Self(rclone.envs(cloud.environment()).spawn().unwrap(), point.into());
        wait_until("rclone has mounted", || is_mounted(point));
        mount
    }
}

impl Drop for RcloneMount {
    fn drop(&mut self) {
        detach(&self.1);
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Setup {
    way: Way,
    volume: Volume,
    cloud: Cloud,
}

impl Setup {
    fn new(way: Way, place: &Path) -> Self {
        let kind = if let Way::Url(kind) = way { kind } else { Kind::S3(Program::Minio) };
        let cloud = Cloud::in_folder(Scratch::in_folder(place), &[kind; 3]);
        let mut setup = Self { way, volume: cloud.nodes(), cloud };
        if way == Way::Crypt {
            let words = "config create crypt crypt remote node0:node0 password made-up";
            run_command(command("rclone").args(words.split(' ')).envs(setup.cloud.environment()))
                .succeeds();
        } else {
            if way == Way::ThroughMounts {
                let node = |index| setup.volume.scratch.directory(format!("node{index}"));
                setup.volume.nodes = (0..3).map(node).collect();
            }
            let _beneath = setup.mounts_beneath();
            setup.volume.run("init").succeeds();
        }
        for relay in setup.cloud.relays() {
            relay.set_link(Link { round_trip: ROUND_TRIP, bytes_a_second: Some(BYTES_A_SECOND) });
        }
        setup
    }

    fn mounts_beneath(&self) -> Vec<RcloneMount> {
        let nodes = self.volume.nodes.iter().enumerate().filter(|_| self.way == Way::ThroughMounts);
        let mount = |(index, node): (usize, &PathBuf)| {
            RcloneMount::start(&self.cloud, &format!("node{index}:node{index}"), node)
        };
        nodes.map(mount).collect()
    }

    /// Runs `work` with nothing in any cache on this side. Also gives the seconds until the first listing.
    fn mounted<T>(&self, work: impl FnOnce(&Path) -> T) -> (T, f64) {
        let _beneath = self.mounts_beneath();
        let point = &self.volume.point;
        let start = Instant::now();
        let crypt =
            (self.way == Way::Crypt).then(|| RcloneMount::start(&self.cloud, "crypt:", point));
        if crypt.is_none() {
            run_command(&mut self.volume.mount_command("")).succeeds();
        }
        fs::read_dir(point).unwrap().for_each(drop);
        let mounting = start.elapsed().as_secs_f64();
        let log = self.volume.scratch.join("log");
        let mount = crypt.is_none().then(|| Mount::adopt(point, &log));
        let result = work(point);
        if let Some(mount) = mount {
            mount.unmount();
        }
        (result, mounting)
    }
}

/// rclone has stored a file when that is closed, and not when it is synced.
fn store(path: &Path, contents: &[u8]) {
    let mut file = File::create(path).unwrap();
    contents.chunks(MIB as usize).for_each(|piece| file.write_all(piece).unwrap());
    file.sync_all().unwrap();
}

fn read_long(path: &Path, expected: &[u8]) {
    let mut file = File::open(path).unwrap();
    let mut piece = vec![0; 128 << 10];
    for expected in expected.chunks(piece.len()) {
        file.read_exact(&mut piece).unwrap();
        assert!(piece == expected);
    }
}

fn read_blocks(path: &Path, expected: &[u8]) {
    let file = File::open(path).unwrap();
    let mut random = StdRng::seed_from_u64(1);
    let mut block = [0; BLOCK];
    for index in rand::seq::index::sample(&mut random, LONG_BYTES / BLOCK, SMALL_READS) {
        file.read_exact_at(&mut block, (index * BLOCK) as u64).unwrap();
        assert!(block == expected[index * BLOCK..][..BLOCK]);
    }
}

/// Two figures in seconds, and three in round trips.
fn round(way: Way, place: &Path, data: &[u8]) -> [f64; 5] {
    let setup = Setup::new(way, place);
    let trips = |seconds: f64, count: usize| seconds / ROUND_TRIP.as_secs_f64() / count as f64;
    let (write, _) = setup.mounted(|it| seconds(|| store(&it.join("long"), data)));
    let (read, _) = setup.mounted(|it| seconds(|| read_long(&it.join("long"), data)));
    let (blocks, _) = setup.mounted(|it| seconds(|| read_blocks(&it.join("long"), data)));
    let small = |point: &Path| {
        (0..SMALL_WRITES).for_each(|index| store(&point.join(index.to_string()), &data[..BLOCK]));
    };
    let (syncs, _) = setup.mounted(|it| seconds(|| small(it)));
    let ((), mounting) = setup.mounted(|_| ());
    [write, read, trips(blocks, SMALL_READS), trips(syncs, SMALL_WRITES), trips(mounting, 1)]
}

pub fn run(place: &Path, only: &str, rounds: usize) {
    let data = random_bytes(1, LONG_BYTES);
    println!(
        "\n| 40 ms and 200 Mbit/s to each of three nodes | write 192 MiB, s | read it cold, s | a \
         random 4 KiB read, round trips | a small write with `fsync`, round trips | a cold mount, \
         round trips |\n|---|--:|--:|--:|--:|--:|"
    );
    // Each node gets the data once. A read takes two shares of it, spread over three links.
    let once = LONG_BYTES as f64 / BYTES_A_SECOND;
    println!("| the links' limit | {once:.1} | {:.1} | 1 | 1 | 1 |", once * 2.0 / 3.0);
    for (name, way) in WAYS.into_iter().filter(|(name, _)| name.contains(only)) {
        let [write, read, block, sync, mount] = medians(rounds, || round(way, place, &data));
        println!("| {name} | {write:.1} | {read:.1} | {block:.1} | {sync:.1} | {mount:.0} |");
    }
}

/// The longest that a follower takes to show a commit, over such links.
pub fn follower(place: &Path) {
    let setup = Setup::new(Way::Url(Kind::S3(Program::Minio)), place);
    let view = setup.cloud.nodes();
    let writer = setup.volume.mount();
    let follower = view.mount_with("--read-only --follow");
    let lag = |index: usize| {
        // The commits fall at all moments between the follower's looks.
        std::thread::sleep(Duration::from_millis(170 * index as u64));
        let name = index.to_string();
        store(&writer.join(&name), name.as_bytes());
        let is_shown = || fs::read(follower.join(&name)).is_ok_and(|it| it == name.as_bytes());
        seconds(|| wait_until("the follower shows it", is_shown))
    };
    let longest = (0..12).map(lag).fold(0.0, f64::max);
    println!("\nA follower shows the slowest of 12 commits after {longest:.1} s.");
    follower.unmount();
    writer.unmount();
}

/// What the busiest of three stores is asked, with no limit on the links.
pub fn requests(place: &Path) {
    let cloud = Cloud::in_folder(Scratch::in_folder(place), &[Kind::S3(Program::Minio); 3]);
    let volume = cloud.volume("");
    println!(
        "\n| requests to the busiest node | PUT | GET | LIST | DELETE |\n|---|--:|--:|--:|--:|"
    );
    let measure = |name: &str, work: &dyn Fn(&Mount)| {
        let mount = volume.mount();
        let counts = || {
            let status = mount.status();
            let of = |node: &serde_json::Value| {
                ["write", "read", "list", "remove"].map(|it| node["requests"][it].as_u64().unwrap())
            };
            status["nodes"].as_array().unwrap().iter().map(of).collect::<Vec<_>>()
        };
        let before = counts();
        work(&mount);
        let after = counts();
        let most = |kind: usize| (0..3).map(|it| after[it][kind] - before[it][kind]).max().unwrap();
        println!("| {name} | {} | {} | {} | {} |", most(0), most(1), most(2), most(3));
        mount.unmount();
    };
    measure("nothing but `secfs status`", &|_| ());
    measure("write 1 GiB", &|mount| {
        write_random(&mount.join("file"), 1, 1 << 30);
        File::open(mount.join("file")).unwrap().sync_all().unwrap();
    });
    measure("read it", &|mount| {
        run_command(command("cksum").arg(mount.join("file"))).succeeds();
    });
    measure("scrub it", &|mount| drop(mount.run("scrub").succeeds()));
    measure("delete it", &|mount| {
        fs::remove_file(mount.join("file")).unwrap();
        std::thread::sleep(Duration::from_secs(10));
    });
}
