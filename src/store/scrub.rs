//! `scrub` and `repair`: reading every share, and mending on request.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::edit::writable;
use super::heal::BATCH;
use super::history::members_where;
use super::{Error, Findings, NodeId, Progress, Site, Span, Store};
use crate::shares::{Member, ObjectId, PATIENCE, Slots, Writes};

#[derive(Default)]
struct Tally {
    checked_bytes: u64,
    repaired_bytes: u64,
    bad_shares: BTreeMap<NodeId, u64>,
    unreadable: Vec<Span>,
}

impl Store {
    /// Checks every share on every node. It writes nothing, and causes no healing of what it finds.
    pub fn scrub(&self, progress: Progress<'_>) -> Result<Findings, Error> {
        let mut tally = self.check_headers();
        self.check_objects(&mut tally, false, progress)?;
        Ok(self.findings(tally))
    }

    /// Rewrites every bad or missing share, after making `onto` into the nodes that are lost.
    pub fn repair(&self, onto: &[Site], progress: Progress<'_>) -> Result<Findings, Error> {
        if let super::state::Mode::Stopped(cause) = &self.state.lock().mode {
            return Err(cause.clone());
        }
        let mut tally = self.check_headers();
        let membership = self.membership.lock();
        self.replace_nodes(onto)?;
        self.cluster.restore_headers(&self.cluster.members(), true);
        // Objects that defied healing get another chance, and damaged headers are swept.
        self.state.lock().membership_version += 1;
        drop(membership);
        self.reconnect(true);
        self.reckon();
        let writable = writable(&self.state.lock());
        if let Err(cause) = writable {
            // If data is out of reach too, that is the greater news.
            return if self.status().margin < 0 { self.scrub(progress) } else { Err(cause) };
        }
        self.sweep_if_due();
        self.check_objects(&mut tally, true, progress)?;
        // Objects that were written meanwhile may have missed a node too.
        while self.heal_step()? {}
        self.sync()?;
        self.cluster.delete_dropped(true);
        Ok(self.findings(tally))
    }

    fn heal_step(&self) -> Result<bool, Error> {
        let _upkeep = self.upkeep.lock();
        self.heal_some()
    }

    fn check_headers(&self) -> Tally {
        let mut tally = Tally::default();
        self.cluster.uncache_headers();
        for member in self.cluster.survey(&self.cluster.members(), PATIENCE) {
            if let Some(node) = member.id().filter(|_| self.cluster.lacks_header(&member)) {
                tally.bad_shares.insert(node, 1);
            }
        }
        tally
    }

    fn check_objects(
        &self,
        tally: &mut Tally,
        mend: bool,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let state = self.state.lock();
        let stored_bytes = |id: ObjectId, file_bytes| {
            file_bytes * self.cluster.layout(id.layout).map_or(0, |layout| layout.code.n() as u64)
        };
        let objects: Vec<(ObjectId, u64)> = state
            .table
            .entries()
            .map(|entry| {
                (entry.object.id, stored_bytes(entry.object.id, entry.object.file_bytes()))
            })
            .collect();
        drop(state);
        let (mut done, total) = (0, objects.iter().map(|(_, bytes)| bytes).sum());
        for batch in objects.chunks(BATCH) {
            // In a repair, checking counts as one half of the work and mending as the other.
            let (end, parts) =
                (done + batch.iter().map(|(_, bytes)| bytes).sum::<u64>(), 1 + u64::from(mend));
            for (id, bytes) in batch {
                if !progress(done, total) {
                    return Err(Error::Interrupted);
                }
                self.check_object(*id, tally);
                done += bytes / parts;
            }
            if mend {
                let (ids, mut going) = (batch.iter().map(|(id, _)| *id).collect::<Vec<_>>(), true);
                let _upkeep = self.upkeep.lock();
                tally.repaired_bytes += self.heal(&ids, true, &mut |object| {
                    going = progress(done, total);
                    done += stored_bytes(object.id, object.file_bytes()) / parts;
                    going
                })?;
                if !going {
                    return Err(Error::Interrupted);
                }
            }
            done = end;
        }
        progress(total, total);
        self.state.lock().last_scrub =
            self.env.wall_time().duration_since(UNIX_EPOCH).ok().map(|since| since.as_secs());
        Ok(())
    }

    fn check_object(&self, id: ObjectId, tally: &mut Tally) {
        let object = self.state.lock().table.get(id).map(|entry| entry.object.clone());
        let (Some(object), Ok(layout)) = (object, self.cluster.layout(id.layout)) else { return };
        self.cluster.uncache(&layout, id);
        let inspection = self.cluster.inspect(&layout, &object);
        let roster = self.cluster.roster(&layout);
        let sound = inspection.intact & roster.holding(&object);
        for slot in roster.responsive().iter() {
            let good = inspection.good.iter().filter(|good| good.contains(slot)).count() as u64;
            tally.checked_bytes += good * crate::shares::RECORD_BYTES as u64;
            if !sound.contains(slot) {
                *tally.bad_shares.entry(layout.nodes()[slot]).or_default() +=
                    (object.stripes - good).max(1);
            }
        }
        let (mut lost, mut start) = (Vec::<Range<u64>>::new(), 0);
        for run in inspection.good.chunk_by(Slots::eq) {
            let end = start + run.len() as u64 * layout.stripe_bytes();
            if !layout.decodes(run[0]) {
                lost.push(start..end);
            }
            start = end;
        }
        if !lost.is_empty() {
            tally.unreadable.extend(self.state.lock().table.live_at(id, &lost));
        }
    }

    fn findings(&self, tally: Tally) -> Findings {
        let Tally { checked_bytes, repaired_bytes, bad_shares, mut unreadable } = tally;
        unreadable.sort_unstable();
        Findings {
            checked_bytes,
            repaired_bytes,
            unreadable,
            bad_shares: bad_shares.into_iter().collect(),
            status: self.status(),
        }
    }

    /// Gives each site the identity of a lost node. A site that is a node already is where an
    /// earlier run left off.
    fn replace_nodes(&self, onto: &[Site]) -> Result<(), Error> {
        let given: Vec<Arc<Member>> =
            onto.iter().map(|site| self.cluster.member_at(site)).collect();
        self.cluster.survey(&given, self.options.deadline);
        let mut blank = Vec::new();
        for (site, member) in onto.iter().zip(&given) {
            match member.id() {
                None => blank.push(site.clone()),
                id if self
                    .cluster
                    .members()
                    .iter()
                    .any(|other| other.id() == id && other.state().is_claimed()) => {}
                Some(_) => self.cluster.enlist(member),
            }
        }
        if blank.is_empty() {
            return Ok(());
        }
        let recruits = self.cluster.recruit(&blank)?;
        let mut lost = self.lost_nodes();
        if blank.len() > lost.len() {
            return Err(Error::TooManyReplacements { given: blank.len(), lost: lost.len() });
        }
        // A directory in the place of a lost node becomes that very node.
        let paths = self.state.lock().paths.clone();
        let mut take_own = |site: &Site| {
            let own = lost.iter().position(|node| {
                paths.get(node).is_some_and(|path| path == site.path.as_os_str().as_bytes())
            });
            own.map(|index| lost.remove(index))
        };
        let own: Vec<Option<NodeId>> = blank.iter().map(&mut take_own).collect();
        let ids: Vec<NodeId> =
            own.into_iter().map(|own| own.unwrap_or_else(|| lost.remove(0))).collect();
        let replaced =
            members_where(&self.cluster, |member| member.id().is_some_and(|id| ids.contains(&id)));
        self.cluster.install(&recruits, &ids, &self.cluster.keyring().live)?;
        // One that hangs keeps its place in the write set until a write gives up on it.
        for member in replaced.iter().filter(|member| member.state().is_claimed()) {
            member.state().writes = Writes::TimedOut;
        }
        Ok(())
    }

    /// Nodes of the current layout that are absent, and then those that cannot be written.
    fn lost_nodes(&self) -> Vec<NodeId> {
        let current = self.state.lock().layouts.current;
        let Ok(layout) = self.cluster.layout(current) else { return Vec::new() };
        let roster = self.cluster.roster(&layout);
        let absent = layout.all() - roster.responsive();
        let failing = roster.select(|member| {
            matches!(member.writes, Writes::Failing | Writes::TimedOut | Writes::Full)
        }) - absent;
        absent.iter().chain(failing.iter()).map(|slot| layout.nodes()[slot]).collect()
    }
}
