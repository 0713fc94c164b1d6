//! Giving freed memory back to the system. Only glibc's allocator needs telling.

/// Has blocks of `large` bytes given back when they are freed, and a heap's end once `spare` are
/// free there. Left alone, it learns from the first large buffer that is freed to keep all later
/// ones, in each of its many heaps, which doubles what a long write takes.
pub fn keep_no_large_blocks(large: i32, spare: i32, heaps: Option<i32>) {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take only numbers, and change how later allocations are made.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, large);
        libc::mallopt(libc::M_TRIM_THRESHOLD, spare);
        heaps.map(|most| libc::mallopt(libc::M_ARENA_MAX, most));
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
