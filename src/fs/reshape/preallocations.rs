//! Fitting the preallocated ranges to larger blocks.
//!
//! A range is widened to whole blocks. Of those, each that has any data counts as written, since the
//! move gives it all its pages. A file with nothing left unwritten needs no ranges.

use std::ops::{ControlFlow, Range};

use super::Reshaper;
use crate::fs::quotas::Ledger;
use crate::fs::records::{Extents, Preallocations, Table, keys};
use crate::fs::{InodeNumber, Result};
use crate::pool::Successor;

impl Reshaper {
    /// Changes only the copy. Returns the unwritten pages in it.
    pub(super) fn align_preallocations(&self, successor: &Successor) -> Result<u64> {
        if successor.block_pages() <= self.pool.block_pages() {
            return Ok(self.pool.preallocated_pages());
        }
        let (mut last, mut total_pages) = (None, 0u64);
        let mut ledger = Ledger::load(successor.index())?;
        Table::Preallocation.visit(self.pool.index(), |key, _| {
            let file = keys::inode_of(key)?;
            if last.replace(file) != Some(file) {
                let pages = self.align_file(file, successor, &mut ledger)?;
                total_pages = total_pages.saturating_add(pages);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(total_pages)
    }

    fn align_file(
        &self,
        file: InodeNumber,
        successor: &Successor,
        ledger: &mut Ledger,
    ) -> Result<u64> {
        let (mut inode, block_pages) = (self.state.lock()?.inode(file)?, successor.block_pages());
        let ranges = Preallocations::of(&self.pool, file);
        let copy = ranges.in_copy(successor.index(), block_pages);
        let mut widened: Vec<Range<u64>> = Vec::new();
        let mut page = 0;
        while let Some(range) = ranges.first_from(page)? {
            copy.cut(&range, range.clone());
            successor.commit_if_due()?;
            let start = range.start - range.start % block_pages;
            let end = range.end.next_multiple_of(block_pages);
            match widened.last_mut() {
                _ if inode.unwritten_pages() == 0 => {}
                Some(last) if last.end >= start => last.end = end,
                _ => widened.push(start..end),
            }
            page = range.end;
        }
        let mut unwritten_pages = 0;
        for range in &widened {
            unwritten_pages += self.empty_pages(file, range.clone(), block_pages)?;
            copy.put(range.clone());
            successor.commit_if_due()?;
        }
        let old = inode.clone();
        inode.preallocated = (!widened.is_empty()).then_some(unwritten_pages);
        (successor.index()).put(&Table::Inode.key(file), &inode.encode());
        ledger.book(successor.index(), file, Some(&old), Some(&inode))?;
        ledger.write_back(successor.index());
        Ok(unwritten_pages)
    }

    /// The pages of those of `blocks` that have no data.
    fn empty_pages(
        &self,
        file: InodeNumber,
        mut blocks: Range<u64>,
        block_pages: u64,
    ) -> Result<u64> {
        let (extents, mut count) = (Extents::of(&self.pool, file), 0);
        while let Some(data) =
            (extents.first_from(blocks.start)?).and_then(|e| e.clip(blocks.clone()))
        {
            count += data.first_page - data.first_page % block_pages - blocks.start;
            blocks.start = data.end_page().next_multiple_of(block_pages);
        }
        Ok(count + (blocks.end - blocks.start))
    }
}
