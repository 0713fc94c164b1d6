//! The shapes that requests take on their way to a thread and back.

use fuser::{Errno, ReplyCreate, ReplyEmpty, ReplyEntry, Request};

use super::adapter::Adapter;
use super::calls::Abandon;
use super::dispatch::QueueKind;
use super::mounted::Mounted;
use super::threads;
use super::translate::Refuse;
use crate::fs::{Attributes, Error, InodeId, NewFile};

/// The answer to a request from the daemon itself.
pub const OWN_REQUEST: Errno = Errno::EDEADLK;

impl Adapter {
    /// Whether the daemon asks itself, because a node's path has come to lead into the volume.
    /// Such a request must not go on to the nodes, or it would ask again without end.
    pub(super) fn is_own(&self, request: &Request) -> bool {
        let is_own = threads::belongs_to(request.pid(), self.process);
        if is_own {
            self.own_request_logged.call_once(|| {
                log::warn!(
                    "a node's path leads into the volume itself, so that node counts as missing. \
                     Unmount what covers it"
                );
            });
        }
        is_own
    }

    /// Runs `work`, which may wait for nodes, and then `answer`, unless the program was killed.
    pub(super) fn wait_for<R: Abandon, T>(
        &self,
        queue: QueueKind,
        request: &Request,
        reply: R,
        work: impl FnOnce(&Mounted) -> T + Send + 'static,
        answer: impl FnOnce(&Mounted, T, R) + Send + 'static,
    ) {
        let call = self.calls.begin(request, reply);
        self.dispatcher.run(queue, move |mounted| {
            let outcome = call.change(|| work(mounted));
            if let Some(reply) = call.finish() {
                answer(mounted, outcome, reply);
            }
        });
    }

    /// The same, unless the daemon asks itself.
    pub(super) fn change<R: Refuse, T>(
        &self,
        queue: QueueKind,
        request: &Request,
        reply: R,
        work: impl FnOnce(&Mounted) -> T + Send + 'static,
        answer: impl FnOnce(&Mounted, T, R) + Send + 'static,
    ) {
        if self.is_own(request) {
            return reply.refuse(OWN_REQUEST);
        }
        self.wait_for(queue, request, reply, work, answer);
    }

    /// Runs a change whose reply says only how it went.
    pub(super) fn edit(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        edit: impl FnOnce(&Mounted) -> Result<(), Error> + Send + 'static,
    ) {
        self.change(QueueKind::Edit, request, reply, edit, Mounted::reply_done);
    }

    pub(super) fn sync(&self, request: &Request, reply: ReplyEmpty) {
        let sync = |mounted: &Mounted| mounted.filesystem.sync();
        self.change(QueueKind::Sync, request, reply, sync, Mounted::reply_done);
    }

    /// Runs a change that gives a file a name in `parent`.
    pub(super) fn name(
        &self,
        request: &Request,
        parent: InodeId,
        reply: ReplyEntry,
        name: impl FnOnce(&Mounted) -> Result<Attributes, Error> + Send + 'static,
    ) {
        self.change(QueueKind::Edit, request, reply, name, move |mounted, named, reply| {
            mounted.reply_entry(parent, named, reply);
        });
    }

    /// Runs a change that makes a file, and opens that.
    pub(super) fn make_open(
        &self,
        request: &Request,
        (parent, name): (InodeId, Option<Vec<u8>>),
        new: NewFile<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let make = move |mounted: &Mounted| mounted.filesystem.make(parent, name.as_deref(), &new);
        self.change(QueueKind::Edit, request, reply, make, move |mounted, made, reply| {
            mounted.reply_created(made, fuser::OpenFlags(flags), reply);
        });
    }

    /// Answers with a file's attributes, which must count what a mapping holds.
    pub(super) fn stat<R: Abandon>(
        &self,
        request: &Request,
        id: InodeId,
        reply: R,
        answer: fn(&Mounted, Result<Attributes, Error>, R),
    ) {
        self.dispatcher.at_once(|mounted| match mounted.filesystem.attributes(id) {
            Ok(file) if mounted.may_hide_data(&file) => {
                let look = move |mounted: &Mounted| {
                    mounted.open_files.drop_pages(id, 0, 0);
                    mounted.filesystem.attributes(id)
                };
                self.wait_for(QueueKind::Kernel, request, reply, look, answer);
            }
            found => answer(mounted, found, reply),
        });
    }
}
