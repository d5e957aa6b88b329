//! The pool's own entries in the metadata. In the index they are always as of the last commit.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Allocation, Column, Geometry, GroupId, StripeRef};

use super::PoolError;
use super::address::{Bearers, Stripe};
use super::error::Result;
use crate::index::Index;

/// The first byte of a key.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Group = 1,
    Touched = 2,
    Damaged = 3,
    LastScrub = 4,
    Overwritten = 5,
}

pub(super) fn key(kind: Kind, group: GroupId) -> Vec<u8> {
    [&[kind as u8][..], &group.0.to_be_bytes()].concat()
}

pub(super) fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("encoding to memory cannot fail")
}

pub(super) fn inconsistent(group: GroupId) -> PoolError {
    PoolError::Inconsistent(format!("the records of group {group} do not add up"))
}

/// The value under a key of `kind`.
pub(super) fn get<T: BorshDeserialize>(
    index: &Index,
    kind: Kind,
    group: GroupId,
) -> Result<Option<T>> {
    let decode = |bytes: Vec<u8>| T::try_from_slice(&bytes).map_err(|_| inconsistent(group));
    index.get(&key(kind, group))?.map(decode).transpose()
}

/// The first `limit` values of `kind` from group `from` on.
pub(super) fn scan<T: BorshDeserialize>(
    index: &Index,
    kind: Kind,
    from: GroupId,
    limit: usize,
) -> Result<Vec<(GroupId, T)>> {
    let decode = |(key, value): (Vec<u8>, Vec<u8>)| {
        let number = <[u8; 8]>::try_from(&key[1..]).map_err(|_| inconsistent(from))?;
        let group = GroupId(u64::from_be_bytes(number));
        Ok((
            group,
            T::try_from_slice(&value).map_err(|_| inconsistent(group))?,
        ))
    };
    let entries = index.scan(&key(kind, from), &[kind as u8 + 1], limit)?;
    entries.into_iter().map(decode).collect()
}

/// Visits every value of `kind`.
pub(super) fn for_each<T: BorshDeserialize>(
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
pub(super) struct GroupRecord {
    pub bearers: Bearers,
    /// By stripe. Zero for one that is not live.
    pub allocations: Vec<Allocation>,
    /// A bit for each page, in address order.
    used: Vec<u8>,
}

impl GroupRecord {
    pub fn empty(geometry: &Geometry, bearers: Bearers) -> GroupRecord {
        let stripes = geometry.shape().group_stripes as usize;
        let pages = stripes * bearers.width() * geometry.block_pages();
        GroupRecord {
            bearers,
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

    pub fn checked(self, geometry: &Geometry, group: GroupId) -> Result<GroupRecord> {
        let shape = geometry.shape();
        let stripes = shape.group_stripes as usize;
        let pages = stripes * self.bearers.width() * geometry.block_pages();
        let sound = geometry.groups().contains(&group)
            && (1..1 << shape.columns).contains(&u64::from(self.bearers.0))
            && (self.allocations.len(), self.used.len()) == (stripes, pages.div_ceil(8));
        sound.then_some(self).ok_or_else(|| inconsistent(group))
    }

    pub fn blocks(&self) -> usize {
        self.allocations.len() * self.bearers.width()
    }

    /// The mask of a block's pages that are in use.
    pub fn used(&self, geometry: &Geometry, block: usize) -> u64 {
        let first = block * geometry.block_pages();
        let bytes = &self.used[first / 8..][..geometry.block_pages().div_ceil(8)];
        let word = bytes
            .iter()
            .rfold(0, |word, byte| word << 8 | u64::from(*byte));
        word >> (first % 8) & geometry.all_pages()
    }

    /// Turns the given pages of a block from free to used, or from used to free.
    pub fn toggle(&mut self, geometry: &Geometry, block: usize, pages: u64) {
        let first = block * geometry.block_pages();
        let flips = (pages << (first % 8)).to_le_bytes();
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
            bearers: self.bearers,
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
        let width = self.bearers.width();
        let stripe = self.stripe(geometry, group, block / width)?;
        Some((stripe, self.bearers.columns().nth(block % width)?))
    }
}
