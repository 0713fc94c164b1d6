//! Other users, ACLs and set-id bits. Each script must print the same here as on the disk.

use std::path::Path;

use crate::{mount, remount, sh, sh_as_nobody, volume};

/// Runs `prepare` as root and `act` as nobody, on a mount and in a plain directory, and compares
/// what they print and the modes, owners, ACLs and capabilities that they leave.
#[track_caller]
fn behaves_as_the_disk(prepare: &str, act: &str) -> String {
    let volume = volume();
    let mount = mount(&volume);
    let disk = volume.scratch.directory("disk");
    let play = |top: &Path| {
        let prepared = sh(top, &format!("umask 022; chmod 777 .; {prepare}"));
        let acted = sh_as_nobody(top, &format!("set +e; umask 027; exec 2>&1; {act}")).stdout;
        format!("{prepared}\n{acted}")
    };
    let state = |top: &Path| {
        sh(
            top,
            r#"find . | sort | while read -r f; do stat -c '%n %a %u %g' "$f"; getfacl -Pnc "$f"; getcap "$f"; done"#,
        )
    };
    let printed = play(&mount);
    assert_eq!(printed, play(&disk));
    assert_eq!(state(&mount), state(&disk));
    let mount = remount(&volume, mount);
    assert_eq!(state(&mount), state(&disk));
    mount.unmount();
    printed
}

#[test]
fn acls_grant_follow_chmod_and_are_inherited() {
    let printed = behaves_as_the_disk(
        "for f in granted masked denied plain removed; do echo $f > $f; chmod 600 $f; done
         setfacl -m u:nobody:r granted masked removed; chmod 600 masked; setfacl -b removed
         chmod 644 denied; setfacl -m u:nobody:- denied; setfacl -m o:r plain; getfattr -m - plain
         mkdir shared simple; setfacl -m u:nobody:rwx,d:u:12:rw,d:o:r shared
         chmod 777 simple; setfacl -d -m g::rwx simple; setfattr -n trusted.a -v b plain",
        "cat granted masked denied plain removed; getfattr -m - plain
         for d in . shared simple; do touch $d/file; mkdir $d/inner; mkfifo $d/fifo; ln -s file $d/link; done
         touch shared/inner/file; chmod 4751 shared/file; setfacl -k shared/inner",
    );
    assert!(printed.contains("granted\ncat: masked: Permission denied"), "{printed}");
}

#[test]
fn changing_a_file_drops_its_privileges() {
    let actions = r#"echo more >> $1-write; truncate -s 1 $1-truncate; : > $1-open; fallocate -l 9000 $1-allocate
        fallocate -p -l 1 $1-punch; dd if=plain of=$1-direct oflag=direct conv=notrunc status=none
        cat plain 1<> $1-copy"#;
    let functions = format!("change() {{ {actions}; }}");
    let printed = behaves_as_the_disk(
        &format!(
            "{functions}; echo text > plain
             for f in {{user,root,locking,capable,both}}-{{write,truncate,open,allocate,punch,direct,copy,chown,same}}; do
                 echo text > $f
             done
             chmod 6777 user-* root-* both-*; chmod 2766 locking-*; chmod 777 capable-*
             for f in capable-* both-*; do setcap cap_net_raw+p $f; done
             change root; change both; chown 12 ./*-chown; chown : ./*-same
             cp /usr/bin/id id; chmod 4755 id"
        ),
        &format!("{functions}; change user; change locking; change capable; ./id -u; stat -c %a user-write root-write"),
    );
    assert!(printed.ends_with("0\n777\n6777\n"), "{printed}");
}

#[test]
fn groups_are_inherited_and_the_sticky_bit_protects() {
    let printed = behaves_as_the_disk(
        "mkdir group sticky; chgrp 34 group; chmod 2777 group; chmod 1777 sticky; touch sticky/file
         touch own foreign member; chown nobody:nogroup own; chown nobody:34 foreign member; chmod 2755 own foreign member
         setpriv --reuid nobody --regid nogroup --groups 7,34 setfacl -m u:12:r member",
        "mkdir group/inner; install -m 2755 /dev/null group/file; rm -f sticky/file; setfacl -m u:12:r own foreign",
    );
    assert!(printed.contains("Operation not permitted"), "{printed}");
}

#[test]
fn other_users_stay_out_without_allow_other() {
    let volume = volume();
    let mount = volume.mount();
    sh_as_nobody(&volume.scratch, "ls mount").exits(2).complains("Permission denied");
    mount.unmount();
}
