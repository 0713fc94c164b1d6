//! What the suites share: the program, volumes in temporary folders, real mounts and trees.
//!
//! A suite includes it with `#[path = "../common/mod.rs"] mod common;`.

// Each suite is a crate of its own, and uses only some of this.
#![allow(dead_code, unused_imports)]

pub mod damage;
mod deep;
mod mapping;
mod program;
mod terminal;
mod tree;
mod volume;

use std::time::{Duration, Instant};

pub use deep::DeepTree;
pub use mapping::Mapping;
pub use program::{Run, SECFS, command, paste, run, secfs};
pub use terminal::{Terminal, open_terminal};
pub use tree::{assert_same_tree, files_under, random_bytes, sample_tree, write_random};
pub use volume::{Mount, Scratch, Volume, detach, is_mounted, is_running, mount_points, signal};

/// `quick`, or `full` with `SECFS_FULL=1`.
pub fn sized<T>(quick: T, full: T) -> T {
    if std::env::var_os("SECFS_FULL").is_some_and(|value| value == "1") { full } else { quick }
}

/// Fails if `condition` has not come true within a minute.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    const LEAST_PAUSE: Duration = Duration::from_millis(10);
    const LONGEST_PAUSE: Duration = Duration::from_millis(200);
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        if condition() {
            return;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        // Asking may run a program. In a long wait, most of the processor is left to what is awaited.
        let pause = (4 * asked.elapsed()).min(start.elapsed() / 10);
        std::thread::sleep(pause.clamp(LEAST_PAUSE, LONGEST_PAUSE));
    }
}

#[track_caller]
pub fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root: run scripts/test.sh");
}
