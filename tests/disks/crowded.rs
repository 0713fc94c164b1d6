//! Nodes in which empty folders have piled up.

use std::fs;

use crate::common::{Scratch, Volume, random_bytes, sized};
use crate::storage::{store, tmpfs, tool};
use crate::{MIB, NODE_COUNTS};

#[test]
fn a_node_with_a_great_many_folders_is_still_read() {
    for count in NODE_COUNTS {
        let scratch = Scratch::new();
        let top = tmpfs(&scratch, "memory", 64);
        tool("mount -o remount,nr_inodes=10m", &[&top]);
        let nodes = (0..count).map(|index| top.join(index.to_string())).collect();
        let mut volume = Volume::on(scratch, nodes, "");
        let mount = volume.mount();
        store(&mount.join("file"), MIB).unwrap();
        mount.unmount();

        let mut entries = fs::read_dir(&volume.nodes[0]).unwrap().map(|it| it.unwrap().path());
        let layout = entries.find(|path| path.is_dir()).unwrap();
        for index in 1..=sized(200_001, 2_000_000) {
            fs::create_dir(layout.join(format!("{index:06x}"))).unwrap();
        }
        // The crowded node is now one that the volume cannot do without.
        volume.nodes.truncate(count - count / 3);
        volume.run("extract --to out").succeeds();
        let read = fs::read(volume.scratch.join("out/file")).unwrap();
        assert!(read == random_bytes(MIB, MIB as usize));
    }
}
