//! Named volumes.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::common::{Mount, Run, Volume, command, run, secfs};
use crate::servers::{Cloud, Kind, Program, SECRET};

/// `secfs WORDS` as the cloud's user.
#[track_caller]
fn as_user(volume: &Volume, words: &str) -> Run {
    run(secfs(words).envs(volume.environment.clone()).current_dir(&*volume.scratch))
}

fn listed(volume: &Volume, name: &str) -> Value {
    let all = as_user(volume, "list --json").succeeds().json();
    all["volumes"].as_array().unwrap().iter().find(|it| it["name"] == name).cloned().into()
}

#[track_caller]
fn assert_leads_to(volume: &Volume, nodes: &[&PathBuf]) {
    assert_eq!(listed(volume, "vault")["nodes"], json!(nodes));
    as_user(volume, "status vault").succeeds();
}

fn named(cloud: &Cloud) -> (Volume, Vec<PathBuf>) {
    let mut volume = cloud.nodes();
    volume.run("init --name vault").succeeds().prints("secfs mount vault MOUNTPOINT");
    let nodes = std::mem::replace(&mut volume.nodes, vec!["vault".into()]);
    (volume, nodes)
}

#[test]
fn a_name_stays_current_through_repair_replace_and_reshape() {
    let mut cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Disk, Kind::Disk]);
    let (volume, old) = named(&cloud);
    let entry = fs::read_to_string(cloud.home.join("settings/secfs/vault.volume")).unwrap();
    assert!(entry.contains("profile=node0") && !entry.contains(SECRET));
    let new = [Kind::Disk, Kind::S3(Program::Moto), Kind::Disk].map(|kind| cloud.add(kind));

    fs::remove_dir_all(&old[1]).unwrap();
    volume.run(&format!("repair --onto {}", new[0].display())).succeeds().complains("name vault");
    assert_leads_to(&volume, &[&old[0], &new[0], &old[2]]);
    // By its mount point too.
    let mount = volume.mount();
    let on_mount = |words: String| run(mount.command(&words).envs(cloud.environment())).succeeds();
    on_mount(format!("replace {} {}", old[2].display(), new[1].display()));
    assert_leads_to(&volume, &[&old[0], &new[0], &new[1]]);
    on_mount(format!("reshape --add {} --remove {}", new[2].display(), old[0].display()));
    assert_leads_to(&volume, &[&new[0], &new[1], &new[2]]);
    assert_eq!(listed(&volume, "vault")["mount_points"], json!([volume.point]));
    mount.unmount();
    assert_leads_to(&volume, &[&new[0], &new[1], &new[2]]);
}

#[test]
fn a_reshape_that_is_killed_leaves_a_name_that_opens() {
    let mut cloud = Cloud::new(&[Kind::Disk; 2]);
    let (volume, _) = named(&cloud);
    let mount = volume.mount_with("--upload-limit 64K");
    crate::common::write_random(&mount.join("file"), 1, 4 << 20);
    let new = [Kind::Sftp; 2].map(|kind| format!("--add {}", cloud.add(kind).display()));
    let mut reshape = mount.command(&format!("reshape {}", new.join(" ")));
    reshape.envs(cloud.environment());
    let reshaping = std::thread::spawn(move || run(&mut reshape));
    crate::common::wait_until("it has begun", || mount.status()["reshape"].is_object());
    mount.kill();
    reshaping.join().unwrap().exits(1);
    volume.run("reshape").succeeds();
    assert_eq!(volume.run("status --json").succeeds().json()["code"]["n"], 4);
}

#[test]
fn a_name_can_be_forgotten_and_imported_and_is_not_taken_over() {
    let cloud = Cloud::new(&[Kind::Disk; 3]);
    let (volume, nodes) = named(&cloud);
    as_user(&volume, "init --name vault a b").exits(1).complains("secfs forget vault");
    assert!(!volume.scratch.join("a").exists());
    as_user(&volume, "init a b").succeeds();
    as_user(&volume, "import --name vault a b").exits(1).complains("another volume");
    as_user(&volume, "import --name nothing c d").exits(1).complains("no secfs volume");
    for bad in ["../x", "a:b", "status", ".x"] {
        as_user(&volume, &format!("import --name {bad} a b")).exits(2);
    }
    let again = as_user(&volume, "forget vault").succeeds().stdout;
    assert_eq!(listed(&volume, "vault"), Value::Null);
    as_user(&volume, "forget vault").exits(1).complains("secfs list");
    as_user(&volume, "mount vault mount").exits(1).complains("there is no name vault");
    as_user(&volume, "status vault").exits(1).complains("secfs list");
    as_user(&volume, again.rsplit_once("secfs ").unwrap().1).succeeds();
    assert_leads_to(&volume, &nodes.iter().collect::<Vec<_>>());

    as_user(&volume, "import --name short a:typo").succeeds().complains("typo shows no node");
    fs::write(cloud.home.join("settings/secfs/short.volume"), "nonsense").unwrap();
    as_user(&volume, "status short").exits(1).complains("line 1");
    as_user(&volume, "list").succeeds().prints("vault").complains("short.volume");
}

#[test]
fn a_name_works_in_fstab_and_a_mount_point_of_that_name_comes_first() {
    let cloud = Cloud::new(&[Kind::Disk; 2]);
    let (volume, _) = named(&cloud);
    let program = Path::new(crate::common::SECFS);
    std::os::unix::fs::symlink(program, cloud.home.join("bin/secfs")).unwrap();
    // mount(8) passes a line of fstab on like this, and knows it again by its source.
    let mut helper = command("mount.fuse3");
    helper.arg("vault").arg(&volume.point).args(["-t", "fuse.secfs", "-o", "rw,nofail"]);
    run(helper.envs(cloud.environment())).succeeds();
    let log = volume.scratch.join("log");
    let by_name = Mount::adopt(&volume.point, &log);
    let source = run(command("findmnt").args(["-no", "SOURCE"]).arg(&volume.point));
    assert_eq!(source.stdout, "vault\n");

    let other = Volume::new(2, "");
    let point = volume.scratch.directory("vault");
    run(other.command("mount").arg(&point)).succeeds();
    let by_point = Mount::adopt(&point, &log);
    assert_eq!(volume.status()["volume"], by_point.status()["volume"]);
    as_user(&volume, "list").succeeds().prints(other.nodes[1].to_str().unwrap());
    by_point.unmount();
    assert_eq!(volume.status()["volume"], by_name.status()["volume"]);
    by_name.unmount();
}

#[test]
fn destroy_empties_every_kind_of_node() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Sftp, Kind::Rclone(Program::Sshd)]);
    let (mut volume, nodes) = named(&cloud);
    let mount = volume.mount();
    crate::common::write_random(&mount.join("file"), 1, crate::MIB);
    mount.unmount();
    volume.run("destroy --yes").succeeds().prints("s3://").prints("The name vault is gone");
    // It takes only empty nodes.
    volume.nodes = nodes;
    volume.run("init").succeeds();
}
