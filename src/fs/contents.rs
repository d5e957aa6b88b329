//! The operations of a [`Filesystem`] on the contents of files.

use std::ops::Range;
use std::path::PathBuf;

use super::tree::Sought;
use super::{
    AttributeChanges, Attributes, Filesystem, InodeNumber, PAGE_BYTES_U64, Result, SpaceChange,
};
use crate::pool::Operation;

impl Filesystem {
    /// Reads up to `length` bytes at `offset`: fewer at the end of the file, and at most 64 MiB.
    pub fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.tree(file).read(file, offset, length)
    }

    /// Like [`Self::read`] and quicker, but only for stored, intact pages within one block. If
    /// their disk hangs, so does this call, but it holds no lock meanwhile.
    pub(crate) fn read_unqueued(
        &self,
        file: InodeNumber,
        offset: u64,
        length: usize,
    ) -> Option<Vec<u8>> {
        self.tree(file).read_unqueued(file, offset, length)
    }

    /// The first offset at or after `offset` that is not in a hole.
    pub fn seek_data(&self, file: InodeNumber, offset: u64) -> Result<u64> {
        self.tree(file).seek(file, offset, Sought::Data)
    }

    /// The first offset at or after `offset` that is in a hole, or else the end of the file.
    pub fn seek_hole(&self, file: InodeNumber, offset: u64) -> Result<u64> {
        self.tree(file).seek(file, offset, Sought::Hole)
    }

    /// The first run of data within `bytes`, or its first `most_bytes`. Unlike a seek, it looks no further.
    pub(crate) fn first_data(
        &self,
        file: InodeNumber,
        bytes: Range<u64>,
        most_bytes: u64,
    ) -> Result<Option<Range<u64>>> {
        let first = |bytes: Range<u64>, sought| -> Result<_> {
            let pages = bytes.start / PAGE_BYTES_U64..bytes.end.div_ceil(PAGE_BYTES_U64);
            let page = self.tree(file).first_page(file, pages, sought)?;
            Ok(page.map(|page| bytes.start.max(page * PAGE_BYTES_U64)))
        };
        let Some(start) = first(bytes.clone(), Sought::Data)? else {
            return Ok(None);
        };
        let end = bytes.end.min(start.saturating_add(most_bytes));
        let hole = first(start..end, Sought::Hole)?.filter(|own| *own > start);
        Ok(Some(start..hole.unwrap_or(end)))
    }

    /// Whether any of `bytes` has no page, be that before or after the end of the file.
    pub(crate) fn has_hole(&self, file: InodeNumber, bytes: &Range<u64>) -> Result<bool> {
        self.data.has_hole(file, bytes)
    }

    /// Writes `data` at `offset` and returns how much was written, which is less than all only if
    /// an error stopped it partway. A long write is atomic block by block.
    pub fn write(&self, file: InodeNumber, offset: u64, data: &[u8]) -> Result<usize> {
        let mut rest = data;
        let outcome = self.reclaimer.with_room(|| {
            let done_bytes = (data.len() - rest.len()) as u64;
            self.data.write(file, offset + done_bytes, &mut rest)
        });
        match data.len() - rest.len() {
            0 => outcome.map(|()| 0),
            written => Ok(written),
        }
    }

    /// Sets the length of a file.
    pub fn truncate(&self, file: InodeNumber, size_bytes: u64) -> Result<Attributes> {
        let changes = AttributeChanges {
            size_bytes: Some(size_bytes),
            ..AttributeChanges::default()
        };
        self.set_attributes(file, &changes)
    }

    /// Allocates, zeroes or frees a range of a file. Allocating sets space aside, so that later
    /// writes to the range find it on a full pool. An error leaves the size and the contents as
    /// they were, unless the whole filesystem has failed.
    pub fn change_space(
        &self,
        file: InodeNumber,
        offset: u64,
        length: u64,
        change: SpaceChange,
    ) -> Result<()> {
        let own_bytes = (self.attributes(file)).map_or(0, |found| found.allocated_bytes);
        let attempt = || {
            let zeroes = !matches!(change, SpaceChange::Allocate { .. });
            let _under_way = zeroes.then(|| self.begin(Operation::Zero)).transpose()?;
            self.data.change_space(file, offset, length, change)
        };
        (self.reclaimer).with_room_for(length.saturating_sub(own_bytes), attempt)
    }

    /// One path, relative to the root, for each file with pages that the pool found
    /// unrecoverable, and one for each snapshot that has those pages.
    ///
    /// This scans the metadata, but only if there is such damage.
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        self.damage.damaged_files()
    }

    /// Gives redundancy back to the blocks that share a stripe with pages beyond repair, as far as
    /// there is space. [`Self::scrub`], [`Self::rebuild`] and the background thread do this by themselves.
    pub fn evacuate(&self) -> Result<()> {
        self.damage.evacuate()
    }
}
