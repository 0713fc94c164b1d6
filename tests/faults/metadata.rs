//! Metadata outlasts data: it is held twice on each node, and the last commit has a witness.

use std::fs;

use crate::common::run;
use crate::rig::{Rig, flip_bit, named};

#[test]
fn with_no_node_to_spare_a_bad_bit_in_any_file_of_metadata_loses_nothing() {
    Rig::on_three_and_six(|rig| {
        // A refresh leaves a checkpoint.
        rig.run("refresh").succeeds();
        rig.lose_last_nodes();
        for prefix in ["secfs-", "k-", "c-"] {
            let files = named(&rig.nodes[0], prefix);
            assert!(files.len() >= 2, "{files:?}");
            for path in files {
                let length = fs::metadata(&path).unwrap().len() as usize;
                for offset in [20, length - 1] {
                    flip_bit(&path, offset);
                    rig.run("extract --overwrite --to out").succeeds();
                    flip_bit(&path, offset);
                }
            }
        }
        rig.read_all(&rig.scratch.join("out"));
    });
}

#[test]
fn scrub_finds_a_spoilt_second_copy_and_repair_rewrites_it() {
    Rig::on_three_and_six(|rig| {
        rig.run("refresh").succeeds();
        for prefix in ["secfs-", "k-", "c-"] {
            let mut files = named(&rig.nodes[0], prefix);
            files.sort();
            let newest = files.last().unwrap();
            let length = fs::metadata(newest).unwrap().len() as usize;
            flip_bit(newest, length / 2 + 1);
            let scrub = rig.run("scrub --json").exits(3).json();
            assert_eq!(scrub["nodes"][0]["bad_shares"], 1, "{prefix}: {scrub:#}");
            rig.drill("repair");
        }
    });
}

#[test]
fn either_of_the_last_two_commits_can_be_lost_on_all_nodes() {
    Rig::on_three_and_six(|mut rig| {
        let mount = rig.mount();
        rig.write(&mount, "last", 0);
        mount.unmount();
        let sound = rig.stored();
        let mut commits = named(&rig.nodes[0], "c-");
        commits.sort();
        let files = |age: usize| {
            let name = commits[commits.len() - 1 - age].strip_prefix(&rig.nodes[0]).unwrap();
            rig.nodes.iter().map(|node| node.join(name)).collect::<Vec<_>>()
        };
        for age in 0..2 {
            files(age).iter().for_each(|path| fs::remove_file(path).unwrap());
            rig.read_all_without(&[]);
            files(age).iter().for_each(|path| fs::write(path, &sound[path]).unwrap());
        }

        // What is left of the witness shows that the one before it was acknowledged.
        files(1).iter().for_each(|path| fs::remove_file(path).unwrap());
        files(0)[1..].iter().for_each(|path| fs::remove_file(path).unwrap());
        run(&mut rig.mount_command("")).exits(1).complains("newest state");
    });
}
