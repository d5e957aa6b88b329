//! Taking host space for groups before a write is answered, and giving it back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, Column, GroupId, GroupSpace, PAGE_BYTES};

use super::aside::Aside;
use super::capacity::Leave;
use super::recent::RecentGroups;
use super::{Allocator, capacity};
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::layout::DataColumns;
use crate::pool::members::{Lane, Member};

/// The most groups that are provisioned in one step. A host lays each step out in one piece if it can.
const MAX_BURST_GROUPS: usize = 128;

/// Empty groups are kept this long after space was last needed.
const KEEP_SPARE: Duration = Duration::from_secs(2);

/// The pool's size, as `df` shows it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Space {
    /// The data it holds and can still take.
    pub total_bytes: u64,
    /// The data it can still take.
    pub free_bytes: u64,
}

/// Held while host space is taken or returned.
#[derive(Default)]
pub(super) struct Provisioning {
    /// Doubles while a writer keeps asking, so that it seldom waits.
    burst_groups: usize,
    last: Option<Instant>,
    pub recent: RecentGroups,
    pub aside: Aside,
}

impl Provisioning {
    /// Keeps empty groups from being released for a while.
    pub fn note_use(&mut self) {
        self.last = Some(Instant::now());
    }
}

impl Allocator {
    /// The pool's size as of the last probes, which are at most two seconds old.
    pub fn space(&self) -> Space {
        let held_total_bytes = self.held_total_bytes.lock();
        let is_exhausted = self.is_exhausted() || !self.has_merge_room();
        let free_by_column = self.free_by_column(self.kept_bytes());
        let future_bytes = capacity::data_bytes(&self.geometry, &free_by_column);
        let (table, shape) = (self.table.lock(), self.geometry.shape());
        let block_bytes = u64::from(shape.block_bytes);
        let blocks = table.free_space.total_width() * u64::from(shape.group_stripes);
        // A write that needs the freed pages waits for their commit.
        let gap_bytes =
            (table.free_space.totals.gap_pages + table.freed_pages()) * PAGE_BYTES as u64;
        let spare_bytes = table.spare_blocks().max(0) as u64 * block_bytes + gap_bytes;
        let taken_bytes = blocks * block_bytes;
        let total_bytes = held_total_bytes.unwrap_or(future_bytes.saturating_add(taken_bytes));
        let promised_bytes = table.promised_pages().saturating_mul(PAGE_BYTES as u64);
        let used_bytes = match is_exhausted {
            true => total_bytes,
            false => (taken_bytes.saturating_sub(spare_bytes)).saturating_add(promised_bytes),
        };
        Space {
            total_bytes,
            free_bytes: total_bytes.saturating_sub(used_bytes),
        }
    }

    /// The columns whose disks keep the pool from using the free space of the others.
    pub fn limiting_columns(&self) -> Vec<usize> {
        let free_bytes = self.free_by_column(self.kept_bytes());
        capacity::limiting_columns(&self.geometry, &free_bytes, self.count_groups())
    }

    /// Whether a member has no free space at all. Its groups' free blocks may then have none behind
    /// them: a copy of a backend loses what was set aside, and may have no room to take it again.
    pub(super) fn is_exhausted(&self) -> bool {
        self.members.live().iter().any(|member| {
            let space = member.health.lock().space;
            space.free_bytes == 0 && space.total_bytes > 0
        })
    }

    /// Fails with `Full` if a member has no free space, even with the empty groups returned.
    pub(super) fn check_not_exhausted(&self) -> Result<()> {
        self.check_with_spare_returned(|| !self.is_exhausted())
    }

    /// Fails with `Full` unless the pool `has_room`, now or once its empty groups are returned to the hosts.
    pub(super) fn check_with_spare_returned(&self, has_room: impl Fn() -> bool) -> Result<()> {
        if has_room() {
            return Ok(());
        }
        self.release_spare(true);
        self.members.probe_all();
        self.members.check()?;
        has_room().then_some(()).ok_or(PoolError::Full)
    }

    /// Runs `step`, which takes or returns host space. Until it ends, the disks' measured free space
    /// does not match the count of groups, so `space` reports the total from before. The caller holds `provisioning`.
    pub(super) fn holding_total<T>(&self, step: impl FnOnce() -> T) -> T {
        let total_bytes = self.space().total_bytes;
        *self.held_total_bytes.lock() = Some(total_bytes);
        let groups_before = self.count_groups();
        let outcome = step();
        if self.count_groups() != groups_before && self.members.is_threaded() {
            (self.members.live().iter()).for_each(|member| self.members.finish_probe(member));
            self.members.probe_all();
        }
        *self.held_total_bytes.lock() = None;
        outcome
    }

    /// The host space that the groups take in one column.
    pub fn column_bytes(&self, column: Column) -> u64 {
        let free_space = &self.table.lock().free_space;
        let bearing = free_space.bearing(column);
        bearing * self.geometry.group_bytes(true)
            + (free_space.count() - bearing) * self.geometry.group_bytes(false)
    }

    /// Each column's free space for new groups, if `kept_bytes` of it stay free. That includes what
    /// a reshape has yet to free, and no more than the groups that the format still allows.
    pub(super) fn free_by_column(&self, kept_bytes: u64) -> Vec<u64> {
        let most_bytes = self.table.lock().groups_left() * self.geometry.group_bytes(true);
        let mut free_bytes = vec![most_bytes; self.geometry.shape().columns.into()];
        let mut limit = |column: Column, bytes: u64| {
            free_bytes[column.index()] = bytes.min(free_bytes[column.index()]);
        };
        for (member, free_bytes) in self.eventual_spaces() {
            let kept_bytes = kept_bytes.saturating_add(member.health.lock().metadata_bytes);
            limit(member.column, free_bytes.saturating_sub(kept_bytes));
        }
        for (column, spare_bytes) in self.spare_of_absent() {
            limit(column, spare_bytes.saturating_sub(kept_bytes));
        }
        free_bytes
    }

    /// A column that is yet to catch up or be rebuilt should still fit on a disk like its last one. This is what
    /// each such disk would have free beyond the column, the metadata, and room for one more copy of that.
    pub(super) fn spare_of_absent(&self) -> Vec<(Column, u64)> {
        let (shape, current) = (self.geometry.shape(), self.members.current());
        let epoch = self.members.epoch.read();
        let seats = epoch.seats().iter();
        let absent = seats.filter(|seat| current.iter().all(|member| member.label != seat.label));
        let disks = Vec::from_iter(absent.map(|seat| (seat.column, seat.disk_bytes)));
        drop(epoch);
        let spare = |(column, disk_bytes): (Column, u64)| {
            let copies = current.iter().map(|own| own.health.lock().metadata_bytes);
            let taken_bytes = capacity::fixed_bytes(shape) - self.headroom_bytes()
                + capacity::segment_bytes(shape, self.count_groups())
                + self.column_bytes(column)
                + 2 * copies.min().unwrap_or(0);
            (column, disk_bytes.saturating_sub(taken_bytes))
        };
        disks.into_iter().map(spare).collect()
    }

    /// Adds groups unless `spare_blocks` are already spare. False if the disks are full.
    pub fn provision(&self, spare_blocks: i64) -> Result<bool> {
        let mut provisioning = self.provisioning.lock();
        if self.table.lock().spare_blocks() >= spare_blocks {
            return Ok(true);
        }
        self.members.probe_all();
        let burst_groups = (2 * provisioning.burst_groups).clamp(1, MAX_BURST_GROUPS);
        provisioning.note_use();
        for groups in [burst_groups, 1] {
            provisioning.burst_groups = groups;
            let recent = &mut provisioning.recent;
            if self.holding_total(|| self.provision_groups(groups, Leave::Headroom, recent))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds groups if a stream's next `pages` will need them, so that its writer does not have to wait.
    pub fn provision_ahead(&self, pages: u64) -> Result<()> {
        // A reshape needs the hosts' free space for its own moves.
        if !self.is_taking_over() {
            self.provisioning.lock().note_use();
            self.provision((pages / self.geometry.block_pages() as u64) as i64)?;
        }
        Ok(())
    }

    /// Adds one group unless a block is spare, leaving little free on each backend.
    pub(super) fn provision_one(&self) -> Result<bool> {
        let mut provisioning = self.provisioning.lock();
        if self.table.lock().spare_blocks() > 0 {
            return Ok(true);
        }
        self.holding_total(|| self.provision_groups(1, Leave::Little, &mut provisioning.recent))
    }

    fn provision_groups(
        &self,
        count: usize,
        leave: Leave,
        recent: &mut RecentGroups,
    ) -> Result<bool> {
        let mut free_bytes = self.free_by_column(match leave {
            Leave::Headroom => self.kept_bytes(),
            Leave::Little => self.headroom_bytes() / 4,
        });
        let mut present_bytes = self.is_taking_over().then(|| self.present_by_column(leave));
        let mut take = || match &mut present_bytes {
            Some(now) => capacity::take_group_within(&self.geometry, &mut free_bytes, now, leave),
            None => capacity::take_group(&self.geometry, &mut free_bytes),
        };
        let table = self.table.lock();
        let count = count.min(table.groups_left() as usize);
        let vacant = table.free_space.vacant(count).into_iter();
        drop(table);
        let groups = Vec::from_iter(vacant.map_while(|id| Some((id, take()?))));
        self.add_groups(&groups, recent)
    }

    /// Takes host space for vacant `groups`. False if there are none, or they do not all fit.
    pub(super) fn add_groups(
        &self,
        groups: &[(GroupId, DataColumns)],
        recent: &mut RecentGroups,
    ) -> Result<bool> {
        if groups.is_empty() {
            return self.members.check_writes().map(|()| false);
        }
        let full = !self.provision_on_members(groups)?;
        if full {
            self.release(groups.iter().map(|(id, _)| *id));
            self.members.sweep_shared_disks();
        } else {
            recent.add(self.members.committed(), groups.iter().map(|(id, _)| *id));
            let mut table = self.table.lock();
            (groups.iter()).for_each(|(id, data_columns)| table.add_group(*id, *data_columns));
            if table.groups_left() == 0 {
                log::warn!(
                    "the pool has grown to {} groups, the most that its format allows; \
                     it takes no more of its disks' space, and writes that need more get ENOSPC",
                    table.max_groups
                );
            }
        }
        Ok(!full)
    }

    /// False if a member has no room for all of `groups`.
    pub(super) fn provision_on_members(&self, groups: &[(GroupId, DataColumns)]) -> Result<bool> {
        self.release_leftovers(&self.members.live());
        let members = self.members.live();
        let answers = self.members.ask(&members, Lane::Read, |member| {
            let wanted: Vec<_> = (groups.iter())
                .map(|(group, data_columns)| GroupSpace {
                    group: *group,
                    bears_data: data_columns.contains(member.column),
                })
                .collect();
            let probe = member.probe();
            move |backend| {
                backend.provision(&wanted)?;
                probe(backend)
            }
        });
        let mut fits = true;
        for (member, answer) in members.iter().zip(answers) {
            match answer {
                Err(BackendError::Full) => fits = false,
                other => self.members.note_probe(member, other),
            }
        }
        self.members.check_writes().map(|()| fits)
    }

    /// Returns empty groups to the host: all of them, or those that a busy writer will not need.
    pub fn release_spare(&self, all: bool) {
        let mut provisioning = self.provisioning.lock();
        let busy = !all
            && provisioning
                .last
                .is_some_and(|last| last.elapsed() < KEEP_SPARE);
        let shape = self.geometry.shape();
        let group_blocks = u64::from(shape.group_stripes) * u64::from(shape.columns);
        let mut spare_blocks = 2 * MAX_BURST_GROUPS as u64 * group_blocks;
        if !busy {
            (provisioning.burst_groups, spare_blocks) = (0, 0);
        }
        self.holding_total(|| {
            let groups = self.table.lock().take_empty_groups(spare_blocks);
            self.release(groups.into_iter());
        });
    }

    pub(super) fn release(&self, groups: impl Iterator<Item = GroupId>) {
        let table = self.table.lock();
        let mut ranges: Vec<_> = groups
            .map(|id| table.free_space.unused_around(id))
            .collect();
        drop(table);
        let end = self.first_aside();
        ranges.iter_mut().for_each(|own| own.end = own.end.min(end));
        ranges.dedup();
        if !ranges.is_empty() {
            self.release_on(&self.members.live(), ranges);
        }
    }

    /// Returns the space that a crash or an absence left taken on `members`.
    pub fn release_unused(&self, members: &[Arc<Member>]) {
        let _provisioning = self.provisioning.lock();
        let ranges = self.table.lock().free_space.unused();
        self.release_on(members, ranges);
    }

    pub(super) fn release_on(
        &self,
        members: &[Arc<Member>],
        ranges: Vec<std::ops::Range<GroupId>>,
    ) {
        self.release_in(Lane::Write, members, ranges);
    }

    pub(super) fn release_in(
        &self,
        lane: Lane,
        members: &[Arc<Member>],
        ranges: Vec<std::ops::Range<GroupId>>,
    ) {
        for range in &ranges {
            let is_unused = self
                .table
                .lock()
                .free_space
                .ids(range.clone())
                .next()
                .is_none();
            assert!(is_unused, "groups that are in use are about to be released");
        }
        let ranges = Arc::new(ranges);
        // Punching a hole can itself need space. The next mount then tries again.
        self.members.probe_after(members, lane, |_| {
            let ranges = ranges.clone();
            move |backend| backend.release(&ranges)
        });
    }
}
