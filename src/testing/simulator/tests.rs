//! The seeds that CI runs, and the proof that the simulator can fail.

use std::ops::Range;

use super::faults::{DAMAGES, FAULTS};
use super::run::Run;
use super::{Counts, simulate};
use crate::testing::sabotage::{self, Sabotage};

const USUAL_SEEDS: Range<u64> = 0..500;
/// A run of at least that many goes on for up to so many more, until it has reached every path.
const SPARE_SEEDS: u64 = 3000;

/// What the usual seeds must reach, beside every fault and kind of damage.
const PATHS: &[&str] = &[
    "a crash loses unsynced changes",
    "a change of the passphrase writes a header",
    "data is read from a store",
    "data is read through a gateway",
    "a read takes no waiting",
    "read-ahead",
    "read-ahead from servers",
    "a follower catches up",
    "a follower lags",
    "a follower looks during a commit",
    "a follower's read catches up",
    "a read during: commit",
    "keystreams are compared",
    "feature: compact",
    "feature: passphrase",
    "a directory poses as an absent node",
    "a full volume is emptied, and takes files again",
    "a mount makes room for its first commit",
    "the volume is filled",
    "a healthy node is moved",
    "a node in doubt is admitted",
    "a slow node is probed",
    "a mount has yet to list some folders",
    "a record beside a node that has none",
    "a record takes the place of another",
    "damage: records are replayed",
    "power loss: a record is lost",
    "power loss: a record is torn",
    "a store is changed under a fence that has gone",
    "advice: a lost node is rebuilt",
    "an old and a new copy of a node are given together",
    "beyond the tolerance: a rewind is made current",
    "beyond the tolerance: only a rewind opens the volume",
    "error: TooFewToRebuild",
    "nodes are restored from copies made one by one",
    "the nodes are held",
    "the scheduler alone heals the volume",
    "the scheduler runs",
    "the volume is rewound",
    "upgrade writes a share again",
    "a crash, then the loss of d - 1 nodes",
    "a fork is refused: Forked",
    "a hung job goes on",
    "a lost node is rebuilt",
    "a mount during another's commit",
    "a mount starts read-only",
    "a removed node is emptied",
    "an operation during: checkpoint",
    "an operation during: commit",
    "an operation during: migrate",
    "an operation during: repair",
    "an overtaken writer stops",
    "an unfinished commit is dropped",
    "beyond the tolerance: a damaged file is deleted",
    "beyond the tolerance: a refusal",
    "damage: Replayed header",
    "damage: Rot header",
    "damage: Swapped header",
    "error: NoQuorum",
    "error: NoSpace",
    "error: Panicked",
    "heal writes a share again",
    "killed in: checkpoint",
    "killed in: commit",
    "killed in: migrate",
    "killed in: mount",
    "killed in: refresh",
    "killed in: repair",
    "killed in: reshape",
    "killed in: snapshot",
    "killed in: unmount",
    "killed in: upkeep",
    "killed in: write",
    "mount writes a header",
    "mount writes a share again",
    "power loss: a new file is gone",
    "power loss: a new file is torn",
    "power loss: a removed file is back",
    "repair writes a header",
    "repair writes a share again",
    "upkeep writes a checkpoint",
    "upkeep writes a share again",
    "upkeep writes data",
];

/// `SECFS_SEEDS` is a range such as `0..100000`, or one seed, which is then traced.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SECFS_SEEDS") else { return USUAL_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("SECFS_SEEDS is N or FIRST..END");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

#[test]
fn every_seed_keeps_the_promise() {
    let seeds = seeds();
    let mut counts = Counts::new();
    let mut failures = 0;
    let length = seeds.end - seeds.start;
    let mut digest = 0u64;
    let spare = if length >= USUAL_SEEDS.end { SPARE_SEEDS } else { 0 };
    for seed in seeds.start..seeds.end + spare {
        if seed >= seeds.end && missed(&counts).is_empty() {
            break;
        }
        let report = simulate(seed, length == 1, None, Run::run);
        digest = digest.rotate_left(1) ^ report.digest;
        if let Some(failure) = report.failure {
            println!("seed {seed}: {failure}");
            failures += 1;
        }
        for (what, count) in report.counts {
            *counts.entry(what).or_default() += count;
        }
    }
    println!("digest of all node operations: {digest:016x}");
    assert_eq!(failures, 0, "replay one with SECFS_SEEDS=<seed> and --nocapture");
    if length >= USUAL_SEEDS.end {
        counts.iter().for_each(|(what, count)| println!("{count:9} {what}"));
        assert_eq!(missed(&counts), [""; 0], "these were never reached");
    }
}

fn missed(counts: &Counts) -> Vec<String> {
    let faults = FAULTS.iter().map(|fault| format!("fault: {fault:?}"));
    let damages = DAMAGES.iter().map(|damage| format!("damage: {damage:?}"));
    let wanted = faults.chain(damages).chain(PATHS.iter().map(|path| path.to_string()));
    wanted.filter(|what| !counts.contains_key(what)).collect()
}

#[test]
fn a_seed_replays_exactly() {
    let reports = || (0..30).map(|seed| simulate(seed, false, None, Run::run)).collect::<Vec<_>>();
    let first = reports();
    assert_eq!(first, reports());
    assert_ne!(first[0].digest, first[1].digest);
}

fn assert_caught(switch: Sabotage) {
    let fails = |seed: u64, switch| {
        sabotage::set(switch);
        simulate(seed, false, None, Run::run).failure
    };
    let caught = (0..5000).find_map(|seed| Some((seed, fails(seed, Some(switch))?)));
    let (seed, failure) = caught.expect("no seed notices");
    println!("{switch:?} is caught by seed {seed}: {failure}");
    assert_eq!(fails(seed, None), None);
}

#[test]
fn skipping_an_fsync_is_caught() {
    assert_caught(Sabotage::Fsync);
}

#[test]
fn skipping_the_sync_of_a_record_is_caught() {
    assert_caught(Sabotage::RecordSync);
}

#[test]
fn skipping_a_tag_check_is_caught() {
    assert_caught(Sabotage::TagCheck);
}

#[test]
fn skipping_the_completion_of_a_recovered_commit_is_caught() {
    assert_caught(Sabotage::Completion);
}

#[test]
fn using_a_key_and_counter_twice_is_caught() {
    assert_caught(Sabotage::FreshKey);
}
