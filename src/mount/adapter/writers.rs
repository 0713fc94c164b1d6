//! The files of which the kernel may hold data that we have not seen.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::fs::InodeId;

/// Only a file that is open for writing, or mapped through such a descriptor, has dirty pages.
#[derive(Default)]
pub struct Writers {
    open: Mutex<BTreeMap<InodeId, usize>>,
    kernel: OnceLock<Notifier>,
}

impl Writers {
    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    /// Returns when the kernel's dirty pages have reached the filesystem, which `syncfs` does not
    /// wait for on FUSE. Call that first all the same: it writes in larger pieces, and sends times.
    /// The session must be running on other threads.
    pub fn drain(&self) {
        let open: Vec<_> = self.open.lock().keys().copied().collect();
        open.into_iter().for_each(|id| self.drain_file(id, 0));
    }

    /// Has the kernel drop a file's pages from `offset` on. It writes the dirty ones first.
    pub(super) fn drain_file(&self, id: InodeId, offset: i64) {
        let Some(kernel) = self.kernel.get() else { return };
        if let Err(error) = kernel.inval_inode(INodeNo(id.0), offset, 0) {
            log::debug!("the kernel has no pages to give: {error}");
        }
    }

    pub(super) fn has(&self, id: InodeId) -> bool {
        self.open.lock().contains_key(&id)
    }

    pub(super) fn opened(&self, id: InodeId) {
        *self.open.lock().entry(id).or_default() += 1;
    }

    pub(super) fn closed(&self, id: InodeId) {
        let mut open = self.open.lock();
        if let Some(count @ 2..) = open.remove(&id) {
            open.insert(id, count - 1);
        }
    }
}
