//! Runs the commands of the README and the guide as they are printed.
//!
//! Each line of an `sh` block is a command, and so is each line after `$` in a `console` block, whose
//! other lines must be in its output. One shell runs a page, on a machine with six empty disks.

use std::fs;
use std::io::Write;
use std::path::Path;

use crate::common::{SECFS, Scratch, command, open_terminal, run};
use crate::machine::{cover, privately};
use crate::servers::{Cloud, Kind, Program};

/// These would build and test the project once more. `scripts/test-packages.sh` runs the first.
const NOT_RUN: [&str; 2] = ["cargo install ", "scripts/test.sh"];
const END: &str = "the command has ended with";

/// As much of a home and a system as the pages take for granted.
const PREPARATION: &str = r#"set -e
    mkdir etc etc.work; mount -t overlay -o lowerdir=/etc,upperdir=etc,workdir=etc.work none /etc
    : > /etc/fstab
    for disk in /mnt/disk{1..6} /mnt/backup{1..3}; do mkdir $disk; mount -t tmpfs -o size=200m none $disk; done
    ln -s "$0" /usr/local/bin/secfs
    printf '#!/bin/sh\nexec env -u XDG_CONFIG_HOME "$@"\n' > /usr/local/bin/sudo
    printf '#!/bin/sh\ncat > ~/mail\n' > /usr/local/bin/mail
    chmod +x /usr/local/bin/{sudo,mail}
    mkdir Documents; echo 'Dear all' > Documents/letter.txt; head -c 3000000 /dev/urandom > Documents/scan.png"#;

#[derive(Debug)]
struct Step {
    command: String,
    shown: Vec<String>,
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (kind, body) = block.split_once('\n').unwrap();
        assert!(["sh", "console", "text"].contains(&kind), "{block}");
        for line in body.lines().filter(|_| kind != "text") {
            let is_open = |step: &Step| {
                let is_in_document =
                    step.command.contains("<<'END'") && !step.command.ends_with("\nEND");
                is_in_document || step.command.ends_with('\\')
            };
            match (steps.last_mut(), line.strip_prefix("$ ")) {
                (Some(step), _) if is_open(step) => step.command += &format!("\n{line}"),
                (Some(step), None) if kind == "console" => step.shown.push(line.into()),
                (_, typed) => {
                    steps.push(Step { command: typed.unwrap_or(line).into(), shown: vec![] })
                }
            }
        }
    }
    steps.retain(|step| !NOT_RUN.iter().any(|start| step.command.starts_with(start)));
    steps
}

/// Without what differs from one machine to the next: sizes, dates, loads, and the home.
fn gist(text: &str, home: &Path) -> String {
    let text = text.replace(home.to_str().unwrap(), "/home/me");
    let words: Vec<&str> = text.split_whitespace().collect();
    let is_unit = |word: &str| word == "B" || word.contains("iB");
    let is_steady = |(index, word): &(usize, &&str)| {
        let is_size = is_unit(word) || words.get(index + 1).is_some_and(|next| is_unit(next));
        !is_size && !word.contains('█') && !word.starts_with("20")
    };
    words.iter().enumerate().filter(is_steady).map(|(_, word)| format!("{word} ")).collect()
}

fn follow(page: &str, least_steps: usize, cloud: Option<&Cloud>) {
    let steps = steps(page);
    assert!(steps.len() >= least_steps && !page.contains("\n    secfs"), "{steps:#?}");
    let script: String = steps
        .iter()
        .map(|step| format!("{{ {}\n}} 2>&1; echo \"{END} $?\"\n", step.command))
        .collect();
    let (mut keyboard, screen) = open_terminal();
    keyboard.write_all("y\n".repeat(20).as_bytes()).unwrap();
    privately(|| {
        let home = Scratch::new();
        ["/mnt", "/usr/local/bin"].into_iter().for_each(cover);
        run(command("bash").args(["-c", PREPARATION, SECFS]).current_dir(&*home)).succeeds();
        let mut shell = command("bash");
        // The mounts under /mnt are out of the scratch folder's reach.
        let clean_up = "trap 'umount -al -t fuse.secfs' EXIT";
        shell.args(["-c", &format!("{clean_up}\n{script}")]).current_dir(&*home).stdin(screen);
        shell.envs(cloud.map(Cloud::environment).unwrap_or_default());
        shell.env("HOME", &*home).env("XDG_CONFIG_HOME", home.join(".config"));
        let output = run(shell.env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin")).stdout;

        let mut rest = output.as_str();
        for Step { command, shown } in &steps {
            let (said, after) = rest.split_once(END).expect(command);
            let (code, after) = after.split_once('\n').unwrap();
            rest = after;
            let is_degraded = shown.iter().any(|line| line.contains("degraded"));
            assert_eq!(code.trim(), if is_degraded { "3" } else { "0" }, "{command}\n{said}");
            for line in shown.iter().filter(|line| line.trim() != "…") {
                assert!(gist(said, &home).contains(&gist(line, &home)), "no {line:?} in\n{said}");
            }
        }
    });
}

#[test]
fn the_readme_runs_as_printed() {
    follow(include_str!("../../README.md"), 8, None);
}

#[test]
fn the_guide_runs_as_printed() {
    let mut cloud = Cloud::new(&[Kind::S3(Program::Moto); 2]);
    for (index, name) in ["first", "second"].into_iter().enumerate() {
        cloud.server(index).make_bucket(name);
        for file in ["config", "credentials"].map(|file| cloud.home.join(file)) {
            let settings = fs::read_to_string(&file).unwrap();
            fs::write(file, settings.replace(&format!("node{index}"), name)).unwrap();
        }
    }
    follow(include_str!("../../docs/guide.md"), 30, Some(&cloud));
}
