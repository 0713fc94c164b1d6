//! Giving freed memory back to the system.

/// The allocator keeps the pages that lie between live allocations until it is told otherwise.
pub fn give_back() {
    #[cfg(all(target_env = "gnu", not(test)))]
    // SAFETY: the call takes only a number, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}
