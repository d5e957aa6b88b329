//! An *edit*: a change to a file's contents that is atomic, and fits the write buffer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::PAGE_BYTES_U64;
use crate::fs::state::zero_page;
use crate::pool::{PAGE_BYTES, Page, Pool};

/// What an edit puts in its range.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    Data(&'a [u8]),
    /// Zeros in the pages that exist; holes stay holes.
    ZerosExceptHoles,
    /// Zeros in the holes; the pages that exist stay as they are.
    OnlyHoles,
    /// Nothing, but the pages that exist are no longer shared with snapshots.
    Unchanged,
}

pub(super) struct Edit<'a> {
    pub bytes: Range<u64>,
    pub fill: Fill<'a>,
    /// By page of the file: current contents that the caller has already read.
    pub old_pages: &'a BTreeMap<u64, Page>,
}

impl Edit<'_> {
    /// The bytes of `page` that the edit overwrites, as offsets in the file.
    pub fn overwritten(&self, page: u64) -> Range<u64> {
        let start = page * PAGE_BYTES_U64;
        match self.fill {
            Fill::OnlyHoles | Fill::Unchanged => start..start,
            _ => self.bytes.start.max(start)..self.bytes.end.min(start + PAGE_BYTES_U64),
        }
    }

    /// Whether the edit leaves any existing byte of `page` unchanged, in a file of `size_bytes`.
    pub fn keeps_part_of(&self, page: u64, size_bytes: u64) -> bool {
        let start = page * PAGE_BYTES_U64;
        let end = size_bytes.min(start + PAGE_BYTES_U64);
        let overwritten = self.overwritten(page);
        start < end && (overwritten.start > start || overwritten.end < end)
    }

    /// Whether it puts data in all of `page`.
    pub fn replaces(&self, page: u64, size_bytes: u64) -> bool {
        matches!(self.fill, Fill::Data(_)) && !self.keeps_part_of(page, size_bytes)
    }

    /// The pages whose old contents it leaves to the snapshots.
    pub fn changed_pages(&self) -> Range<u64> {
        let start = self.bytes.start / PAGE_BYTES_U64;
        match self.fill {
            Fill::OnlyHoles => start..start,
            _ => start..self.bytes.end.div_ceil(PAGE_BYTES_U64),
        }
    }

    fn data(&self, bytes: Range<u64>) -> Option<&[u8]> {
        let Fill::Data(data) = self.fill else {
            return None;
        };
        let offset = |position| (position - self.bytes.start) as usize;
        Some(&data[offset(bytes.start)..offset(bytes.end)])
    }

    /// Copies the pages that the edit's data covers wholly, which needs no lock.
    pub fn whole_pages(&self, pool: &Pool) -> BTreeMap<u64, Page> {
        let pages = self.bytes.start.div_ceil(PAGE_BYTES_U64)..self.bytes.end / PAGE_BYTES_U64;
        let mut spare = match self.fill {
            Fill::Data(_) => pool.spare_pages(pages.clone().count()),
            _ => Vec::new(),
        };
        let copy = |page| {
            let bytes = self.data(self.overwritten(page))?;
            let Some(mut copy) = spare.pop() else {
                return Some((page, Arc::<[u8]>::from(bytes).try_into().ok()?));
            };
            Arc::make_mut(&mut copy).copy_from_slice(bytes);
            Some((page, copy))
        };
        pages.map_while(copy).collect()
    }

    /// Writes the edit's part of `page` over `contents`.
    pub fn patch(&self, page: u64, contents: &mut Page) {
        let bytes = self.overwritten(page);
        let (start, length) = (bytes.start % PAGE_BYTES_U64, bytes.end - bytes.start);
        let within = start as usize..(start + length) as usize;
        match self.data(bytes) {
            Some(data) => Arc::make_mut(contents)[within].copy_from_slice(data),
            None if within.len() == PAGE_BYTES => *contents = zero_page(),
            None => Arc::make_mut(contents)[within].fill(0),
        }
    }
}
