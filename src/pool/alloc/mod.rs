//! Taking host space for groups before a write is answered, and giving it back.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, Column, DiskSpace, GroupId, GroupSpace, PAGE_BYTES};

use super::address::{PageAddress, Run};
use super::error::Result;
use super::link::Lane;
use super::member::Member;
use super::{Pool, PoolError, Room, capacity};

/// The most groups that are provisioned in one step.
const MAX_BURST_GROUPS: usize = 32;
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
}

/// What each of `spaces` may count on, when those on one filesystem share it evenly.
pub(super) fn divide_disks(spaces: &[DiskSpace]) -> Vec<DiskSpace> {
    let share = |space: &DiskSpace| {
        let sharers = spaces.iter().filter(|other| other.device == space.device);
        let count = sharers.count() as u64;
        DiskSpace {
            device: space.device,
            total_bytes: space.total_bytes / count,
            free_bytes: space.free_bytes / count,
        }
    };
    spaces.iter().map(share).collect()
}

impl Pool {
    /// Sets room aside for 1 to `block_pages` pages. After `Full`, a commit may bring some back.
    pub fn reserve(&self, pages: u64) -> Result<Room> {
        self.check_writable()?;
        let room = |claim, pages| Room {
            allocator: self.allocator.clone(),
            claim: Some(claim),
            pages,
        };
        loop {
            if let Some(claim) = self.allocator.lock().claim_block() {
                return Ok(room(claim, self.block_pages()));
            }
            if !self.provision(1)? {
                break;
            }
        }
        let claim = (self.allocator.lock()).claim_pages(&self.index, pages as usize)?;
        claim.map(|claim| room(claim, pages)).ok_or(PoolError::Full)
    }

    /// Frees allocated pages, as part of the next sealed transaction.
    pub fn free(&self, run: Run) -> Result<()> {
        self.check_writable()?;
        self.allocator.lock().free(run)
    }

    /// The first part of `run` that is whole stripes. Placing an overwrite of it anew is cheaper
    /// than updating it.
    pub(crate) fn whole_stripes(&self, run: Run) -> Option<Run> {
        let (allocator, end) = (self.allocator.lock(), run.start.0 + run.pages);
        // The pages of a stripe, and how far into its stripe the address is.
        let stripe_at = |address| {
            let (block, page) = self.addresses.block_of(PageAddress(address));
            let width = allocator.offers.get(block.group)?.bearers.width();
            let offset = (block.index % width) as u64 * self.block_pages() + page as u64;
            Some((width as u64 * self.block_pages(), offset))
        };
        let (stripe_pages, offset) = stripe_at(run.start.0)?;
        let start = run.start.0 + (stripe_pages - offset) % stripe_pages;
        let mut next = start;
        while let Some((pages, _)) = stripe_at(next).filter(|(pages, _)| next + pages <= end) {
            next += pages;
        }
        (next > start).then_some(Run {
            start: PageAddress(start),
            pages: next - start,
        })
    }

    /// The pool's size as of the last probes, which are at most a second old.
    pub fn space(&self) -> Space {
        let future_bytes = capacity::data_bytes(&self.geometry, &self.rooms());
        let (allocator, shape) = (self.allocator.lock(), self.geometry.shape());
        let block_bytes = u64::from(shape.block_bytes);
        let blocks = allocator.offers.total_width() * u64::from(shape.group_stripes);
        let loose_bytes = allocator.offers.loose_pages * PAGE_BYTES as u64;
        let spare_bytes = allocator.spare_blocks().max(0) as u64 * block_bytes + loose_bytes;
        Space {
            total_bytes: future_bytes.saturating_add(blocks * block_bytes),
            free_bytes: future_bytes.saturating_add(spare_bytes),
        }
    }

    /// Fails with `Full` if more metadata would leave a backend unable to compact its copy.
    pub(crate) fn check_metadata_room(&self) -> Result<()> {
        self.check_writable()?;
        let has_room = || {
            let unprobed =
                self.unprobed_bytes.load(Ordering::Relaxed) + self.index.unsealed_bytes();
            let margin = capacity::headroom_bytes(self.geometry.shape()) / 4 + 2 * unprobed;
            let free = self.free_spaces();
            free.iter().all(|(_, free_bytes)| *free_bytes >= margin)
        };
        if !has_room() {
            self.release_spare(true);
            self.fold_all()?;
            self.probe_all();
        }
        has_room().then_some(()).ok_or(PoolError::Full)
    }

    /// The live members, each with its share of its disk.
    pub(super) fn member_spaces(&self) -> Vec<(Arc<Member>, DiskSpace)> {
        let members = self.members.live();
        let spaces: Vec<_> = members.iter().map(|m| m.health.lock().space).collect();
        members.into_iter().zip(divide_disks(&spaces)).collect()
    }

    /// Each live member's free space, less room for one more copy of its metadata.
    fn free_spaces(&self) -> Vec<(Arc<Member>, u64)> {
        let spare = |(member, space): (Arc<Member>, DiskSpace)| {
            let metadata_bytes = member.health.lock().metadata_bytes;
            (member, space.free_bytes.saturating_sub(metadata_bytes))
        };
        self.member_spaces().into_iter().map(spare).collect()
    }

    /// The host space that the groups take in one column.
    pub(super) fn column_bytes(&self, column: Column) -> u64 {
        let offers = &self.allocator.lock().offers;
        let bearing = offers.bearing(column);
        bearing * self.geometry.group_bytes(true)
            + (offers.count() - bearing) * self.geometry.group_bytes(false)
    }

    /// Each column's room for new groups.
    fn rooms(&self) -> Vec<u64> {
        let shape = self.geometry.shape();
        let mut rooms = vec![u64::MAX; shape.columns.into()];
        let mut limit = |column: Column, room: u64| {
            rooms[column.index()] = room.min(rooms[column.index()]);
        };
        for (member, free_bytes) in self.free_spaces() {
            limit(
                member.column,
                free_bytes.saturating_sub(capacity::headroom_bytes(shape)),
            );
        }
        // A column that is yet to be rebuilt should still fit on a disk like its last one.
        let epoch = self.members.epoch.read().clone();
        for seat in epoch.seats() {
            if !(self.members.find(seat.label)).is_some_and(|member| member.is_current()) {
                let taken = capacity::fixed_bytes(shape) + self.column_bytes(seat.column);
                limit(seat.column, seat.disk_bytes.saturating_sub(taken));
            }
        }
        rooms
    }

    /// Adds groups unless `spare_blocks` are already spare. False if the disks are full.
    pub(super) fn provision(&self, spare_blocks: i64) -> Result<bool> {
        let mut provisioning = self.provisioning.lock();
        if self.allocator.lock().spare_blocks() >= spare_blocks {
            return Ok(true);
        }
        self.probe_all();
        let burst_groups = (2 * provisioning.burst_groups).clamp(1, MAX_BURST_GROUPS);
        provisioning.last = Some(Instant::now());
        for groups in [burst_groups, 1] {
            provisioning.burst_groups = groups;
            if self.provision_groups(groups)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn provision_groups(&self, count: usize) -> Result<bool> {
        let mut rooms = self.rooms();
        let vacant = self.allocator.lock().offers.vacant(count).into_iter();
        let groups: Vec<_> = vacant
            .map_while(|id| Some((id, capacity::take_group(&self.geometry, &mut rooms)?)))
            .collect();
        if groups.is_empty() {
            return self.check().map(|()| false);
        }
        let members = self.members.live();
        let answers = self.members.ask(&members, Lane::Read, |member| {
            let wanted: Vec<_> = (groups.iter())
                .map(|(group, bearers)| GroupSpace {
                    group: *group,
                    bears_data: bearers.contains(member.column),
                })
                .collect();
            move |backend| {
                backend.provision(&wanted)?;
                backend.probe()
            }
        });
        let mut full = false;
        for (member, answer) in members.iter().zip(answers) {
            match answer {
                Err(BackendError::Full) => full = true,
                other => self.note_probe(member, other),
            }
        }
        self.check()?;
        if full {
            self.release(groups.iter().map(|(id, _)| *id));
        } else {
            let mut allocator = self.allocator.lock();
            (groups.into_iter()).for_each(|(id, bearers)| allocator.add_group(id, bearers));
        }
        Ok(!full)
    }

    /// Returns empty groups to the host: all of them, or those that a busy writer will not need.
    pub(super) fn release_spare(&self, all: bool) {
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
        let groups = self.allocator.lock().take_empty_groups(spare_blocks);
        self.release(groups.into_iter());
    }

    fn release(&self, groups: impl Iterator<Item = GroupId>) {
        let allocator = self.allocator.lock();
        let mut gaps: Vec<_> = groups.map(|id| allocator.offers.gap_around(id)).collect();
        drop(allocator);
        gaps.dedup();
        if !gaps.is_empty() {
            self.release_on(&self.members.live(), gaps);
        }
    }

    /// Returns the space that a crash or an absence left taken on `members`.
    pub(super) fn release_all_gaps(&self, members: &[Arc<Member>]) {
        let _provisioning = self.provisioning.lock();
        let gaps = self.allocator.lock().offers.gaps();
        self.release_on(members, gaps);
    }

    fn release_on(&self, members: &[Arc<Member>], gaps: Vec<std::ops::Range<GroupId>>) {
        let gaps = Arc::new(gaps);
        let answers = self.members.ask(members, Lane::Write, |_| {
            let gaps = gaps.clone();
            move |backend| match backend.release(&gaps) {
                // Punching a hole can itself need space. The next mount tries again.
                Ok(()) | Err(BackendError::Full) => backend.probe(),
                Err(error) => Err(error),
            }
        });
        (members.iter().zip(answers)).for_each(|(member, answer)| self.note_probe(member, answer));
    }
}
