//! Runs workloads on every contender, and prints the table.

use std::path::{Path, PathBuf};

use crate::common::{Scratch, files_under};
use crate::contender::{Contender, KINDS};
use crate::workloads::{Workload, archive, chill, wake_memory};
use crate::{TMPFS, median, seconds};

pub struct Table {
    pub name: &'static str,
    /// Each workload, and our speed over the faster peer's: by default, and compact.
    pub ratios: Vec<(&'static Workload, [f64; 2])>,
}

/// Where the contenders store their files.
pub struct Setting<'a> {
    pub name: &'static str,
    pub places: &'a [PathBuf],
    pub groups: &'a [&'static [Workload]],
}

pub fn measure(setting: Setting<'_>, only: &str, rounds: usize) -> Table {
    let Setting { name, places, groups } = setting;
    let scratch = Scratch::in_folder(Path::new(TMPFS));
    let archive = archive(&scratch);
    let on_disk = places[0] != Path::new(TMPFS);
    println!(
        "\nOn {name}, in seconds; the tree has {} files\n",
        files_under(Path::new("/usr/include")).len()
    );
    println!(
        "| workload | bare | gocryptfs | securefs | secfs | compact | ratio | ratio, compact |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    let mut ratios = Vec::new();
    for group in groups {
        let Some(last) = group.iter().rposition(|workload| workload.name.contains(only)) else {
            continue;
        };
        let mut times = vec![KINDS.map(|_| Vec::new()); last + 1];
        // The contenders take turns, so that a slow spell of the machine hits all alike.
        for (column, kind) in (0..rounds).flat_map(|_| KINDS.into_iter().enumerate()) {
            let contender = Contender::create(kind, places);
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
            let medians = times.map(median);
            let [_, gocryptfs, securefs, secfs, compact] = medians;
            let both = [secfs, compact].map(|ours| gocryptfs.min(securefs) / ours);
            let cells: Vec<String> =
                medians.iter().chain(&both).map(|it| format!("{it:.2}")).collect();
            println!("| {} | {} |", workload.name, cells.join(" | "));
            ratios.push((workload, both));
        }
    }
    Table { name, ratios }
}
