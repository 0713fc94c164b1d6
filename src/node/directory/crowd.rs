//! Our own names in a directory that holds a great many others, without listing it each time.
//!
//! On a local file system every change to a directory passes this kernel, which queues its inotify
//! event before the call that made it returns. So if the watch began before a listing, and has had
//! no event for a name since, a new listing would say the same of that name.

use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use super::calls::names_in;
use crate::node::backend::{ListingBound, only_guards};
use crate::node::names::is_guard;

/// Fewer other names than this cost too little to spend one of the user's few watches on them.
const LEAST_CROWD: usize = 256;

#[derive(Default)]
pub struct Crowd(Mutex<CrowdState>);

#[derive(Default)]
struct CrowdState {
    is_crowded: bool,
    known: Option<Known>,
}

struct Known {
    events: OwnedFd,
    /// The directory's device and inode.
    identity: (u64, u64),
    guards: Vec<String>,
}

impl Crowd {
    /// As a listing that begins now would show them. `is_local` says whether events can be trusted.
    pub fn guards_in(
        &self,
        root: &OwnedFd,
        is_local: impl Fn() -> bool,
    ) -> io::Result<Vec<String>> {
        let stat = rustix::fs::fstat(root)?;
        let identity = (stat.st_dev, stat.st_ino);
        let mut state = self.0.lock();
        state.known.take_if(|known| known.identity != identity || !is_quiet(&known.events));
        if let Some(known) = &state.known {
            return Ok(known.guards.clone());
        }
        let events = (state.is_crowded && is_local()).then(|| watch(root).ok()).flatten();
        let entries = names_in(root.try_clone()?, ListingBound::default(), &|| {})?;
        let all = entries.len();
        let guards = only_guards(entries);
        state.is_crowded = all - guards.len() >= LEAST_CROWD;
        state.known = events.map(|events| Known { events, identity, guards: guards.clone() });
        Ok(guards)
    }
}

fn watch(directory: &OwnedFd) -> io::Result<OwnedFd> {
    let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
    let changes = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
    let path = format!("/proc/thread-self/fd/{}", directory.as_raw_fd());
    inotify::add_watch(&events, path, changes | WatchFlags::DELETE_SELF)?;
    Ok(events)
}

/// Takes all events, and says whether they were only about other names. One without a name tells
/// that events were lost, or that the watch has ended.
fn is_quiet(events: &OwnedFd) -> bool {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(events, &mut buffer);
    let is_foreign = |name: &CStr| !is_guard(&name.to_string_lossy());
    loop {
        match reader.next() {
            Ok(event) if event.file_name().is_some_and(is_foreign) => {}
            outcome => return matches!(outcome, Err(Errno::AGAIN)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::path::Path;

    use super::*;

    fn crowded(path: &Path) {
        fs::create_dir(path).unwrap();
        (0..LEAST_CROWD).for_each(|name| fs::write(path.join(name.to_string()), "").unwrap());
    }

    #[test]
    fn it_lists_only_after_a_guard_has_changed_and_misses_none() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("node");
        crowded(&root);
        let crowd = Crowd::default();
        let guards = || crowd.guards_in(&File::open(&root).unwrap().into(), || true).unwrap();
        // A listing would leave this name out.
        let mark = || crowd.0.lock().known.as_mut().unwrap().guards = vec!["unlisted".into()];
        assert!(guards().is_empty() && guards().is_empty());
        mark();
        fs::write(root.join("foreign"), "").unwrap();
        assert_eq!(guards(), ["unlisted"]);

        fs::write(root.join("claim-1"), "").unwrap();
        assert_eq!(guards(), ["claim-1"]);
        fs::rename(root.join("foreign"), root.join("secfs-1")).unwrap();
        assert_eq!(guards(), ["claim-1", "secfs-1"]);
        fs::remove_file(root.join("claim-1")).unwrap();
        assert_eq!(guards(), ["secfs-1"]);

        let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
        for _ in 0..queue.trim().parse::<usize>().unwrap().min(100_000) / 4 + 1 {
            fs::rename(root.join("0"), root.join("moved")).unwrap();
            fs::rename(root.join("moved"), root.join("0")).unwrap();
        }
        fs::write(root.join("claim-2"), "").unwrap();
        assert_eq!(guards(), ["claim-2", "secfs-1"]);

        fs::rename(&root, scratch.path().join("away")).unwrap();
        crowded(&root);
        assert!(guards().is_empty());
    }
}
