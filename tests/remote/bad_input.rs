//! Each slip names the node, the cause and the next step, and shows no credential.

use std::fs;
use std::process::{Child, Stdio};

use crate::common::{Run, Scratch, Volume, command, run, secfs, wait_until};
use crate::servers::{Cloud, KEY_ID, Kind, Mode, Program, SECRET, free_port};
use crate::stores::refusal;
use crate::{stores, wait_until_healthy};

fn assert_no_credential(text: &str) {
    assert!(!text.contains(&SECRET[..12]) && !text.contains(&KEY_ID[..12]), "{text}");
}

/// `secfs init` of `node` beside a new directory, which must leave nothing behind.
#[track_caller]
fn refused(volume: &Volume, node: &str, cause: &str) -> Run {
    let mut init = secfs("init disk");
    init.arg(node).current_dir(&*volume.scratch).envs(volume.environment.clone());
    let refused = run(init.env("SECFS_LOG", "trace")).exits(1).complains(node).complains(cause);
    assert_no_credential(&refused.stderr);
    assert!(!volume.scratch.join("disk").exists());
    refused
}

fn edit(cloud: &Cloud, file: &str, old: &str, new: &str) {
    let path = cloud.home.join(file);
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(old, new)).unwrap();
}

#[test]
fn a_bad_url_is_wrong_usage_and_makes_no_directory() {
    let scratch = Scratch::new();
    for (url, cause) in [
        ("gs://bucket/x", "no scheme `gs`"),
        ("sftp://me:hunter2@127.0.0.1/x", "must not hold a password"),
        ("s3://id:hunter2@bucket/x", "must not hold keys"),
        ("rclone::sftp,pass=hunter2:x", "rclone config"),
    ] {
        for words in [format!("init a {url}"), format!("init a:{url}"), format!("status a {url}")] {
            let refused = run(secfs(&words).current_dir(&*scratch)).exits(2).complains(cause);
            assert!(!refused.stderr.contains("hunter2"), "{}", refused.stderr);
        }
    }
    run(secfs("init s3://bucket/x").current_dir(&*scratch)).exits(1).complains("1 node");
    run(secfs("mount a s3://bucket/x").current_dir(&*scratch)).exits(2).complains("mount point");
    assert_eq!(fs::read_dir(&*scratch).unwrap().count(), 0);
}

#[test]
fn a_directory_that_looks_like_something_else_draws_a_warning_and_keeps_working() {
    let scratch = Scratch::new();
    let here = |words| run(secfs(words).current_dir(&*scratch));
    here("init drive:vault ~/vault ./rclone:a:b")
        .succeeds()
        .complains("write rclone:drive:vault")
        .complains("did not expand the `~`");
    here("status drive:vault ~/vault rclone:a:b").succeeds();
    assert!(!here("init plain other").succeeds().stderr.contains("becomes a local"));
}

#[test]
fn slips_with_a_store() {
    for store in stores() {
        let cloud = Cloud::new(&[Kind::S3(*store)]);
        let volume = cloud.nodes();
        let node = "s3://node0/x?profile=node0";
        refused(&volume, "s3://node0/x?profile=nod0", "there is no profile nod0");
        refused(&volume, "s3://node0/x", "has no keys");
        refused(&volume, "s3://typo/x?profile=node0", "has no such bucket");
        let date = "Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n";
        for (answer, cause) in [
            (refusal("403 No", "RequestTimeTooSkewed", date), "Set the clock"),
            (refusal("403 No", "SignatureDoesNotMatch", ""), "Correct them in the profile node0"),
            (refusal("301 Moved", "PermanentRedirect", ""), "Set the region"),
            (refusal("200 OK", "a web page", ""), "not that of an S3 service"),
        ] {
            cloud.relay(0).set_mode(Mode::Answering(answer, 99));
            refused(&volume, node, cause);
        }
        cloud.relay(0).set_mode(Mode::Cut);
        refused(&volume, node, "cannot reach 127.0.0.1");
        cloud.relay(0).set_mode(Mode::Open);
        if *store != Program::Moto {
            edit(&cloud, "credentials", SECRET, &SECRET[1..]);
            refused(&volume, node, "keys");
            edit(&cloud, "credentials", KEY_ID, &KEY_ID[1..]);
            refused(&volume, node, "keys");
        }
    }
}

struct Ending(Child);

impl Drop for Ending {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_certificate_must_be_trusted() {
    let mut cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Disk]);
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out own \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(command("openssl").args(make.split(' ')).current_dir(&*cloud.home)).succeeds();
    let port = free_port();
    let mut socat = command("socat");
    socat.arg(format!("OPENSSL-LISTEN:{port},bind=127.0.0.1,fork,cert=own,key=key,verify=0"));
    socat.arg(format!("TCP:127.0.0.1:{}", cloud.server(0).port)).stderr(Stdio::null());
    let _tls = Ending(socat.current_dir(&*cloud.home).spawn().unwrap());
    wait_until("socat listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let plain = format!("http://127.0.0.1:{}", cloud.relay(0).port);
    edit(&cloud, "config", &plain, &format!("https://127.0.0.1:{port}"));

    let volume = cloud.nodes();
    refused(&volume, "s3://node0/x?profile=node0", "is not trusted").complains("ca_bundle");
    edit(&cloud, "config", "]", &format!("]\nca_bundle = {}/own", cloud.home.display()));
    volume.run("init").succeeds();
}

#[test]
fn slips_with_ssh_and_rclone() {
    let mut cloud = Cloud::new(&[Kind::Sftp]);
    let mut volume = cloud.nodes();
    let node = volume.nodes[0].to_str().unwrap().to_owned();
    refused(&volume, "rclone:typo:x", "rclone has no remote typo");
    refused(&volume, "sftp://storage@node0/no/such/place", "denies access");
    refused(&volume, &node.replace("storage@", "stranger@"), "accepts none of your keys");
    let other_key = fs::read_to_string(cloud.server(0).folder.join("user.pub")).unwrap();
    fs::write(cloud.home.join("known_hosts"), format!("node0 {other_key}")).unwrap();
    refused(&volume, &node, "host key of node0 has changed");
    fs::remove_file(cloud.home.join("known_hosts")).unwrap();
    refused(&volume, &node, "host key of node0 is not known").complains("`ssh storage@node0`");
    cloud.relay(0).set_mode(Mode::Cut);
    refused(&volume, &node, "cannot reach node0");
    volume.environment.push(("PATH".into(), "/nowhere".into()));
    refused(&volume, &node, "`ssh` is not on the PATH");
    refused(&volume, "rclone:typo:x", "`rclone` is not on the PATH");
}

#[test]
fn a_node_with_a_slip_is_named_with_its_cause_and_can_be_mended_under_the_mount() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Rclone(Program::Moto), Kind::Disk]);
    let mut volume = cloud.volume("");
    volume.environment.push(("SECFS_LOG".into(), "trace".into()));
    edit(&cloud, "credentials", "[node0]", "[nod0]");
    let cause = "profile=node0: the profile node0 has no keys";
    volume.run("scrub").exits(3).complains(cause);
    let mount = volume.mount();
    assert!(mount.warnings.contains(cause), "{}", mount.warnings);
    assert!(mount.status()["nodes"][0]["problem"].as_str().unwrap().contains("has no keys"));
    mount.run("status").exits(3).prints("\n  the profile node0 has no keys");
    edit(&cloud, "credentials", "[nod0]", "[node0]");
    wait_until_healthy(&mount);

    let daemon = mount.daemon.to_string();
    let lines = run(command("ps").args(["-ww", "-o", "args", "--pid", &daemon, "--ppid", &daemon]));
    assert_no_credential(&lines.prints("rclone serve").stdout);
    assert_no_credential(&mount.log());
    mount.unmount();
}

#[test]
fn without_a_profile_the_variables_count() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Disk]);
    let mut volume = cloud.nodes();
    volume.nodes[0] = "s3://node0".into();
    let endpoint = format!("http://127.0.0.1:{}", cloud.relay(0).port);
    let variables =
        [("ENDPOINT_URL", &endpoint[..]), ("ACCESS_KEY_ID", KEY_ID), ("SECRET_ACCESS_KEY", SECRET)];
    volume.environment.extend(variables.map(|(name, value)| (format!("AWS_{name}"), value.into())));
    volume.run("init").succeeds();
    volume.run("status").succeeds().prints("s3://node0 ");
}
