//! How far a scrub has come, so that the next can go on from there.
//!
//! Objects are checked in the order of their serials. Those with a finding are checked again by the
//! scrub that goes on, so its report is that of a whole one. If a node that was away is back, it
//! starts anew.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::shares::NodeId;
use crate::store::format::Bookmark;
use crate::store::log::Log;

/// What was sound longer ago than this is checked again.
const LIFETIME_SECONDS: u64 = 14 * 24 * 3600;
/// With more findings than this, the bookmark stays where it is.
const MAX_SUSPECTS: usize = 256;
/// A crash costs about a tenth of the time so far, within these bounds.
const LEAST_INTERVAL: Duration = Duration::from_secs(2);
const MOST_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubStart {
    Beginning,
    /// Or the beginning, if there is no recent one.
    Bookmark,
}

/// Moves the volume's bookmark along with one scrub.
pub struct Marker<'a> {
    log: &'a Log,
    bookmark: Bookmark,
    is_stuck: bool,
    began: Duration,
    stored: Duration,
}

impl<'a> Marker<'a> {
    pub fn new(log: &'a Log, start: ScrubStart) -> Self {
        let is_usable = |bookmark: &Bookmark| {
            let age = log.wall_seconds().checked_sub(bookmark.time);
            start == ScrubStart::Bookmark
                && age.is_some_and(|age| age < LIFETIME_SECONDS)
                && bookmark.suspects.len() <= MAX_SUSPECTS
                && !bookmark.absent.iter().any(|node| is_present(log, *node))
        };
        let bookmark = log.lock().changes.bookmark.clone().filter(is_usable).unwrap_or_default();
        Self { log, bookmark, is_stuck: false, began: log.now(), stored: log.now() }
    }

    /// Whether an earlier run has found the object sound.
    pub fn has_passed(&self, serial: u64) -> bool {
        serial < self.bookmark.next_serial && !self.bookmark.suspects.contains(&serial)
    }

    /// Call it in the order of the serials.
    pub fn pass(&mut self, serial: u64, is_sound: bool, (done, total): (u64, u64)) {
        let bookmark = &mut self.bookmark;
        bookmark.suspects.retain(|suspect| *suspect != serial);
        self.is_stuck |= !is_sound && bookmark.suspects.len() == MAX_SUSPECTS;
        if self.is_stuck {
            return;
        }
        if !is_sound {
            bookmark.suspects.push(serial);
        }
        let layout = self.log.lock().layouts.writing().clone();
        for node in layout.nodes().iter().filter(|node| !is_present(self.log, **node)) {
            if !bookmark.absent.contains(node) {
                bookmark.absent.push(*node);
            }
        }
        bookmark.next_serial = bookmark.next_serial.max(serial + 1);
        bookmark.time = self.log.wall_seconds();
        bookmark.percent = (u128::from(done) * 100 / u128::from(total.max(1))).min(99) as u8;
        self.log.lock().changes.bookmark = Some(bookmark.clone());
        let interval = ((self.stored - self.began) / 10).clamp(LEAST_INTERVAL, MOST_INTERVAL);
        if self.log.now() >= self.stored + interval {
            self.store();
        }
    }

    /// Asks for a commit, if the volume can make one.
    pub fn store(&mut self) {
        self.stored = self.log.now();
        let mut state = self.log.lock();
        if state.check_writable().is_ok() {
            self.log.mark_dirty(&mut state);
        }
    }
}

fn is_present(log: &Log, node: NodeId) -> bool {
    log.cluster.members().iter().any(|it| it.id() == Some(node) && !it.is_unresponsive())
}
