//! What release 1.1 has promised, from lists that its program printed. A later release may add to
//! each, so `interface.rs` changes with the program. This file and those lists never do.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::common::{Volume, command, run, secfs};

const RELEASE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/release-1.1");

#[track_caller]
fn assert_has_all(list: &str, found: &BTreeSet<String>) {
    let released = fs::read_to_string(Path::new(RELEASE).join(list)).unwrap();
    let gone: Vec<&str> = released.lines().filter(|line| !found.contains(*line)).collect();
    assert!(gone.is_empty(), "gone since 1.1:\n{}", gone.join("\n"));
}

/// A line for the command, and one for each flag with the shape of its value; then the same for
/// the commands below it.
fn describe_command(words: &str, lines: &mut BTreeSet<String>) {
    let help = run(secfs(words).arg("-h")).succeeds().stdout;
    lines.insert(format!("secfs{words}"));
    let under = |heading: &'static str| {
        let rest = help.lines().skip_while(move |line| *line != heading).skip(1);
        let entries = rest.take_while(|line| !line.is_empty());
        let entries = entries.filter(|line| !line.starts_with("       "));
        entries.map(|line| line.trim_start().split("  ").next().unwrap())
    };
    for flag in under("Options:") {
        let (names, value) = flag.split_at(flag.find(['<', '[']).unwrap_or(flag.len()));
        let shape = match value.chars().next() {
            Some('<') => " VALUE",
            Some(_) => "[=VALUE]",
            None => "",
        };
        lines.extend(names.split(", ").map(|name| format!("secfs{words} {}{shape}", name.trim())));
    }
    for below in under("Commands:").filter(|name| *name != "help") {
        describe_command(&format!("{words} {below}"), lines);
    }
}

/// A line with the path and the type of each value in it.
fn describe_json(path: &str, value: &Value, lines: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| describe_json(&format!("{path}[]"), item, lines));
            "array"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, it)| describe_json(&format!("{path}.{key}"), it, lines));
            "object"
        }
    };
    lines.insert(path.into());
    lines.insert(format!("{path} {kind}"));
}

#[test]
fn every_command_and_flag_is_still_there() {
    let mut lines = BTreeSet::new();
    describe_command("", &mut lines);
    assert_has_all("commands.txt", &lines);
}

#[test]
fn json_still_has_every_key_with_its_type() {
    let mut lines = BTreeSet::new();
    let mut note =
        |name: &str, value: Value| describe_json(&format!("{name}:"), &value, &mut lines);
    let mut volume = Volume::new(3, "");
    let mount = volume.mount();
    for name in ["changed", "removed", "renamed"] {
        fs::write(mount.join(name), name).unwrap();
    }
    mount.run("snapshot create old").succeeds();
    run(command("sh")
        .arg("-c")
        .current_dir(&mount)
        .arg("echo more >>changed && rm removed && mv renamed moved && touch added"))
    .succeeds();
    note("snapshot diff", mount.run("snapshot diff --json old").json());
    mount.run("snapshot create new").succeeds();
    note("snapshot list", mount.run("snapshot list --json").json());
    note("snapshot prune", mount.run("snapshot prune --json --keep-last 1").json());
    for name in ["scrub", "repair", "status"] {
        note(name, mount.run(&format!("{name} --json")).json());
    }
    mount.unmount();
    note("rewind", volume.run("rewind --list --json").json());
    note("extract", volume.run("extract --json --to out").json());
    note("audit", volume.run("audit --json").json());
    note("plan", run(&mut secfs("plan --nodes 6 --json")).json());
    volume.nodes[0] = volume.scratch.directory("stray");
    note("status", volume.status());
    assert_has_all("json.txt", &lines);
}

#[test]
fn the_stored_volumes_are_as_they_were_released() {
    let mut check = command("sha256sum");
    run(check.args(["--check", "--quiet", "fixtures.sha256"]).current_dir(RELEASE)).succeeds();
}
