//! Reading a file, and finding its holes. Both see the write buffer.

use std::ops::Range;
use std::sync::Arc;

use super::buffer::zero_page;
use super::extents::Extents;
use super::inodes::Inode;
use super::state::State;
use super::{Filesystem, FsError, InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{PAGE_BYTES, Page, PageAddress, Run, View};

/// The most that one read returns.
const MAX_READ_BYTES: u64 = 64 << 20;

/// Where the current contents of a page are.
#[derive(Clone)]
pub(super) enum Source {
    Zeros,
    Buffered(Page),
    Stored(PageAddress),
}

impl Source {
    fn is_followed_by(&self, next: &Source) -> bool {
        matches!((self, next), (Source::Stored(this), Source::Stored(next)) if this.0 + 1 == next.0)
    }
}

impl Filesystem {
    /// Reads up to `length` bytes at `offset`: fewer at the end of the file, and at most 64 MiB.
    pub fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        let view = self.pool.view();
        let (sources, length) = self.begin_read(file, offset, length)?;
        Ok(trim(gather(&view, &sources)?, offset, length))
    }

    /// Like [`Self::read`] and quicker, but only for stored, intact pages within one block. If
    /// their disk hangs, so does this call, though it then holds up no other.
    pub(crate) fn read_unqueued(
        &self,
        file: InodeNumber,
        offset: u64,
        length: usize,
    ) -> Option<Vec<u8>> {
        let view = self.pool.view();
        let (sources, length) = self.begin_read(file, offset, length).ok()?;
        let mut runs = sources.chunk_by(Source::is_followed_by);
        let (Some(&[Source::Stored(start), ..]), None) = (runs.next(), runs.next()) else {
            return None;
        };
        let pages = sources.len() as u64;
        Some(trim(
            view.read_unqueued(Run { start, pages })?,
            offset,
            length,
        ))
    }

    /// The pages that a read covers, and how many bytes it returns. The caller holds a view.
    fn begin_read(
        &self,
        file: InodeNumber,
        offset: u64,
        length: usize,
    ) -> Result<(Vec<Source>, usize)> {
        let mut state = self.lock()?;
        let inode = state.file(file)?;
        let left_bytes = inode.size_bytes.saturating_sub(offset);
        let length = (length as u64).min(left_bytes).min(MAX_READ_BYTES);
        if length == 0 {
            return Ok((Vec::new(), 0));
        }
        let pages = offset / PAGE_BYTES_U64..(offset + length).div_ceil(PAGE_BYTES_U64);
        let sources = state.locate(file, &inode, pages)?;
        self.note_access(&mut state, file, inode);
        Ok((sources, length as usize))
    }

    /// The current contents of some pages of a file.
    pub(super) fn read_pages(&self, file: InodeNumber, pages: &[u64]) -> Result<Vec<Page>> {
        let view = self.pool.view();
        let mut state = self.lock()?;
        let inode = state.file(file)?;
        let mut sources = Vec::with_capacity(pages.len());
        for run in pages.chunk_by(|page, next| page + 1 == *next) {
            sources.extend(state.locate(file, &inode, run[0]..run[0] + run.len() as u64)?);
        }
        drop(state);
        load_pages(&view, sources)
    }

    /// The first offset at or after `offset` that is not in a hole.
    pub fn seek_data(&self, file: InodeNumber, offset: u64) -> Result<u64> {
        let mut state = self.lock()?;
        let inode = state.file(file)?;
        if offset >= inode.size_bytes {
            return Err(FsError::PastEnd);
        }
        let pages = state.next_data(file, offset / PAGE_BYTES_U64)?;
        let found = pages.map(|pages| offset.max(pages.start * PAGE_BYTES_U64));
        let found = found.filter(|found| *found < inode.size_bytes);
        found.ok_or(FsError::PastEnd)
    }

    /// The first offset at or after `offset` that is in a hole, or else the end of the file.
    pub fn seek_hole(&self, file: InodeNumber, offset: u64) -> Result<u64> {
        let size_bytes = self.lock()?.file(file)?.size_bytes;
        if offset >= size_bytes {
            return Err(FsError::PastEnd);
        }
        let pages = offset / PAGE_BYTES_U64..size_bytes.div_ceil(PAGE_BYTES_U64);
        let hole = self.first_hole(file, pages)?;
        Ok(hole.map_or(size_bytes, |hole| offset.max(hole.start * PAGE_BYTES_U64)))
    }

    /// Whether any of `bytes` has no page, be that before or after the end of the file.
    pub(crate) fn has_hole(&self, file: InodeNumber, bytes: &Range<u64>) -> Result<bool> {
        let pages = bytes.start / PAGE_BYTES_U64..bytes.end.div_ceil(PAGE_BYTES_U64);
        Ok(self.first_hole(file, pages)?.is_some())
    }

    /// The first run within `pages` that is neither mapped nor buffered.
    pub(super) fn first_hole(
        &self,
        file: InodeNumber,
        mut pages: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        while !pages.is_empty() {
            match self.lock()?.next_data(file, pages.start)? {
                Some(data) if data.start <= pages.start => pages.start = data.end,
                Some(data) => return Ok(Some(pages.start..pages.end.min(data.start))),
                None => return Ok(Some(pages)),
            }
        }
        Ok(None)
    }
}

impl State {
    /// Where each of `pages` is. The addresses hold while the caller's view does.
    pub(super) fn locate(
        &self,
        file: InodeNumber,
        inode: &Inode,
        pages: Range<u64>,
    ) -> Result<Vec<Source>> {
        let mut sources = vec![Source::Zeros; (pages.end - pages.start) as usize];
        let mut set = |page: u64, source| {
            if pages.contains(&page) && !inode.is_freeing(page) {
                sources[(page - pages.start) as usize] = source;
            }
        };
        let extents = Extents::of(&self.pool, file).overlapping(pages.clone())?;
        for part in extents.iter().filter_map(|whole| whole.clip(pages.clone())) {
            for step in 0..part.run.pages {
                let address = PageAddress(part.run.start.0 + step);
                set(part.first_page + step, Source::Stored(address));
            }
        }
        let first_block = pages.start - pages.start % self.pool.block_pages();
        for (key, block) in self.buffer.range(file, first_block..pages.end) {
            for (slot, page) in block.pages.iter().zip(key.first_page..) {
                if let Some(contents) = slot {
                    set(page, Source::Buffered(Arc::clone(contents)));
                }
            }
        }
        Ok(sources)
    }

    /// The first run of mapped or buffered pages that ends after `page`.
    fn next_data(&self, file: InodeNumber, page: u64) -> Result<Option<Range<u64>>> {
        let mapped = Extents::of(&self.pool, file).first_from(page)?;
        let mapped = mapped.map(|extent| extent.first_page..extent.end_page());
        let first_block = page - page % self.pool.block_pages();
        let blocks = self.buffer.range(file, first_block..u64::MAX);
        let buffered = blocks
            .map(|(key, block)| key.first_page..key.first_page + block.pages.len() as u64)
            .find(|pages| pages.end > page);
        let candidates = mapped.into_iter().chain(buffered);
        Ok(candidates.min_by_key(|pages| pages.start))
    }
}

/// Cuts whole pages down to the `length` bytes from `offset` of the file on.
fn trim(mut pages: Vec<u8>, offset: u64, length: usize) -> Vec<u8> {
    pages.drain(..pages.len().min((offset % PAGE_BYTES_U64) as usize));
    pages.truncate(length);
    pages
}

/// The contents of `sources`, end to end, with the stored pages read as one batch.
fn gather(view: &View, sources: &[Source]) -> Result<Vec<u8>> {
    let mut data = vec![0; sources.len() * PAGE_BYTES];
    let mut rest = data.as_mut_slice();
    let mut reads = Vec::new();
    for run in sources.chunk_by(Source::is_followed_by) {
        let (part, after) = rest.split_at_mut(run.len() * PAGE_BYTES);
        rest = after;
        match &run[0] {
            Source::Zeros => {}
            Source::Buffered(page) => part.copy_from_slice(page.as_slice()),
            Source::Stored(address) => reads.push((*address, part)),
        }
    }
    if !reads.is_empty() {
        view.read(&mut reads)?;
    }
    Ok(data)
}

/// The contents of `sources` as separate pages, with the stored ones read as one batch.
pub(super) fn load_pages(view: &View, sources: Vec<Source>) -> Result<Vec<Page>> {
    let mut pages = vec![zero_page(); sources.len()];
    let mut reads = Vec::new();
    for (page, source) in pages.iter_mut().zip(sources) {
        match source {
            Source::Zeros => {}
            Source::Buffered(contents) => *page = contents,
            Source::Stored(address) => reads.push((address, Arc::make_mut(page).as_mut_slice())),
        }
    }
    if !reads.is_empty() {
        view.read(&mut reads)?;
    }
    Ok(pages)
}
