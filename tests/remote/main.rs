//! Nodes that are given by URL, on real servers on loopback. Needs root, and what
//! `scripts/test.sh` installs. With `SECFS_FULL=1`, MinIO and Garage are tried beside moto.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../cli/machine.rs"]
mod machine;
#[path = "../servers/mod.rs"]
mod servers;

mod bad_input;
mod followers;
mod kinds;
mod links;
mod manual;
mod names;
mod stores;

use std::fs;
use std::path::Path;

use common::{Mount, Volume, command, run, sized, wait_until};
use servers::Program;

const MIB: usize = 1 << 20;

/// The stores that this run tries.
fn stores() -> &'static [Program] {
    sized(&[Program::Moto], &[Program::Moto, Program::Minio, Program::Garage])
}

fn copy(from: &Path, into: &Path) {
    run(command("cp").arg("-a").arg(from).arg(into)).succeeds();
}

fn states(mount: &Mount) -> Vec<String> {
    let status = mount.status();
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node["state"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn wait_until_healthy(mount: &Mount) {
    wait_until("the volume has healed", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        states(mount).iter().all(|state| state == "healthy")
    });
}

/// Checks a file through a new mount of only these nodes.
#[track_caller]
fn assert_holds(volume: &mut Volume, nodes: &[usize], name: &str, contents: &[u8]) {
    let chosen = nodes.iter().map(|index| volume.nodes[*index].clone()).collect();
    let all = std::mem::replace(&mut volume.nodes, chosen);
    let mount = volume.mount_with("--read-only");
    assert!(fs::read(mount.join(name)).unwrap() == contents, "{name} differs");
    mount.unmount();
    volume.nodes = all;
}
