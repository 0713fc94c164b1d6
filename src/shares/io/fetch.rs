//! Reading a run of shares from one node, and checking their tags.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::node::{Attempt, CopyLocation, Folder, ObjectId, StoredCopy};
use crate::shares::buffer::{Buffer, BufferPool};
use crate::shares::format::{BLOCK_BYTES, Layout, ObjectKey, RECORD_BYTES, TagPosition};
use crate::shares::membership::health::Event;
use crate::shares::membership::listing;
use crate::shares::membership::member::Member;
use crate::shares::object;

#[derive(Clone)]
pub struct Fetch {
    pub id: ObjectId,
    pub key: Arc<ObjectKey>,
    pub slot: usize,
    pub stripes: Range<u64>,
    pub pool: Arc<BufferPool>,
}

/// Shares from one node. Only those whose tags were right can be had from it.
pub struct Fetched {
    pub slot: usize,
    pub stripes: Range<u64>,
    records: Buffer,
    verified: Vec<bool>,
    pub trouble: Option<Trouble>,
    /// One of the node's copies lacked something that another had.
    pub worn: bool,
}

/// Why some shares are lacking, other than bad bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    NoFile,
    /// The whole node is away, which says nothing of what it holds.
    NoNode,
    /// The node answered with an error, which says nothing of what it holds.
    Error,
}

impl Trouble {
    /// Only a check tells a bad file from a node that is out of reach, since that may take one more
    /// request.
    pub fn of(member: &Member, error: &io::Error, is_check: bool) -> Self {
        use io::ErrorKind as Kind;
        let is_link_down = matches!(
            error.kind(),
            Kind::TimedOut
                | Kind::NotConnected
                | Kind::ConnectionAborted
                | Kind::ConnectionRefused
                | Kind::ConnectionReset
                | Kind::BrokenPipe
                | Kind::HostUnreachable
                | Kind::NetworkUnreachable
                | Kind::NetworkDown
        );
        let is_away = is_check && (is_link_down || !member.node.is_still_there());
        if is_away { Self::NoNode } else { Self::Error }
    }
}

impl Fetched {
    pub fn share(&self, stripe: u64) -> Option<&[u8]> {
        let index = stripe.checked_sub(self.stripes.start)? as usize;
        self.verified.get(index)?.then(|| &self.records[index * RECORD_BYTES..][..BLOCK_BYTES])
    }

    pub fn is_complete(&self) -> bool {
        !self.verified.contains(&false)
    }

    /// Takes the right shares of another copy of the same stripes.
    fn fill_from(&mut self, other: &Self) {
        for (index, stripe) in other.stripes.clone().enumerate() {
            if let Some(share) = other.share(stripe) {
                self.records[index * RECORD_BYTES..][..BLOCK_BYTES].copy_from_slice(share);
                self.verified[index] = true;
            }
        }
    }

    pub fn lacking(&self) -> impl Iterator<Item = u64> {
        self.stripes
            .clone()
            .zip(&self.verified)
            .filter(|(_, verified)| !**verified)
            .map(|(stripe, _)| stripe)
    }
}

impl Fetch {
    /// For any slot to make its own.
    pub fn new(pool: &Arc<BufferPool>, layout: &Layout, id: ObjectId, stripes: Range<u64>) -> Self {
        Self { id, key: Arc::new(layout.object_key(id)), slot: 0, stripes, pool: pool.clone() }
    }

    pub fn of(&self, slot: usize) -> Self {
        Self { slot, ..self.clone() }
    }

    fn blank(&self) -> Fetched {
        let count = (self.stripes.end - self.stripes.start) as usize;
        Fetched {
            slot: self.slot,
            stripes: self.stripes.clone(),
            records: self.pool.take(count * RECORD_BYTES),
            verified: vec![false; count],
            trouble: None,
            worn: false,
        }
    }

    fn failed(&self, trouble: Trouble) -> Fetched {
        Fetched { trouble: Some(trouble), ..self.blank() }
    }

    fn offset(&self) -> u64 {
        self.stripes.start * RECORD_BYTES as u64
    }

    fn verify(&self, fetched: &mut Fetched, filled: usize) {
        for (index, record) in fetched.records[..filled].chunks_exact(RECORD_BYTES).enumerate() {
            let stripe = self.stripes.start + index as u64;
            let position = TagPosition::Share { slot: self.slot, stripe };
            fetched.verified[index] = self.key.verify(position, record);
        }
    }

    /// Succeeds only if all is in the system's cache and all is well.
    pub fn try_run(&self, member: &Member) -> Attempt<Fetched> {
        let Some((copy, _)) = self.untried(member, &[]) else { return Attempt::NeedsJob };
        let mut fetched = self.blank();
        match member.node.try_read_object(&copy, self.offset(), &mut fetched.records) {
            Attempt::Done(()) => {}
            Attempt::UnderWay => return Attempt::UnderWay,
            Attempt::NeedsJob => return Attempt::NeedsJob,
        }
        let filled = fetched.records.len();
        self.verify(&mut fetched, filled);
        if fetched.is_complete() { Attempt::Done(fetched) } else { Attempt::NeedsJob }
    }

    /// Takes each share from the first of the node's copies in which it is right. Runs as a job.
    pub fn run(&self, member: &Member) -> Fetched {
        self.read_copies(member, false)
    }

    /// The same, but it reads every copy, to see whether one is worn.
    pub fn check(&self, member: &Member) -> Fetched {
        self.read_copies(member, true)
    }

    /// A copy, and the offset in it. The inventory is asked anew each time, since a repair may
    /// replace a file meanwhile. In an unlisted folder, the usual name is worth a try.
    fn untried(&self, member: &Member, tried: &[(CopyLocation, u64)]) -> Option<(StoredCopy, u64)> {
        let state = member.state();
        let known = state.files().copies(self.id).flat_map(|copy| {
            let starts = std::iter::once(0).chain(object::second_half(self.id.kind, copy.size));
            starts.map(move |start| (copy, start))
        });
        let usual = StoredCopy { id: self.id, location: CopyLocation::File(0), size: 0 };
        let usual = state.files().is_unlisted(self.id).then_some((usual, 0));
        known.chain(usual).find(|(copy, start)| !tried.contains(&(copy.location, *start)))
    }

    fn read_copies(&self, member: &Member, all: bool) -> Fetched {
        let is_unlisted = || member.state().files().is_unlisted(self.id);
        if !all || !is_unlisted() {
            let fetched = self.read_known_copies(member, all);
            if (fetched.is_complete() && !all) || !is_unlisted() {
                return fetched;
            }
        }
        match listing::fill_in(member, Folder::of(self.id)) {
            Ok(()) => self.read_known_copies(member, all),
            Err(error) => self.failed(Trouble::of(member, &error, all)),
        }
    }

    fn read_known_copies(&self, member: &Member, all: bool) -> Fetched {
        let mut best: Option<Fetched> = None;
        let mut tried = Vec::new();
        let mut failure = None;
        let mut any_bad = false;
        while let Some((copy, half)) = self.untried(member, &tried) {
            tried.push((copy.location, half));
            let mut fetched = self.blank();
            let at = half + self.offset();
            match member.node.read_object(&copy, at, &mut fetched.records) {
                Ok(filled) => self.verify(&mut fetched, filled),
                Err(_) if member.state().files().is_unlisted(self.id) => continue,
                Err(error) => {
                    member.report(Event::Surprised);
                    match error.kind() {
                        io::ErrorKind::NotFound if member.node.is_still_there() => {
                            member.state().inventory.files.note_gone(&copy)
                        }
                        io::ErrorKind::NotFound => failure = Some(Trouble::NoNode),
                        _ => failure = Some(Trouble::of(member, &error, all)),
                    }
                    continue;
                }
            }
            any_bad |= !fetched.is_complete();
            if let Some(earlier) = &best {
                fetched.fill_from(earlier);
            }
            let is_enough = fetched.is_complete() && !all;
            best = Some(fetched);
            if is_enough {
                break;
            }
        }
        let Some(best) = best else {
            return self.failed(failure.unwrap_or(Trouble::NoFile));
        };
        if best.is_complete() {
            member.node.count_errors(any_bad.into());
            return Fetched { worn: any_bad || failure == Some(Trouble::Error), ..best };
        }
        if failure.is_none() {
            member.node.count_errors(best.lacking().count() as u64);
        }
        Fetched { trouble: failure, ..best }
    }
}
