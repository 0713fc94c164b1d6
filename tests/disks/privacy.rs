//! Who may read the files of a node.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use crate::NODE_COUNTS;
use crate::common::{Run, SECFS, Scratch, Volume, command, run};
use crate::storage::{store, tool};

const USER: u32 = 4001;
const GROUP: u32 = 4002;
const WARNING: &str = "other users can read the shares";

/// A volume that root has written to, in directories that existed and that `prepare` was run on.
fn volume(count: usize, prepare: &str) -> Volume {
    let scratch = Scratch::new();
    let nodes: Vec<_> =
        (0..count).map(|index| scratch.directory(format!("it's {index}"))).collect();
    for node in &nodes {
        tool("chmod 755", &[node]);
        for step in prepare.split_terminator(';') {
            tool(step, &[node]);
        }
    }
    let volume = Volume::on(scratch, nodes, "");
    let mount = volume.mount();
    assert_eq!(mount.warnings, "");
    store(&mount.join("file"), 300_000).unwrap();
    mount.unmount();
    volume
}

/// The distinct kinds, modes and owners of all that is in the nodes.
fn contents(volume: &Volume) -> Vec<String> {
    let mut find = command("find");
    find.args(&volume.nodes).args(["-mindepth", "1", "-printf", "%y %m %U:%G\n"]);
    let lines: BTreeSet<String> =
        run(&mut find).succeeds().stdout.lines().map(Into::into).collect();
    lines.into_iter().collect()
}

/// Reads every share, as one who is not root.
fn scrub_as(volume: &Volume, user: u32, group: u32) -> Run {
    // The program may lie where only root can reach it.
    let program = volume.scratch.join("secfs");
    if !program.exists() {
        tool("install -m 755", &[Path::new(SECFS), &program]);
    }
    run(command(program).arg("scrub").args(&volume.nodes).uid(user).gid(group).current_dir("/"))
}

#[test]
fn shares_are_private_in_directories_that_all_may_enter() {
    for count in NODE_COUNTS {
        let volume = volume(count, "");
        assert_eq!(contents(&volume), ["d 700 0:0", "f 600 0:0"]);
        scrub_as(&volume, USER, GROUP).exits(4).complains("Permission denied");
    }
}

#[test]
fn a_set_group_id_directory_shares_with_its_group_alone() {
    for count in NODE_COUNTS {
        let volume = volume(count, &format!("chgrp {GROUP}; chmod 2755"));
        scrub_as(&volume, USER, GROUP).succeeds();
        assert_ne!(scrub_as(&volume, USER, GROUP + 1).code, Some(0));
    }
}

#[test]
fn a_default_acl_decides_who_may_read() {
    for count in NODE_COUNTS {
        let volume = volume(count, &format!("setfacl -d -m u:{USER}:rx,g::-,o::-"));
        scrub_as(&volume, USER, GROUP).succeeds();
        assert_ne!(scrub_as(&volume, USER + 1, GROUP).code, Some(0));
    }
}

#[test]
fn what_root_writes_keeps_the_owner_of_the_node() {
    for count in NODE_COUNTS {
        let volume = volume(count, &format!("chown {USER}:{GROUP}"));
        volume.run("refresh").succeeds();
        let expected = ["d 700", "f 600"].map(|mode| format!("{mode} {USER}:{GROUP}"));
        assert_eq!(contents(&volume), expected);
        scrub_as(&volume, USER, GROUP).succeeds();
    }
}

#[test]
fn older_readable_nodes_are_named_with_a_command_that_mends_them() {
    for count in NODE_COUNTS {
        let volume = volume(count, "");
        for node in &volume.nodes {
            tool("chmod -R go+rX", &[node]);
        }
        scrub_as(&volume, USER, GROUP).succeeds();
        // Nobody can get at the files of this one.
        tool("chmod 700", &[&volume.nodes[0]]);

        let mount = volume.mount();
        assert!(mount.warnings.contains(WARNING), "{}", mount.warnings);
        assert!(!mount.warnings.contains("s 0"), "{}", mount.warnings);
        let advice = mount.warnings.lines().last().unwrap().to_owned();
        mount.unmount();
        run(command("bash").args(["-c", &advice])).succeeds();

        assert!(volume.nodes.iter().all(|node| fs::metadata(node).unwrap().mode() & 0o77 == 0));
        assert_ne!(scrub_as(&volume, USER, GROUP).code, Some(0));
        let mount = volume.mount();
        assert_eq!(mount.warnings, "");
        mount.unmount();
    }
}
