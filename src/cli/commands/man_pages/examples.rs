//! The examples in the manual pages.

/// A page's name, what the example does, and its command.
pub const EXAMPLES: &[(&str, &str, &str)] = &[
    ("", "Make a volume on three disks", "secfs init --name vault /mnt/a/v /mnt/b/v /mnt/c/v"),
    ("", "Mount it", "secfs mount vault ~/vault"),
    ("", "See how it is", "secfs status"),
    ("demo", "Watch a volume lose two nodes and get them back", "secfs demo"),
    (
        "init",
        "Use three disks, of which one may be lost",
        "secfs init --name vault /mnt/a/v /mnt/b/v /mnt/c/v",
    ),
    (
        "init",
        "Take less space, and ask for a passphrase",
        "secfs init --compact --passphrase /mnt/a/v /mnt/b/v sftp://host/v",
    ),
    (
        "import",
        "Name a volume on a new machine",
        "secfs import --name vault /mnt/a/v /mnt/b/v /mnt/c/v",
    ),
    ("list", "See which volumes there are", "secfs list"),
    ("forget", "Drop a name, and keep the volume", "secfs forget vault"),
    ("mount", "Mount a volume by its name", "secfs mount vault ~/vault"),
    (
        "mount",
        "Keep snapshots of the last day and week",
        "secfs mount --snapshots hourly=24,daily=7 vault ~/vault",
    ),
    ("mount", "Be told when a node is lost", "secfs mount --on-change ~/bin/tell-me vault ~/vault"),
    ("unmount", "Store everything before unplugging the disks", "secfs unmount ~/vault"),
    ("status", "Show every mounted volume", "secfs status"),
    ("status", "Ask from a script", "secfs status --json vault"),
    ("scrub", "Check every share, or go on with an interrupted check", "secfs scrub vault"),
    ("repair", "Rewrite what a scrub has found", "secfs repair vault"),
    ("repair", "Rebuild a lost node on a new disk", "secfs repair --onto /mnt/d/v vault"),
    ("replace", "Move a node to a larger disk", "secfs replace /mnt/c/v /mnt/d/v vault"),
    ("rewind", "See which states the nodes at hand can open", "secfs rewind --list vault"),
    ("rewind", "Go back to one of them", "secfs rewind --to 812 vault"),
    ("hold", "Copy the nodes of a mounted volume", "secfs hold vault -- ~/bin/copy-nodes"),
    ("upgrade", "Give a volume of secfs 1.0 today's format", "secfs upgrade vault"),
    ("plan", "See what five nodes can give", "secfs plan --nodes 5"),
    ("plan", "The same, if two may be lost", "secfs plan --nodes 5 --tolerate 2"),
    (
        "audit",
        "See what two nodes would learn together",
        "secfs audit --nodes /mnt/a/v,/mnt/b/v vault",
    ),
    ("snapshot", "Keep the files as they are", "secfs snapshot create monday vault"),
    ("snapshot", "See what has changed since", "secfs snapshot diff monday vault"),
    ("snapshot-create", "Keep the files as they are", "secfs snapshot create monday vault"),
    ("snapshot-list", "See what the snapshots cost", "secfs snapshot list vault"),
    ("snapshot-delete", "Give a snapshot's space back", "secfs snapshot delete monday vault"),
    ("snapshot-diff", "Compare two snapshots", "secfs snapshot diff --to friday monday vault"),
    (
        "snapshot-rollback",
        "Undo all changes since a snapshot",
        "secfs snapshot rollback monday vault",
    ),
    (
        "snapshot-prune",
        "See what keeping a week would delete",
        "secfs snapshot prune --keep-daily 7 --dry-run vault",
    ),
    ("reshape", "Add a disk for more space", "secfs reshape --add /mnt/d/v vault"),
    (
        "reshape",
        "Add a disk so that two may be lost",
        "secfs reshape --add /mnt/d/v --tolerate 2 vault",
    ),
    ("refresh", "Make the shares on a stolen disk useless", "secfs refresh vault"),
    ("passphrase", "Give a volume a passphrase", "secfs passphrase set vault"),
    (
        "passphrase-set",
        "Take the passphrase from a file",
        "secfs passphrase set --new-passphrase-file words.txt vault",
    ),
    ("passphrase-change", "Choose another passphrase", "secfs passphrase change vault"),
    ("passphrase-remove", "Do without one again", "secfs passphrase remove vault"),
    (
        "extract",
        "Copy one folder out of a snapshot",
        "secfs extract --to out --snapshot monday --path photos vault",
    ),
    ("destroy", "Remove a volume for good", "secfs destroy vault"),
    ("destroy", "Empty a node that was replaced", "secfs destroy /mnt/c/v"),
];

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::Cli;

    #[test]
    fn every_example_is_a_valid_command() {
        for (_, _, command) in EXAMPLES {
            assert!(Cli::try_parse_from(command.split(' ')).is_ok(), "{command}");
        }
    }
}
