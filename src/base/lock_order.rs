//! The order in which locks are taken. A debug build checks it at every acquisition, so each test
//! that takes two of them out of order fails, whether or not it meets the deadlock.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// A thread that holds one takes only later ones. The first four are held across node I/O.
#[derive(Clone, Copy, Debug)]
pub enum LockRank {
    IdleTask,
    Upkeep,
    Membership,
    Commit,
    Tree,
    Census,
    Log,
}

thread_local! {
    /// A bit for each rank.
    static HELD: Cell<u8> = const { Cell::new(0) };
}

pub struct Ranked<L> {
    rank: LockRank,
    lock: L,
}

pub struct RankedGuard<G> {
    /// For a condition variable.
    pub inner: G,
    rank: LockRank,
}

impl<L> Ranked<L> {
    pub fn new(rank: LockRank, lock: L) -> Self {
        Self { rank, lock }
    }

    fn take<'a, G>(&'a self, take: impl FnOnce(&'a L) -> G) -> RankedGuard<G> {
        let rank = self.rank;
        if cfg!(debug_assertions) {
            assert_eq!(HELD.get() >> rank as u8, 0, "the lock {rank:?} is taken out of order");
            HELD.set(HELD.get() | 1 << rank as u8);
        }
        RankedGuard { inner: take(&self.lock), rank }
    }
}

impl<T> Ranked<Mutex<T>> {
    pub fn lock(&self) -> RankedGuard<MutexGuard<'_, T>> {
        self.take(Mutex::lock)
    }
}

impl<T> Ranked<RwLock<T>> {
    pub fn read(&self) -> RankedGuard<RwLockReadGuard<'_, T>> {
        self.take(RwLock::read)
    }

    pub fn write(&self) -> RankedGuard<RwLockWriteGuard<'_, T>> {
        self.take(RwLock::write)
    }
}

impl<G> Drop for RankedGuard<G> {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !(1 << self.rank as u8));
        }
    }
}

impl<G: Deref> Deref for RankedGuard<G> {
    type Target = G::Target;
    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for RankedGuard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

/// For the simulator, which runs the work of another thread in the middle of this one's.
#[cfg(test)]
pub fn as_another_thread(work: impl FnOnce()) {
    let held = HELD.replace(0);
    work();
    HELD.set(held);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_wrong_order_is_refused_and_only_in_a_debug_build() {
        let [commit, log] =
            [LockRank::Commit, LockRank::Log].map(|rank| Ranked::new(rank, Mutex::new(())));
        drop((commit.lock(), log.lock()));
        let reversed = std::panic::AssertUnwindSafe(|| drop((log.lock(), commit.lock())));
        assert_eq!(std::panic::catch_unwind(reversed).is_err(), cfg!(debug_assertions));
    }
}
