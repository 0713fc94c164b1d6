//! Carries out requests on an open volume, the same whether it is mounted or not.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::control::{ControlEvent, ControlRequest, Listener, NewLayout, NewNode, Service};
use super::error::{Context, Error, Result};
use super::mount_point::{self, MountPoint};
use super::paths::{self, Location};
use super::{events, table};
use crate::base::{history, text};
use crate::code::Design;
use crate::fs::{self, Filesystem};
use crate::store::{
    self, Findings, Following, NodeState, NodeStatus, Replacement, Reshape, Status,
};

/// How often a hold looks at whether its client has ended it.
const HOLD_POLL: Duration = Duration::from_millis(20);

pub struct Handler {
    filesystem: Arc<Filesystem>,
    /// Set before a daemon takes its first request.
    pub mount_point: OnceLock<Arc<dyn MountPoint>>,
    directories: Mutex<Vec<Location>>,
    /// Held by the requests that change which nodes there are.
    changing_nodes: Mutex<()>,
    /// Held until a rollback is stored, since two might not fit in one commit.
    rolling_back: Mutex<()>,
}

impl Service for Handler {
    fn directories(&self) -> Vec<Location> {
        self.directories.lock().clone()
    }

    fn handle(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()> {
        catch_unwind(AssertUnwindSafe(|| self.dispatch(request, listener))).unwrap_or_else(|_| {
            self.filesystem.poison();
            Err(Error::new("a bug in secfs stopped all writing. What was stored before is safe"))
        })
    }
}

impl Handler {
    pub fn new(filesystem: Arc<Filesystem>, directories: &[Location]) -> Arc<Self> {
        Arc::new(Self {
            filesystem,
            mount_point: OnceLock::new(),
            directories: Mutex::new(directories.to_vec()),
            changing_nodes: Mutex::new(()),
            rolling_back: Mutex::new(()),
        })
    }

    fn dispatch(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()> {
        let store = self.filesystem.store();
        let mut progress = |done, total| {
            listener.hear(ControlEvent::Progress { done, total });
            !listener.wants_to_stop()
        };
        match request {
            ControlRequest::Status => {
                let status = status(&self.filesystem);
                self.weigh(&status, false)?;
                listener.hear(ControlEvent::Status(Box::new(status)));
            }
            ControlRequest::Scrub(_) | ControlRequest::Hold if self.filesystem.follows() => {
                return Err(Error::new(
                    "this mount follows a writer, which may delete files at any time. Run the \
                     command on the writer's mount",
                ));
            }
            ControlRequest::Scrub(start) => {
                let findings = self.recorded("scrub", || store.scrub(*start, &mut progress))?;
                self.weigh(&findings.status, !findings.bad_shares.is_empty())?;
                self.report(findings, listener)?;
            }
            ControlRequest::PlanRebuild { onto } => {
                self.check_apart(onto)?;
                for assignment in store.plan_rebuild(&paths::sites(onto)?)? {
                    listener.hear(ControlEvent::Assignment(assignment));
                }
            }
            ControlRequest::PlanReplacement(new) => {
                self.check_apart(std::slice::from_ref(&new.location))?;
                listener
                    .hear(ControlEvent::Assignment(store.plan_replacement(&replacement(new)?)?));
            }
            ControlRequest::Repair { replacements } => {
                let locations: Vec<Location> =
                    replacements.iter().map(|new| new.location.clone()).collect();
                let _alone = self.change_nodes(&locations)?;
                let replacements: Vec<_> =
                    replacements.iter().map(replacement).collect::<Result<_>>()?;
                let repair = || store.repair(&replacements, &mut progress);
                self.report(self.recorded("repair", repair)?, listener)?;
            }
            ControlRequest::Hold => {
                let _hold = store.hold();
                listener.hear(ControlEvent::Held);
                while !listener.wants_to_stop() {
                    std::thread::sleep(HOLD_POLL);
                }
            }
            ControlRequest::Upgrade => {
                let _alone = self.change_nodes(&[])?;
                store.upgrade()?;
                self.record("its format is upgraded");
            }
            ControlRequest::ChangePassphrase(recipients) => {
                let _alone = self.change_nodes(&[])?;
                let old = store.known_status().recipients;
                store.change_passphrase(recipients)?;
                if !old.is_some_and(|old| old.has_passphrase_of(recipients.public())) {
                    self.record("its passphrase is changed");
                }
            }
            ControlRequest::SignLock(recipients) => {
                let _alone = self.change_nodes(&[])?;
                store.sign_lock(recipients)?;
                self.record("its lock is signed");
            }
            ControlRequest::CreateSnapshot { name } => {
                self.write_back();
                self.change_snapshots(|it| it.create_snapshot(name))?;
            }
            ControlRequest::DeleteSnapshot { name } => {
                self.change_snapshots(|it| it.delete_snapshot(name))?
            }
            ControlRequest::ListSnapshots => {
                for snapshot in self.filesystem.measure_snapshots() {
                    listener.hear(ControlEvent::Snapshot(snapshot));
                }
            }
            ControlRequest::Diff { old, new } => {
                self.write_back();
                let hear = |difference| tell(listener, ControlEvent::Difference(difference));
                if self.filesystem.diff(old, new.as_deref(), hear)?.is_break() {
                    return Err(Error::interrupted());
                }
            }
            ControlRequest::PlanRollback { name } => self.plan_rollback(name, listener)?,
            ControlRequest::RollBack { name } => self.roll_back(name)?,
            ControlRequest::Prune { retention, is_dry_run } => {
                let expired = match is_dry_run {
                    true => retention.expired(self.filesystem.snapshots()),
                    false => self
                        .change_snapshots(|it| it.delete_snapshots(|all| retention.expired(all)))?,
                };
                for snapshot in expired {
                    listener.hear(ControlEvent::Expired(snapshot));
                }
            }
            ControlRequest::CheckReshape(layout) => {
                self.check_apart(&layout.add)?;
                for neighbours in store.check_reshape(&reshape(layout)?)? {
                    listener.hear(ControlEvent::Neighbours(neighbours));
                }
            }
            ControlRequest::BeginReshape(layout) => {
                let _alone = self.change_nodes(&layout.add)?;
                let reshape = reshape(layout)?;
                let old_code = store.known_status().code;
                store.begin_reshape(&reshape)?;
                self.record(events::move_begun(&reshape, &old_code));
            }
            ControlRequest::Migrate => store
                .migrate(&mut progress)
                .inspect_err(|error| self.record(events::failure("reshape or refresh", error)))?,
            ControlRequest::Unmount { .. } => return Err(Error::new("the volume is not mounted")),
        }
        Ok(())
    }

    /// Files that a writer elsewhere has deleted must not pass for damage.
    fn weigh(&self, status: &Status, has_bad_shares: bool) -> Result<()> {
        let lacks = |node: &NodeStatus| matches!(node.state, NodeState::Stale | NodeState::Damaged);
        if has_bad_shares || status.nodes.iter().any(lacks) {
            self.filesystem.store().refuse_if_left_behind()?;
        }
        Ok(())
    }

    fn write_back(&self) {
        if let Some(mount_point) = self.mount_point.get() {
            mount_point.write_back();
        }
    }

    /// A change that could not be stored is made all the same, and the next commit holds it.
    fn change_snapshots<T>(
        &self,
        change: impl FnOnce(&Filesystem) -> Result<T, fs::Error>,
    ) -> Result<T> {
        let before = self.filesystem.snapshots();
        change(&self.filesystem).map_err(|error| match error {
            fs::Error::Store(cause) if self.filesystem.snapshots() != before => {
                Error::new(format!("the change is made, but cannot be stored just now: {cause}"))
            }
            error => error.into(),
        })
    }

    fn plan_rollback(&self, name: &[u8], listener: &mut dyn Listener) -> Result<()> {
        self.write_back();
        listener.hear(ControlEvent::Tally(self.filesystem.tally_since(name)?));
        let Some(mount_point) = self.mount_point.get() else { return Ok(()) };
        for (point, path) in table::mounts_inside(mount_point.device())? {
            if self.filesystem.rollback_displaces(name, &paths::to_bytes(&path)) {
                listener.hear(ControlEvent::Warning(format!(
                    "the rollback unmounts what is mounted on {}, since that path has changed. \
                     The files there are not touched",
                    text::path(&point)
                )));
            }
        }
        Ok(())
    }

    fn roll_back(&self, name: &[u8]) -> Result<()> {
        let _alone = self.rolling_back.lock();
        self.filesystem.store().sync_edits()?;
        match self.mount_point.get() {
            Some(mount_point) => mount_point.roll_back(name)?,
            None => drop(self.filesystem.roll_back(name, &BTreeSet::new())?),
        }
        self.record("it is rolled back to a snapshot");
        self.filesystem.sync().map_err(|error| {
            Error::new(format!("the rollback is made, but cannot be stored just now: {error}"))
        })
    }

    fn record(&self, event: impl Display) {
        history::record(self.filesystem.store().volume(), event);
    }

    /// Runs a scrub or repair, and records its start and its end.
    fn recorded(
        &self,
        what: &str,
        work: impl FnOnce() -> Result<Findings, store::Error>,
    ) -> Result<Findings> {
        self.record(format_args!("a {what} has begun"));
        let outcome = work();
        self.record(match &outcome {
            Ok(findings) => events::findings(what, findings),
            Err(error) => events::failure(what, error),
        });
        Ok(outcome?)
    }

    fn check_apart(&self, new: &[Location]) -> Result<()> {
        let Some(point) = self.mount_point.get() else { return Ok(()) };
        for path in point.reachable_at()? {
            mount_point::check_apart(&Location::exactly(&path), new)?;
        }
        Ok(())
    }

    fn change_nodes(&self, new: &[Location]) -> Result<MutexGuard<'_, ()>> {
        self.check_apart(new)?;
        let alone = self.changing_nodes.try_lock().ok_or_else(|| {
            Error::new("another repair or reshape is running. Try again when it has ended")
        })?;
        let mut directories = self.directories.lock();
        directories.retain(|known| !new.contains(known));
        directories.extend_from_slice(new);
        Ok(alone)
    }

    fn report(&self, findings: Findings, listener: &mut dyn Listener) -> Result<()> {
        let hear = |path| tell(listener, ControlEvent::UnreadablePath(path));
        if !findings.unreadable.is_empty()
            && self.filesystem.paths_touching(&findings.unreadable, hear).is_break()
        {
            return Err(Error::interrupted());
        }
        listener.hear(ControlEvent::Verdict(Box::new(findings)));
        Ok(())
    }
}

/// Passes on one item of a list that may be long.
fn tell(listener: &mut dyn Listener, event: ControlEvent) -> ControlFlow<()> {
    listener.hear(event);
    if listener.wants_to_stop() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// It looks at every node again.
pub fn status(filesystem: &Filesystem) -> Status {
    // An older state would lack the objects that the writer has deleted since.
    let problem = filesystem.catch_up().err().map(|error| error.to_string());
    let following = filesystem.follows().then_some(Following { problem });
    Status { following, ..filesystem.store().status() }
}

fn replacement(new: &NewNode) -> Result<Replacement> {
    Ok(Replacement { node: new.node, site: new.location.site()? })
}

fn reshape(layout: &NewLayout) -> Result<Reshape> {
    Ok(Reshape {
        design: Design::from_bytes(&layout.code).to("read the new code")?,
        recipients: layout.recipients.clone(),
        add: paths::sites(&layout.add)?,
        remove: layout.remove.clone(),
    })
}
