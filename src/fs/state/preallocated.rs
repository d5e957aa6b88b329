//! Keeping a file's preallocated ranges, its count of their unwritten pages and the pool's count
//! in step.

use std::ops::Range;

use super::State;
use crate::fs::records::{Inode, Preallocations};
use crate::fs::{InodeNumber, Result};
use crate::pool::Claim;

impl State {
    /// Records `pages` as preallocated, and takes their `unwritten_pages` from `claim`.
    pub fn preallocate(
        &mut self,
        file: InodeNumber,
        pages: Range<u64>,
        unwritten_pages: u64,
        claim: &mut Claim,
    ) -> Result<()> {
        let mut inode = self.file(file)?;
        Preallocations::of(&self.pool, file).insert(pages)?;
        claim.keep(unwritten_pages);
        self.quotas().unclaim(file, unwritten_pages);
        inode.preallocated = Some(inode.unwritten_pages().saturating_add(unwritten_pages));
        self.inodes.put(file, inode);
        Ok(())
    }

    /// Notes that `pages` unwritten pages have been written or given up.
    pub fn release_unwritten(&self, inode: &mut Inode, pages: u64) {
        let pages = pages.min(inode.unwritten_pages());
        inode.preallocated = inode.preallocated.map(|unwritten| unwritten - pages);
        self.pool.release_preallocated(pages);
    }

    /// Readies a file for `pages` to be dropped from the write buffer and then freed, so that each
    /// preallocated block stays either whole or counted as unwritten.
    pub(super) fn prepare_to_free(
        &self,
        file: InodeNumber,
        inode: &mut Inode,
        pages: &Range<u64>,
    ) -> Result<()> {
        if inode.preallocated.is_none() {
            return Ok(());
        }
        let ranges = Preallocations::of(&self.pool, file);
        let block_pages = self.pool.block_pages();
        let first_page = pages.start - pages.start % block_pages;
        if first_page < pages.start
            && let Some(range) = ranges.around(first_page)?
            && (self.next_data(file, first_page)?).is_some_and(|data| data.start <= first_page)
        {
            ranges.cut(&range, first_page..first_page + block_pages);
        }
        for (key, block) in self.buffer.range(file.into(), pages.clone()) {
            if block.is_reserved() && ranges.around(key.first_page)?.is_some() {
                inode.preallocated = Some(inode.unwritten_pages().saturating_add(block_pages));
                self.pool.restore_preallocated(block_pages);
            }
        }
        Ok(())
    }

    /// The first preallocated range with whole blocks in `pages`, and those blocks.
    pub(super) fn first_preallocated(
        &self,
        file: InodeNumber,
        inode: &Inode,
        pages: &Range<u64>,
    ) -> Result<Option<Overlap>> {
        let start = pages
            .start
            .checked_next_multiple_of(self.pool.block_pages());
        let Some(start) = start.filter(|_| inode.preallocated.is_some()) else {
            return Ok(None);
        };
        let range = Preallocations::of(&self.pool, file).first_from(start)?;
        let overlap = range.map(|range| Overlap {
            pages: range.start.max(start)..range.end.min(pages.end),
            range,
        });
        Ok(overlap.filter(|overlap| !overlap.pages.is_empty()))
    }

    /// Ends the preallocation of the first part of `overlap`. `piece` is the first range of data
    /// that is to be freed. Returns the page up to which the caller may now free, which includes
    /// none of the piece if unwritten pages come before it.
    pub(super) fn free_preallocated(
        &self,
        file: InodeNumber,
        inode: &mut Inode,
        Overlap { range, pages }: Overlap,
        piece: Option<Range<u64>>,
    ) -> u64 {
        let end = match piece {
            Some(piece) if piece.start < pages.start => return piece.end.min(pages.start),
            Some(piece) if piece.start == pages.start => piece.end.min(pages.end),
            _ => {
                let end = piece.map_or(pages.end, |piece| piece.start.min(pages.end));
                self.release_unwritten(inode, end - pages.start);
                end
            }
        };
        Preallocations::of(&self.pool, file).cut(&range, pages.start..end);
        end
    }

    /// Makes the inode an ordinary one again if its last range has gone.
    pub fn forget_preallocation(&self, file: InodeNumber, inode: &mut Inode) -> Result<()> {
        if inode.preallocated.is_some()
            && (Preallocations::of(&self.pool, file).first_from(0)?).is_none()
        {
            inode.preallocated = None;
        }
        Ok(())
    }
}

/// A preallocated range, and the part of it that is to be freed.
pub(super) struct Overlap {
    range: Range<u64>,
    pages: Range<u64>,
}
