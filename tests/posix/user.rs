//! Mounts that a user other than root has made. Use them inside `machine::privately`.

use std::fs;
use std::os::unix::fs::chown;
use std::path::Path;

use crate::common::{Mount, Scratch, Volume, run};
use crate::machine::{NOBODY, privately, secfs_as};
use crate::sh_as_nobody;

pub fn volume() -> Volume {
    let scratch = Scratch::new();
    let settings = scratch.join("fuse.conf");
    fs::write(&settings, "user_allow_other\n").unwrap();
    rustix::mount::mount_bind(settings, "/etc/fuse.conf").unwrap();
    let nodes = (0..6).map(|index| scratch.join(format!("node{index}"))).collect();
    let volume = Volume::existing(scratch, nodes);
    for path in [&*volume.scratch, &volume.point] {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    run(secfs_as(NOBODY, &volume.scratch, "init").args(&volume.nodes)).succeeds();
    volume
}

#[track_caller]
pub fn mount_with(volume: &Volume, options: &str) -> Mount {
    let mut command = secfs_as(NOBODY, &volume.scratch, "mount --log-file log -o");
    run(command.arg(options).args(&volume.nodes).arg(&volume.point)).succeeds();
    Mount::adopt(&volume.point, &volume.scratch.join("log"))
}

/// One that not even root can enter.
#[track_caller]
pub fn mount(volume: &Volume) -> Mount {
    mount_with(volume, "defaults")
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(directory: &Path, script: &str) -> String {
    sh_as_nobody(directory, script).succeeds().stdout.trim().into()
}

#[test]
fn a_time_of_modification_lasts_whoever_writes_the_file_back() {
    privately(|| {
        let volume = volume();
        let mut mounted = mount(&volume);
        for write_back in ["sync -f mount", "./secfs snapshot create now mount"] {
            // No copy of the descriptor is closed in between, since that would write back too.
            let script = format!(
                "echo old > mount/file; touch -d 2020-01-01 mount/file
                 {{ echo new; until [ $(stat -c %s mount/file) = 8 ]; do sleep 0.01; done; {write_back} >&2; }} |
                     dd of=mount/file bs=4 seek=1 conv=notrunc,fsync status=none
                 stat -c %.9Y mount/file"
            );
            let modified = sh(&volume.scratch, &script);
            assert!(modified.parse::<f64>().unwrap() > 1.7e9, "{modified}");
            mounted.unmount();
            mounted = mount(&volume);
            assert_eq!(sh(&volume.scratch, "stat -c %.9Y mount/file"), modified);
        }
        mounted.unmount();
    });
}

#[test]
fn only_its_owner_enters_a_private_mount_and_only_root_too_with_allow_root() {
    privately(|| {
        let volume = volume();
        let look = "ls mount/folder; stat mount/folder/file; cat mount/link";
        let stranger = "setpriv --reuid 12 --regid 12 --clear-groups";
        let denials = |user: &str| {
            let script = format!("{user} sh -c 'ls mount; {look}' 2>&1 | grep -c denied || true");
            crate::sh(&volume.scratch, &script)
        };
        for (options, roots_denials) in [("defaults", "4"), ("allow_root", "0")] {
            let mounted = mount_with(&volume, options);
            // With this mode the kernel needs no ACL to let a third user in, and so would not ask.
            let fill = "mkdir -p folder; echo text > folder/file; ln -sf folder/file link
                chmod 705 . folder folder/file";
            sh(&volume.scratch, &format!("(cd mount; {fill}); ls -l mount; {look}; {look}"));
            assert_eq!(denials(""), roots_denials, "{options}");
            assert_eq!(denials(stranger), "4", "{options}");
            if options == "allow_root" {
                // Not even one who is inside already.
                let inside = format!("cd mount/folder; ls > /dev/null; ! {stranger} ls 2>&1");
                assert!(crate::sh(&volume.scratch, &inside).contains("Permission denied"));
            }
            mounted.unmount();
        }
    });
}
