//! What goes in comes out, with any tolerated set of nodes away.

use std::fs;
use std::path::Path;

use crate::common::{Volume, assert_same_tree, is_mounted, run, secfs, sized, write_random};
use crate::{assert_whole_without, copy, filled, flip_bit};

/// All ways to choose `count` of the numbers below `end`.
fn subsets(end: usize, count: usize) -> Vec<Vec<usize>> {
    let chosen = (0u32..1 << end).filter(|set| set.count_ones() as usize == count);
    chosen.map(|set| (0..end).filter(|index| set >> index & 1 == 1).collect()).collect()
}

#[track_caller]
fn assert_refused_without(volume: &Volume, count: usize) {
    volume.without(&(0..count).collect::<Vec<_>>(), || {
        run(&mut volume.mount_command("")).exits(1);
        assert!(!is_mounted(&volume.point));
    });
}

#[test]
fn headers_and_a_large_file_survive_each_pair_of_six_nodes() {
    let headers = Path::new(sized("/usr/include/linux", "/usr/include"));
    let volume = Volume::new(6, "");
    let large = volume.scratch.directory("large");
    write_random(&large.join("file"), 1, sized(20 << 20, 1 << 30));
    let mount = volume.mount();
    copy(headers, &mount.join("headers"));
    copy(&large, &mount);
    mount.unmount();

    let pairs = subsets(6, 2);
    assert_eq!(pairs.len(), 15);
    for away in [Vec::new()].iter().chain(&pairs) {
        volume.without(away, || {
            let mount = volume.mount();
            assert_eq!(mount.warnings.contains("degraded"), !away.is_empty(), "{}", mount.warnings);
            assert_eq!(mount.warnings.is_empty(), away.is_empty(), "{}", mount.warnings);
            assert_same_tree(headers, &mount.join("headers"));
            assert_same_tree(&large, &mount.join("large"));
            mount.unmount();
        });
        // Mounting without the pair has left it behind.
        volume.run("repair").succeeds();
    }
    assert_refused_without(&volume, 3);
}

#[test]
fn other_layouts_survive_their_tolerance_and_no_more() {
    for (nodes, secrecy, tolerate) in [(2, 1, 0), (3, 1, 1), (9, 1, 2), (14, 3, 2)] {
        let volume = filled(nodes, &format!("--secrecy {secrecy} --tolerate {tolerate}"));
        let losses = subsets(nodes, tolerate);
        for away in losses.iter().step_by(sized(losses.len().div_ceil(4), 1)) {
            assert_whole_without(&volume, away);
        }
        assert_refused_without(&volume, tolerate + 1);
    }
}

#[test]
fn a_node_removed_while_mounted_costs_no_read_or_write() {
    let volume = filled(6, "");
    let tree = volume.scratch.join("tree");
    let mount = volume.mount();
    fs::remove_dir_all(&volume.nodes[3]).unwrap();
    assert_same_tree(&tree, &mount.join("tree"));
    copy(&tree, &mount.join("later"));
    fs::File::open(&mount).unwrap().sync_all().unwrap();

    let screen = mount.run("status").exits(3).stdout;
    assert_eq!(
        screen.lines().filter(|line| line.contains("healthy") && line.ends_with('█')).count(),
        5
    );
    let status = mount.run("status --json").exits(3).json();
    assert_eq!((&status["state"], &status["margin"]), (&"degraded".into(), &1.into()));
    mount.unmount();
    assert!(!volume.nodes[3].exists());
    let mount = volume.mount();
    assert_same_tree(&tree, &mount.join("later"));
}

#[test]
fn a_flipped_bit_is_read_around_on_whichever_node() {
    let volume = filled(3, "");
    let mut errors = 0;
    for node in &volume.nodes {
        flip_bit(node);
        let mount = volume.mount_with("--read-only");
        assert_same_tree(&volume.scratch.join("tree"), &mount.join("tree"));
        let status = mount.status();
        let nodes = status["nodes"].as_array().unwrap();
        errors += nodes.iter().map(|node| node["errors"].as_u64().unwrap()).sum::<u64>();
        mount.unmount();
        flip_bit(node);
    }
    assert!(errors > 0, "no read met a flipped bit");
}

#[test]
fn the_demo_runs_and_leaves_nothing_behind() {
    let scratch = crate::common::Scratch::new();
    let demo = run(secfs("demo").env("TMPDIR", &*scratch)).succeeds();
    demo.prints("degraded").prints("secfs repair").prints("photo.raw is the same");
    assert_eq!(fs::read_dir(&*scratch).unwrap().count(), 0);
}
