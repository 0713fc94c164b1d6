//! `snapshot rollback`, under a kernel that has everything cached.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{
    Mapping, Terminal, Volume, assert_same_tree, files_under, mount_points, require_root,
    wait_until,
};
use crate::{filled, follower_of, sh, stored};

/// All that a program can see of the tree.
fn look(top: &Path) -> String {
    sh(
        top,
        "find . -printf '%p %y %m %U %s %b %n %i %T@ %C@ %l\\n' | sort
        find . -type f -exec md5sum {} + | sort; getfattr -hRdm - . | md5sum",
    )
}

fn stored_bytes(volume: &Volume) -> u64 {
    files_under(&volume.nodes[0]).iter().map(|(_, bytes)| bytes).sum()
}

const CHANGES: &str = "echo more >> grown; truncate -s 2 shrunk; echo NEW > same-size; rm deleted
    mv a/b b; mv a b/a; mv left tmp; mv right left; mv tmp right; rm kind; mkdir kind; ln -sf y link
    chmod 600 mode; setfacl -m u:7:r acl; setfattr -n user.a -v 2 noted; ln grown hard
    rm -r tree; mkdir -p new/deep; head -c 3000000 /dev/urandom > new/deep/large";

#[test]
fn it_shows_at_once_copies_no_data_and_leaves_later_snapshots() {
    let volume = filled(3, "");
    let mount = volume.mount();
    sh(
        &mount,
        "mkdir -p a/b; ln -s x link; head -c 5000000 /dev/urandom > deleted
        for name in grown shrunk same-size left right kind mode acl noted a/b/c; do echo old > $name; done
        echo other > right; setfattr -n user.a -v 1 noted",
    );
    mount.run("snapshot create old").succeeds();
    let old = look(&mount);
    sh(&mount, CHANGES);
    mount.run("snapshot create new").succeeds();
    let new = look(&mount);
    let follower = follower_of(&volume);
    assert_eq!(look(&follower), new);

    let before = stored_bytes(&volume);
    for (name, expected) in [("old", &old), ("new", &new), ("old", &old), ("old", &old)] {
        mount.run(&format!("snapshot rollback --yes {name}")).succeeds();
        assert_eq!(&look(&mount), expected);
        assert_eq!(mount.run(&format!("snapshot diff {name}")).succeeds().stdout, "");
    }
    // A journal file may have come.
    assert!(stored_bytes(&volume) < before + (3 << 20));
    wait_until("the follower shows it", || !follower.join("new").exists());
    wait_until("the follower shows all of it", || look(&follower) == old);
    follower.unmount();

    // It was stored before the command returned, and its data outlives the snapshots.
    mount.kill();
    for name in ["old", "new"] {
        volume.run(&format!("snapshot delete {name}")).succeeds();
    }
    let mount = volume.mount();
    assert_eq!(look(&mount), old);
    assert_same_tree(&volume.scratch.join("tree"), &mount.join("tree"));
    mount.run("scrub").succeeds();
}

#[test]
fn open_files_and_directories_see_it_too() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    sh(&mount, "mkdir folder; for name in read log mapped folder/file; do echo old > $name; done");
    mount.run("snapshot create old").succeeds();
    sh(&mount, "echo changed > read; echo later > later");
    let [reader, later, folder] =
        ["read", "later", "folder"].map(|name| File::open(mount.join(name)).unwrap());
    let mut log = File::options().append(true).open(mount.join("log")).unwrap();
    log.write_all(b"given up\n").unwrap();
    let mapping = Mapping::new(&mount.join("mapped"), 4);
    mapping.store(0, b"new");
    fs::remove_dir_all(mount.join("folder")).unwrap();
    let read = |file: &File| {
        let mut bytes = [0; 20];
        let length = file.read_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    };
    assert_eq!(read(&reader), "changed\n");

    mount.run("snapshot rollback --yes old").succeeds();
    log.write_all(b"next\n").unwrap();
    assert_eq!([&reader, &later, &mapping.file].map(read), ["old\n", "later\n", "old\n"]);
    drop(mapping);
    let seen = sh(&mount, "touch folder/new; ls . folder; cat log mapped folder/file");
    assert_eq!(seen, ".:\nfolder\nlog\nmapped\nread\n\nfolder:\nfile\nnew\nold\nnext\nold\nold\n");
    drop((reader, later, folder, log));
    mount.unmount();
}

#[test]
fn it_asks_first_and_says_what_is_given_up() {
    let volume = Volume::new(3, "");
    volume.run("snapshot create empty").succeeds();
    let mount = volume.mount();
    fs::write(mount.join("file"), "contents").unwrap();
    mount.unmount();
    let before = stored(&volume);
    volume.run("snapshot rollback empty").exits(1).prints("1 path added").complains("--yes");
    volume.run("snapshot rollback emtpy").exits(1).complains("no snapshot emtpy");
    assert!(before == stored(&volume));
    let mount = volume.mount_with("--read-only");
    mount.run("snapshot rollback --yes empty").exits(1).complains("read-only");
    mount.unmount();

    for (answer, code, diff) in [("", 1, "added    file\n"), ("y", 0, "")] {
        Terminal::start(&volume.command("snapshot rollback empty"))
            .answer("Go on?", answer)
            .exits(code);
        assert_eq!(volume.run("snapshot diff empty").succeeds().stdout, diff);
    }
}

#[test]
fn it_names_the_mounts_that_it_takes_away() {
    require_root();
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    sh(&mount, "mkdir -p old/stays renamed/inside");
    mount.run("snapshot create old").succeeds();
    sh(
        &mount,
        "mv renamed moved; mkdir -p new/inside; touch old/file
        for point in old/stays moved/inside new/inside; do mount -t tmpfs none $point; done",
    );
    let refusal = mount.run("snapshot rollback old").exits(1);
    assert!(!refusal.stderr.contains("old/stays"), "{refusal:?}");
    refusal.complains("moved/inside").complains("new/inside");
    mount.run("snapshot rollback --yes old").succeeds();
    let inside = mount_points().into_iter().filter(|point| point.starts_with(&mount));
    assert_eq!(Vec::from_iter(inside), [mount.to_path_buf(), mount.join("old/stays")]);
}
