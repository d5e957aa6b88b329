//! A leaf: all the entries from one lower bound up to the next leaf's.
//!
//! sled's costs are mostly per key. With a few dozen entries to a key, a million files load in
//! seconds, so there is no need to keep the copy after an unclean stop.

use mubfs_backends::{Change, Changes, ChangesBuilder};

const LEAF_BYTES: usize = 2048;

/// Identifies a leaf by its bound and its entries.
pub(super) type Digest = [u8; 16];

/// A key, and its new value unless it is deleted.
pub(super) type OwnedChange = (Vec<u8>, Option<Vec<u8>>);

pub(super) struct Leaf {
    pub bound: Vec<u8>,
    pub entries: Changes,
}

pub(super) fn digest(bound: &[u8], entries: &[u8]) -> Digest {
    let mut hasher = blake3::Hasher::new();
    // The entries come first, where their alignment lets several chunks be hashed at once.
    hasher.update(entries).update(bound);
    hasher.update(&(bound.len() as u64).to_le_bytes());
    let mut digest = Digest::default();
    hasher.finalize_xof().fill(&mut digest);
    digest
}

/// Cuts sorted `entries` into leaves. There is always a first one, at `bound`, even if it is empty.
pub(super) fn split<'a>(bound: &'a [u8], entries: impl Iterator<Item = Change<'a>>) -> Vec<Leaf> {
    split_after(LEAF_BYTES, bound, entries)
}

/// What becomes of the leaf at `bound` with the sorted `changes`.
pub(super) fn apply(bound: &[u8], leaf: &Changes, changes: &[OwnedChange]) -> Vec<Leaf> {
    let mut entries: Vec<_> = (changes.iter())
        .map(|(key, value)| (key.as_slice(), value.as_deref()))
        .chain(leaf.iter())
        .collect();
    entries.sort_by_key(|(key, _)| *key);
    entries.dedup_by_key(|(key, _)| *key);
    entries.retain(|(_, value)| value.is_some());
    let sizes = (entries.iter()).map(|(key, value)| key.len() + value.map_or(0, <[u8]>::len));
    // Splitting only at twice the size keeps a leaf from shedding one entry at a time.
    let is_large = sizes.sum::<usize>() > 2 * LEAF_BYTES;
    let leaf_bytes = if is_large { LEAF_BYTES } else { usize::MAX };
    split_after(leaf_bytes, bound, entries.into_iter())
}

fn split_after<'a>(
    leaf_bytes: usize,
    mut bound: &'a [u8],
    entries: impl Iterator<Item = Change<'a>>,
) -> Vec<Leaf> {
    let (mut leaves, mut builder, mut last) = (Vec::new(), ChangesBuilder::default(), bound);
    let mut finish = |bound: &[u8], entries| {
        let bound = bound.to_vec();
        leaves.push(Leaf { bound, entries });
    };
    for entry in entries {
        if builder.bytes() >= leaf_bytes {
            finish(bound, builder.take());
            bound = separator(last, entry.0);
        }
        builder.push(entry);
        last = entry.0;
    }
    finish(bound, builder.take());
    leaves
}

/// The shortest prefix of `next` that sorts after `last`. Bounds are kept short since all stay in memory.
fn separator<'a>(last: &[u8], next: &'a [u8]) -> &'a [u8] {
    let common = last.iter().zip(next).take_while(|(a, b)| a == b).count();
    next.get(..=common).unwrap_or(next)
}
