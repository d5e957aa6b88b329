//! Space while a reshape empties one array into another, on the same disks.
//!
//! The space of the former array will be free *eventually*, so `df` and the choice of data columns count
//! it as free. A new group, however, needs space that is *present*: free on the disk now. The move frees a
//! group of the former array only after copying all of it, so other writers must leave it a margin to copy into.
//!
//! On one disk the move may take more than it frees, and the former array's logs are deleted only at the end.
//! So the margin has to be free both now and just before the end. A writer that would cut into the margin has
//! to wait until the reshape is done.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{DiskSpace, GroupId};

use super::Allocator;
use super::capacity::{self, Leave};
use super::table::Unmoved;
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, DataColumns, PageMask};
use crate::pool::members::Member;

/// The margin, in groups of the former array.
const MARGIN_GROUPS: u64 = 4;

/// The free bytes of `space`, plus its share of its filesystem's entry in `bytes`. Those of `all` that are on
/// that filesystem get even shares.
fn with_share(
    space: &DiskSpace,
    bytes: &BTreeMap<u128, u64>,
    all: &[(Arc<Member>, DiskSpace)],
) -> u64 {
    let sharers = all.iter().filter(|(_, own)| own.device == space.device);
    let share = (bytes.get(&space.device)).map_or(0, |bytes| bytes / sharers.count() as u64);
    space.free_bytes.saturating_add(share)
}

impl Allocator {
    /// Counts on the space of `former`, or with `None` stops doing so.
    pub fn take_over_from(&self, former: Option<Arc<Allocator>>) {
        (former.iter()).for_each(|own| own.is_former.store(true, Ordering::Relaxed));
        *self.former.write() = former;
    }

    /// Whether a reshape is moving pages into this array or out of it.
    pub fn is_in_reshape(&self) -> bool {
        self.is_taking_over() || self.is_former.load(Ordering::Relaxed)
    }

    pub(super) fn is_taking_over(&self) -> bool {
        self.former.read().is_some()
    }

    pub fn set_unmoved(&self, pages: u64, needed_pages: u64) {
        let counted = (pages, needed_pages);
        self.table.lock().unmoved = Unmoved { pages, counted };
    }

    pub fn reduce_unmoved(&self, pages: u64) {
        let unmoved = &mut self.table.lock().unmoved;
        unmoved.pages = unmoved.pages.saturating_sub(pages);
    }

    pub fn unmoved_pages(&self) -> u64 {
        self.table.lock().unmoved.pages
    }

    /// Whether writes have to wait until the move has freed some space.
    pub fn lacks_room_beside_move(&self) -> bool {
        let has_room = || (self.blocks_beside_move() > 0).then_some(());
        has_room().is_none() && self.with_fresh_probes(has_room).is_none()
    }

    /// How many blocks can be taken now, with the margin left throughout the move.
    pub(super) fn blocks_beside_move(&self) -> u64 {
        let Some(former) = self.former.read().clone() else {
            return u64::MAX;
        };
        let table = self.table.lock();
        let (spare_blocks, pages, needed_pages) = (
            table.spare_blocks(),
            table.unmoved.pages,
            table.unmoved.needed_pages(),
        );
        drop(table);
        let margin_pages = MARGIN_GROUPS * former.addresses.group_pages();
        let blocks_beyond = |pages: u64, free_bytes: Vec<u64>| {
            let blocks = capacity::data_bytes(&self.geometry, &free_bytes)
                / u64::from(self.geometry.shape().block_bytes);
            let kept_pages = pages.saturating_add(margin_pages);
            (blocks.saturating_add_signed(spare_blocks))
                .saturating_sub(kept_pages.div_ceil(self.geometry.block_pages() as u64))
        };
        let at_the_end = self.room_by_column(Leave::Headroom, &former.freed_by_moving(pages));
        blocks_beyond(0, self.present_by_column(Leave::Headroom))
            .min(blocks_beyond(needed_pages, at_the_end))
    }

    /// The host space that moving `pages` out of this array frees, by filesystem. That is as if their
    /// groups were full, since the emptier ones may come last.
    fn freed_by_moving(&self, pages: u64) -> BTreeMap<u128, u64> {
        let stripe_pages =
            self.table.lock().free_space.total_width() * self.geometry.block_pages() as u64;
        let all_pages = stripe_pages * u64::from(self.geometry.shape().group_stripes);
        let mut freed = BTreeMap::new();
        for member in self.members.live() {
            // A member that is being rebuilt counts in full, since `room_by_column` deducts what it has yet to take.
            let product =
                u128::from(self.column_bytes(member.column)) * u128::from(pages.min(all_pages));
            let device = member.health.lock().space.device;
            *freed.entry(device).or_default() += (product / u128::from(all_pages.max(1))) as u64;
        }
        freed
    }

    /// Each column's present space for new groups. One that is absent sets no limit.
    pub(super) fn present_by_column(&self, leave: Leave) -> Vec<u64> {
        self.room_by_column(leave, &BTreeMap::new())
    }

    /// Like `present_by_column`, once each filesystem has been given back its `freed` bytes.
    fn room_by_column(&self, leave: Leave, freed: &BTreeMap<u128, u64>) -> Vec<u64> {
        let mut free_bytes = vec![u64::MAX >> 8; self.geometry.shape().columns.into()];
        let (former, spaces) = (self.former.read().clone(), self.members.spaces());
        for (member, space) in &spaces {
            let unrebuilt_bytes =
                (former.as_ref()).map_or(0, |own| own.unrebuilt_bytes(space.device));
            let kept_bytes = match leave {
                Leave::Headroom => self.headroom_bytes() + member.health.lock().metadata_bytes,
                Leave::Little => self.headroom_bytes() / 4 + self.members.unprobed_bytes(),
            };
            let own = &mut free_bytes[member.column.index()];
            *own = (with_share(space, freed, &spaces).saturating_sub(kept_bytes + unrebuilt_bytes))
                .min(*own);
        }
        free_bytes
    }

    /// The most that rebuilds have yet to take on a filesystem.
    fn unrebuilt_bytes(&self, device: u128) -> u64 {
        let mut members = self.members.live();
        members.retain(|member| member.health.lock().space.device == device);
        let of = |member: &Arc<Member>| {
            let first = member.blank_from();
            let groups = self.table.lock().free_space.most_from(first);
            (groups * self.geometry.group_bytes(true)).min(self.column_bytes(member.column))
        };
        members.iter().map(of).sum()
    }

    /// Each live member's free space, with its share of what the former array holds on its disk.
    pub(super) fn eventual_spaces(&self) -> Vec<(Arc<Member>, u64)> {
        let former = self.former.read().clone();
        let held = former.map_or_else(BTreeMap::new, |former| former.held_by_device());
        let spaces = self.members.spaces();
        let eventual = |(member, space): &(Arc<Member>, DiskSpace)| {
            (member.clone(), with_share(space, &held, &spaces))
        };
        spaces.iter().map(eventual).collect()
    }

    /// All the host space that the live members take, by filesystem.
    pub fn held_by_device(&self) -> BTreeMap<u128, u64> {
        let (mut held, shape) = (BTreeMap::new(), self.geometry.shape());
        let log_bytes = match self.members.lends_logs() {
            true => 0,
            false => shape.log_bytes,
        };
        for member in self.members.live() {
            let health = member.health.lock().clone();
            // One that is behind may not have its groups yet.
            let group_bytes = match member.blank_from() {
                GroupId(u64::MAX) => self.column_bytes(member.column),
                _ => 0,
            };
            let own: &mut u64 = held.entry(health.space.device).or_default();
            let parts = [log_bytes, shape.ballast_bytes(), group_bytes];
            let parts = parts.into_iter().chain([health.metadata_bytes]);
            *own =
                (parts.chain([member.sweeping.deferred_bytes()])).fold(*own, u64::saturating_add);
        }
        held
    }

    /// The groups that have host space, in order.
    pub fn all_groups(&self) -> Vec<(GroupId, DataColumns)> {
        let free_space = &self.table.lock().free_space;
        let ids = free_space.ids(GroupId(0)..GroupId(u64::MAX));
        (ids.filter_map(|id| Some((id, free_space.get(id)?.data_columns)))).collect()
    }

    /// Frees all pages of `groups` in the open transaction, and returns them.
    pub fn empty_groups(&self, groups: &[GroupId]) -> Result<Vec<(BlockId, PageMask)>> {
        let mut table = self.table.lock();
        let mut groups = groups.to_vec();
        groups.retain(|id| table.free_space.get(*id).is_some());
        (groups.iter()).try_for_each(|id| table.open(&self.index, *id).map(drop))?;
        Ok((groups.into_iter().flat_map(|id| table.empty_group(id))).collect())
    }
}
