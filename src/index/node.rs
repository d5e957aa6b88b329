//! The two kinds of node in a tree, and how entries are cut into them.
//!
//! A *leaf* holds the entries from its lower bound up to the next leaf's. A *branch* lists the leaves of one
//! section. Whatever refers to a node has its digest, so nothing that a disk returns is taken on trust.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Change, Changes, ChangesBuilder};

use super::change_bytes;

pub(super) type Digest = [u8; 16];

/// The least key of a leaf or a section.
pub(super) type Bound = Arc<[u8]>;

pub(super) struct Leaf {
    pub bound: Bound,
    pub entries: Changes,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct LeafRef {
    /// That of a branch's first leaf is not used, since the section's own bound holds.
    pub bound: Bound,
    pub digest: Digest,
    /// Where it starts in the file of leaves.
    pub slot: u64,
    pub bytes: u32,
}

/// In key order. It is empty if its section has no entry.
pub(super) type Branch = Arc<[LeafRef]>;

#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct BranchRef {
    /// Its key in sled.
    pub number: u64,
    pub digest: Digest,
}

pub(super) fn digest(bytes: &[u8]) -> Digest {
    let hash = blake3::hash(bytes);
    *(hash.as_bytes().first_chunk()).expect("a hash is longer than a digest")
}

/// The place in `branch` of the leaf that `key` belongs in.
pub(super) fn place_of(branch: &[LeafRef], key: &[u8]) -> usize {
    let later = branch.get(1..).unwrap_or_default();
    later.partition_point(|leaf| *leaf.bound <= *key)
}

/// Splits off those of the sorted `items` whose keys lie below `end`, or all if there is no end.
pub(super) fn take_below<'a, T>(
    items: &mut &'a [T],
    end: Option<&[u8]>,
    key: impl Fn(&T) -> &[u8],
) -> &'a [T] {
    let count = items.partition_point(|item| end.is_none_or(|end| key(item) < end));
    items.split_off(..count).unwrap_or_default()
}

/// Sorts `changes`, and keeps the last one to each key.
pub(super) fn latest<'a>(changes: impl Iterator<Item = Change<'a>>) -> Vec<Change<'a>> {
    let mut changes = Vec::from_iter(changes);
    changes.sort_by_key(|(key, _)| *key);
    changes.dedup_by(|later, earlier| {
        let is_same = later.0 == earlier.0;
        if is_same {
            *earlier = *later;
        }
        is_same
    });
    changes
}

/// Cuts sorted `entries` into leaves of about equal size, the first at `bound`.
pub(super) fn cut(bound: &Bound, entries: &[Change<'_>], leaf_bytes: usize) -> Vec<Leaf> {
    let total_bytes = entries.iter().copied().map(change_bytes).sum::<u64>() as usize;
    let even_bytes = total_bytes.div_ceil(total_bytes.div_ceil(leaf_bytes).max(1));
    let (mut leaves, mut builder, mut bound) =
        (Vec::new(), ChangesBuilder::default(), bound.clone());
    for (place, entry) in entries.iter().enumerate() {
        builder.push(*entry);
        let next = entries.get(place + 1);
        let fits = |next: &Change<'_>| builder.bytes() + change_bytes(*next) as usize <= leaf_bytes;
        if builder.bytes() >= even_bytes || !next.is_some_and(fits) {
            let next_bound = next.map_or_else(Bound::default, |next| separator(entry.0, next.0));
            let (bound, entries) = (std::mem::replace(&mut bound, next_bound), builder.take());
            leaves.push(Leaf { bound, entries });
        }
    }
    leaves
}

/// The shortest prefix of `next` that sorts after `last`.
fn separator(last: &[u8], next: &[u8]) -> Bound {
    let common = last.iter().zip(next).take_while(|(a, b)| a == b).count();
    next.get(..=common).unwrap_or(next).into()
}
