//! Switches that break the product on purpose, so that tests can show that they would notice.
//! They exist in unit tests only, and act on the thread that sets them.

use std::cell::Cell;

/// The step that is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The simulated disks take `sync` and do nothing.
    Fsync,
    /// The same for records in a journal file.
    RecordSync,
    /// Damaged shares get tags that pass.
    TagCheck,
    /// A recovered commit's shares are not written anew before it is built on.
    Completion,
    /// A layout without a cipher is taken for one whose keystream is the same for all objects.
    FreshKey,
}

thread_local! {
    static ACTIVE: Cell<Option<Sabotage>> = const { Cell::new(None) };
}

pub fn set(sabotage: Option<Sabotage>) {
    ACTIVE.set(sabotage);
}

pub fn is_on(sabotage: Sabotage) -> bool {
    ACTIVE.get() == Some(sabotage)
}
