//! Closing a volume so that every node that can be reached holds its last state.

use super::state::Mode;
use super::{Error, Store};
use crate::text;

impl Store {
    /// Commits, deletes what is dead, and takes no more edits. Drop the background threads first.
    pub fn close(&self) -> Result<(), Error> {
        self.take_back_stragglers();
        let outcome = self.sync();
        if outcome.is_ok() && self.write_witness().is_ok() {
            self.sweep_if_due();
            self.cluster.delete_dropped(true);
        }
        self.stop(Error::Closed);
        self.cluster.rest();
        outcome
    }

    /// Gives the nodes outside the write set their whole deadline to join it, and then the metadata
    /// that they lack. A disk may still be spinning up for a mount that was only a moment ago.
    fn take_back_stragglers(&self) {
        if matches!(self.state.lock().mode, Mode::Stopped(_)) {
            return;
        }
        self.reconnect(true);
        if self.cluster.await_stragglers() {
            self.reconnect(true);
        }
        let _upkeep = self.upkeep.lock();
        let end = self.now() + self.options.deadline;
        let is_writing = || matches!(self.state.lock().mode, Mode::Writing(_));
        while is_writing() && self.now() < end && self.heal_metadata().unwrap_or(false) {}
    }

    /// One more commit proves that the last was acknowledged. Without it, damage to that one on too
    /// many nodes would look like a crash, and the state before it would be served. The two hold
    /// the same state and both stay, so that either can be lost.
    fn write_witness(&self) -> Result<(), Error> {
        self.release_anchors()?;
        let mut committer = self.committer.lock();
        committer.least_earlier_states = 1;
        self.commit(&mut committer)
    }

    /// What the user should hear after [`Store::close`]: which nodes lack the last state.
    pub fn closing_warnings(&self) -> Vec<String> {
        if self.options.read_only {
            return Vec::new();
        }
        let state = self.state.lock();
        let (layout, roster) = (&state.layout, self.cluster.roster(&state.layout));
        let chain = state.table.entries().filter(|entry| entry.in_chain);
        let chain = chain.filter(|entry| entry.object.id.layout == layout.id());
        let whole = chain.fold(layout.all(), |whole, entry| whole & roster.holding(&entry.object));
        let places = self.cluster.places();
        let warning = |slot: usize| {
            let node = layout.nodes()[slot];
            let name = places.get(&node).map_or(format!("node {node}"), |path| text::path(path));
            format!(
                "{name} has missed the last changes, so fewer nodes may be lost than usual. Once it \
                 works, `secfs repair` or a writable mount fills them in"
            )
        };
        (layout.all() - whole).iter().map(warning).collect()
    }
}
