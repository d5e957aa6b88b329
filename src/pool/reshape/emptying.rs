//! The pool's side of the move: counting what is left, freeing groups, and erasing the former array.

use std::sync::atomic::Ordering;

use mubfs_backends::GroupId;
use rangemap::RangeSet;

use super::Arrays;
use super::successor::not_used_by;
use crate::pool::PageAddress;
use crate::pool::error::Result;
use crate::pool::layout::{Addresses, Stage};

/// The most groups that one transaction frees. Each adds under 64 bytes to its frame.
const BATCH_GROUPS: usize = 128;

impl Arrays {
    /// Notes that `pages` lie in the former array, and will take `needed_pages` in the current one.
    pub fn set_unmoved(&self, pages: u64, needed_pages: u64) {
        self.current().allocator.set_unmoved(pages, needed_pages);
    }

    /// Notes that the filesystem no longer refers to some of the unmoved pages.
    pub fn reduce_unmoved(&self, pages: u64) {
        self.current().allocator.reduce_unmoved(pages);
    }

    pub fn set_stall(&self, cause: Option<String>) {
        *self.stall.lock() = cause;
    }

    /// Whether writes have to wait until the move has freed some space.
    pub fn lacks_room_beside_move(&self) -> bool {
        self.is_moving() && self.current().allocator.lacks_room_beside_move()
    }

    /// The number of the former array's group that an address of it lies in.
    pub fn former_group(&self) -> impl Fn(PageAddress) -> u64 + use<> {
        let (current, former) = self.both();
        let addresses = Addresses::new(&former.unwrap_or(current).geometry);
        move |address| {
            let (block, _) = addresses.block_of(address.within_former().unwrap_or(address));
            block.group.0
        }
    }

    /// Returns the former array's groups to the host, except those to `keep`. No committed transaction
    /// of the current array refers to the others.
    pub fn release_former(&self, keep: &RangeSet<u64>) -> Result<()> {
        let (current, Some(former)) = self.both() else {
            return Ok(());
        };
        let mut groups = Vec::new();
        for gap in keep.gaps(&(0..u64::MAX)) {
            groups.extend((former.allocator).groups_in(GroupId(gap.start)..GroupId(gap.end)));
        }
        for batch in groups.chunks(BATCH_GROUPS) {
            former.patiently(|| former.writer.empty_groups(batch))?;
        }
        if !groups.is_empty() {
            former.allocator.release_spare(true);
            current.members.probe_all();
        }
        Ok(())
    }

    /// Ends the reshape. No committed transaction refers to the former array.
    pub fn finish_move(&self) -> Result<()> {
        let (current, Some(former)) = self.both() else {
            return Ok(());
        };
        current.store_stage(Stage::Alone)?;
        let live = former.members.live().into_iter();
        let leaving = not_used_by(current, live.map(|member| member.site.clone()));
        // A view that began before the last pages moved may still be reading them.
        (current.reader)
            .between_views(|| self.last().is_taking_over.store(false, Ordering::Release));
        current.allocator.set_unmoved(0, 0);
        former.discard();
        current.erase_leftovers();
        current.members.erase_leftovers_at(leaving);
        current.allocator.take_over_from(None);
        current.members.probe_all();
        Ok(())
    }
}
