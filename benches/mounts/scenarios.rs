//! secfs against itself and against the disk: faults, moves, and growth with size.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{Scratch, Volume, run, signal};
use crate::contender::{Served, tool, volume};
use crate::workloads::{BIG_BYTES, chill, read_file, wake_memory, write_file};
use crate::{MIB, medians, seconds};

/// The seconds that writing `bytes` into a fresh mount takes.
fn fill(volume: &Volume, bytes: u64) -> f64 {
    let mount = volume.mount();
    wake_memory();
    let took = seconds(|| write_file(&mount.join("big"), bytes));
    mount.unmount();
    took
}

pub fn long_write(disk: &Path, rounds: usize) {
    let bytes = 2 * BIG_BYTES;
    let [direct, ours] = medians(rounds, || {
        let scratch = Scratch::in_folder(disk);
        let path = |node: usize| scratch.join(node.to_string());
        chill();
        let all_at_once = || {
            std::thread::scope(|scope| {
                (0..6)
                    .map(path)
                    .for_each(|path| drop(scope.spawn(move || write_file(&path, bytes / 2))))
            })
        };
        wake_memory();
        let direct = seconds(all_at_once);
        drop(scratch);
        let volume = volume(disk);
        chill();
        [direct, fill(&volume, bytes)]
    });
    println!(
        "\nWriting 1 GiB to the disk: {ours:.2} s. Six files of 512 MiB, written at once and synced: {direct:.2} s. Speed ratio {:.2}",
        direct / ours
    );
}

pub fn faults(place: &Path, rounds: usize) {
    let mut volume = volume(place);
    let bytes = 256 * MIB;
    fill(&volume, bytes);
    let read = |volume: &Volume, before: &dyn Fn(), after: &dyn Fn()| {
        let mount = volume.mount();
        before();
        let took = seconds(|| read_file(&mount.join("big"), bytes));
        after();
        mount.unmount();
        took
    };
    let plain = |volume: &Volume| read(volume, &|| (), &|| ());
    let [whole, lost] =
        medians(rounds, || [plain(&volume), volume.without(&[1, 4], || plain(&volume))]);
    println!(
        "\nReading 256 MiB: {whole:.2} s. With two nodes lost: {lost:.2} s. Time ratio {:.2}",
        lost / whole
    );

    volume.nodes[0] = volume.scratch.directory("bound");
    let bindfs = Served::start(tool(&volume.scratch, "bindfs", "-f node0"), &volume.nodes[0]);
    let send = |which| signal(bindfs.child.id(), which);
    let [running, hung] = medians(rounds, || {
        [plain(&volume), read(&volume, &|| send(Signal::STOP), &|| send(Signal::CONT))]
    });
    println!(
        "With one node behind bindfs: {running:.2} s. With that one hung: {hung:.2} s. Time ratio {:.2}",
        hung / running.min(whole)
    );
}

pub fn moves(place: &Path, rounds: usize) {
    let [write, refresh, reshape] = medians(rounds, || {
        let volume = volume(place);
        let write = fill(&volume, BIG_BYTES);
        let mount = volume.mount();
        let time = |words| {
            wake_memory();
            seconds(|| drop(mount.run(words).succeeds()))
        };
        let times = [write, time("refresh"), time("reshape --remove node0 --add node6")];
        read_file(&mount.join("big"), BIG_BYTES);
        mount.unmount();
        times
    });
    println!(
        "\nWriting 512 MiB: {write:.2} s. Refresh: {refresh:.2} s, speed ratio {:.2}. Reshape onto another node: {reshape:.2} s, {:.2}",
        write / refresh,
        write / reshape
    );
}

/// A figure from the daemon's `status` file, in MiB.
pub fn memory(process: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1))
        .unwrap();
    kibibytes.parse::<f64>().unwrap() / 1024.0
}

/// The nanoseconds that all its threads have run.
fn processor_time(process: u32) -> u64 {
    let of_thread = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    fs::read_dir(format!("/proc/{process}/task"))
        .unwrap()
        .filter_map(|thread| of_thread(thread.ok()?))
        .sum()
}

pub fn sizes(disk: &Path) {
    println!(
        "\n| data on the disk | write, s | peak memory, MiB | mount, s | memory then, MiB | read, s | peak memory, MiB |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for gibibytes in [1, 10] {
        let volume = volume(disk);
        let bytes = gibibytes << 30;
        let mount = volume.mount();
        let write = seconds(|| write_file(&mount.join("big"), bytes));
        let write_peak = memory(mount.daemon, "VmHWM");
        mount.unmount();
        chill();
        let mut mounted = None;
        let mounting = seconds(|| mounted = Some(volume.mount()));
        let mount = mounted.unwrap();
        let resident = memory(mount.daemon, "VmRSS");
        let read = seconds(|| read_file(&mount.join("big"), bytes));
        let read_peak = memory(mount.daemon, "VmHWM");
        println!(
            "| {gibibytes} GiB | {write:.2} | {write_peak:.0} | {mounting:.2} | {resident:.0} | {read:.2} | {read_peak:.0} |"
        );
        if gibibytes == 10 {
            let written = || mount.status()["nodes"][0]["written_bytes"].as_u64().unwrap();
            let written_before = written();
            std::thread::sleep(Duration::from_secs(5));
            let before = processor_time(mount.daemon);
            std::thread::sleep(Duration::from_secs(10));
            let used = processor_time(mount.daemon) - before;
            println!(
                "\nIdle for 10 s: {used} ns of processor time, {} bytes written",
                written() - written_before
            );
        }
        mount.unmount();
    }
}

/// Plain Shamir sharing with the same secrecy: six shares, of which any three give the file.
pub fn shamir(place: &Path) {
    let scratch = Scratch::in_folder(place);
    let bytes = 64 * MIB;
    write_file(&scratch.join("file"), bytes);
    scratch.directory("shares");
    let split = seconds(|| {
        drop(run(&mut tool(&scratch, "gfsplit", "-m 6 -n 3 file shares/file")).succeeds())
    });
    let shares =
        fs::read_dir(scratch.join("shares")).unwrap().take(3).map(|share| share.unwrap().path());
    let combine =
        seconds(|| drop(run(tool(&scratch, "gfcombine", "-o joined").args(shares)).succeeds()));
    read_file(&scratch.join("joined"), bytes);
    let volume = volume(place);
    let write = fill(&volume, bytes);
    let mount = volume.mount();
    let read = seconds(|| read_file(&mount.join("big"), bytes));
    mount.unmount();
    println!(
        "\n64 MiB with gfsplit and gfcombine: {split:.2} s and {combine:.2} s. Writing and reading it with secfs: {write:.2} s and {read:.2} s"
    );
}
