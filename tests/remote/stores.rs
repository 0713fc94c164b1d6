//! The habits of real stores and servers.

use std::fs::{self, File};
use std::io::Write;

use crate::common::{command, random_bytes, run, sized, wait_until};
use crate::servers::{Cloud, Kind, Mode, Program};
use crate::{MIB, assert_holds, states, stores, wait_until_healthy};

pub fn refusal(status: &str, code: &str, date: &str) -> String {
    let body = format!("<Error><Code>{code}</Code></Error>");
    let length = body.len();
    format!(
        "HTTP/1.1 {status}\r\n{date}Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}

#[test]
fn listings_come_in_pages_with_foreign_keys_in_them() {
    for store in stores() {
        let mut cloud = Cloud::new(&[Kind::S3(*store); 2]);
        cloud.server(0).put("node0/my/vault/", "").succeeds();
        let mut volume = cloud.volume("");
        // They sort before ours, which are then on the second page.
        cloud.server(0).put("node0/my/vault/-[1-1100]", "").succeeds();
        cloud.server(0).put("node0/my/vault-other/file", "").succeeds();
        for odd in ["/x", "..%2Fx", "a%09b%26%3C"] {
            let put = cloud.server(0).put(&format!("node0/my/vault/{odd}"), "");
            assert!(put.code == Some(0) || *store != Program::Moto, "{put:?}");
        }
        let mount = volume.mount();
        fs::write(mount.join("file"), "contents").unwrap();
        let before = cloud.relay(0).carried().iter().sum::<u64>();
        File::open(mount.join("file")).unwrap().sync_all().unwrap();
        // The commit has not listed them, which would take over 100 bytes for each.
        assert!(cloud.relay(0).carried().iter().sum::<u64>() - before < 100_000);
        mount.unmount();
        assert_holds(&mut volume, &[0, 1], "file", b"contents");
    }
}

#[test]
fn a_file_that_is_cut_short_is_damage_and_is_mended() {
    for store in stores() {
        let mut cloud = Cloud::new(&[Kind::S3(*store); 3]);
        let mut volume = cloud.volume("");
        let contents = random_bytes(1, MIB);
        let mount = volume.mount();
        fs::write(mount.join("file"), &contents).unwrap();
        mount.unmount();
        let mut rclone = command("rclone");
        rclone.args(["lsf", "-R", "--include", "d-*", "--files-only", "node0:node0"]);
        let key = run(rclone.envs(cloud.environment())).succeeds().stdout;
        cloud.server(0).put(&format!("node0/{}", key.lines().next().unwrap()), "short").succeeds();

        assert_holds(&mut volume, &[0, 1, 2], "file", &contents);
        volume.run("scrub").exits(3);
        volume.run("repair").succeeds();
        assert_holds(&mut volume, &[0, 1], "file", &contents);
    }
}

#[test]
fn throttling_server_errors_and_a_short_outage_of_all_nodes_cost_no_error() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::S3(Program::Moto), Kind::Sftp]);
    let volume = cloud.volume("");
    let mount = volume.mount();
    let mut file = File::create(mount.join("file")).unwrap();
    cloud.relay(0).set_mode(Mode::Answering(refusal("503 Slow Down", "SlowDown", ""), 4));
    cloud.relay(1).set_mode(Mode::Answering(refusal("500 Oops", "InternalError", ""), 4));
    file.write_all(&random_bytes(1, MIB)).unwrap();
    file.sync_all().unwrap();
    assert!(cloud.relays().all(|relay| relay.is_open()));

    cloud.relays().for_each(|relay| relay.set_mode(Mode::Cut));
    file.write_all(&random_bytes(2, MIB)).unwrap();
    std::thread::scope(|scope| {
        let syncing = scope.spawn(|| file.sync_all());
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(!syncing.is_finished());
        cloud.relays().for_each(|relay| relay.set_mode(Mode::Open));
        syncing.join().unwrap().unwrap();
    });
    drop(file);
    assert_eq!(states(&mount), ["healthy"; 3]);
    assert!(!mount.log().contains("goes on without"), "{}", mount.log());
    mount.unmount();
}

#[test]
fn versioning_and_a_shared_provider_draw_warnings() {
    let mut cloud = Cloud::new(&[Kind::S3(Program::Moto); 2]);
    let on = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    cloud.server(0).put("node1?versioning", on).succeeds();
    let mut volume = cloud.nodes();
    volume.nodes.push("s3://node0/other?profile=node0".into());
    for words in ["init", "refresh"] {
        let run = volume.run(words).succeeds();
        assert_eq!(run.stderr.matches("keeps old versions").count(), 1, "{}", run.stderr);
        run.complains("profile=node1: its bucket keeps").complains("2 nodes are on 127.0.0.1:");
    }
}

#[test]
fn a_server_that_is_full_says_so_and_is_healed_when_it_has_room() {
    let mut cloud = Cloud::new(&[Kind::Sftp, Kind::Disk, Kind::Disk]);
    let storage = cloud.server(0).folder.join("storage");
    run(command("mount").args(["-t", "tmpfs", "-o", "size=24m", "tmpfs"]).arg(&storage)).succeeds();
    let volume = cloud.volume("");
    let mount = volume.mount();
    let free = mount.status()["nodes"][0]["free_bytes"].as_u64().unwrap();
    assert!((20 << 20..24 << 20).contains(&free), "{free}");
    let mut file = File::create(mount.join("file")).unwrap();
    assert!(fs::write(storage.join("ballast"), vec![0; 30 * MIB]).is_err());
    // It may be refused already, or be stored on the others.
    let _ = file.write_all(&random_bytes(1, MIB));
    file.sync_all().unwrap();
    wait_until("the node is full", || states(&mount)[0] == "full");
    fs::remove_file(storage.join("ballast")).unwrap();
    wait_until_healthy(&mount);
    drop(file);
    mount.unmount();
}

#[test]
fn a_disk_that_drops_under_a_server_is_not_written_to() {
    let mut cloud = Cloud::new(&[Kind::Sftp, Kind::Disk, Kind::Disk]);
    let volume = cloud.volume("");
    let node = cloud.server(0).folder.join("storage/node0/vault");
    let mount = volume.mount();
    run(command("mount").args(["-t", "tmpfs", "tmpfs"]).arg(&node)).succeeds();
    let mut file = File::create(mount.join("file")).unwrap();
    file.write_all(&random_bytes(1, sized(1, 40) * MIB)).unwrap();
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(states(&mount)[0], "missing");
    assert_eq!(fs::read_dir(&node).unwrap().count(), 0);
    run(command("umount").arg("-l").arg(&node)).succeeds();
    wait_until_healthy(&mount);
    mount.unmount();
}
