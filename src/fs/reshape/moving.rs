//! Going through the former array in address order, so that its groups come free one after another.
//!
//! The pool does not know which file has a page. So a *pass* scans all unmoved extents. It remembers the
//! groups that they lie in, and as many extents as fit in memory, lowest address first. It then moves those.

use std::collections::BinaryHeap;
use std::ops::Range;

use rangemap::RangeSet;

use super::Reshaper;
use crate::fs::records::{Extent, ExtentOwner};
use crate::fs::{FsError, Result};
use crate::pool::{PageAddress, PageRange, PoolError, Purpose};

/// The most extents in a pass, which then take 32 MiB.
const PASS_EXTENTS: usize = (32 << 20) / size_of::<PassItem>();
/// Groups are freed after this many pages, or sooner if their space is needed.
const RELEASE_PAGES: u64 = 1 << 14;

/// What is left of an extent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PassItem {
    pub start: PageAddress,
    pub owner: ExtentOwner,
    pub first_page: u64,
    pub pages: u64,
}

impl PassItem {
    fn of(owner: ExtentOwner, Extent { first_page, range }: Extent) -> PassItem {
        PassItem {
            start: range.start,
            owner,
            first_page,
            pages: range.pages,
        }
    }
}

pub(super) struct Pass {
    /// The highest address first.
    pub items: Vec<PassItem>,
    /// The address that it began at.
    from: PageAddress,
    /// The address of the first extent that the pass has no room for.
    next: Option<PageAddress>,
    /// The groups that extents may refer to.
    in_use: RangeSet<u64>,
    /// The groups with pages that the pass could not move, or did not reach.
    pub left: RangeSet<u64>,
    pub unreleased_pages: u64,
    /// Whether another lap may get further. A *lap* is a series of passes over all addresses.
    pub has_progressed: bool,
}

impl Pass {
    /// The lowest address that is yet to move.
    fn lowest(&self) -> Option<PageAddress> {
        // A file's item shares addresses with those of its holders, and may have gone past the next of them.
        self.items.iter().rev().take(2).map(|item| item.start).min()
    }
}

impl Reshaper {
    pub(super) fn groups_of(&self) -> impl Fn(PageRange) -> Range<u64> + use<> {
        let group = self.pool.arrays().former_group();
        move |PageRange { start, pages }| group(start)..group(PageAddress(start.0 + pages - 1)) + 1
    }

    /// Begins a pass over the extents from the address `from` on, and frees the groups that none needs.
    fn scan(&self, from: PageAddress, mut has_progressed: bool) -> Result<Pass> {
        let transferred = self.state.lock()?.sharing.take_transferred_unmoved();
        has_progressed |= transferred.is_none_or(|own| !own.is_empty());
        let (mut lowest, mut next) = (BinaryHeap::new(), None::<PageAddress>);
        let (mut in_use, mut left, groups_of) =
            (RangeSet::new(), RangeSet::new(), self.groups_of());
        self.count_unmoved(|owner, extent| {
            let range = extent.range;
            in_use.insert(groups_of(range));
            if range.start < from {
                return left.insert(groups_of(range));
            }
            lowest.push(PassItem::of(owner, extent));
            if let Some(last) = (lowest.len() > PASS_EXTENTS)
                .then(|| lowest.pop())
                .flatten()
            {
                next = Some(next.map_or(last.start, |next| next.min(last.start)));
            }
        })?;
        let mut items = lowest.into_sorted_vec();
        items.reverse();
        let mut pass = Pass {
            items,
            from,
            next,
            in_use,
            left,
            unreleased_pages: 0,
            has_progressed,
        };
        self.release_passed(&mut pass).map(|()| pass)
    }

    /// Commits, and frees the groups that the pass has gone by.
    fn release(&self, pass: &mut Pass) -> Result<()> {
        // Pages that the pass did not find in their file may have gone to a holder.
        let Some(transferred) = self.state.lock()?.sharing.take_transferred_unmoved() else {
            pass.items = Vec::new();
            return self.scan(pass.from, true).map(|again| *pass = again);
        };
        if !transferred.is_empty() {
            let items =
                (transferred.into_iter()).map(|(holder, own)| PassItem::of(holder.into(), own));
            (pass.items)
                .extend(items.filter(|item| pass.next.is_none_or(|next| item.start < next)));
            pass.items.sort_by(|left, right| right.cmp(left));
            pass.has_progressed = true;
        }
        self.release_passed(pass)
    }

    fn release_passed(&self, pass: &mut Pass) -> Result<()> {
        self.committer.flush()?;
        let reached = pass.lowest().or(pass.next);
        let passed = 0..reached.map_or(u64::MAX, self.pool.arrays().former_group());
        if !passed.is_empty() {
            pass.in_use.remove(passed);
        }
        pass.in_use.extend(pass.left.iter().cloned());
        pass.unreleased_pages = 0;
        Ok(self.pool.arrays().release_former(&pass.in_use)?)
    }

    /// Says whether more is left. After an error, the next call starts with a new pass.
    pub(super) fn move_some(&self, slot: &mut Option<Pass>) -> Result<bool> {
        let mut pass = match slot.take() {
            Some(pass) => pass,
            None => self.scan(PageAddress(0), false)?,
        };
        if !pass.items.is_empty() {
            self.move_with_any_room(&mut pass)?;
            if pass.unreleased_pages >= RELEASE_PAGES {
                self.release(&mut pass)?;
            }
        } else if let Some(from) = pass.next {
            pass = self.scan(from, pass.has_progressed)?;
        } else {
            return self.end_lap(&pass, slot);
        }
        *slot = Some(pass);
        Ok(true)
    }

    /// Ends the reshape, or begins another lap for what was being freed or changed during this one.
    fn end_lap(&self, last: &Pass, slot: &mut Option<Pass>) -> Result<bool> {
        if !last.left.is_empty() {
            drop(self.data.lock_all_files()?);
            self.committer.finish_deletions()?;
        }
        let pass = self.scan(PageAddress(0), false)?;
        if pass.items.is_empty() {
            self.pool.arrays().finish_move()?;
            log::info!("the reshape is done");
            return Ok(false);
        }
        if !last.has_progressed && !pass.has_progressed {
            return Err(PoolError::Unmovable.into());
        }
        *slot = Some(pass);
        Ok(true)
    }

    /// Moves a batch, and tries ever harder to find the space for it.
    fn move_with_any_room(&self, pass: &mut Pass) -> Result<()> {
        let is_done = |outcome: Result<()>| match outcome {
            Err(FsError::Full) => Ok(false),
            other => other.map(|()| true),
        };
        if is_done(self.move_batch(pass, Purpose::Reshape))? {
            return Ok(());
        }
        self.release(pass)?;
        if is_done(self.move_batch(pass, Purpose::LastResort))? {
            return Ok(());
        }
        self.committer.finish_deletions()?;
        self.pool.arrays().sweep_all()?;
        let from = pass.lowest().unwrap_or_default();
        *pass = self.scan(from, pass.has_progressed)?;
        self.move_batch(pass, Purpose::LastResort)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::InodeNumber;
    use crate::fs::records::Holder;

    #[test]
    fn a_pass_has_not_gone_by_a_holders_pages_when_their_files_item_has() {
        let item = |owner: ExtentOwner, start| PassItem {
            start: PageAddress(start),
            owner,
            first_page: 0,
            pages: 8,
        };
        let (file, holder) = (InodeNumber(2).into(), Holder(0).into());
        let pass = Pass {
            items: vec![item(file, 300), item(holder, 110), item(file, 150)],
            from: PageAddress(0),
            next: None,
            in_use: RangeSet::new(),
            left: RangeSet::new(),
            unreleased_pages: 0,
            has_progressed: false,
        };
        assert_eq!(pass.lowest(), Some(PageAddress(110)));
    }
}
