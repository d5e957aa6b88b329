//! `SEEK_HOLE` and `SEEK_DATA`, which must not report a hole where the kernel may have dirty pages.
//!
//! A store to a shared mapping reaches the daemon only later, and nothing announces a mapping.
//! But the kernel must first have read the page. So a hole that it has read into its cache counts
//! as data, until it is punched or truncated away or the kernel forgets the file.
//!
//! A program that copies a file by seeking would then never get past a hole: readahead would keep
//! turning the next part into data. So after a seek, readahead into holes is declined. The kernel
//! ignores that error, and asks again for each page that is really wanted.
//!
//! Having the kernel write its pages back would be exact. But that notification waits for the daemon
//! and cannot be interrupted, so a daemon that was killed meanwhile would never exit.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ranges::Ranges;
use crate::fs::{Attributes, Filesystem, FsError, InodeNumber, SpaceChange};
use crate::pool::PAGE_BYTES;

/// How many declined reads of a file are remembered. A kernel that caches in units of several
/// pages would ask again for a whole unit, and a second error would reach the reader.
const REMEMBERED_READS: usize = 16;

pub(super) struct HoleTracker {
    filesystem: Arc<Filesystem>,
    /// On a read-only mount no mapping can be written to, so no hole needs tracking.
    is_writable: bool,
    kernel_page_bytes: u64,
    /// Locked before the filesystem's state.
    files: Mutex<HashMap<InodeNumber, FileHoles>>,
}

#[derive(Default)]
struct FileHoles {
    /// Covers every byte of a hole that the kernel may have in its cache.
    cached: Ranges,
    /// Whether readahead into holes is declined: set by a seek, cleared by a real read of a hole.
    skips_holes: bool,
    declined: VecDeque<Range<u64>>,
    /// Whether an allocation is under way, whose pages become holes again if it fails.
    is_allocating: bool,
}

impl FileHoles {
    /// Whether to decline a read of several pages, some of them in a hole.
    fn declines(&mut self, bytes: &Range<u64>) -> bool {
        let repeats = |earlier: &Range<u64>| earlier.contains(&bytes.start);
        if !self.skips_holes || self.declined.iter().any(repeats) {
            return false;
        }
        self.declined.truncate(REMEMBERED_READS - 1);
        self.declined.push_front(bytes.clone());
        true
    }
}

impl HoleTracker {
    pub(super) fn new(filesystem: Arc<Filesystem>, is_writable: bool) -> Self {
        Self {
            filesystem,
            is_writable,
            kernel_page_bytes: rustix::param::page_size() as u64,
            files: Mutex::default(),
        }
    }

    /// Notes a read into the kernel's cache. False if it is readahead that should be declined.
    pub(super) fn admit_read(&self, file: InodeNumber, bytes: Range<u64>) -> bool {
        if !self.is_writable || file.is_in_snapshots() {
            return true;
        }
        let mut files = self.files.lock();
        let is_allocating = files.get(&file).is_some_and(|holes| holes.is_allocating);
        if !is_allocating && matches!(self.filesystem.has_hole(file, &bytes), Ok(false)) {
            return true;
        }
        let holes = files.entry(file).or_default();
        if bytes.end - bytes.start > self.kernel_page_bytes && holes.declines(&bytes) {
            return false;
        }
        holes.skips_holes = false;
        holes.cached.insert(bytes);
        true
    }

    /// Like [`Filesystem::seek_data`].
    pub(super) fn seek_data(&self, file: InodeNumber, offset: u64) -> Result<u64, FsError> {
        self.note_seek(file);
        let size_bytes = self.filesystem.attributes(file)?.size_bytes;
        let cached = self.first_cached(file, offset);
        let cached = cached.map(|bytes| bytes.start.max(offset));
        let cached = cached.filter(|found| *found < size_bytes);
        match (self.filesystem.seek_data(file, offset), cached) {
            (Ok(stored), Some(cached)) => Ok(stored.min(cached)),
            (Err(FsError::PastEnd), Some(cached)) => Ok(cached),
            (outcome, _) => outcome,
        }
    }

    /// Like [`Filesystem::seek_hole`].
    pub(super) fn seek_hole(&self, file: InodeNumber, offset: u64) -> Result<u64, FsError> {
        self.note_seek(file);
        let size_bytes = self.filesystem.attributes(file)?.size_bytes;
        let mut found = self.filesystem.seek_hole(file, offset)?;
        while let Some(cached) = self.first_cached(file, found)
            && cached.start <= found
        {
            if cached.end >= size_bytes {
                return Ok(size_bytes);
            }
            found = self.filesystem.seek_hole(file, cached.end)?;
        }
        Ok(found)
    }

    /// Reports one allocated page for a file that has none but may have dirty mapped pages, since
    /// `tar` treats a file without blocks as one hole.
    pub(super) fn count_cached(&self, mut attributes: Attributes) -> Attributes {
        let has_cached = |holes: &FileHoles| !holes.cached.is_empty();
        if attributes.allocated_bytes == 0
            && attributes.size_bytes > 0
            && (self.files.lock().get(&attributes.inode)).is_some_and(has_cached)
        {
            attributes.allocated_bytes = PAGE_BYTES as u64;
        }
        attributes
    }

    /// Like [`Filesystem::change_space`]. The kernel sends one at a time for a file.
    pub(super) fn change_space(
        &self,
        file: InodeNumber,
        offset: u64,
        length: u64,
        change: SpaceChange,
    ) -> Result<(), FsError> {
        let apply = || self.filesystem.change_space(file, offset, length, change);
        let bytes = offset..offset.saturating_add(length);
        if change == SpaceChange::PunchHole {
            self.keep_cut_pages(file, &bytes);
            return apply().inspect(|()| self.note_dropped(file, bytes));
        }
        self.files.lock().entry(file).or_default().is_allocating = true;
        let outcome = apply();
        self.files.lock().entry(file).or_default().is_allocating = false;
        outcome
    }

    /// Notes that the kernel is about to drop the pages that lie wholly within `bytes`.
    pub(super) fn note_dropped(&self, file: InodeNumber, bytes: Range<u64>) {
        if let Some(holes) = self.files.lock().get_mut(&file) {
            let start = bytes.start.next_multiple_of(self.kernel_page_bytes);
            let end = bytes.end - bytes.end % self.kernel_page_bytes;
            holes.cached.remove(start..end);
        }
    }

    /// Stops tracking a file once the kernel's lookup count for it is zero.
    pub(super) fn forget(&self, file: InodeNumber) {
        let mut files = self.files.lock();
        if files.contains_key(&file) && !self.filesystem.is_held(file) {
            files.remove(&file);
        }
    }

    /// Tracks the pages that a punch covers only partly. The kernel keeps them cached, but they may
    /// become holes.
    fn keep_cut_pages(&self, file: InodeNumber, punched: &Range<u64>) {
        for edge in [punched.start, punched.end] {
            let start = edge - edge % self.kernel_page_bytes;
            let page = start..start.saturating_add(self.kernel_page_bytes);
            let has_data = || {
                let found = self.filesystem.seek_data(file, start);
                found.is_ok_and(|found| found < page.end)
            };
            if start < edge && has_data() {
                let mut files = self.files.lock();
                files.entry(file).or_default().cached.insert(page);
            }
        }
    }

    fn note_seek(&self, file: InodeNumber) {
        self.files.lock().entry(file).or_default().skips_holes = true;
    }

    fn first_cached(&self, file: InodeNumber, offset: u64) -> Option<Range<u64>> {
        self.files.lock().get(&file)?.cached.first_from(offset)
    }
}
