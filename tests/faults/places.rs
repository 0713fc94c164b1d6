//! The volume remembers where its nodes have been, and which directories were replaced.

use std::fs;

use crate::common::{Run, Terminal, wait_until};
use crate::replacing::at_providers;
use crate::rig::{MIB, Rig, contents, named};

const REFRESH: &str = "secfs refresh";

/// Moves a node to `new`, and gives only that from then on.
fn replace(rig: &mut Rig, index: usize, new: &str) -> Run {
    let old = rig.nodes[index].strip_prefix(&*rig.scratch).unwrap().display();
    let run = rig.run(&format!("replace {old} {new}")).succeeds();
    rig.nodes[index] = rig.scratch.join(new);
    run
}

#[track_caller]
fn assert_remembers_the_first_provider(rig: &Rig) {
    let refusal = rig.run("replace provider1/vault provider0/second").exits(1);
    refusal.complains("provider0/vault").complains("two shares");
    assert!(!rig.scratch.join("provider0/second").exists());
}

#[test]
fn every_earlier_place_counts_until_a_refresh() {
    let mut rig = at_providers(3);
    replace(&mut rig, 0, "provider7/vault");
    replace(&mut rig, 0, "provider8/vault");
    assert_remembers_the_first_provider(&rig);

    let mount = rig.mount();
    let checkpoints = |rig: &Rig| named(&rig.nodes[0], "k-");
    let before = checkpoints(&rig);
    wait_until("a checkpoint has taken the place of the journal", || {
        for index in 0..500 {
            let path = mount.join(format!("{index:0200}"));
            fs::write(&path, "").and_then(|()| fs::remove_file(&path)).unwrap();
        }
        checkpoints(&rig).iter().any(|file| !before.contains(file))
    });
    mount.unmount();
    assert_remembers_the_first_provider(&rig);

    rig.run("refresh").succeeds();
    assert!(!replace(&mut rig, 1, "provider0/second").stderr.contains("two shares"));
    rig.assert_whole();
}

#[test]
fn a_rewind_forgets_no_place() {
    let mut rig = at_providers(6);
    let states = rig.run("rewind --list --json").succeeds().json();
    // The state is kept for as long as this node is away.
    rig.take_away(5);
    for (old, new) in [("provider0", "provider7"), ("provider7", "provider8")] {
        rig.run(&format!("replace {old}/vault {new}/vault")).exits(3);
        rig.nodes[0] = rig.scratch.join(new).join("vault");
    }
    rig.run(&format!("rewind --yes --to {}", states["states"][0]["state"])).succeeds();
    assert_remembers_the_first_provider(&rig);
    rig.run("replace provider1/vault provider7/second").exits(1).complains("two shares");
}

#[test]
fn whoever_goes_on_after_the_warning_is_told_to_refresh() {
    let mut rig = at_providers(3);
    assert!(!replace(&mut rig, 0, "provider7/vault").stderr.contains(REFRESH));
    rig.run("replace --yes provider1/vault provider0/second").succeeds().complains(REFRESH);
    rig.nodes[1] = rig.scratch.join("provider0/second");
    rig.take_away(2);
    rig.run("repair --onto provider1/third").succeeds().complains("two shares").complains(REFRESH);
    rig.nodes[2] = rig.scratch.join("provider1/third");

    let beside = "reshape --add provider7/fourth";
    Terminal::start(&rig.command(beside)).answer("Go on?", "n").exits(1);
    assert!(!rig.scratch.join("provider7/fourth").exists());
    rig.run("reshape --add provider2/fourth").succeeds().complains("where another node was");
    let added = rig.scratch.join("provider2/fourth");
    rig.nodes.push(added);
    rig.run(beside).succeeds().complains("two shares").complains(REFRESH);
}

#[test]
fn a_replaced_directory_is_only_read_wherever_it_lies() {
    let mut rig = at_providers(3);
    let old = rig.nodes[0].clone();
    replace(&mut rig, 0, "provider7/vault");
    let renamed = old.with_extension("renamed");
    let new = rig.nodes[0].clone();
    for path in [&renamed, &old] {
        fs::rename(if path == &old { &renamed } else { &old }, path).unwrap();
        rig.nodes[0] = path.clone();
        let stamp = || (contents(path), path.metadata().unwrap().modified().unwrap());
        let before = stamp();
        let mount = rig.mount();
        rig.write(&mount, "afterwards", MIB);
        mount.run("repair").exits(3);
        mount.run("status").exits(3).prints("was replaced");
        mount.unmount();
        assert!(before == stamp());
    }
    rig.follow_advice().succeeds();

    // Its successor may take its path.
    rig.put_back(0, &new);
    rig.mount().unmount();
    rig.assert_whole();
}

#[test]
fn neither_a_replaced_directory_nor_its_successor_can_pose_as_another_node() {
    let mut rig = at_providers(6);
    let old = rig.nodes[0].clone();
    replace(&mut rig, 0, "provider7/vault");
    let victim = rig.take_away(1);
    let (new, unknown) = (rig.nodes[0].clone(), rig.scratch.join("unknown"));
    fs::create_dir(&unknown).unwrap();
    rig.nodes.extend([old.clone(), unknown.clone()]);
    for poser in [new, old, unknown] {
        let kept = poser.with_extension("kept");
        fs::rename(&poser, &kept).unwrap();
        fs::create_dir(&poser).unwrap();
        for header in named(&victim, "secfs-") {
            fs::copy(&header, poser.join(header.file_name().unwrap())).unwrap();
        }
        let before = contents(&poser);
        rig.run("repair").exits(3);
        assert!(before == contents(&poser));
        fs::remove_dir_all(&poser).unwrap();
        fs::rename(&kept, &poser).unwrap();
    }
    rig.nodes.truncate(6);
    rig.put_back(1, &victim);
    rig.drill("repair");
}
