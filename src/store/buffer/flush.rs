//! Storing sealed buffers, and any other data, as objects.
//!
//! Background threads do it as buffers fill, but whoever waits for one stores it if they have not,
//! so that the log also works on a single thread.

use std::sync::Arc;

use super::dirty::Sealed;
use crate::base::Next;
use crate::shares::{self, Kind, Layout, NoteBytes, Object, ObjectId, Slots, put};
use crate::store::error::Error;
use crate::store::index::span::{Placement, Span};
use crate::store::log::{Locked, Log};
use crate::store::space::measure;

/// The right to hold one object's shares in memory.
struct Permit<'a>(&'a Log);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.lock().buffer.end_flight();
        self.0.announce_change();
    }
}

/// Passes on the outcome of a write. Stops the volume if another writer has taken over or the
/// source of randomness has failed, and brings the budget up to date.
pub fn after_write<T>(log: &Log, outcome: Result<T, shares::Error>) -> Result<T, Error> {
    if let Err(cause @ (shares::Error::Overtaken | shares::Error::Entropy { .. })) = &outcome {
        log.stop_writing(cause.clone().into());
    }
    log.lock().buffer.is_stalled = outcome.is_err();
    measure::update_budget(log);
    log.cluster.wakeup.ring();
    Ok(outcome?)
}

/// Stores an object on `targets`, and anchors the current state for the nodes that it misses.
pub fn put_object(
    log: &Log,
    layout: &Layout,
    id: ObjectId,
    data: &[u8],
    note: Option<&NoteBytes>,
    targets: Slots,
) -> Result<Arc<Object>, Error> {
    let object = after_write(log, put::object(&log.cluster, layout, id, data, note, targets))?;
    for slot in (layout.all() - object.holders()).iter() {
        log.lock().earlier.fall_behind(layout.nodes()[slot]);
    }
    Ok(object)
}

/// Stores `data` as a new object on the write set, after waiting for room in memory.
pub fn write_object(log: &Log, kind: Kind, data: &[u8]) -> Result<Arc<Object>, Error> {
    let mut state = log.lock();
    wait_for_room(log, &mut state);
    write_now(log, state, kind, data)
}

fn wait_for_room(log: &Log, state: &mut Locked<'_>) {
    while !state.buffer.has_room_in_flight() {
        log.wait_for_change(state);
    }
}

fn write_now(
    log: &Log,
    mut state: Locked<'_>,
    kind: Kind,
    data: &[u8],
) -> Result<Arc<Object>, Error> {
    let id = state.new_id(kind, &*log.env.entropy)?;
    let layout = state.layouts.writing().clone();
    // From here on the layout counts as in use, so a reshape cannot end under this write.
    let _handle = log.cluster.object(id, (data.len() as u64).div_ceil(layout.stripe_bytes()));
    state.buffer.begin_flight();
    drop(state);
    let _permit = Permit(log);
    put_object(log, &layout, id, data, None, log.cluster.node_map(&layout).write_set())
}

/// Stores a buffer as one object, or as several if the nodes have turned out to be much slower
/// than when it was begun. Each comes with the addresses that it holds.
fn write_buffer<'a>(
    log: &'a Log,
    mut state: Locked<'a>,
    sealed: &Sealed,
) -> Result<Vec<(Arc<Object>, Span)>, Error> {
    let mut objects = Vec::new();
    let mut address = sealed.span.start.0;
    let mut rest = sealed.data();
    loop {
        wait_for_room(log, &mut state);
        let limit = state.budget.object_bytes() as usize;
        let (now, later) = rest.split_at(if rest.len() > 2 * limit { limit } else { rest.len() });
        let span = Span::new(address, now.len() as u64);
        objects.push((write_now(log, state, Kind::Data, now)?, span));
        if later.is_empty() {
            return Ok(objects);
        }
        address = span.end();
        rest = later;
        state = log.lock();
    }
}

/// Stores a buffer that was taken. If that fails it stays in memory, and a later attempt writes
/// new files with new randomness.
fn store<'a>(log: &'a Log, state: Locked<'a>, sealed: &Sealed) -> Result<(), Error> {
    let outcome = write_buffer(log, state, sealed);
    let mut state = log.lock();
    log.announce_change();
    let objects = outcome.inspect_err(|_| state.buffer.put_back(sealed))?;
    state.buffer.remove(sealed);
    for (object, span) in objects {
        let payload = (sealed.payload * span.len).div_ceil(sealed.span.len);
        state.install(object, payload, vec![Placement { span, offset: 0 }]);
    }
    // All of it has died meanwhile, and only a commit can drop the object.
    if !state.index.any_live(sealed.span) {
        log.mark_dirty(&mut state);
    }
    Ok(())
}

/// One step towards having no buffer below `limit`, other than the one that holds `except`.
pub fn store_or_wait<'a>(
    log: &'a Log,
    mut state: Locked<'a>,
    limit: u64,
    except: Option<Span>,
) -> Result<(), Error> {
    state.authority.epoch()?;
    if let Some(sealed) = state.buffer.take_first(limit) {
        return store(log, state, &sealed);
    }
    if state.buffer.any_below(limit, except) {
        log.wait_for_change(&mut state);
    }
    Ok(())
}

/// The step of a task that stores full buffers.
pub fn step(log: &Log) -> Next {
    let mut state = log.lock();
    let may_store = !state.buffer.is_stalled && state.authority.is_writing();
    let Some(sealed) = may_store.then(|| state.buffer.take_first(u64::MAX)).flatten() else {
        return Next::WHEN_RUNG;
    };
    if state.buffer.any_untaken() {
        log.flush_bell.ring();
    }
    // After an error the buffer stays, and whoever needs it stored hears of that.
    let _ = store(log, state, &sealed);
    Next::NOW
}
