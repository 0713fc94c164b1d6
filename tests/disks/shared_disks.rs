//! Partitions and subvolumes of one disk.

use crate::NODE_COUNTS;
use crate::common::{Scratch, Volume};
use crate::storage::{Disk, ext4, free_bytes, tmpfs, tool};

#[test]
fn subvolumes_are_one_device_and_their_space_counts_once() {
    for count in NODE_COUNTS {
        let scratch = Scratch::new();
        let (disk, top) = (Disk::new(&scratch, "disk", 300), scratch.directory("top"));
        tool("mkfs.btrfs -q", &[&disk.0]);
        tool("mount -o nobarrier", &[&disk.0, &top]);
        let mut nodes: Vec<_> = (0..count).map(|index| top.join(format!("sub{index}"))).collect();
        for node in &nodes {
            tool("btrfs -q subvolume create", &[node]);
        }
        // One is also a mount of its own.
        nodes[0] = scratch.directory("apart");
        tool("mount -o nobarrier,subvol=sub0", &[&disk.0, &nodes[0]]);

        let volume = Volume::existing(scratch, nodes);
        let init = volume.run("init").succeeds();
        assert_eq!(init.stderr.matches("mounted with nobarrier").count(), count);
        init.complains(&format!("{count} nodes are on one device"));
        let mount = volume.mount();
        // Both layouts take three bytes for one.
        let (needed, free) = (3 * free_bytes(&mount), free_bytes(&top));
        assert!(free * 3 / 4 < needed && needed <= free, "{needed} of {free}");
        mount.unmount();
    }
}

#[test]
fn partitions_are_one_device_and_each_has_its_own_space() {
    for count in NODE_COUNTS {
        let scratch = Scratch::new();
        let disk = Disk::new(&scratch, "disk", 32 * count as u64);
        let node = |index| ext4(&scratch, &format!("part{index}"), &disk.partition(index, 32));
        let nodes = (0..count as u64).map(node).collect();

        let volume = Volume::existing(scratch, nodes);
        volume.run("init").succeeds().complains(&format!("{count} nodes are on one device"));
        let mount = volume.mount();
        let free: u64 = volume.nodes.iter().map(|node| free_bytes(node)).sum();
        let needed = 3 * free_bytes(&mount);
        assert!(free * 3 / 4 < needed && needed <= free, "{needed} of {free}");
        mount.unmount();
    }
}

#[test]
fn only_a_disk_with_more_nodes_than_may_be_lost_is_named() {
    for count in NODE_COUNTS {
        let scratch = Scratch::new();
        let (disk, tolerance) = (Disk::new(&scratch, "disk", 96), count / 3);
        let part = |index| ext4(&scratch, &format!("part{index}"), &disk.partition(index, 32));
        let mut nodes: Vec<_> = (0..=tolerance as u64).map(part).collect();
        let spare = nodes.pop().unwrap();
        nodes.extend((tolerance..count).map(|index| tmpfs(&scratch, &format!("own{index}"), 32)));

        let mut volume = Volume::existing(scratch, nodes);
        assert_eq!(volume.run("init").succeeds().stderr, "");
        volume.nodes.pop();
        let repair = volume.run(&format!("repair --onto {}", spare.display())).succeeds();
        repair.complains(&format!("{} nodes are on one device", tolerance + 1));
    }
}
