//! A shared, writable mapping of a file: the one way to leave dirty pages in the kernel.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

pub struct Mapping {
    start: *mut u8,
    len: usize,
    pub file: File,
}

impl Mapping {
    /// Makes the file if it is missing, and gives it the size `len`.
    pub fn new(path: &Path, len: usize) -> Self {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path);
        let file = file.unwrap();
        file.set_len(len as u64).unwrap();
        let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel chooses the address, so nothing that is mapped is replaced.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, descriptor, 0)
        };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start: start.cast(), len, file }
    }

    pub fn store(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the range lies in the mapping, into which no reference points.
        unsafe { self.start.add(offset).copy_from(bytes.as_ptr(), bytes.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and nothing points into it.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
