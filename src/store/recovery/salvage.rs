//! Replaying what is left of a link of the chain that cannot be read whole.

use std::ops::Range;

use super::replay::{self, Damage, Replayed, Replayer};
use crate::base::wire;
use crate::shares::{Cluster, Kind, get};
use crate::store::error::Error;
use crate::store::format::{self, JournalEntry, Link};

/// The word before each entry.
const WORD_BYTES: usize = 4;
/// So many entries in a row must be sound for the first to be taken for one.
const WITNESSES: usize = 4;
/// How many bytes may be decoded on trial in one link. It bounds the time of the search.
const TRIAL_BYTES: usize = 256 << 20;

/// Replays the entries of `link` that can still be read, and tells `upper` of the others.
pub fn replay_link(
    cluster: &Cluster,
    replayed: &mut Replayed,
    link: &Link,
    upper: &mut dyn Replayer,
) -> Result<(), Error> {
    let object = replay::handle(cluster, link.id, link.stripes)?;
    let Ok(layout) = cluster.layout(link.id.layout) else {
        upper.damage(gap(link.id.kind, link.len));
        return Ok(());
    };
    if link.offset.saturating_add(link.len) > link.stripes * layout.stripe_bytes() {
        return Err(Error::Malformed("a part of the journal lies outside its object".into()));
    }
    let mut entries = vec![0; link.len as usize];
    let holes = get::what_is_left(cluster, &object, link.offset, &mut entries)?;
    let within = |offset: u64| offset.saturating_sub(link.offset).min(link.len) as usize;
    let holes: Vec<_> = holes.iter().map(|hole| within(hole.start)..within(hole.end)).collect();
    replay_around(cluster, replayed, &entries, &holes, link.id.kind, upper)
}

fn gap(kind: Kind, bytes: u64) -> Damage<'static> {
    match kind {
        Kind::Checkpoint => Damage::CheckpointGap(bytes),
        _ => Damage::JournalGap(bytes),
    }
}

/// Replays `entries` but for `holes`, which are in order. A record of the journal is one change, of
/// which a part is worth nothing. One of a checkpoint is a list, so its parts are passed on.
pub fn replay_around(
    cluster: &Cluster,
    replayed: &mut Replayed,
    entries: &[u8],
    holes: &[Range<usize>],
    kind: Kind,
    upper: &mut dyn Replayer,
) -> Result<(), Error> {
    let mut search = Search { total: entries.len(), trial_bytes: TRIAL_BYTES };
    // Where the next entry starts. If that is in a hole, the one after it must be searched for.
    let mut next = 0;
    let mut previous_end = 0;
    for run in runs_between(holes, entries.len()) {
        if run.start > previous_end {
            upper.damage(gap(kind, (run.start - previous_end) as u64));
        }
        previous_end = run.end;
        let known = &entries[..run.end];
        let first =
            if next >= run.start { Some(next) } else { search.run(known, run.start, upper) };
        let rest = &known[run.start..first.unwrap_or(run.end).min(run.end)];
        if kind == Kind::Checkpoint && !rest.is_empty() {
            upper.damage(Damage::RecordRest(rest));
        }
        let Some(first) = first.filter(|first| *first < run.end) else { continue };

        next = first;
        while let Some(end) = entry_end(known, next).filter(|end| *end <= run.end) {
            next = end;
        }
        replayed.replay(cluster, &known[first..next], upper)?;
        if let Some(end) = entry_end(known, next) {
            let is_upper = known[next].is_multiple_of(2);
            if kind == Kind::Checkpoint && is_upper {
                upper.damage(Damage::RecordStart(&known[next + WORD_BYTES..]));
            }
            next = end;
        }
    }
    if entries.len() > previous_end {
        upper.damage(gap(kind, (entries.len() - previous_end) as u64));
    }
    Ok(())
}

/// The parts of `0..len` that are in no hole.
fn runs_between(holes: &[Range<usize>], len: usize) -> Vec<Range<usize>> {
    let starts = [0].into_iter().chain(holes.iter().map(|hole| hole.end));
    let ends = holes.iter().map(|hole| hole.start).chain([len]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|run| !run.is_empty()).collect()
}

/// Where the entry at `start` ends, if its word is in `bytes`.
fn entry_end(bytes: &[u8], start: usize) -> Option<usize> {
    let word = u32::from_le_bytes(*bytes.get(start..)?.first_chunk()?);
    Some(start + WORD_BYTES + word as usize / 2)
}

/// Finds the first entry after a hole. Entries carry no mark, so each offset is tried.
struct Search {
    /// The length of the link.
    total: usize,
    trial_bytes: usize,
}

impl Search {
    /// `known` ends at the next hole, and can be read from `from` on.
    fn run(&mut self, known: &[u8], from: usize, upper: &mut dyn Replayer) -> Option<usize> {
        for start in from..known.len() {
            let Some(end) = self.end_of_witnesses(known, start) else { continue };
            self.trial_bytes = self.trial_bytes.checked_sub(end - start)?;
            if are_sound(&known[start..end], upper) {
                return Some(start);
            }
        }
        None
    }

    /// The end of the first few whole entries from `start` on, if their lengths are possible.
    fn end_of_witnesses(&self, known: &[u8], start: usize) -> Option<usize> {
        let mut at = start;
        for _ in 0..WITNESSES {
            let Some(end) = entry_end(known, at) else { break };
            if end > self.total || !(2..=wire::MAX_BYTES).contains(&(end - at - WORD_BYTES)) {
                return None;
            }
            if end > known.len() {
                break;
            }
            at = end;
        }
        (at > start).then_some(at)
    }
}

fn are_sound(mut entries: &[u8], upper: &mut dyn Replayer) -> bool {
    while !entries.is_empty() {
        match format::next_entry(&mut entries) {
            Ok(JournalEntry::Log(_)) => {}
            Ok(JournalEntry::Upper(record)) if upper.is_record(record) => {}
            _ => return false,
        }
    }
    true
}
