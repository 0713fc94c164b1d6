//! `secfs audit`.

use secfs::code::{Code, Family};
use serde_json::json;

use crate::common::{Scratch, Volume};

#[test]
fn it_proves_each_guarantee_and_says_how() {
    let layouts = [
        (6, Family::Grs, "cauchy", true),
        (6, Family::GrsAnchored, "cauchy", false),
        (16, Family::ReedMuller, "reed-muller", false),
        (12, Family::Random, "enumeration", false),
    ];
    for (n, family, proof, balanced) in layouts {
        let volume = Volume::new(n, &format!("--code {family} --secrecy 2 --tolerate 2"));
        let audit = volume.run("audit --json --matrices").succeeds().json();
        let code = Code::new(family, n, 2, 2).unwrap();
        assert_eq!([&audit["t"], &audit["r"], &audit["d"]], [code.t(), code.r(), code.d()]);
        assert_eq!([&audit["t_proof"], &audit["d_proof"]], [proof, proof]);
        assert_eq!(audit["balanced"], balanced);
        assert_eq!(
            json!([audit["g"], audit["b"]]),
            json!([code.generator(), code.access_structure()])
        );
    }
}

#[test]
fn it_works_on_a_mount_and_on_a_degraded_volume() {
    let volume = Volume::new(6, "");
    let mount = volume.mount();
    let mounted = mount.run("audit --matrices").succeeds();
    let mounted = mounted
        .prints("t = 2: G_S has dual distance 3, by Cauchy certificate")
        .prints("1 1 1 1 1 1: balanced")
        .prints("B\n  01 01 01 00 00 00\n  00 00 00 01 01 01");
    mount.run("audit --nodes node0,node5").succeeds().prints("would learn nothing");
    mount.unmount();
    let degraded = volume.without(&[1, 2], || volume.run("audit --matrices").succeeds());
    assert_eq!(degraded.stdout, mounted.stdout);
    let stolen = volume.without(&[1, 2], || volume.run("audit --nodes node0,node1,node2,node3"));
    stolen.succeeds().prints("would learn everything");
}

#[test]
fn what_nodes_learn_takes_rotation_into_account() {
    let volume = Volume::new(6, "");
    let learn = |nodes: &str| {
        volume.run(&format!("audit --json --nodes {nodes}")).succeeds().json()["coalition"].take()
    };
    assert_eq!(learn("node1,node4/,./node1")["dimensions"], 0);
    // Three neighbours hold a recovery set at two of the six turns; every other node never does.
    let outcomes = json!([
        {"turns": [0], "dimensions": 1, "blocks": [0]},
        {"turns": [1, 2, 4, 5], "dimensions": 1, "blocks": []},
        {"turns": [3], "dimensions": 1, "blocks": [1]},
    ]);
    assert_eq!(learn("node0,node1,node2")["outcomes"], outcomes);
    assert_eq!(learn("node0,node2 --nodes node4")["readable_share"], 0.0);
    volume.run("audit --nodes node3,node4,node5").succeeds().prints("read 16.7% of all blocks");
    volume.run("audit --nodes node0,mount").exits(1).complains("mount is not a node");
    volume.run("audit --nodes node0,").exits(2).complains("empty entry");
}

#[test]
fn a_node_may_have_a_comma_in_its_name() {
    let scratch = Scratch::new();
    let nodes = vec![scratch.join("a,b"), scratch.join("c")];
    let volume = Volume::on(scratch, nodes, "");
    volume.run("audit --nodes a,b").succeeds().prints("The 1 node named would learn nothing");
}
