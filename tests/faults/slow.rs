//! Nodes that work, but take their time: a slow uplink, and a disk that spins up.

use std::thread;
use std::time::Duration;

use crate::disks::Bindfs;
use crate::rig::{MIB, Rig};

#[test]
fn uploads_that_outlast_the_deadline_fail_nothing() {
    Rig::on_three_and_six(|mut rig| {
        let links: Vec<_> =
            rig.nodes.iter().map(|node| Bindfs::start(node, "--write-rate=300k")).collect();
        let mount = rig.mount_with("--deadline 2");
        // A node's part of this takes it seven seconds.
        let length = 2 * MIB * rig.tolerance;
        rig.write(&mount, "large", length);
        assert_eq!(mount.status()["state"], "healthy");
        assert!(!mount.log().contains("goes on without"), "{}", mount.log());
        mount.unmount();

        drop(links);
        let _links: Vec<_> = rig.nodes.iter().map(|node| Bindfs::start(node, "")).collect();
        rig.run("scrub").succeeds();
        let mount = rig.mount_with("--read-only");
        rig.read_all(&mount);
    });
}

#[test]
fn a_disk_that_spins_up_during_unmount_gets_the_last_commit() {
    Rig::on_three_and_six(|mut rig| {
        let disk = Bindfs::start(&rig.nodes[0], "");
        let mount = rig.mount();
        rig.write(&mount, "last", MIB);
        disk.hang();
        let unmounted = thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(Duration::from_secs(5));
                disk.resume();
            });
            mount.run("unmount").succeeds()
        });
        assert_eq!(unmounted.stderr, "");
        mount.wait();
        rig.assert_whole();
    });
}

#[test]
fn a_node_that_misses_the_last_commit_is_named() {
    Rig::on_three_and_six(|rig| {
        let disk = Bindfs::start(&rig.nodes[0], "");
        let mount = rig.mount_with("--deadline 1");
        disk.hang();
        mount.run("unmount").succeeds().complains("node0 has missed the last changes");
        assert!(mount.log().contains("node0 has missed the last changes"), "{}", mount.log());
        disk.resume();
        mount.wait();
        rig.drill("repair");
    });
}
