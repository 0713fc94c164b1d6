//! rclone repeats its report of free space for five minutes, and a full remote gives EIO.

use std::fs::{self, File};
use std::path::Path;

use rustix::process::Signal;

use crate::common::{Scratch, Volume, random_bytes, signal, wait_until};
use crate::storage::{Cloud, free_bytes, store};
use crate::{MIB, NODE_COUNTS};

const NODE_MEBIBYTES: u64 = 12;

/// Three remotes, with one node or two on each.
fn volume(count: usize, flags: &str) -> (Vec<Cloud>, Volume) {
    let scratch = Scratch::new();
    let mebibytes = NODE_MEBIBYTES * count as u64 / 3;
    let cloud = |index| Cloud::new(&scratch, &format!("cloud{index}"), mebibytes, flags);
    let clouds: Vec<Cloud> = (0..3).map(cloud).collect();
    let nodes = (0..count).map(|index| clouds[index % 3].point.join(format!("node{index}")));
    let volume = Volume::on(scratch, nodes.collect(), "");
    (clouds, volume)
}

/// Stores files until that ends in ENOSPC, and says how many.
#[track_caller]
fn fill(top: &Path, prefix: &str) -> u64 {
    for index in 0..100 {
        if let Err(error) = store(&top.join(format!("{prefix}{index}")), MIB) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
            return index;
        }
    }
    panic!("the volume never filled");
}

#[test]
fn full_remotes_give_enospc_also_to_the_next_mount_and_deleting_makes_room() {
    for count in NODE_COUNTS {
        let (clouds, volume) = volume(count, "");
        let room = NODE_MEBIBYTES * count as u64 / 3;
        let mount = volume.mount();
        let stored = fill(&mount, "first");
        assert!(stored >= room * 2 / 3, "{stored} of {room} MiB");
        mount.unmount();
        assert!(free_bytes(&clouds[0].point) > free_bytes(&clouds[0].remote) + 4 * MIB);

        let mount = volume.mount();
        assert!(fill(&mount, "second") <= 1);
        assert!(fs::read(mount.join("first0")).unwrap() == random_bytes(MIB, MIB as usize));
        for file in fs::read_dir(&mount).unwrap() {
            fs::remove_file(file.unwrap().path()).unwrap();
        }
        File::open(&mount).unwrap().sync_all().unwrap();
        let again = fill(&mount, "third");
        assert!(again >= room * 2 / 3, "{again} of {room} MiB");
        assert_eq!(mount.status()["state"], "healthy");
        assert!(!mount.log().contains("goes on without"));
        mount.unmount();
    }
}

#[test]
fn a_remote_that_others_have_filled_is_full_and_not_broken() {
    for count in NODE_COUNTS {
        let (clouds, volume) = volume(count, "--dir-cache-time 0");
        let mount = volume.mount();
        let mut file = File::create(mount.join("file")).unwrap();
        std::io::Write::write_all(&mut file, &random_bytes(1, 100_000)).unwrap();
        let ballast = clouds[0].remote.join("ballast");
        // Filling may take longer than the daemon waits before it commits unasked.
        signal(mount.daemon, Signal::STOP);
        let filled = store(&ballast, 2 * NODE_MEBIBYTES * MIB);
        signal(mount.daemon, Signal::CONT);
        filled.unwrap_err();
        file.sync_all().unwrap();
        drop(file);
        assert!(mount.log().contains("node0: No space left"), "{}", mount.log());

        fs::remove_file(ballast).unwrap();
        wait_until("the volume is healthy", || mount.status()["state"] == "healthy");
        mount.unmount();
    }
}
