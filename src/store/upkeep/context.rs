//! What upkeep works with, and the lock that lets one piece of it run at a time.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use crate::base::{LockRank, Ranked, RankedGuard};
use crate::shares;
use crate::store::commit::checkpoint::{Checkpointer, Source};
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::read::reader::Reader;
use crate::store::reconnect::{Retries, Retry};
use crate::store::space::measure;
use crate::store::writer::session::Writer;

/// Work that the layer above has for an idle volume.
pub trait IdleTask: Send + Sync {
    /// Does a short piece of it, and says whether there was any. It may edit and sync.
    fn step(&self) -> Result<bool, Error>;
}

/// What this process may do to the volume. One that was opened read-only has no means to write.
#[derive(Clone)]
pub enum Role {
    Writer(Arc<Upkeep>),
    ReadOnly(Arc<Mutex<Retries>>),
}

impl Role {
    /// Looks for the nodes that are out.
    pub fn reconnect(&self, log: &Log, retry: Retry) {
        let mut retries = match self {
            Self::Writer(upkeep) => return upkeep.writer.reconnect(retry),
            Self::ReadOnly(retries) => retries.lock(),
        };
        let mode = log.lock().authority.mode().clone();
        let members = retries.members_to_survey(log, &mode, retry);
        if !members.is_empty() {
            retries.survey(log, &members);
            measure::update_budget(log);
        }
    }
}

pub struct Upkeep {
    pub writer: Writer,
    reader: Arc<Reader>,
    checkpointer: Ranked<Mutex<Checkpointer>>,
    /// The layer above owns the log. The lock is held while it runs.
    pub idle_task: Ranked<Mutex<Option<Weak<dyn IdleTask>>>>,
}

/// The right to heal, clean, move or write a checkpoint. Each of those counts on the others not
/// replacing objects under it.
pub struct UpkeepLock<'a> {
    upkeep: &'a Upkeep,
    pub checkpointer: RankedGuard<MutexGuard<'a, Checkpointer>>,
}

impl Upkeep {
    pub fn new(writer: Writer, reader: Arc<Reader>, source: Arc<dyn Source>) -> Self {
        let checkpointer = Ranked::new(LockRank::Upkeep, Mutex::new(Checkpointer { source }));
        Self {
            writer,
            reader,
            checkpointer,
            idle_task: Ranked::new(LockRank::IdleTask, Mutex::default()),
        }
    }

    /// Says whether there was any to do. During a hold there is none.
    pub fn run_idle_task(&self) -> Result<bool, Error> {
        let idle_task = self.idle_task.lock();
        match idle_task.as_ref().and_then(Weak::upgrade) {
            Some(idle_task) if !self.writer.log.cluster.is_on_hold() => idle_task.step(),
            _ => Ok(false),
        }
    }

    pub fn lock(&self) -> UpkeepLock<'_> {
        UpkeepLock { upkeep: self, checkpointer: self.checkpointer.lock() }
    }
}

impl<'a> UpkeepLock<'a> {
    pub fn writer(&self) -> &'a Writer {
        &self.upkeep.writer
    }

    pub fn reader(&self) -> &'a Reader {
        &self.upkeep.reader
    }

    pub fn log(&self) -> &'a Log {
        &self.upkeep.writer.log
    }

    pub fn has_room_for_checkpoint(&self) -> bool {
        let state = self.log().lock();
        state.reserve().allows_checkpoint(state.budget.free())
    }

    /// Half a checkpoint is of no use, so none is begun that may not fit.
    pub fn write_checkpoint(&mut self) -> Result<(), Error> {
        let writer = self.writer();
        if !self.has_room_for_checkpoint() {
            return Err(shares::Error::NoSpace.into());
        }
        self.checkpointer.write(&writer.log, &writer.committer)?;
        writer.delete_dropped_if_full();
        Ok(())
    }
}
