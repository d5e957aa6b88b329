//! The leaves found lately. Finding one in sled and checking it costs more than a small read's
//! checksum. Whoever changes a leaf forgets them all.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::storage::Leaf;

const BUDGET_BYTES: usize = 4 << 20;
/// What a leaf costs in memory beside its entries and two keys.
const LEAF_OVERHEAD_BYTES: usize = 160;

#[derive(Default)]
pub(super) struct HotLeaves {
    /// By their last keys.
    leaves: BTreeMap<Vec<u8>, Leaf>,
    bytes: usize,
}

impl HotLeaves {
    /// The leaf that `key` belongs in, if it is here and has a key that large.
    pub fn around(&self, key: &[u8]) -> Option<Leaf> {
        let from_key = (Bound::Included(key), Bound::Unbounded);
        let (_, leaf) = self.leaves.range::<[u8], _>(from_key).next()?;
        (leaf.0.as_slice() <= key).then(|| leaf.clone())
    }

    pub fn add(&mut self, leaf @ (bound, entries): &Leaf) {
        let Some((last, _)) = entries.iter().last() else {
            return;
        };
        if self.bytes > BUDGET_BYTES {
            *self = HotLeaves::default();
        }
        if self.leaves.insert(last.to_vec(), leaf.clone()).is_none() {
            self.bytes += bound.len() + last.len() + entries.as_bytes().len() + LEAF_OVERHEAD_BYTES;
        }
    }
}
