//! Carries out requests on an open volume, the same whether it is mounted or not.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::control::{Event, Listener, NewLayout, Request, Verdict};
use super::error::{Context, Error, Result};
use super::kernel::Attachment;
use super::paths::{self, Place};
use super::point;
use crate::code::Code;
use crate::fs::Filesystem;
use crate::store::{Findings, Reshape};

pub struct Handler {
    filesystem: Arc<Filesystem>,
    attachment: Option<Arc<Attachment>>,
    directories: Mutex<Vec<Place>>,
    /// Held by the requests that change which nodes there are.
    changing_nodes: Mutex<()>,
}

impl Handler {
    pub fn new(
        filesystem: Arc<Filesystem>,
        attachment: Option<Arc<Attachment>>,
        directories: &[Place],
    ) -> Arc<Self> {
        let directories = Mutex::new(directories.to_vec());
        Arc::new(Self { filesystem, attachment, directories, changing_nodes: Mutex::new(()) })
    }

    pub fn directories(&self) -> Vec<Place> {
        self.directories.lock().clone()
    }

    pub fn handle(&self, request: &Request, listener: &mut dyn Listener) -> Result<()> {
        catch_unwind(AssertUnwindSafe(|| self.dispatch(request, listener))).unwrap_or_else(|_| {
            self.filesystem.store().poison();
            Err(Error::new("a bug in secfs stopped all writing. What was stored before is safe"))
        })
    }

    fn dispatch(&self, request: &Request, listener: &mut dyn Listener) -> Result<()> {
        let store = self.filesystem.store();
        let mut progress = |done, total| {
            listener.hear(Event::Progress { done, total });
            !listener.wants_to_stop()
        };
        match request {
            Request::Status => listener.hear(Event::Status(store.status())),
            Request::Scrub => self.report(store.scrub(&mut progress)?, listener),
            Request::Repair { onto } => {
                let _alone = self.change_nodes(onto)?;
                self.report(store.repair(&paths::sites(onto), &mut progress)?, listener);
            }
            Request::CreateSnapshot { name } => {
                if let Some(attachment) = &self.attachment {
                    attachment.write_back();
                }
                self.filesystem.create_snapshot(name)?;
            }
            Request::DeleteSnapshot { name } => self.filesystem.delete_snapshot(name)?,
            Request::ListSnapshots => {
                for snapshot in self.filesystem.snapshots() {
                    listener.hear(Event::Snapshot(snapshot));
                }
            }
            Request::CheckReshape(layout) => {
                self.check_apart(&layout.add)?;
                store.check_reshape(&reshape(layout)?)?;
            }
            Request::BeginReshape(layout) => {
                let _alone = self.change_nodes(&layout.add)?;
                store.begin_reshape(&reshape(layout)?)?;
            }
            Request::Migrate => store.migrate(&mut progress)?,
            Request::Unmount { .. } => return Err(Error::new("the volume is not mounted")),
        }
        Ok(())
    }

    fn check_apart(&self, new: &[Place]) -> Result<()> {
        let Some(attachment) = &self.attachment else { return Ok(()) };
        let points = attachment.points()?;
        points.iter().try_for_each(|path| point::check_apart(&Place::exactly(path), new))
    }

    fn change_nodes(&self, new: &[Place]) -> Result<MutexGuard<'_, ()>> {
        self.check_apart(new)?;
        let alone = self.changing_nodes.try_lock().ok_or_else(|| {
            Error::new("another repair or reshape is running. Try again when it has ended")
        })?;
        let mut directories = self.directories.lock();
        directories.retain(|known| !new.contains(known));
        directories.extend_from_slice(new);
        Ok(alone)
    }

    fn report(&self, findings: Findings, listener: &mut dyn Listener) {
        let Findings { checked_bytes, bad_shares, repaired_bytes, unreadable, status } = findings;
        if !unreadable.is_empty() {
            for path in self.filesystem.paths_touching(&unreadable) {
                listener.hear(Event::UnreadablePath(path));
            }
        }
        let unreadable_bytes = unreadable.iter().map(|span| span.len).sum();
        let verdict =
            Verdict { checked_bytes, repaired_bytes, unreadable_bytes, bad_shares, status };
        listener.hear(Event::Verdict(verdict));
    }
}

fn reshape(layout: &NewLayout) -> Result<Reshape> {
    let code = Code::from_bytes(&layout.code).to("read the new code")?;
    Ok(Reshape { code, add: paths::sites(&layout.add), remove: layout.remove.clone() })
}
