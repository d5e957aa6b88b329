//! The pool's own entries in the metadata. In the index they are always as of the last commit.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Allocation, Column, Geometry, GroupId, StripeRef};

use super::address::{DataColumns, Stripe};
use super::mask::PageMask;
use crate::index::{ChangeSet, Index};
use crate::pool::PoolError;
use crate::pool::error::Result;

/// The first byte of a key.
#[derive(Clone, Copy)]
pub(in crate::pool) enum Kind {
    Group = 1,
    ChangedStripes = 2,
    Damaged = 3,
    LastScrub = 4,
    UpdatedBlocks = 5,
    Preallocated = 6,
    Lineage = 7,
    Snapshots = 8,
    ScrubPosition = 9,
    KeySlots = 10,
    Holds = 11,
    Quotas = 12,
    HasSettings = 13,
    Settings = 14,
}

pub(in crate::pool) fn key(kind: Kind, group: GroupId) -> Vec<u8> {
    [&[kind as u8][..], &group.0.to_be_bytes()].concat()
}

/// The reverse of `key`.
pub(in crate::pool) fn group_in(kind: Kind, key: &[u8]) -> Option<GroupId> {
    let number = key.strip_prefix(&[kind as u8])?.try_into().ok()?;
    Some(GroupId(u64::from_be_bytes(number)))
}

pub(in crate::pool) fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("encoding to memory cannot fail")
}

/// The change that stores a record of which an array has only one.
pub(in crate::pool) fn change(kind: Kind, value: &impl BorshSerialize) -> ChangeSet {
    ChangeSet::from([(key(kind, GroupId(0)), Some(encode(value)))])
}

pub(in crate::pool) fn inconsistent(group: GroupId) -> PoolError {
    PoolError::Inconsistent(format!("the records of group {group} do not add up"))
}

/// The value under a key of `kind`.
pub(in crate::pool) fn get<T: BorshDeserialize>(
    index: &Index,
    kind: Kind,
    group: GroupId,
) -> Result<Option<T>> {
    let decode = |bytes: Vec<u8>| T::try_from_slice(&bytes).map_err(|_| inconsistent(group));
    index.get(&key(kind, group))?.map(decode).transpose()
}

/// The first `limit` values of `kind` from group `from` on.
pub(in crate::pool) fn scan<T: BorshDeserialize>(
    index: &Index,
    kind: Kind,
    from: GroupId,
    limit: usize,
) -> Result<Vec<(GroupId, T)>> {
    let decode = |(key, value): (Vec<u8>, Vec<u8>)| {
        let group = group_in(kind, &key).ok_or_else(|| inconsistent(from))?;
        let value = T::try_from_slice(&value).map_err(|_| inconsistent(group))?;
        Ok((group, value))
    };
    let entries = index.scan(&key(kind, from), &[kind as u8 + 1], limit)?;
    entries.into_iter().map(decode).collect()
}

/// Visits every value of `kind`.
pub(in crate::pool) fn for_each<T: BorshDeserialize>(
    index: &Index,
    kind: Kind,
    mut visit: impl FnMut(GroupId, T) -> Result<()>,
) -> Result<()> {
    let mut from = Some(GroupId(0));
    while let Some(first) = from.take() {
        for (group, value) in scan(index, kind, first, 1024)? {
            visit(group, value)?;
            from = group.0.checked_add(1).map(GroupId);
        }
    }
    Ok(())
}

/// What is allocated in a group. A group with no live stripe has no record.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct GroupRecord {
    pub data_columns: DataColumns,
    /// By stripe. Zero for one that is not live.
    pub allocations: Vec<Allocation>,
    /// A bit for each page, in address order.
    used: Vec<u8>,
}

impl GroupRecord {
    pub fn empty(geometry: &Geometry, data_columns: DataColumns) -> GroupRecord {
        let stripes = geometry.shape().group_stripes as usize;
        let pages = stripes * data_columns.width() * geometry.block_pages();
        GroupRecord {
            data_columns,
            allocations: vec![Allocation(0); stripes],
            used: vec![0; pages.div_ceil(8)],
        }
    }

    /// The committed record of `group`.
    pub fn get(index: &Index, geometry: &Geometry, group: GroupId) -> Result<Option<GroupRecord>> {
        let record: Option<GroupRecord> = get(index, Kind::Group, group)?;
        record
            .map(|record| record.checked(geometry, group))
            .transpose()
    }

    /// Like `get`, for a group that must have a record.
    pub fn require(index: &Index, geometry: &Geometry, group: GroupId) -> Result<GroupRecord> {
        GroupRecord::get(index, geometry, group)?.ok_or_else(|| inconsistent(group))
    }

    pub fn checked(self, geometry: &Geometry, group: GroupId) -> Result<GroupRecord> {
        let shape = geometry.shape();
        let stripes = shape.group_stripes as usize;
        let pages = stripes * self.data_columns.width() * geometry.block_pages();
        let sound = geometry.groups().contains(&group)
            && (1..1 << shape.columns).contains(&u64::from(self.data_columns.0))
            && (self.allocations.len(), self.used.len()) == (stripes, pages.div_ceil(8));
        sound.then_some(self).ok_or_else(|| inconsistent(group))
    }

    pub fn blocks(&self) -> usize {
        self.allocations.len() * self.data_columns.width()
    }

    /// A quick test that no page is free. It misses a full group whose pages do not fill whole bytes.
    pub fn is_full(&self) -> bool {
        self.used.iter().all(|byte| *byte == u8::MAX) && !self.allocations.contains(&Allocation(0))
    }

    /// The pages of a block that are in use.
    pub fn used(&self, geometry: &Geometry, block: usize) -> PageMask {
        let first = block * geometry.block_pages();
        let bytes = &self.used[first / 8..][..geometry.block_pages().div_ceil(8)];
        let word = bytes
            .iter()
            .rfold(0, |word, byte| word << 8 | u64::from(*byte));
        PageMask(word >> (first % 8)) & PageMask::all(geometry)
    }

    /// Turns the given pages of a block from free to used, or from used to free.
    pub fn toggle(&mut self, geometry: &Geometry, block: usize, pages: PageMask) {
        let first = block * geometry.block_pages();
        let flips = (pages.0 << (first % 8)).to_le_bytes();
        mubfs_backends::xor_into(&mut self.used[first / 8..], &flips);
    }

    /// The stripe at `place`, if it is live.
    pub fn stripe(&self, geometry: &Geometry, group: GroupId, place: usize) -> Option<Stripe> {
        let allocation = *self.allocations.get(place)?;
        (allocation != Allocation(0)).then(|| Stripe {
            reference: StripeRef {
                id: geometry.stripe(group, place),
                allocation,
            },
            data_columns: self.data_columns,
        })
    }

    /// The live stripes, each with its place.
    pub fn stripes(
        &self,
        geometry: &Geometry,
        group: GroupId,
    ) -> impl Iterator<Item = (usize, Stripe)> {
        let places = 0..self.allocations.len();
        places.filter_map(move |place| Some((place, self.stripe(geometry, group, place)?)))
    }

    /// The live stripe and the column that hold a block.
    pub fn locate(
        &self,
        geometry: &Geometry,
        group: GroupId,
        block: usize,
    ) -> Option<(Stripe, Column)> {
        let width = self.data_columns.width();
        let stripe = self.stripe(geometry, group, block / width)?;
        Some((stripe, self.data_columns.columns().nth(block % width)?))
    }
}
