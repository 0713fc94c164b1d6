//! Where a passphrase comes from, and where it must not stay.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{Mount, SECFS, Scratch, Terminal, Volume, command, require_root, run};

const WORDS: &str = "Tr0ub4dor and a staple, zq7 horse";

#[track_caller]
fn ends(terminal: Terminal, code: i32) -> String {
    let shown = terminal.exits(code);
    assert!(!shown.contains(WORDS));
    shown
}

#[test]
fn a_terminal_asks_twice_for_a_new_one_and_again_after_a_wrong_one() {
    let scratch = Scratch::new();
    let nodes = ["a", "b"].map(|name| scratch.join(name)).to_vec();
    let volume = Volume::existing(scratch, nodes);
    let init = || Terminal::start(&volume.command("init --passphrase"));
    assert!(ends(init().whisper("New passphrase", ""), 1).contains("must not be empty"));
    let slip = init().whisper("New passphrase", WORDS).whisper("again", "slip");
    assert!(ends(slip, 1).contains("the two differ"));
    assert!(volume.nodes.iter().all(|node| !node.exists()));
    let shown = ends(init().whisper("New passphrase", WORDS).whisper("again", WORDS), 0);
    assert!(shown.contains("recovery key") && !shown.contains("no key to keep"));

    let log = volume.scratch.join("log");
    let mount = Terminal::start(&volume.mount_command(""));
    ends(mount.whisper("Passphrase", "slip").whisper("Passphrase", WORDS), 0);
    Mount::adopt(&volume.point, &log).unmount();
}

#[test]
fn a_pipe_and_a_mount_option_give_it_too() {
    let volume = Volume::locked(2, "", WORDS);
    let script = r#"set -e
        cat passphrase | "$0" mount --passphrase-file - node0 node1 mount; "$0" unmount mount
        "$0" mount --passphrase-file <(cat passphrase) node0 node1 mount; "$0" unmount mount
        "$0" mount -o passphrase_file=passphrase node0 node1 mount; "$0" unmount mount"#;
    run(command("bash").args(["-c", script, SECFS]).current_dir(&*volume.scratch)).succeeds();
}

#[test]
fn under_systemd_a_mount_asks_its_password_agents() {
    require_root();
    let volume = Volume::locked(2, "", WORDS);
    // With a /run of its own, so that no agent of this machine is asked.
    let script = r#"set -e
        mount -t tmpfs none /run
        answer() {
            until socket=$(grep -shl "$1" /run/systemd/ask-password/ask.*); do kill -0 $!; sleep 0.05; done
            echo "$2" | /lib/systemd/systemd-reply-password 1 "$(sed -n 's/^Socket=//p' "$socket")"
        }
        INVOCATION_ID=1 "$0" mount node0 node1 mount &
        answer "Passphrase of a secfs volume" slip
        answer "That was wrong" "$(cat passphrase)"
        wait $!
        "$0" unmount mount"#;
    let mut shell = command("unshare");
    run(shell.args(["--mount", "sh", "-c", script, SECFS]).current_dir(&*volume.scratch))
        .succeeds();
}

/// Whether `text` is anywhere in the writable memory of the process.
fn remembers(process: u32, text: &[u8]) -> bool {
    let memory = File::open(format!("/proc/{process}/mem")).unwrap();
    let maps = fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    maps.lines().filter(|line| line.contains(" rw-p ")).any(|line| {
        let mut bounds = line.split([' ', '-']).map(|it| u64::from_str_radix(it, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut bytes, start).is_ok()
            && bytes.windows(text.len()).any(|window| window[0] == text[0] && window == text)
    })
}

#[test]
fn the_daemon_does_not_keep_it() {
    require_root();
    let volume = Volume::locked(2, "", WORDS);
    let mount = volume.mount();
    assert!(remembers(mount.daemon, b"node1"), "the search finds nothing at all");
    // The allocator overwrites the start of what is freed, so the end is the part to look for.
    assert!(!remembers(mount.daemon, &WORDS.as_bytes()[16..]));
    mount.unmount();
}
