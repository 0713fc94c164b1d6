//! secfs as part of a system: mount(8), fstab, a service manager, the system log and other users.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{
    Mount, SECFS, Scratch, Volume, command, is_mounted, mount_points, run, secfs, signal,
    wait_until,
};
use crate::machine::{NOBODY, cover, privately, secfs_as};

fn listen(path: impl AsRef<std::path::Path>) -> UnixDatagram {
    let socket = UnixDatagram::bind(path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

fn receive(socket: &UnixDatagram) -> String {
    let mut message = [0; 4096];
    let length = socket.recv(&mut message).unwrap();
    String::from_utf8_lossy(&message[..length]).into()
}

fn source(volume: &Volume) -> String {
    volume.nodes.iter().map(|node| node.to_str().unwrap()).collect::<Vec<_>>().join(":")
}

#[test]
fn mount_8_and_fstab_work_in_a_bare_environment() {
    privately(|| {
        let volume = Volume::new(3, "");
        cover("/usr/local/sbin");
        symlink(SECFS, "/usr/local/sbin/secfs").unwrap();
        let system_log = listen("/dev/log");
        let mount_8 = || {
            let mut command = command("/bin/mount");
            command.env_clear();
            command
        };
        let adopt = || Mount::adopt(&volume.point, &volume.scratch.join("log"));

        run(mount_8().args(["-t", "fuse.secfs", &source(&volume)]).arg(&volume.point)).succeeds();
        let mount = adopt();
        let expected = format!("secfs[{}]: mounted on", mount.daemon);
        while !receive(&system_log).contains(&expected) {}
        // A full socket would hold the daemon up.
        drop(system_log);
        fs::write(mount.join("file"), "contents").unwrap();
        mount.unmount();

        let options = "defaults,nofail,_netdev,noatime,noexec,allow_other,memory=64M,deadline=5,\
            x-systemd.requires=network-online.target";
        for source in [source(&volume), format!(":{}", source(&volume))] {
            let line = format!("{source} {} fuse.secfs {options} 0 0\n", volume.point.display());
            let table = volume.scratch.join("fstab");
            fs::write(&table, line).unwrap();
            for _ in 0..2 {
                run(mount_8().arg("--all").arg("--fstab").arg(&table)).succeeds();
            }
            let mount = adopt();
            assert_eq!(mount_points().iter().filter(|point| **point == volume.point).count(), 1);
            assert_eq!(fs::read(mount.join("file")).unwrap(), b"contents");
            let shown =
                || run(command("findmnt").args(["-no", "FSTYPE,OPTIONS"]).arg(&volume.point));
            shown().prints("fuse.secfs").prints("noexec").prints("allow_other");

            let remount = |options| run(mount_8().args(["-o", options]).arg(&volume.point));
            remount("remount,exec").succeeds();
            assert!(!shown().prints("noatime").stdout.contains("noexec"));
            remount("remount,ro").exits(1).complains("Unmount, then mount");
            mount.unmount();
        }
    });
}

/// What systemd makes the mount on `/vault` require, given that line of fstab and three disks.
fn required_by_systemd(line: &str) -> String {
    let scratch = Scratch::new();
    let disks = ["a", "b", "c"].map(|it| format!("LABEL={it} /mnt/{it} ext4 nofail 0 0\n"));
    fs::write(scratch.join("fstab"), format!("{}{line}\n", disks.concat())).unwrap();
    let units = scratch.directory("units");
    let mut generator = command("/lib/systemd/system-generators/systemd-fstab-generator");
    run(generator.args([&units; 3]).env("SYSTEMD_FSTAB", scratch.join("fstab"))).succeeds();

    // At this level it prints the unit, with the dependencies that the manager adds.
    let mut verify = command("systemd-analyze");
    verify.args(["verify", "--man=no"]).arg(units.join("vault.mount"));
    let unit = run(verify.env("SYSTEMD_LOG_LEVEL", "debug")).prints("Unit vault.mount").stdout;
    unit.lines().filter(|line| line.trim_start().starts_with("Requires:")).collect()
}

#[test]
fn the_manuals_lines_of_fstab_make_systemd_require_no_node() {
    for page in [include_str!("../../docs/service.md"), include_str!("../../docs/commands.md")] {
        let line = page.lines().find(|line| line.contains("/vault  fuse.secfs")).unwrap().trim();
        assert!(!required_by_systemd(line).contains("mnt-"), "{line}");
        assert!(required_by_systemd(line.trim_start_matches(':')).contains("mnt-a.mount"));
    }
}

#[test]
fn every_option_that_mount_8_has_for_all_file_systems_is_taken() {
    let volume = Volume::new(2, "");
    let options = "async,atime,noatime,auto,noauto,defaults,dev,nodev,diratime,nodiratime,dirsync,\
        exec,noexec,group,iversion,noiversion,mand,nomand,_netdev,nofail,relatime,norelatime,\
        strictatime,nostrictatime,lazytime,nolazytime,suid,nosuid,silent,loud,owner,ro,rw,sync,\
        user,nouser,users,X-mount.mkdir=0700,x-note=\"a,b\",nosymfollow,fsname=\"c,d\"";
    let mount = volume.mount_with(&format!("-o {options}"));
    run(command("findmnt").args(["-no", "SOURCE"]).arg(&volume.point)).prints("c,d\n");
    fs::write(mount.join("file"), "contents").unwrap();
    symlink("file", mount.join("link")).unwrap();
    assert_eq!(fs::read(mount.join("link")).unwrap_err().raw_os_error(), Some(libc::ELOOP));
    mount.unmount();

    let label = "\"system_u:object_r:tmp_t:s0:c127,c456\"";
    for name in ["context", "fscontext", "defcontext", "rootcontext"] {
        volume.mount_with(&format!("-o {name}={label}")).unmount();
    }
    run(&mut volume.mount_command("-o context=\"a,ro")).exits(2).complains("not closed");
    run(&mut volume.mount_command("-o remount")).exits(1).complains("no volume is mounted");
}

#[test]
fn mount_warns_if_updatedb_would_copy_names_and_its_remedy_works() {
    privately(|| {
        let volume = Volume::new(2, "");
        let [changes, work] = ["changes", "work"].map(|name| volume.scratch.directory(name));
        let layers =
            format!("lowerdir=/etc,upperdir={},workdir={}", changes.display(), work.display());
        run(command("mount").args(["-t", "overlay", "-o", &layers, "overlay", "/etc"])).succeeds();
        let is_indexed = || {
            let mut updatedb = command("updatedb.plocate");
            updatedb.args(["--verbose", "--require-visibility", "no", "--output", "/run/database"]);
            let _ = fs::remove_file("/run/database");
            let listed = run(updatedb.arg("--database-root").arg(&*volume.scratch)).succeeds();
            listed.stdout.contains("mount/secret")
        };
        for settings in ["PRUNEFS = \"nfs fuse.gocryptfs\"\n", "# PRUNEFS=\"fuse.secfs\""] {
            fs::write("/etc/updatedb.conf", settings).unwrap();
            let mount = volume.mount();
            fs::write(mount.join("secret"), "").unwrap();
            assert!(is_indexed());
            let warning = mount.warnings.lines().find(|line| line.contains("updatedb")).unwrap();
            let (_, remedy) = warning.split_once("run as root: ").unwrap();
            run(command("sh").args(["-c", remedy])).succeeds();
            assert!(!is_indexed());
            mount.unmount();

            let mount = volume.mount();
            assert!(!mount.warnings.contains("updatedb"), "{}", mount.warnings);
            mount.unmount();
        }

        // Root cannot enter the private mount of a user.
        fs::write("/etc/updatedb.conf", "").unwrap();
        run(command("chown")
            .args(["-R", "65534", "node0", "node1", "mount", "log"])
            .current_dir(&*volume.scratch))
        .succeeds();
        let mounted =
            run(&mut secfs_as(NOBODY, &volume.scratch, "mount --log-file log node0 node1 mount"))
                .succeeds();
        let mount = Mount::adopt(&volume.point, &volume.scratch.join("log"));
        assert!(!is_indexed() && !mounted.stderr.contains("updatedb"));
        mount.unmount();
    });
}

#[test]
fn the_program_is_a_mount_helper_under_that_name() {
    let volume = Volume::new(2, "");
    let helper = |flags: &str| {
        let mut helper = command(SECFS);
        helper.arg0("/sbin/mount.fuse.secfs").arg(source(&volume)).arg(&volume.point).env_clear();
        run(helper.args(flags.split(' ')).current_dir(&*volume.scratch))
    };
    helper("-o rw,log_file=log,bogus").exits(2).complains("bogus");
    helper("-f -o rw,log_file=log").succeeds();
    assert!(!is_mounted(&volume.point));
    helper("-s -n -v -o rw,log_file=log,bogus -t fuse.secfs").succeeds();
    Mount::adopt(&volume.point, &volume.scratch.join("log")).unmount();
}

#[test]
fn a_service_manager_hears_when_the_mount_is_usable() {
    let volume = Volume::new(2, "");
    let path = volume.scratch.join("notify");
    let manager = listen(&path);
    let mut service =
        volume.mount_command("--foreground").env("NOTIFY_SOCKET", path).spawn().unwrap();
    assert_eq!(receive(&manager), format!("READY=1\nMAINPID={}", service.id()));
    assert!(is_mounted(&volume.point));
    signal(service.id(), Signal::TERM);
    assert_eq!(receive(&manager), "STOPPING=1");
    assert!(service.wait().unwrap().success());
    assert!(!is_mounted(&volume.point));
}

#[test]
fn a_user_mounts_through_fusermount3_and_only_they_and_root_may_ask() {
    privately(|| {
        let scratch = Scratch::new();
        let point = scratch.directory("mount");
        for path in [&*scratch, &point] {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let owner = |words| run(secfs_as(NOBODY, &scratch, words).env_clear());
        owner("init a b c").succeeds();
        owner("mount --log-file log a b c mount").succeeds();
        let mount = Mount::adopt(&point, &scratch.join("log"));
        run(command("touch").arg(point.join("file")).uid(NOBODY).gid(NOBODY)).succeeds();
        // The kernel gives these files to root when a process may not be dumped or traced.
        assert_eq!(fs::metadata(format!("/proc/{}/mem", mount.daemon)).unwrap().uid(), 0);

        owner("snapshot create mine mount").succeeds();
        mount.run("snapshot create roots").succeeds();
        for words in ["status mount", "snapshot delete mine mount", "unmount mount"] {
            let stranger = run(&mut secfs_as(NOBODY - 1, &scratch, words));
            stranger.exits(1).complains("only that user and root");
        }
        owner("unmount mount").succeeds();
        mount.wait();
        owner("snapshot list a b c").succeeds().prints("mine").prints("roots");
        owner("extract --to out a b c").succeeds();
        assert!(scratch.join("out/file").exists());

        owner("mount --log-file log a b c mount").succeeds();
        Mount::adopt(&point, &scratch.join("log")).kill();
        owner("mount --log-file log a b c mount").succeeds();
        run(secfs("unmount").arg(&point)).succeeds();
        assert!(!is_mounted(&point));

        let empty = scratch.join("out/file");
        rustix::mount::mount_bind(empty, "/bin/fusermount3").unwrap();
        owner("mount --log-file log a b c mount").exits(1).complains("Install the package fuse3");
        assert!(!is_mounted(&point));
    });
}

/// With `auto_unmount`, even root mounts through fusermount3.
#[test]
fn options_reach_the_kernel_with_and_without_fusermount3() {
    let scratch = Scratch::new();
    let nodes = vec![scratch.join(r"a,b\c"), scratch.join("d e")];
    let volume = Volume::on(scratch, nodes, "");
    for (asked, shown) in [
        ("allow_root", "rw,nosuid,nodev,relatime"),
        ("allow_other,ro,dev,suid,noexec,noatime", "ro,noexec,noatime"),
        ("allow_other,sync,dirsync", "rw,nosuid,nodev,relatime,sync,dirsync"),
    ] {
        for way in ["", ",auto_unmount"] {
            let mount = volume.mount_with(&format!("-o {asked}{way}"));
            let found = run(command("findmnt").arg("--json").arg(&volume.point)).json();
            let expected = serde_json::json!({
                "target": volume.point,
                "source": source(&volume),
                "fstype": "fuse.secfs",
                "options": format!("{shown},user_id=0,group_id=0,default_permissions,allow_other"),
            });
            assert_eq!(found["filesystems"][0], expected, "{asked}{way}");
            mount.unmount();
        }
    }
}

#[test]
fn auto_unmount_clears_the_mount_of_a_killed_daemon() {
    let volume = Volume::new(2, "");
    run(&mut volume.mount_command("-o auto_unmount")).exits(2).complains("Add allow_root");
    let mount = volume.mount_with("-o auto_unmount,allow_root");
    signal(mount.daemon, Signal::KILL);
    wait_until("the dead mount is gone", || !is_mounted(&volume.point));
}

#[test]
fn without_the_fuse_device_mount_points_to_extract() {
    privately(|| {
        let volume = Volume::new(2, "");
        fs::remove_file("/dev/fuse").unwrap();
        let refusal = run(&mut volume.mount_command("")).exits(1);
        refusal.complains("/dev/fuse").complains("modprobe fuse").complains("secfs extract");
        volume.run("extract --to out").succeeds();
    });
}
