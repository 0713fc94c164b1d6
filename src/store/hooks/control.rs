//! Running upkeep without threads, and looking inside.

use std::sync::Arc;
use std::time::Duration;

use crate::base::{Alarm, Next};
use crate::shares::{Features, PATIENCE, Watch, sweep};
use crate::store::admin::upgrade;
use crate::store::error::Error;
use crate::store::handle::Store;
use crate::store::reconnect::Retry;
use crate::store::space::reserve::Need;
use crate::store::upkeep::scheduler::Scheduler;
use crate::store::upkeep::{admit, step};

impl Store {
    /// Whether some layout's data cannot be read until the volume is opened again.
    #[cfg(test)]
    pub fn lacks_a_secret(&self) -> bool {
        self.log.cluster.keyring().live.iter().any(|layout| layout.lacks_secret())
    }

    /// Does the most urgent piece of upkeep, and says whether there was any.
    pub fn upkeep_step(&self, is_idle: bool) -> Result<bool, Error> {
        step::run(&self.log, &self.role, is_idle)
    }

    /// Runs the scheduler and the looks at the nodes on this thread.
    pub fn keep_up_for(&self, time: Duration) {
        let (cluster, mut watch) = (&self.log.cluster, Watch::default());
        let mut scheduler =
            Scheduler::new(self.log.clone(), self.reader.clone(), self.role.clone());
        let alarm = Alarm::new(self.env().runtime.clone(), cluster.wakeup.clone(), Arc::default());
        alarm.run_until(self.log.now() + time, |now| {
            let (look, next) = (watch.step(cluster, now), scheduler.step(now));
            Next { sleep: next.sleep.min(look.pause), ..next }
        });
    }

    /// Reads ahead one step at a time, on the caller's thread.
    #[cfg(test)]
    pub fn prefetcher(&self) -> crate::store::read::reader::Prefetcher {
        crate::store::read::reader::Prefetcher::new(self.reader.clone())
    }

    /// Does all the upkeep that an idle volume would get.
    pub fn settle(&self) -> Result<(), Error> {
        self.role.reconnect(&self.log, Retry::All);
        self.reader.clear_cache();
        self.sync()?;
        while self.upkeep_step(true)? {}
        self.sync()?;
        if self.is_writer() {
            sweep::delete_dropped(&self.log.cluster);
            self.upkeep()?.writer.destage(PATIENCE);
        }
        Ok(())
    }

    pub fn checkpoint(&self) -> Result<(), Error> {
        self.upkeep()?.lock().write_checkpoint()
    }

    /// Gives the volume the format of the first release.
    pub fn downgrade(&self) -> Result<(), Error> {
        upgrade::set_features(self.upkeep()?, Features::default())
    }

    /// Leaves out so many serials, as if as many objects had come and gone.
    #[cfg(test)]
    pub fn skip_serials(&self, count: u64) {
        let authority = &mut self.log.lock().authority;
        for _ in 0..count {
            let _ = authority.new_id(crate::shares::Kind::Data, crate::shares::LayoutId(0), None);
        }
    }

    /// Lists every folder of every node anew, as a scrub does first.
    #[cfg(test)]
    pub fn survey(&self) {
        crate::shares::survey::all(&self.log.cluster, PATIENCE);
    }

    #[cfg(test)]
    pub fn is_listing(&self) -> bool {
        !crate::shares::survey::is_complete(&self.log.cluster)
    }

    /// Whether the write set is known to have commits of this process staged, or room for them.
    #[cfg(test)]
    pub fn has_staged(&self) -> bool {
        let writer = self.log.lock().authority.writer();
        self.log
            .cluster
            .write_set()
            .iter()
            .any(|it| crate::shares::hooks::forge::has_staged(it, writer))
    }

    #[cfg(test)]
    pub fn is_of_first_format(&self) -> bool {
        self.log.cluster.features() == Features::default()
    }

    /// Whether such a change might wait.
    pub fn would_wait(&self, need: Need) -> bool {
        admit::obstacle(&self.log, need.data).is_some() || !self.has_room_for(need)
    }

    /// Whether a commit of this process has been acknowledged, and it is still the writer.
    pub fn is_writer(&self) -> bool {
        self.log.lock().authority.is_writing()
    }

    /// How many objects the nodes are meant to hold for the current state.
    pub fn object_count(&self) -> usize {
        self.log.lock().index.entries().len()
    }

    /// The serials of the objects that they hold for earlier states.
    #[cfg(test)]
    pub fn kept_serials(&self) -> Vec<u64> {
        self.log.lock().earlier.serials()
    }
}
