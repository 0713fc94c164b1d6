//! Requests that panic or hang.

use std::ffi::OsStr;
use std::sync::{Arc, mpsc};
use std::thread;

use fuser::{INodeNo, ReplyEntry, Request};

use super::adapter::Adapter;
use super::dispatch::QueueKind;
use super::mounted::Mounted;
use super::relay::SESSION_THREADS;
use crate::fs::{InodeId, NewContent};
use crate::testing::volume::{TestVolume, make};

/// Has a bug in every look-up.
struct Buggy(Adapter);

impl fuser::Filesystem for Buggy {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        self.0.dispatcher.run(QueueKind::Read, move |_| {
            let _unanswered = reply;
            panic!("a bug that this test has planted");
        });
    }
}

#[test]
fn a_panic_answers_eio_and_stops_commits() {
    let volume = TestVolume::new();
    let filesystem = volume.open();
    make(&filesystem, InodeId::ROOT, "synced", NewContent::File);
    filesystem.sync().unwrap();
    make(&filesystem, InodeId::ROOT, "unsynced", NewContent::File);

    let point = tempfile::tempdir().unwrap();
    let buggy = Buggy(Adapter::new(Arc::new(Mounted::new(Arc::clone(&filesystem), false))));
    let session = fuser::spawn_mount(buggy, &point, &fuser::Config::default()).unwrap();
    // The second answer shows that the session's thread lives on.
    for name in ["first", "second"] {
        let error = point.path().join(name).symlink_metadata().unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EIO));
    }
    session.umount_and_join().unwrap();

    assert!(filesystem.sync().is_err());
    assert!(filesystem.close().is_err());
    drop(filesystem);
    let entries = volume.open().read_dir(InodeId::ROOT, 0, 9).unwrap();
    assert_eq!(entries.iter().map(|entry| &entry.name[..]).collect::<Vec<_>>(), [b"synced"]);
}

#[test]
fn stuck_commits_leave_a_session_thread_and_the_other_queues_free() {
    const STUCK: usize = 50;
    let volume = TestVolume::new();
    let adapter = Adapter::new(Arc::new(Mounted::new(volume.open(), false)));
    let node = Arc::new(parking_lot::RwLock::new(()));
    let (events, heard) = mpsc::channel();
    let next = || heard.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
    let commit = || {
        let node = Arc::clone(&node);
        let events = events.clone();
        adapter.dispatcher.run(QueueKind::Sync, move |_| {
            drop(node.read());
            events.send("committed").unwrap();
        });
    };
    thread::scope(|scope| {
        let hang = node.write();
        for _ in 0..SESSION_THREADS {
            scope.spawn(|| {
                (0..STUCK).for_each(|_| commit());
                let events = events.clone();
                adapter.dispatcher.run(QueueKind::Read, move |_| events.send("read").unwrap());
            });
        }
        assert_eq!(next(), "read");
        drop(hang);
    });
    drop(adapter);
    assert_eq!(
        heard.try_iter().filter(|event| *event == "committed").count(),
        SESSION_THREADS * STUCK
    );
}
