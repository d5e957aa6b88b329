//! Reading a file, and finding its holes. Both see the write buffer.

use std::ops::Range;

use super::FileData;
use crate::fs::records::{ExtentOwner, Inode};
use crate::fs::state::{Source, load_pages};
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{PAGE_BYTES, Page, PageRange, View};

/// The most that one read returns.
const MAX_READ_BYTES: u64 = 64 << 20;

/// The bytes of a file that a read returns.
pub(in crate::fs) struct Portion {
    offset: u64,
    length: u64,
}

impl Portion {
    pub fn of(inode: &Inode, offset: u64, length: usize) -> Self {
        let left_bytes = inode.size_bytes.saturating_sub(offset);
        let length = (length as u64).min(left_bytes).min(MAX_READ_BYTES);
        Self { offset, length }
    }

    pub fn pages(&self) -> Range<u64> {
        match self.length {
            0 => 0..0,
            _ => self.offset / PAGE_BYTES_U64..(self.offset + self.length).div_ceil(PAGE_BYTES_U64),
        }
    }

    /// Cuts the contents of those pages down to it.
    pub fn trim(&self, mut pages: Vec<u8>) -> Vec<u8> {
        pages.drain(..pages.len().min((self.offset % PAGE_BYTES_U64) as usize));
        pages.truncate(self.length as usize);
        pages
    }
}

impl FileData {
    pub fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.pool.patiently(|| {
            let view = self.pool.view();
            let (sources, portion) = self.begin_read(file, offset, length)?;
            Ok(portion.trim(gather(&view, &sources)?))
        })
    }

    pub fn read_unqueued(&self, file: InodeNumber, offset: u64, length: usize) -> Option<Vec<u8>> {
        let view = self.pool.view();
        let (sources, portion) = self.begin_read(file, offset, length).ok()?;
        let mut parts = sources.chunk_by(Source::is_followed_by);
        let (Some(&[Source::Stored(start), ..]), None) = (parts.next(), parts.next()) else {
            return None;
        };
        let pages = sources.len() as u64;
        Some(portion.trim(view.read_unqueued(PageRange { start, pages })?))
    }

    /// The pages that a read covers, and the bytes that it returns. The caller holds a view.
    fn begin_read(
        &self,
        file: InodeNumber,
        offset: u64,
        length: usize,
    ) -> Result<(Vec<Source>, Portion)> {
        let mut state = self.state.lock()?;
        let inode = state.file(file)?;
        let portion = Portion::of(&inode, offset, length);
        if portion.length == 0 {
            return Ok((Vec::new(), portion));
        }
        let sources = state.locate(file.into(), inode.freeing.as_ref(), portion.pages())?;
        self.committer.note_access(&mut state, file, inode);
        Ok((sources, portion))
    }

    /// The current contents of some pages of a file or a holder.
    pub fn read_pages(&self, owner: impl Into<ExtentOwner>, pages: &[u64]) -> Result<Vec<Page>> {
        let owner = owner.into();
        self.pool.patiently(|| self.read_pages_once(owner, pages))
    }

    fn read_pages_once(&self, owner: ExtentOwner, pages: &[u64]) -> Result<Vec<Page>> {
        let view = self.pool.view();
        let mut state = self.state.lock()?;
        let freeing = state.freeing(owner)?;
        let mut sources = Vec::with_capacity(pages.len());
        for part in pages.chunk_by(|page, next| page + 1 == *next) {
            sources.extend(state.locate(
                owner,
                freeing.as_ref(),
                part[0]..part[0] + part.len() as u64,
            )?);
        }
        drop(state);
        load_pages(&view, sources)
    }

    pub fn has_hole(&self, file: InodeNumber, bytes: &Range<u64>) -> Result<bool> {
        let pages = bytes.start / PAGE_BYTES_U64..bytes.end.div_ceil(PAGE_BYTES_U64);
        Ok(self.first_hole(file, pages)?.is_some())
    }

    /// The first range within `pages` that is neither mapped nor buffered.
    pub fn first_hole(
        &self,
        file: InodeNumber,
        mut pages: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        while !pages.is_empty() {
            match self.state.lock()?.next_data(file, pages.start)? {
                Some(data) if data.start <= pages.start => pages.start = data.end,
                Some(data) => return Ok(Some(pages.start..pages.end.min(data.start))),
                None => return Ok(Some(pages)),
            }
        }
        Ok(None)
    }
}

/// The contents of `sources`, end to end, with the stored pages read as one batch.
pub(in crate::fs) fn gather(view: &View, sources: &[Source]) -> Result<Vec<u8>> {
    let mut data = vec![0; sources.len() * PAGE_BYTES];
    let mut rest = data.as_mut_slice();
    let mut reads = Vec::new();
    for adjacent in sources.chunk_by(Source::is_followed_by) {
        let (part, after) = rest.split_at_mut(adjacent.len() * PAGE_BYTES);
        rest = after;
        match &adjacent[0] {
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
