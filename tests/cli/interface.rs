//! Pins what scripts rely on: commands, flags, exit codes, JSON and metrics.
//!
//! Additions are welcome here. Changing or removing anything breaks someone's script.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::common::{Scratch, Volume, command, run, secfs};

const FLAGS: [(&str, &str); 29] = [
    ("demo", ""),
    ("init", "--secrecy --tolerate --code --seed --compact --passphrase --entropy --name"),
    ("import", "--name"),
    ("list", "--json"),
    ("forget", ""),
    (
        "mount",
        "--foreground --read-only --follow --rewind -o --deadline --memory --upload-limit --no-journal --entropy --log-file --snapshots --on-change --on-change-limit --settings",
    ),
    ("unmount", "--force"),
    ("status", "--json --prometheus"),
    ("scrub", "--restart --json"),
    ("repair", "--onto --yes --entropy --json"),
    ("replace", "--yes --entropy --json"),
    ("rewind", "--list --json --to --yes --entropy"),
    ("hold", "--if-healthy"),
    ("upgrade", "--entropy"),
    ("plan", "--nodes --secrecy --tolerate --json --plot --alphabet --tau"),
    ("audit", "--matrices --nodes --json"),
    ("snapshot create", "--entropy"),
    ("snapshot list", "--json"),
    ("snapshot delete", "--entropy"),
    ("snapshot diff", "--to --json"),
    ("snapshot rollback", "--yes --entropy"),
    (
        "snapshot prune",
        "--keep-last --keep-hourly --keep-daily --keep-weekly --keep-monthly --keep-yearly --scheduled-only --dry-run --json --entropy",
    ),
    (
        "reshape",
        "--secrecy --tolerate --code --seed --compact --no-compact --add --remove --yes --entropy",
    ),
    ("refresh", "--entropy"),
    ("passphrase set", "--new-passphrase-file --entropy"),
    ("passphrase change", "--new-passphrase-file --entropy --new-recovery-key"),
    ("passphrase remove", "--entropy"),
    ("extract", "--to --path --snapshot --overwrite --fill --rewind --json"),
    ("destroy", "--yes"),
];

/// The first word of each entry under `heading` in the short help.
fn listed(words: &str, heading: &str) -> Vec<String> {
    let help = run(secfs(words).arg("-h")).succeeds().stdout;
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let entries =
        lines.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("       "));
    let names = entries.map(|line| line.trim_start().split([' ', '[']).next().unwrap().to_owned());
    names.filter(|name| name != "-h," && name != "help").collect()
}

#[test]
fn commands_and_flags_are_as_pinned_and_documented() {
    let mut commands = FLAGS.map(|(words, _)| words.split(' ').next().unwrap()).to_vec();
    commands.dedup();
    assert_eq!(listed("", "Commands:"), commands);
    let manual = include_str!("../../docs/commands.md");
    for (words, flags) in FLAGS {
        let flags = format!("{flags} --passphrase-file");
        assert_eq!(listed(words, "Options:").join(" "), flags.trim(), "secfs {words}");
        assert!(manual.contains(&format!("secfs {words}")), "the manual lacks {words}");
        assert!(
            flags.split(' ').all(|flag| manual.contains(flag)),
            "the manual lacks one of {flags}"
        );
    }
}

#[test]
fn wrong_usage_exits_with_2() {
    let scratch = Scratch::new();
    let wrong = ",frobnicate,init,init --secrecy two a b,init --code rot13 a b,init --seed 1 a b,\
        mount a:b,mount --memory 1K a b m,mount -o deadline=soon a b m,unmount,snapshot create a,\
        status --json --prometheus a b,extract a b,refresh --entropy dice a b,\
        destroy,snapshot prune a b,snapshot prune --keep-last 0 a b,snapshot rollback a,\
        mount --snapshots daily a b m,mount --read-only --snapshots daily=1 a b m,mount -o daily=1 a b m";
    for words in wrong.split(',') {
        assert_eq!(run(secfs(words).current_dir(&*scratch)).exits(2).stdout, "");
    }
    assert_eq!(fs::read_dir(&*scratch).unwrap().count(), 0);
}

#[test]
fn init_has_its_defaults_and_says_what_they_mean() {
    for (nodes, k_d, t, d) in [(2, 1, 1, 1), (3, 1, 1, 2), (6, 2, 2, 3), (64, 22, 21, 22)] {
        let code = json!({"family": "grs", "n": nodes, "k_d": k_d, "t": t, "r": t + 1, "d": d});
        assert_eq!(Volume::new(nodes, "").status()["code"], code);
    }
    let scratch = Scratch::new();
    let init = run(secfs("init a:b:c:d:e:f").current_dir(&*scratch)).succeeds();
    init.prints("Any 2 nodes together learn nothing")
        .prints("Any 2 nodes may be lost")
        .prints("touches 3 of the 6 nodes")
        .prints("takes 3.00 GiB")
        .complains("6 nodes are on one device");
}

/// Each key with the type of its value.
fn shape(object: &Value) -> String {
    let keys = object.as_object().unwrap().iter().map(|(key, value)| match value {
        Value::Null => format!("{key}?"),
        Value::Bool(_) => format!("{key}!"),
        Value::Number(_) => format!("{key}#"),
        Value::String(_) => format!("{key}$"),
        Value::Array(_) => format!("{key}[]"),
        Value::Object(_) => format!("{key}{{}}"),
    });
    keys.collect::<Vec<_>>().join(" ")
}

#[test]
fn json_keeps_its_keys() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    let status = mount.run("status --json").succeeds().json();
    assert_eq!(
        shape(&status),
        "code{} compact! earlier_states{} error? features[] follower? last_scrub? margin# mount{} \
         next? nodes[] passphrase! read_only_reason? removed_with_old_shares[] reshape? \
         scrub_percent? secrecy# space{} state$ taking_inventory! tolerate# unsent_bytes# unused[] \
         upgrade? volume$"
    );
    assert_eq!(
        shape(&status["earlier_states"]),
        "bytes# count# given_up_for_space! kept_for[] objects#"
    );
    assert_eq!(shape(&status["mount"]), "pid# point$");
    assert_eq!(shape(&status["space"]), "available_bytes# reclaimable_bytes# used_bytes#");
    assert_eq!(
        shape(&status["nodes"][0]),
        "busy_seconds# cause? errors# free_bytes# holds_old_shares! id$ in_doubt! lacking_bytes# \
         latency_seconds# \
         leaving! objects_behind# operations# path$ problem? read_bytes# requests{} slow! state$ \
         stored_bytes# uploading_bytes# written_bytes#"
    );
    assert_eq!(shape(&status["nodes"][0]["requests"]), "list# read# remove# write#");
    let listed = run(&mut secfs("list --json")).succeeds().json();
    let mut volumes = listed["volumes"].as_array().unwrap().iter();
    let ours = volumes.find(|it| it["volume"] == status["volume"]).unwrap();
    assert_eq!(shape(ours), "mount_points[] name? nodes[] volume$");
    for words in ["scrub --json", "repair --json"] {
        let findings = mount.run(words).succeeds().json();
        assert_eq!(
            shape(&findings),
            "checked_bytes# margin# next? nodes[] repaired_bytes# skipped_bytes# state$ unreadable_bytes# \
             unreadable_paths[]"
        );
        assert_eq!(shape(&findings["nodes"][0]), "bad_shares# id$ path$ state$ unchecked_shares#");
    }
    mount.run("snapshot create name").succeeds();
    let listed = mount.run("snapshot list --json").succeeds().json();
    assert_eq!(shape(&listed["snapshots"][0]), "created# freed_bytes# name$ scheduled!");
    let diff = mount.run("snapshot diff --json name").succeeds().json();
    assert_eq!(shape(&diff), "added[] changed[] removed[] renamed[]");
    let pruned = mount.run("snapshot prune --json --keep-last 1").succeeds().json();
    assert_eq!(shape(&pruned), "deleted[] dry_run! kept[]");
    mount.unmount();
    assert!(volume.status()["last_scrub"].is_u64());
    let states = volume.run("rewind --list --json").succeeds().json();
    assert_eq!(shape(&states["states"][0]), "removes_passphrase! state# time# unreadable_files#");
    let extract = volume.run("extract --json --to out").succeeds().json();
    assert_eq!(shape(&extract), "bytes# entries# incomplete[] unreadable[] unwritten[]");
}

#[test]
fn state_margin_and_exit_code_follow_the_lost_nodes() {
    let volume = Volume::new(6, "");
    let cases = [(0, "healthy", 0), (1, "degraded", 3), (2, "degraded", 3), (3, "failed", 4)];
    for (lost, state, code) in cases {
        volume.without(&(0..lost).collect::<Vec<_>>(), || {
            let status = volume.run("status --json").exits(code).json();
            assert_eq!(
                (&status["state"], &status["margin"]),
                (&state.into(), &(2 - lost as i64).into())
            );
            assert_eq!(status["code"]["n"], 6);
            let nodes = status["nodes"].as_array().unwrap();
            assert_eq!(nodes.iter().filter(|node| node["state"] == "missing").count(), lost);
            volume.run("status").exits(code).prints(state);
            assert_eq!(volume.run("scrub --json").exits(code).json()["state"], state);
        });
    }
    volume.without(&[0, 1, 2, 3, 4, 5], || {
        assert_eq!(volume.run("status --json").exits(4).json()["state"], "failed");
        volume.run("repair").exits(4);
    });
    volume.without(&[0], || volume.run("repair").exits(3).prints("--onto"));
}

#[test]
fn promtool_accepts_the_metrics_in_every_state() {
    let scratch = Scratch::new();
    let names: [&[u8]; 3] = [b"quote\"d", b"back\\slash", b"line\nbreak\xff"];
    let nodes = names.map(|name| scratch.join(OsStr::from_bytes(name))).to_vec();
    let volume = Volume::on(scratch, nodes, "");
    let check = |code| {
        let metrics = volume.run("status --prometheus").exits(code);
        let path = volume.scratch.join("secfs.prom");
        fs::write(&path, &metrics.stdout).unwrap();
        run(command("promtool").args(["check", "metrics"]).stdin(File::open(path).unwrap()))
            .succeeds();
        metrics
    };
    let metrics = check(0).prints(r#"quote\"d""#).prints(r"line\\x0abreak\\xff").stdout;
    let names =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE secfs_")?.split(' ').next());
    assert_eq!(
        names.collect::<Vec<_>>().join(" "),
        "state margin mounted refuses_writes used_bytes available_bytes reclaimable_bytes \
         unsent_bytes earlier_states_bytes reshape_remaining_bytes last_scrub_timestamp_seconds \
         node_state node_stored_bytes \
         node_free_bytes node_objects_behind node_read_bytes_total node_written_bytes_total \
         node_errors_total node_operations_total node_operation_seconds_total \
         node_uploading_bytes node_latency_seconds node_slow node_requests_total"
    );
    volume.without(&[0], || check(3).prints("state=\"degraded\"} 1"));
    volume.without(&[0, 1], || check(4).prints("state=\"failed\"} 1"));
    volume.without(&[0, 1, 2], || check(4).prints("state=\"failed\"} 1"));
}

#[test]
fn manual_pages_and_completions_cover_the_public_commands() {
    let scratch = Scratch::new();
    run(secfs("man-pages").arg(&*scratch)).succeeds();
    for (words, _) in FLAGS {
        let page = scratch.join(format!("secfs-{}.1", words.replace(' ', "-")));
        let page = fs::read_to_string(page).unwrap();
        let examples = page.split_once(".SH EXAMPLES").map(|(_, examples)| examples);
        assert!(examples.is_some_and(|it| it.contains(&format!("\nsecfs {words}"))), "{words}");
    }
    for shell in ["bash", "zsh", "fish"] {
        let script = run(secfs("completions").arg(shell)).succeeds().prints("tolerate");
        assert!(!script.stdout.contains("mount-deputy"));
    }
}
