//! `scrub` and `repair`: reading every share, and mending on request.

use std::collections::BTreeMap;
use std::ops::Range;

use super::edit::writable;
use super::heal::BATCH;
use super::{Error, Findings, NodeId, Progress, Replacement, Span, Store};
use crate::shares::{Object, ObjectId, PATIENCE, Slots};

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

    /// Rewrites every bad or missing share, after making each replacement into its node.
    pub fn repair(
        &self,
        replacements: &[Replacement],
        progress: Progress<'_>,
    ) -> Result<Findings, Error> {
        self.refuse_on_hold()?;
        if let super::state::Mode::Stopped(cause) = &self.state.lock().mode {
            return Err(cause.clone());
        }
        let mut tally = self.check_headers();
        let membership = self.membership.lock();
        self.replace_nodes(replacements)?;
        self.vouch_for_nodes_in_place();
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
        while self.cluster.unswept().iter().any(|member| !member.is_unresponsive()) {
            if !progress(0, 1) {
                return Err(Error::Interrupted);
            }
            self.sweep_if_due();
        }
        self.check_objects(&mut tally, true, progress)?;
        // Objects that were written meanwhile may have missed a node too.
        while self.heal_step()? {}
        self.sync()?;
        self.release_anchors()?;
        self.cluster.delete_dropped(true);
        self.cluster.dismiss_replaced();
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
        let mut entries: Vec<_> = state.table.entries().collect();
        // Metadata comes first, so that an interrupted repair has mended what matters most.
        entries.sort_by_key(|entry| !entry.in_chain);
        let size = |object: &Object| (object.id, stored_bytes(object.id, object.file_bytes()));
        let objects: Vec<(ObjectId, u64)> = entries.iter().map(|it| size(&it.object)).collect();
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
        self.state.lock().last_scrub = Some(self.wall_seconds());
        Ok(())
    }

    fn check_object(&self, id: ObjectId, tally: &mut Tally) {
        let object = self.state.lock().table.get(id).map(|entry| entry.object.clone());
        let (Some(object), Ok(layout)) = (object, self.cluster.layout(id.layout)) else { return };
        self.cluster.uncache(&layout, id);
        let inspection = self.cluster.inspect(&layout, &object);
        let roster = self.cluster.roster(&layout);
        let sound = inspection.intact & (self.holding_soundly(&roster, &object) - object.worn());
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
}
