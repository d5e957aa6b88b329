//! Writing fresh stripes before their transaction commits, so that the disks work while it takes more pages.
//!
//! A stream then needs one sync and one frame for several write buffers. The transaction keeps every page
//! until it has committed, since a backend that fails may lose what it has not synced.
//!
//! A group is written ahead at most once. If it changes after that, its stripes get another allocation
//! number and are written again at the commit. Under the same number, a backend that lost the second write
//! would go on serving the first, with checksums that match.

use std::collections::BTreeSet;

use mubfs_backends::{Allocation, EpochId, GroupId};

use super::Transaction;
use crate::pool::Budget;
use crate::pool::error::Result;
use crate::pool::read::PageRequest;
use crate::pool::write::fresh::Durability;

/// What a transaction has written ahead, and how much it holds.
#[derive(Default)]
pub(super) struct Ahead {
    /// The groups in which pages were written or freed since the last writing ahead.
    pub changed: BTreeSet<GroupId>,
    /// The groups whose fresh stripes the members of `epoch` were sent.
    sent: BTreeSet<GroupId>,
    epoch: Option<EpochId>,
    /// The allocation number for stripes that are written a second time.
    pub second_allocation: Option<Allocation>,
    /// Upper bounds on the pages that are updated in place, and on the bytes of metadata in the frame.
    in_place_pages: u64,
    pub metadata_bytes: u64,
}

impl Ahead {
    /// Whether the members have writes of this transaction to sync.
    pub fn has_begun(&self) -> bool {
        self.epoch.is_some()
    }
}

impl Transaction<'_> {
    /// Writes the fresh stripes so far with no sync, and says that the transaction can take another
    /// write buffer. If it cannot, this writes nothing, and the transaction should commit.
    pub(crate) fn write_ahead(&mut self) -> Result<bool> {
        let fresh = self.count_changes()?;
        if !self.has_room_for_buffer() || self.is_in_later_epoch() {
            return Ok(false);
        }
        let ahead = &mut self.contents.ahead;
        // A stream goes on in its last group, so that one waits until it is full.
        let last = fresh.last().map(|request| request.block.group);
        let is_due = |group| Some(group) != last && !ahead.sent.contains(&group);
        let due = Vec::from_iter(fresh.into_iter().filter(|own| is_due(own.block.group)));
        (ahead.changed).retain(|group| Some(*group) == last || ahead.sent.contains(group));
        if !due.is_empty() {
            ahead.sent.extend(due.iter().map(|own| own.block.group));
            ahead.epoch = Some(self.chain.epoch_id());
            let stripes = self.fresh_stripes(&due);
            (self.writer).write_fresh(&self.chain, &stripes, Durability::Later)?;
            let budget = Budget::of(self.writer.geometry.shape());
            self.writer
                .allocator
                .provision_ahead(2 * budget.dirty_pages)?;
        }
        Ok(true)
    }

    /// Adds the changed groups to the counts, and returns their fresh blocks.
    fn count_changes(&mut self) -> Result<Vec<PageRequest>> {
        let mut blocks = Vec::new();
        for group in &self.contents.ahead.changed {
            blocks.extend(self.written_blocks(self.writer.addresses.of_group(*group))?);
        }
        let (fresh, live): (_, Vec<_>) = blocks.into_iter().partition(|own| self.is_fresh(own));
        let ahead = &mut self.contents.ahead;
        ahead.in_place_pages += live.iter().map(|own| own.pages.count() as u64).sum::<u64>();
        ahead.metadata_bytes += ahead.changed.len() as u64 * self.writer.allocator.record_bytes();
        Ok(fresh)
    }

    /// The next buffer may take a whole budget in the frame, so the earlier ones must take little.
    fn has_room_for_buffer(&self) -> bool {
        let (budget, ahead) = (
            Budget::of(self.writer.geometry.shape()),
            &self.contents.ahead,
        );
        let pages = self.writer.reader.staged().len() as u64;
        pages < budget.stream_pages
            && ahead.in_place_pages <= budget.dirty_pages / 8
            && ahead.metadata_bytes <= budget.metadata_bytes / 2
    }

    /// Whether members may have joined, or lost what they had not synced, since the writing ahead.
    fn is_in_later_epoch(&self) -> bool {
        (self.contents.ahead.epoch).is_some_and(|epoch| epoch != self.chain.epoch_id())
    }

    /// Gives a new allocation number to the stripes of the groups that changed after they were sent.
    pub(super) fn renumber_changed(&mut self) {
        let (first, ahead) = (self.contents.allocation, &mut self.contents.ahead);
        for group in ahead.changed.iter().filter(|own| ahead.sent.remove(own)) {
            let draw = || Allocation(self.writer.members.draw());
            let second = *ahead.second_allocation.get_or_insert_with(draw);
            self.writer.allocator.renumber(*group, first, second);
        }
    }

    /// Those of the `fresh` blocks that the members have yet to be sent.
    pub(super) fn unsent(&self, fresh: &[PageRequest]) -> Vec<PageRequest> {
        let (sent, is_forgotten) = (&self.contents.ahead.sent, self.is_in_later_epoch());
        let is_unsent = |own: &PageRequest| is_forgotten || !sent.contains(&own.block.group);
        fresh.iter().copied().filter(is_unsent).collect()
    }
}
