//! Real mounts of secfs beside gocryptfs, securefs and the bare directory. `scripts/bench.sh` installs
//! the peers and runs it.
//!
//!     cargo bench --features internals --bench mounts -- [SECTION...] [--only TEXT] [--rounds N] [--chart FILE]
//!
//! The sections are tmpfs, disk, disks, faults, moves, distant, remote, follower, requests, sizes,
//! memory and shamir; by default all run.

#[path = "../../tests/common/mod.rs"]
mod common;
#[path = "../../tests/servers/mod.rs"]
mod servers;

mod chart;
mod contender;
mod distant;
mod limited;
mod memory;
mod remote;
mod scenarios;
mod table;
mod workloads;

use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Parser;

use table::Setting;
use workloads::GROUPS;

#[derive(Parser)]
struct Arguments {
    sections: Vec<String>,
    /// Runs only the workloads whose name holds this.
    #[arg(long, default_value = "")]
    only: String,
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Draws the tables' ratios as an SVG file.
    #[arg(long)]
    chart: Option<PathBuf>,
    /// A directory on the disk to measure.
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    disk: PathBuf,
    /// Cargo passes it.
    #[arg(long, hide = true)]
    bench: bool,
}

const TMPFS: &str = "/dev/shm";
const MIB: u64 = 1 << 20;

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of each of the figures that `round` gives.
fn medians<const N: usize>(rounds: usize, mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    let all: Vec<[f64; N]> = (0..rounds).map(|_| round()).collect();
    std::array::from_fn(|index| median(all.iter().map(|figures| figures[index]).collect()))
}

fn main() {
    let arguments = Arguments::parse();
    let wanted = |name: &str| {
        arguments.sections.is_empty() || arguments.sections.iter().any(|section| section == name)
    };
    let tmpfs = Path::new(TMPFS);
    let disk = arguments.disk.as_path();
    let rounds = arguments.rounds;
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let cores = std::thread::available_parallelism().unwrap();
    println!(
        "{}, {cores} cores, kernel path {}, medians of {rounds}",
        model.unwrap_or("unknown processor"),
        secfs::internals::path_name()
    );

    let mut tables = Vec::new();
    for (section, name, place) in [("tmpfs", "tmpfs", tmpfs), ("disk", "one disk", disk)] {
        if wanted(section) {
            let setting = Setting { name, places: &[place.into()], groups: &GROUPS };
            tables.push(table::measure(setting, &arguments.only, rounds));
        }
    }
    if wanted("disks") {
        let disks = limited::LimitedDisks::new(tmpfs);
        let name = "loop devices held to 100 MB/s, one for each node";
        let setting = Setting { name, places: &disks.points, groups: &[&GROUPS[0][..2]] };
        table::measure(setting, &arguments.only, rounds);
    }
    if let Some(file) = &arguments.chart {
        chart::draw(&tables, file);
    }
    let sections: [(&str, &dyn Fn()); 10] = [
        ("disk", &|| scenarios::long_write(disk, rounds)),
        ("faults", &|| scenarios::faults(tmpfs, rounds)),
        ("moves", &|| scenarios::moves(tmpfs, rounds)),
        ("distant", &|| distant::run(tmpfs)),
        ("remote", &|| remote::run(tmpfs, &arguments.only, rounds)),
        ("follower", &|| remote::follower(tmpfs)),
        ("requests", &|| remote::requests(disk)),
        ("sizes", &|| scenarios::sizes(disk)),
        ("memory", &|| memory::run(tmpfs)),
        ("shamir", &|| scenarios::shamir(tmpfs)),
    ];
    sections
        .iter()
        .filter(|(name, _)| {
            wanted(name) && (arguments.only.is_empty() || arguments.sections == [*name])
        })
        .for_each(|(_, run)| run());
}
