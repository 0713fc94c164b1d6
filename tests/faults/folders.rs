//! A volume with many folders of objects, of which a mount and `status` list only a few.

use std::fs;

use crate::common::{Mount, wait_until};
use crate::rig::{MIB, Rig, figure, named, store};

const FOLDERS: usize = 4;
const SERIALS_PER_FOLDER: usize = 2048;

fn listings(mount: &Mount) -> u64 {
    mount.status()["nodes"][1]["requests"]["list"].as_u64().unwrap()
}

#[test]
fn a_loss_in_an_old_folder_is_found_in_the_background_and_healed() {
    let mut rig = Rig::on_tmpfs(3, "256m");
    let mount = rig.mount();
    for folder in 0..FOLDERS {
        // Large enough not to be joined with others.
        rig.write(&mount, &format!("in-{folder}"), 3 * MIB);
        (0..SERIALS_PER_FOLDER).for_each(|_| store(&mount.join("stamp"), b"now").unwrap());
    }
    mount.unmount();
    let mut data = named(&rig.nodes[0], "d-");
    data.sort();
    assert!(data.chunk_by(|a, b| a.parent() == b.parent()).count() >= FOLDERS);
    fs::remove_file(&data[0]).unwrap();

    let mount = rig.mount_with("--read-only");
    rig.read_all(&mount);
    wait_until("the inventory is taken", || mount.status()["taking_inventory"] == false);
    assert_eq!(figure(&mount.status(), 0, "objects_behind"), 1);
    // The directory, the layout's folder, up to two of the newest folders, and one other.
    // A reader that misses a file looks twice, since a writer elsewhere may have moved it.
    let before = listings(&mount);
    assert!(listings(&mount) - before <= 2 * 5);
    let lost = data.iter().rfind(|path| path.parent() == data[0].parent()).unwrap();
    let relative = lost.strip_prefix(&rig.nodes[0]).unwrap();
    let elsewhere = rig.scratch.join("mislaid");
    fs::copy(rig.nodes[2].join(relative), &elsewhere).unwrap();
    fs::remove_file(rig.nodes[2].join(relative)).unwrap();
    wait_until("status comes to that folder", || figure(&mount.status(), 2, "objects_behind") == 1);
    fs::copy(elsewhere, rig.nodes[2].join(relative)).unwrap();
    mount.unmount();

    let mount = rig.mount();
    wait_until("the loss is healed", || {
        named(&rig.nodes[0], "d-").len() == named(&rig.nodes[1], "d-").len()
    });
    rig.wait_until_healthy();
    mount.unmount();
    rig.assert_whole();
}
