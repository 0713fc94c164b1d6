//! New nodes whose path is a typo, or that of a disk that is not mounted.

use std::path::{Path, PathBuf};

use crate::NODE_COUNTS;
use crate::common::{Scratch, Volume, command, run};
use crate::storage::tmpfs;

const NO_PARENT: &str = "does not exist";
const ON_ROOT: &str = "lies on the root file system";

/// The usual temporary folder may be a mount of its own.
fn scratch_on_root() -> Scratch {
    let is_on_root = |folder: &&Path| {
        run(command("stat").args(["--format", "%m"]).arg(folder)).stdout.trim() == "/"
    };
    let mut folders = ["/tmp", "/var/tmp", "/"].into_iter().map(Path::new);
    Scratch::in_folder(folders.find(is_on_root).unwrap())
}

fn on_disks(scratch: &Scratch, count: usize) -> Vec<PathBuf> {
    (0..count).map(|index| tmpfs(scratch, &format!("disk{index}"), 32).join("vault")).collect()
}

#[test]
fn init_names_the_node_whose_disk_is_not_mounted_and_goes_on() {
    for count in NODE_COUNTS {
        let scratch = scratch_on_root();
        let mut nodes = on_disks(&scratch, count - 1);
        nodes.push(scratch.directory("unmounted").join("vault"));
        let volume = Volume::existing(scratch, nodes);
        let init = volume.run("init").succeeds().complains(&format!("unmounted/vault {ON_ROOT}"));
        assert_eq!(init.stderr.lines().count(), 1, "{}", init.stderr);
        assert_eq!(volume.status()["state"], "healthy");
    }
}

#[test]
fn init_names_a_missing_parent_and_not_a_root_that_all_share() {
    for count in NODE_COUNTS {
        let scratch = scratch_on_root();
        let mut nodes: Vec<_> = (1..count).map(|index| scratch.join(index.to_string())).collect();
        nodes.push(scratch.join("ty\npo/vault"));
        let volume = Volume::existing(scratch, nodes);
        let init = volume.run("init").succeeds().complains(r"ty\x0apo, the parent");
        assert_eq!(init.stderr.matches(NO_PARENT).count(), 1, "{}", init.stderr);
        assert!(!init.stderr.contains(ON_ROOT), "{}", init.stderr);
    }
}

#[test]
fn repair_and_reshape_warn_of_their_new_nodes_alike() {
    for count in NODE_COUNTS {
        let scratch = scratch_on_root();
        let nodes = on_disks(&scratch, count);
        let mut volume = Volume::on(scratch, nodes, "");
        volume.nodes.pop();
        let repair = volume.run("repair --onto typo/vault").succeeds().complains(NO_PARENT);
        repair.complains(&format!("typo/vault {ON_ROOT}"));
        volume.nodes.push(volume.scratch.join("typo/vault"));
        let reshape = volume.run("reshape --add other/vault").succeeds().complains(NO_PARENT);
        assert_eq!(reshape.stderr.matches(ON_ROOT).count(), 1, "{}", reshape.stderr);
    }
}
