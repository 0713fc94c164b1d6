//! Runs every workload on every contender, and prints the table.

use std::path::Path;

use crate::common::{Scratch, files_under};
use crate::contender::{Contender, KINDS};
use crate::workloads::{GROUPS, Workload, archive, chill, wake_memory};
use crate::{TMPFS, median, seconds};

pub struct Table {
    pub name: &'static str,
    /// Each workload, and our speed over the faster peer's.
    pub ratios: Vec<(&'static Workload, f64)>,
}

pub fn measure(name: &'static str, place: &Path, only: &str, rounds: usize) -> Table {
    let scratch = Scratch::in_folder(Path::new(TMPFS));
    let archive = archive(&scratch);
    let on_disk = place != Path::new(TMPFS);
    println!(
        "\nOn {name}, in seconds; the tree has {} files\n",
        files_under(Path::new("/usr/include")).len()
    );
    println!(
        "| workload | bare | gocryptfs | securefs | secfs | speed over the faster peer's | target |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    let mut ratios = Vec::new();
    for group in GROUPS {
        let Some(last) = group.iter().rposition(|workload| workload.name.contains(only)) else {
            continue;
        };
        let mut times = vec![KINDS.map(|_| Vec::new()); last + 1];
        // The contenders take turns, so that a slow spell of the machine hits all alike.
        for (column, kind) in (0..rounds).flat_map(|_| KINDS.into_iter().enumerate()) {
            let contender = Contender::create(kind, place);
            wake_memory();
            for (workload, times) in group.iter().zip(&mut times) {
                let timed = |mount: &Path| {
                    if on_disk {
                        chill();
                    }
                    seconds(|| (workload.run)(mount, &archive))
                };
                times[column].push(contender.mounted(timed));
            }
        }
        for (workload, times) in group.iter().zip(times) {
            let [bare, gocryptfs, securefs, secfs] = times.map(median);
            let ratio = gocryptfs.min(securefs) / secfs;
            let target = workload.target;
            let verdict = if ratio < target { " (missed)" } else { "" };
            println!(
                "| {} | {bare:.2} | {gocryptfs:.2} | {securefs:.2} | {secfs:.2} | {ratio:.2} | {target}{verdict} |",
                workload.name
            );
            ratios.push((workload, ratio));
        }
    }
    Table { name, ratios }
}
