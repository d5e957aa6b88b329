//! The pool's part in a rebalance: choosing groups to empty, and making groups for what they hold.
//!
//! It goes in *rounds*. A round closes some groups to new data and provisions *destinations*, in which
//! all new blocks are then placed first. The filesystem moves the blocks, and the round ends by returning
//! the empty groups to the hosts. Other writers leave the space for what a round has yet to move.
//!
//! On full disks the first round *borrows* the room that is kept for metadata, and pays it back at its end.
//! Nothing is stored: after a crash the groups are open again, and the emptiest is chosen first.

use std::sync::Arc;

use mubfs_backends::{Column, GroupId, PAGE_BYTES};

use super::capacity::{self, Mix};
use super::census::Census;
use super::host_space::Provisioning;
use super::shares::Shares;
use super::table::{Rebalance, Unmoved};
use super::{Allocator, Reservation};
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::layout::{DataColumns, PageRange};

/// A rebalance is advised if it would gain this fraction (1/n) of what the pool can hold at best.
const ADVICE_DIVISOR: u64 = 100;
/// It goes on until the gain that is left is under this fraction.
const TOLERANCE_DIVISOR: u64 = 1000;
/// What a round that borrows leaves free, for the header of a segment.
const BARE_BYTES: u64 = 4 * PAGE_BYTES as u64;
/// How many regions a census counts with the table locked.
const CENSUS_REGIONS: usize = 256;

/// What a rebalance would do.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RebalancePlan {
    /// How much more the pool would hold.
    pub gain_bytes: u64,
    /// About how much data would move.
    pub moving_bytes: u64,
}

/// What a pool could hold: as it is, and if it had no metadata and kept no room for any. The second still grows
/// while a rebalance only gives that room back, or while new metadata takes what it gains.
#[derive(Clone, Copy)]
pub(crate) struct Reach([u64; 2]);

impl Reach {
    pub fn has_risen_from(self, earlier: Reach) -> bool {
        (0..2).any(|measure| self.0[measure] > earlier.0[measure])
    }

    pub fn has_fallen_from(self, earlier: Reach) -> bool {
        (0..2).all(|measure| self.0[measure] < earlier.0[measure])
    }
}

/// The disks and groups at one moment.
struct Survey {
    shares: Shares,
    /// By column, the space for new groups.
    free_bytes: Vec<u64>,
    /// In data columns of a group.
    gain: u64,
}

impl Allocator {
    /// Leaves out the groups that are closed.
    fn survey(&self) -> Survey {
        let (free_bytes, spaces) = (
            self.free_by_column(self.kept_bytes()),
            self.members.spaces(),
        );
        let mut whole_bytes = free_bytes.clone();
        for (member, space) in &spaces {
            // Backends on one filesystem get even shares of what is freed there.
            let sharers = spaces.iter().filter(|(_, own)| own.device == space.device);
            let taken = Vec::from_iter(sharers.map(|(own, _)| self.column_bytes(own.column)));
            let column = member.column.index();
            whole_bytes[column] =
                free_bytes[column] + taken.iter().sum::<u64>() / taken.len() as u64;
        }
        let table = self.table.lock();
        let most_bytes = table.max_groups * self.geometry.group_bytes(true);
        (whole_bytes.iter_mut()).for_each(|bytes| *bytes = most_bytes.min(*bytes));
        let bearing = |column| table.free_space.bearing(Column(column));
        let present = Mix {
            groups: table.free_space.count(),
            bearing: (0..self.geometry.shape().columns).map(bearing).collect(),
        };
        let mut shares = Shares::new(&self.geometry, present, &whole_bytes);
        let gain = shares.gain(&self.geometry, &free_bytes);
        let closed = table.rebalance.closed.iter();
        (closed.filter_map(|id| table.free_space.get(*id)))
            .for_each(|free| shares.remove(free.data_columns, 1));
        Survey {
            shares,
            free_bytes,
            gain,
        }
    }

    /// What `count` makes of each column's free bytes and the bytes of its metadata. One that is absent has no room.
    fn by_column(&self, count: impl Fn(u64, u64) -> u64) -> Vec<u64> {
        let mut bytes = vec![0; self.geometry.shape().columns.into()];
        for (member, space) in self.members.spaces() {
            let own = count(space.free_bytes, member.health.lock().metadata_bytes);
            bytes[member.column.index()] = own.min(u64::MAX >> 8);
        }
        bytes
    }

    /// The data in one column of a group.
    fn width_bytes(&self) -> u64 {
        let shape = self.geometry.shape();
        u64::from(shape.group_stripes) * u64::from(shape.block_bytes)
    }

    /// What a rebalance would gain as of the last probes, or zero if that is too little to advise one.
    pub fn advisable_gain_bytes(&self) -> u64 {
        let Survey { shares, gain, .. } = self.survey();
        // Rounding to whole groups alone can cost a pool about this much.
        let least = 2 * u64::from(self.geometry.shape().columns);
        match gain >= least.max(shares.best_width() / ADVICE_DIVISOR) {
            true => gain * self.width_bytes(),
            false => 0,
        }
    }

    /// Whether the data of any one group would find room, as of the last probes.
    pub fn has_room_to_rebalance(&self) -> bool {
        let block_bytes = u64::from(self.geometry.shape().block_bytes);
        let blocks = capacity::data_bytes(&self.geometry, &self.bare_by_column()) / block_bytes;
        let spare_blocks = self.table.lock().spare_blocks();
        let group_blocks = self.addresses.group_pages() / self.geometry.block_pages() as u64;
        !self.is_exhausted() && blocks.saturating_add_signed(spare_blocks) >= group_blocks
    }

    /// Each column's space for a round that borrows.
    fn bare_by_column(&self) -> Vec<u64> {
        self.by_column(|free, _| free.saturating_sub(BARE_BYTES))
    }

    fn is_balanced(&self, survey: &Survey) -> bool {
        let least = self.geometry.code().needed() as u64;
        survey.gain < least.max(survey.shares.best_width() / TOLERANCE_DIVISOR)
    }

    fn take_census(&self) -> Census {
        let (mut census, mut next) = (Census::default(), Some(0));
        while let Some(first) = next {
            let add = |free, groups| census.add(&self.geometry, free, groups);
            next = (self.table.lock().free_space).count_states(first, CENSUS_REGIONS, add);
        }
        census
    }

    pub fn plan_rebalance(&self) -> RebalancePlan {
        self.plan_with(&self.take_census())
    }

    fn plan_with(&self, census: &Census) -> RebalancePlan {
        let _provisioning = self.provisioning.lock();
        self.members.probe_all();
        let survey = self.survey();
        if self.is_balanced(&survey) {
            return RebalancePlan::default();
        }
        RebalancePlan {
            gain_bytes: survey.gain * self.width_bytes(),
            moving_bytes: census.pages_to_move(survey.shares) * PAGE_BYTES as u64,
        }
    }

    /// The bytes that a rebalance has moved and will have moved, if one is under way.
    pub fn rebalance_progress(&self) -> Option<(u64, u64)> {
        self.table.lock().rebalance.progress
    }

    pub fn start_rebalancing(self: &Arc<Self>) -> Rebalancing {
        self.table.lock().rebalance.progress = Some((0, 0));
        Rebalancing {
            allocator: self.clone(),
            census: Census::default(),
            allowed_blocks: 0,
        }
    }

    /// The blocks of new `groups`.
    fn blocks_of(&self, groups: &[DataColumns]) -> u64 {
        let width: usize = groups.iter().map(|own| own.width()).sum();
        width as u64 * u64::from(self.geometry.shape().group_stripes)
    }

    /// Adds the groups that `take` makes to `groups`, until they have so many `blocks`. False if it runs out.
    fn extend(
        &self,
        groups: &mut Vec<DataColumns>,
        blocks: u64,
        mut take: impl FnMut() -> Option<DataColumns>,
    ) -> bool {
        while self.blocks_of(groups) < blocks {
            let Some(group) = take() else { return false };
            groups.push(group);
        }
        true
    }

    /// Whether the preallocated pages fit in new `groups` and in the `free_bytes` that those leave. The groups of
    /// the best mix may use the free space badly until more has moved, and a crash can come before that.
    fn fits_preallocated(
        &self,
        groups: &[DataColumns],
        free_bytes: &[u64],
        spare_blocks: i64,
    ) -> bool {
        let block_bytes = u64::from(self.geometry.shape().block_bytes);
        let blocks =
            self.blocks_of(groups) + capacity::data_bytes(&self.geometry, free_bytes) / block_bytes;
        blocks.saturating_add_signed(spare_blocks) * self.geometry.block_pages() as u64
            >= self.preallocated_pages()
    }

    /// False if there are no `groups`, or a disk has no room for them after all.
    fn add_destinations(
        &self,
        groups: &[DataColumns],
        provisioning: &mut Provisioning,
    ) -> Result<bool> {
        let table = self.table.lock();
        let vacant = (table.free_space).vacant(groups.len().min(table.groups_left() as usize));
        drop(table);
        let groups = Vec::from_iter(vacant.into_iter().zip(groups.iter().copied()));
        provisioning.note_use();
        let has_added =
            self.holding_total(|| self.add_groups(&groups, &mut provisioning.recent))?;
        if has_added {
            (self.table.lock().rebalance.destinations).extend(groups.iter().map(|(id, _)| *id));
        }
        Ok(has_added)
    }
}

/// A rebalance that is under way. Dropping it opens all groups again, and calls no backend.
pub(crate) struct Rebalancing {
    allocator: Arc<Allocator>,
    census: Census,
    /// How many more blocks may be reserved before the destinations are looked at again.
    allowed_blocks: u64,
}

impl Rebalancing {
    /// Counts the groups anew, so that any of them may be chosen again. False if the pool is balanced.
    pub fn begin_lap(&mut self) -> Result<bool> {
        let allocator = &*self.allocator;
        self.census = allocator.take_census();
        let plan = allocator.plan_with(&self.census);
        allocator.members.check_writable()?;
        if let Some((done_bytes, total_bytes)) = &mut allocator.table.lock().rebalance.progress {
            *total_bytes = *done_bytes + plan.moving_bytes;
        }
        Ok(plan.gain_bytes > 0)
    }

    /// As of the last probes.
    pub fn reach(&self) -> Reach {
        let allocator = &*self.allocator;
        let free_bytes = [
            allocator.free_by_column(allocator.kept_bytes()),
            allocator.by_column(|free, metadata| free.saturating_add(metadata)),
        ];
        let taken_bytes = allocator.table.lock().free_space.total_width() * allocator.width_bytes();
        Reach(
            free_bytes.map(|own| {
                capacity::data_bytes(&allocator.geometry, &own).saturating_add(taken_bytes)
            }),
        )
    }

    /// Closes up to `most_groups`, as many as the disks have room to empty but at least one, and returns their
    /// addresses in order. There are none if the pool is balanced or the lap is over.
    pub fn begin_round(&mut self, most_groups: usize) -> Result<Vec<PageRange>> {
        let allocator = self.allocator.clone();
        let mut provisioning = allocator.provisioning.lock();
        allocator.members.probe_all();
        allocator.members.check_writable()?;
        let survey = allocator.survey();
        if allocator.is_balanced(&survey) {
            return Ok(Vec::new());
        }
        let outcome = (self.close_groups(survey, most_groups))
            .and_then(|groups| allocator.add_destinations(&groups, &mut provisioning));
        let mut table = allocator.table.lock();
        outcome.inspect_err(|_| table.open_closed_groups())?;
        self.allowed_blocks = table.destination_blocks();
        let range = |id: &GroupId| PageRange {
            start: allocator.addresses.of_group(*id).start,
            pages: allocator.addresses.group_pages(),
        };
        Ok(table.rebalance.closed.iter().map(range).collect())
    }

    /// Closes up to `most_groups`, and returns the new groups that are needed for their data.
    fn close_groups(&mut self, survey: Survey, most_groups: usize) -> Result<Vec<DataColumns>> {
        let (allocator, geometry) = (&*self.allocator, &*self.allocator.geometry);
        let (mut shares, mut free_bytes) = (survey.shares, survey.free_bytes);
        let mut table = allocator.table.lock();
        let mut spare_blocks = table.spare_blocks();
        table.begin_round();
        drop(table);
        let (mut groups, mut used_pages, mut used_blocks) = (Vec::new(), 0, 0);
        for count in 0..most_groups {
            // The fullest disk gains room only from groups that have data on it.
            let tight = (0..free_bytes.len()).filter(|column| shares.excess(*column, true) > 0);
            let urgent = tight.min_by_key(|column| free_bytes[*column]);
            let urgent = urgent.map(|column| Column(column as u8));
            let table = allocator.table.lock();
            let next = self.census.next(&table, &shares, urgent);
            let at_hand = table.destination_blocks();
            drop(table);
            let Some((id, free)) = next else { break };
            shares.remove(free.data_columns, 1);
            let blocks = used_blocks + free.all_blocks(geometry) - free.whole_blocks();
            // Until the round ends, neither the group nor the new place of its data is there for others.
            spare_blocks -= free.all_blocks(geometry) as i64;
            let planned = groups.len();
            let take = || shares.take_group(geometry, &mut free_bytes);
            let fits = allocator.extend(&mut groups, blocks.saturating_sub(at_hand), take)
                && allocator.fits_preallocated(&groups, &free_bytes, spare_blocks);
            if !fits {
                groups.truncate(planned);
            }
            if fits || count == 0 {
                self.census.pass(geometry, id, free);
                (used_pages, used_blocks) = (used_pages + free.used_pages(geometry), blocks);
                let mut table = allocator.table.lock();
                table.close_group(&allocator.index, id)?;
                table.rebalance.unmoved = Unmoved {
                    pages: used_pages,
                    counted: (used_pages, used_blocks * geometry.block_pages() as u64),
                };
            }
            if !fits {
                break;
            }
        }
        Ok(groups)
    }

    /// Space for a block of so many `pages`. `None` once what the round has planned for is taken.
    pub fn reserve(&mut self, pages: u64) -> Result<Option<Reservation>> {
        let allocator = &*self.allocator;
        allocator.members.check_writable()?;
        allocator.check_not_exhausted()?;
        let mut table = allocator.table.lock();
        let Some(reserved) = (self.allowed_blocks > 0)
            .then(|| table.reserve_block())
            .flatten()
        else {
            return Ok(None);
        };
        self.allowed_blocks -= 1;
        table.rebalance.count_moved(pages);
        let block_pages = allocator.geometry.block_pages() as u64;
        Ok(Some(Reservation::new(
            &allocator.table,
            reserved,
            block_pages,
        )))
    }

    /// Like `reserve`, with any space at all. Commit first, since a short block holds a whole one until then.
    pub fn reserve_anywhere(&mut self, pages: u64) -> Result<Reservation> {
        let allocator = self.allocator.clone();
        loop {
            if let Some(reservation) = self.reserve(pages)? {
                return Ok(reservation);
            }
            if self.find_room()? {
                continue;
            }
            if let Some(gap) = allocator.try_gap(pages)? {
                allocator.table.lock().rebalance.count_moved(pages);
                return Ok(gap);
            }
            if !self.borrow_room()? {
                // An outage looks like full disks.
                allocator.members.check_writes()?;
                return Err(PoolError::Full);
            }
        }
    }

    fn needed_blocks(&self) -> u64 {
        let pages = self.allocator.table.lock().rebalance.unmoved.needed_pages();
        (pages.div_ceil(self.allocator.geometry.block_pages() as u64)).max(1)
    }

    /// Allows more blocks: in the destinations, in new ones, or else in any group. False if there are none.
    fn find_room(&mut self) -> Result<bool> {
        let allocator = &*self.allocator;
        let mut provisioning = allocator.provisioning.lock();
        let table = allocator.table.lock();
        let (at_hand, spare_blocks) = (table.destination_blocks(), table.spare_blocks());
        drop(table);
        if at_hand == 0 || spare_blocks <= 0 {
            allocator.members.probe_all();
            let (mut survey, mut groups) = (allocator.survey(), Vec::new());
            let take = || (survey.shares).take_group(&allocator.geometry, &mut survey.free_bytes);
            allocator.extend(&mut groups, self.needed_blocks(), take);
            if allocator.fits_preallocated(&groups, &survey.free_bytes, spare_blocks) {
                allocator.add_destinations(&groups, &mut provisioning)?;
            }
        }
        let table = allocator.table.lock();
        let spare_blocks = table.spare_blocks().max(0) as u64;
        self.allowed_blocks = match table.destination_blocks() {
            0 => spare_blocks,
            blocks => blocks.min(spare_blocks),
        };
        Ok(self.allowed_blocks > 0)
    }

    /// Makes groups of any kind, in the room for metadata if need be. It makes none unless they take all that
    /// is left to move, since that room would then not come back.
    fn borrow_room(&mut self) -> Result<bool> {
        let (allocator, geometry) = (&*self.allocator, &*self.allocator.geometry);
        let mut provisioning = allocator.provisioning.lock();
        let (mut survey, blocks) = (allocator.survey(), self.needed_blocks());
        let bare_bytes = allocator.bare_by_column();
        // By column: what is free now for ordinary groups, and what the new ones take if `rest` is left of
        // `bare_bytes`.
        let costs = |rest: &[u64]| {
            let taken = bare_bytes.iter().zip(rest).map(|(all, rest)| all - rest);
            Vec::from_iter(survey.free_bytes.iter().copied().zip(taken))
        };
        let (mut groups, mut rest) = (Vec::new(), bare_bytes.clone());
        let take_best = || survey.shares.take_group(geometry, &mut rest);
        let fits = allocator.extend(&mut groups, blocks, take_best);
        let left = Vec::from_iter(
            costs(&rest)
                .iter()
                .map(|(free, taken)| free.saturating_sub(*taken)),
        );
        let spare_blocks = allocator.table.lock().spare_blocks();
        if !fits || !allocator.fits_preallocated(&groups, &left, spare_blocks) {
            (groups, rest) = (Vec::new(), bare_bytes.clone());
            let take_any = || capacity::take_group(geometry, &mut rest);
            if !allocator.extend(&mut groups, blocks, take_any) {
                return Ok(false);
            }
        }
        if costs(&rest).iter().any(|(free, taken)| taken > free) {
            let mut table = allocator.table.lock();
            table.rebalance.borrowed_pages = allocator.addresses.group_pages();
            table.preallocated.allowance_blocks = 0;
        }
        allocator.add_destinations(&groups, &mut provisioning)
    }

    /// Whether this round has taken room that is kept for metadata.
    pub fn has_borrowed(&self) -> bool {
        self.allocator.table.lock().rebalance.borrowed_pages > 0
    }

    /// Whether the closed groups hold nothing, as committed.
    pub fn has_emptied_all(&self) -> bool {
        let table = self.allocator.table.lock();
        (table.rebalance.closed.iter()).all(|id| table.holds_nothing(*id))
    }

    /// Returns the closed groups that hold nothing to the hosts, and opens the others again.
    pub fn end_round(&mut self) {
        let allocator = &*self.allocator;
        let _provisioning = allocator.provisioning.lock();
        allocator.holding_total(|| {
            let emptied = allocator.table.lock().take_emptied_groups();
            allocator.release(emptied.into_iter());
        });
    }

    /// Opens the closed groups again, and calls no backend.
    pub fn abandon_round(&mut self) {
        self.allocator.table.lock().open_closed_groups();
    }
}

impl Drop for Rebalancing {
    fn drop(&mut self) {
        let mut table = self.allocator.table.lock();
        table.open_closed_groups();
        table.rebalance = Rebalance::default();
    }
}
