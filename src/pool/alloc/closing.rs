//! Closing the groups that a rebalance empties, and leading new blocks to its destinations.

use mubfs_backends::{Allocation, GroupId};

use super::group::FreeSpace;
use super::table::{PageTable, Unmoved};
use crate::index::Index;
use crate::pool::error::Result;

impl PageTable {
    pub fn begin_round(&mut self) {
        let (free_space, rebalance) = (&self.free_space, &mut self.rebalance);
        let has_room = |id: &GroupId| {
            free_space
                .get(*id)
                .is_some_and(|own| own.whole_blocks() > 0)
        };
        rebalance.destinations.retain(has_room);
        rebalance.borrowed_pages = 0;
    }

    /// Gives out nothing more of a group. Its free space counts as used meanwhile.
    pub fn close_group(&mut self, index: &Index, id: GroupId) -> Result<()> {
        // It was empty, and has been released since it was chosen.
        if self.free_space.get(id).is_none() {
            return Ok(());
        }
        self.open(index, id)?;
        self.edit(id, |group, _| group.is_closed = true);
        self.rebalance.closed.insert(id);
        self.preallocated.allowance_blocks = 0;
        Ok(())
    }

    pub fn open_closed_groups(&mut self) {
        self.rebalance.unmoved = Unmoved::default();
        for id in std::mem::take(&mut self.rebalance.closed) {
            self.edit(id, |group, _| group.is_closed = false);
        }
    }

    /// Whether a closed group is empty, and nobody may still read from it.
    pub fn holds_nothing(&self, id: GroupId) -> bool {
        let group = &self.open[&id];
        let mut stripes = group.record.allocations.iter();
        stripes.all(|own| *own == Allocation(0))
            && !group.dirty
            && group.freed.iter().all(|pages| pages.is_empty())
    }

    /// Gives up the closed groups that hold nothing, unless reservations need them, and opens the others.
    pub fn take_emptied_groups(&mut self) -> Vec<GroupId> {
        let mut emptied = Vec::from_iter(self.rebalance.closed.iter().copied());
        emptied.retain(|id| self.holds_nothing(*id));
        self.open_closed_groups();
        emptied.retain(|id| {
            let blocks = self.free_space.get(*id).map_or(0, FreeSpace::whole_blocks);
            let is_spare = self.open[id].is_clean() && self.spare_blocks() >= blocks as i64;
            if is_spare {
                self.open.remove(id);
                self.free_space.remove(*id);
            }
            is_spare
        });
        emptied
    }

    fn destinations(&self) -> impl Iterator<Item = (GroupId, FreeSpace)> {
        let all = self.rebalance.destinations.iter();
        all.filter_map(|id| Some((*id, self.free_space.get(*id)?)))
    }

    /// The free blocks of the destinations, reserved or not.
    pub fn destination_blocks(&self) -> u64 {
        self.destinations().map(|(_, own)| own.whole_blocks()).sum()
    }

    /// The first destination that `has` what is wanted. It falls back on `elsewhere` only once all destinations
    /// are full.
    fn next_group(
        &self,
        has: impl Fn(FreeSpace) -> bool,
        elsewhere: impl FnOnce() -> Option<GroupId>,
    ) -> Option<GroupId> {
        match self.destination_blocks() {
            0 => elsewhere(),
            _ => Some(self.destinations().find(|(_, free)| has(*free))?.0),
        }
    }

    /// Where the next fresh stripe goes.
    pub fn group_with_fresh_stripe(&self) -> Option<GroupId> {
        let elsewhere = || self.free_space.with_fresh_stripes().next();
        self.next_group(|free| free.fresh_stripes > 0, elsewhere)
    }

    /// Where the next block goes that is to lie in a live stripe.
    pub fn group_with_block(&self) -> Option<GroupId> {
        self.next_group(|free| free.blocks > 0, || self.free_space.with_block())
    }
}
