//! Everyday programs, each checked after a remount.

use std::path::Path;

use crate::common::{assert_same_tree, sample_tree, sized};
use crate::{mount, remount, sh, volume};

#[test]
fn git_clones_repacks_and_finds_nothing_wrong() {
    let volume = volume();
    let origin = volume.scratch.directory("origin");
    let git = "export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@localhost}";
    let tree = sized(concat!(env!("CARGO_MANIFEST_DIR"), "/src"), "/usr/include");
    sh(
        &origin,
        &format!("{git}; cp -r '{tree}' tree; git init -q; git add .; git commit -qm first"),
    );
    let mount = mount(&volume);
    let work = "git clone -q --no-local ../origin clone; cd clone
        for round in 1 2 3; do seq $round 9999 > numbers; git add .; git commit -qm $round; done
        git repack -adq; git rev-parse HEAD";
    let head = sh(&mount, &format!("{git}; {work}"));
    let mount = remount(&volume, mount);
    // `diff-files` trusts the index, so it also shows that inode numbers and times have lasted.
    let check = "cd clone; git fsck --full --strict; git diff-files; git status --porcelain; git rev-parse HEAD";
    assert_eq!(sh(&mount, &format!("{git}; {check}")), head);
    mount.unmount();
}

#[test]
fn a_second_rsync_finds_nothing_to_do() {
    let volume = volume();
    let source = volume.scratch.directory("source");
    sample_tree(&source);
    sh(&source, sized("", "cp -a /usr/include ."));
    sh(
        &source,
        "mkfifo fifo; mknod device c 300 70000; chown 12:34 a/0.bin; chmod 6755 a/4096.bin
         setfattr -n user.note -v hello a/1.bin; setfattr -n trusted.note -v secret empty
         setfacl -m u:12:rw a/4095.bin; setfacl -d -m g:34:rx a; touch -d 1950-01-01 holes",
    );
    let rsync = "rsync -aHAX --modify-window=-1 --itemize-changes source/ mount/copy/";
    let mount = mount(&volume);
    assert!(sh(&volume.scratch, rsync).contains("a/4096.bin"));
    let mount = remount(&volume, mount);
    assert_eq!(sh(&volume.scratch, &format!("{rsync} --checksum; {rsync}")), "");
    assert_same_tree(&source, &mount.join("copy"));
    mount.unmount();
}

#[test]
fn sqlite_with_two_writers_stays_whole_in_both_journal_modes() {
    let volume = volume();
    let mut mount = mount(&volume);
    let rows = sized(25, 1000);
    for mode in ["delete", "wal"] {
        let script = format!(
            "sqlite3 {mode}.db 'pragma journal_mode={mode}; create table t(writer, data); create index i on t(data)'
             write() {{
                 for row in $(seq {rows}); do echo \"insert into t values($1, randomblob(3000));\"; done |
                     sqlite3 -bail -cmd '.timeout 600000' {mode}.db
             }}
             write 1 & write 2; wait $!"
        );
        assert_eq!(sh(&mount, &script), mode);
        mount = remount(&volume, mount);
        let check = format!(
            "sqlite3 {mode}.db 'pragma integrity_check; select count(*) from t group by writer'"
        );
        assert_eq!(sh(&mount, &check), format!("ok\n{rows}\n{rows}"));
    }
    mount.unmount();
}

/// At full size the program is secfs itself.
#[test]
fn cargo_builds_a_program_that_runs() {
    let volume = volume();
    let mount = mount(&volume);
    let small = r#"mkdir src; echo 'fn main() { println!("secfs in small") }' > src/main.rs
        printf '[package]\nname = "secfs"\nedition = "2024"' > Cargo.toml"#;
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).display();
    let whole = format!("tar -C '{project}' --exclude=target --exclude=.git -c . | tar -x");
    sh(&mount, sized(small, &whole));
    // Naming the compiler keeps rustup from choosing another one inside a dependency's folder.
    let (cargo, rustc) = (env!("CARGO"), Path::new(env!("CARGO")).with_file_name("rustc"));
    let build = format!(
        r#"RUSTC={rustc:?} {cargo:?} build --offline --target-dir target 2>&1 \
           --config profile.dev.opt-level=0 --config 'profile.dev.package."*".opt-level=0'"#
    );
    assert!(sh(&mount, &build).contains("Compiling secfs"));
    let mount = remount(&volume, mount);
    assert!(sh(&mount, "target/debug/secfs --version").starts_with("secfs"));
    assert!(!sh(&mount, &build).contains("Compiling"), "times have not lasted");
    mount.unmount();
}

#[test]
fn the_volume_is_the_upper_layer_of_an_overlay() {
    let volume = volume();
    let mount = mount(&volume);
    let prepare = "mkdir -p lower/{folder,emptied} merged mount/{upper,work}
        for f in changed moved deleted folder/file emptied/file; do echo $f > lower/$f; done";
    sh(&volume.scratch, prepare);
    let overlay =
        "mount -t overlay -o lowerdir=lower,upperdir=mount/upper,workdir=mount/work x merged";
    let change = "echo more >> changed; mv moved folder/new; rm -r deleted emptied; mkdir emptied";
    let show = "(cd merged; grep -r . | sort); umount merged";
    let expected = "changed:changed\nchanged:more\nfolder/file:folder/file\nfolder/new:moved";
    assert_eq!(sh(&volume.scratch, &format!("{overlay}; (cd merged; {change}); {show}")), expected);
    let mount = remount(&volume, mount);
    assert_eq!(sh(&volume.scratch, &format!("{overlay}; {show}")), expected);
    mount.unmount();
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_32_bit_program_without_large_file_support_lists_folders() {
    let source = r#"
        #include <dirent.h>
        #include <errno.h>
        #include <stdio.h>
        int main(void) {
            DIR *folder = opendir(".");
            int count = 0;
            for (errno = 0; readdir(folder); count++) seekdir(folder, telldir(folder));
            printf("%d entries, errno %d, %zu-byte offsets\n", count, errno, sizeof(off_t));
        }"#;
    let volume = volume();
    let mount = mount(&volume);
    std::fs::write(volume.scratch.join("list.c"), source).unwrap();
    sh(&volume.scratch, "gcc -m32 -D_FILE_OFFSET_BITS=32 -include sys/types.h -o list list.c");
    assert_eq!(sh(&mount, "touch a b c; ../list"), "5 entries, errno 0, 4-byte offsets");
    assert_eq!(
        sh(&mount, "touch {1..1000}; rm {1..9}; ../list"),
        "996 entries, errno 0, 4-byte offsets"
    );
    mount.unmount();
}
