//! Giving freed memory back to the system. Only glibc's allocator needs telling.

/// Left alone, it learns from the first large buffer that is freed to keep all later ones, in each
/// of its many heaps.
pub fn keep_no_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take only numbers, and change how later allocations are made.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_ARENA_MAX, 8);
    }
}

/// It keeps the pages that lie between live allocations until it is told otherwise.
pub fn give_back() {
    #[cfg(all(target_env = "gnu", not(test)))]
    // SAFETY: the call takes only a number, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}
