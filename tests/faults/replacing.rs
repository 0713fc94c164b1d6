//! Rebuilding and moving nodes does no harm, and no place ever gets a second share.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::{Scratch, wait_until};
use crate::disks::mount_tmpfs;
use crate::rig::{MIB, Rig, contents, figure, named, three_and_six};

/// The largest file of data in a node.
fn share(node: &Path) -> Vec<u8> {
    fs::read(&named(node, "d-")[0]).unwrap()
}

/// A volume whose nodes are `providerN/vault`.
pub fn at_providers(count: usize) -> Rig {
    let scratch = Scratch::new();
    let nodes = (0..count).map(|index| scratch.join(format!("provider{index}/vault"))).collect();
    Rig::on_nodes(scratch, nodes)
}

#[test]
fn with_too_few_nodes_nothing_is_rebuilt_and_the_originals_still_open() {
    Rig::on_three_and_six(|rig| {
        for is_mounted in [true, false] {
            let mount = is_mounted.then(|| rig.mount());
            let lost = 0..rig.tolerance + 1;
            let away: Vec<PathBuf> = lost.clone().map(|index| rig.take_away(index)).collect();
            lost.clone().for_each(|index| fs::create_dir(&rig.nodes[index]).unwrap());
            wait_until("the volume has failed", || rig.status()["state"] == "failed");
            assert!(!rig.run("status").exits(4).stdout.contains("--onto"));

            let flags: String = lost.clone().map(|index| format!(" --onto node{index}")).collect();
            assert_ne!(rig.run(&format!("repair{flags}")).code, Some(0));
            for index in lost {
                fs::remove_dir(&rig.nodes[index]).expect("it is still empty");
                rig.put_back(index, &away[index]);
            }
            match mount {
                Some(mount) => {
                    rig.wait_until_healthy();
                    rig.drill_mounted(mount, "repair");
                }
                None => rig.assert_whole(),
            }
        }
    });
}

#[test]
fn an_old_and_a_rebuilt_copy_of_one_node_both_serve_as_sources() {
    Rig::on_three_and_six(|mut rig| {
        let old = rig.take_away(0);
        rig.run("repair --onto node0").succeeds();
        fs::remove_file(&named(&rig.nodes[0], "d-")[0]).unwrap();
        rig.lose_last_nodes();
        rig.run("extract --to partial").exits(4);

        let lost = rig.last_nodes();
        rig.nodes.push(old);
        rig.read_all_without(&[]);
        let flags: String = lost.iter().map(|index| format!(" --onto node{index}")).collect();
        rig.run(&format!("repair{flags}")).succeeds();
        rig.nodes.pop();
        rig.assert_whole();
    });
}

#[test]
fn each_provider_gets_back_the_share_that_it_had() {
    three_and_six(|count| {
        let mut rig = at_providers(count);
        let lost = if count == 3 { vec![1] } else { vec![4, 1] };
        let kept: Vec<PathBuf> = lost.iter().map(|index| rig.take_away(*index)).collect();
        let flags: String = lost.iter().map(|it| format!(" --onto provider{it}/new")).collect();
        let repair = rig.run(&format!("repair{flags}")).succeeds();
        for (index, kept) in lost.into_iter().zip(kept) {
            let (new, old) = (format!("provider{index}/new"), format!("provider{index}/vault"));
            let is_told =
                |line: &str| line.contains(&format!("{new} becomes")) && line.ends_with(&old);
            assert!(repair.stderr.lines().any(is_told), "{}", repair.stderr);
            rig.nodes[index] = rig.scratch.join(new);
            assert!(share(&kept) == share(&rig.nodes[index]));
        }
        rig.assert_whole();
    });
}

#[test]
fn replace_moves_a_healthy_node_and_rewrites_no_data_on_the_others() {
    three_and_six(|count| {
        let mut rig = at_providers(count);
        let mount = rig.mount();
        let data =
            |rig: &Rig| rig.nodes[1..].iter().flat_map(|it| named(it, "d-")).collect::<Vec<_>>();
        let before = data(&rig);

        let risky = mount.run("replace provider0/vault provider1/second");
        risky.exits(1).complains("two shares").complains("--yes");
        assert!(!rig.scratch.join("provider1/second").exists());
        mount.run("replace nowhere provider9/vault").exits(1).complains("nowhere");

        let old = std::mem::replace(&mut rig.nodes[0], PathBuf::new());
        rig.nodes[0] = rig.scratch.join("provider9/vault");
        mount.run("replace provider0/vault provider9/vault").succeeds().complains("wipe it");
        assert!(share(&old) == share(&rig.nodes[0]));
        assert_eq!(before, data(&rig));
        let left = contents(&old);
        rig.write(&mount, "afterwards", MIB);
        mount.unmount();
        assert!(left == contents(&old));
        rig.assert_whole();
    });
}

#[test]
fn a_disk_that_is_too_small_is_refused_and_a_sound_one_starts_without_errors() {
    let mut rig = at_providers(3);
    mount_tmpfs(&rig.scratch.directory("small"), "2m");
    mount_tmpfs(&rig.scratch.directory("large"), "32m");
    let mount = rig.mount();
    let is_refused = |words: &str| {
        mount.run(words).exits(1).complains("free, and needs").complains("Nothing was changed");
        assert!(!rig.scratch.join("small/vault").exists());
    };
    is_refused("replace provider0/vault small/vault");
    mount.run("reshape --tolerate 2 --add small/vault").exits(1).complains("more than is free");
    mount.run("status").succeeds();
    rig.take_away(0);
    is_refused("repair --onto small/vault");

    mount.run("repair --onto large/vault").succeeds();
    mount.run("reshape --add added").succeeds();
    assert_eq!([0, 3].map(|node| figure(&mount.status(), node, "errors")), [0, 0]);
    rig.write(&mount, "afterwards", MIB);
    mount.unmount();
}

#[test]
fn status_forgets_the_places_that_were_given_up_on_purpose() {
    let rig = at_providers(6);
    let _lost_before_mounting = [0, 1].map(|index| rig.take_away(index));
    let mount = rig.mount();
    mount.run("replace provider0/vault provider7/vault").exits(3);
    mount
        .run("reshape --yes --tolerate 1 --remove provider1/vault --remove provider2/vault")
        .succeeds();
    let status = mount.run("status").succeeds().stdout;
    assert!((0..3).all(|index| !status.contains(&format!("provider{index}"))), "{status}");
    mount.unmount();
}

#[test]
fn a_command_that_has_nothing_to_replace_fails_and_a_repeated_one_succeeds() {
    let mut rig = at_providers(3);
    rig.run("replace new provider0/vault").exits(1).complains("Give the node first");
    rig.run("replace provider0/vault provider0/vault").exits(1).complains("nothing was done");
    rig.run("replace provider0/vault provider1/vault").exits(1).complains("holds files of node");
    rig.run("reshape --add provider0/vault --remove provider0/vault").exits(1).complains("both");
    rig.run("replace provider0/vault new").succeeds();
    rig.nodes[0] = rig.scratch.join("new");
    rig.run("replace provider0/vault new").succeeds();
    rig.assert_whole();
}

#[test]
fn replace_rebuilds_a_lost_node_by_its_id() {
    Rig::on_three_and_six(|mut rig| {
        let id = rig.status()["nodes"][0]["id"].as_str().unwrap().to_owned();
        let old = rig.take_away(0);
        rig.run(&format!("replace {id} new")).succeeds();
        rig.nodes[0] = rig.scratch.join("new");
        assert!(share(&old) == share(&rig.nodes[0]));
        rig.assert_whole();
    });
}

#[test]
fn a_directory_that_poses_as_an_absent_node_gets_none_of_its_shares() {
    Rig::on_three_and_six(|mut rig| {
        let root_files = |node: &Path| {
            let files = contents(node).into_iter().filter(|(path, _)| path.parent() == Some(node));
            files.map(|(path, bytes)| (path.file_name().unwrap().to_owned(), bytes)).collect()
        };
        let before_refresh: Vec<_> = root_files(&rig.nodes[1]);
        rig.run("refresh").succeeds();
        let current: Vec<_> = root_files(&rig.nodes[1]);
        let names = current.iter().map(|(name, _)| (name.clone(), Vec::new())).collect();

        // The poser stands where the first node was, or at a path of its own.
        let victim = rig.take_away(1);
        let first = rig.take_away(0);
        let own_path = rig.scratch.join("poser");
        let mut cases = vec![(&current, false), (&before_refresh, false), (&names, false)];
        cases.extend([(&before_refresh, true), (&names, true)]);
        for (files, has_own_path) in cases {
            if has_own_path && !rig.nodes.contains(&own_path) {
                rig.put_back(0, &first);
                rig.nodes.push(own_path.clone());
            }
            let poser = if has_own_path { &own_path } else { &rig.nodes[0] };
            fs::create_dir(poser).unwrap();
            files.iter().for_each(|(name, bytes)| fs::write(poser.join(name), bytes).unwrap());
            rig.run("repair");
            assert_eq!(named(poser, "d-"), [""; 0].map(PathBuf::from));
            assert_eq!(named(poser, "c-"), [""; 0].map(PathBuf::from));
            fs::remove_dir_all(poser).unwrap();
        }
        rig.nodes.pop();
        rig.put_back(1, &victim);
        rig.drill("repair");
    });
}

#[test]
fn a_node_that_missed_a_refresh_is_taken_back_on_the_advised_command() {
    Rig::on_three_and_six(|rig| {
        rig.without(&[0], || rig.run("refresh").succeeds());
        let before = contents(&rig.nodes[0]);
        rig.mount().unmount();
        assert!(before == contents(&rig.nodes[0]));
        assert!(rig.status()["nodes"][0]["in_doubt"] == true);
        rig.follow_advice().succeeds();
        rig.assert_whole();
    });
}
