//! A shared, writable mapping of a whole file.

use std::fs::File;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mlock, mmap, munmap};

pub struct Mapping {
    start: *mut u8,
    length: usize,
}

impl Mapping {
    pub fn of(file: &File) -> Self {
        let length = file.metadata().unwrap().len() as usize;
        let (anywhere, access) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks the address, so no other memory is replaced.
        let start = unsafe { mmap(anywhere, length, access, MapFlags::SHARED, file, 0) };
        let start = start.unwrap();
        // A child would unmap it on `exec`, and so have the kernel send its pages.
        // SAFETY: the range is the new mapping, and no child uses it.
        unsafe { madvise(start, length, Advice::LinuxDontFork) }.unwrap();
        let start = start.cast();
        Self { start, length }
    }

    /// Keeps the page at `offset` in memory. False if it is not cached and cannot be read.
    pub fn pin(&self, offset: usize) -> bool {
        assert!(offset < self.length);
        // SAFETY: the byte lies in the mapping, and is not changed.
        unsafe { mlock(self.start.add(offset).cast(), 1) }.is_ok()
    }

    /// How much of the file is in the page cache.
    pub fn cached_bytes(&self) -> usize {
        let page_bytes = rustix::param::page_size();
        let mut states = vec![0; self.length.div_ceil(page_bytes)];
        // SAFETY: the range is the mapping, and `states` has a byte for each of its pages.
        let outcome = unsafe { libc::mincore(self.start.cast(), self.length, states.as_mut_ptr()) };
        assert_eq!(outcome, 0);
        states.iter().filter(|state| *state & 1 == 1).count() * page_bytes
    }

    pub fn store(&self, offset: usize, data: &[u8]) {
        assert!(offset + data.len() <= self.length);
        // SAFETY: the range lies in the mapping, to which no reference is ever made.
        unsafe { (self.start.add(offset)).copy_from_nonoverlapping(data.as_ptr(), data.len()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `of` mapped, and nothing else points into it.
        unsafe { munmap(self.start.cast(), self.length) }.unwrap();
    }
}
