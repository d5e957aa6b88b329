//! Parcels, and the memory in which a backend holds them until their frame comes.
//!
//! A parcel is found by the digest of all its contents. So one that is left from an earlier transaction, or
//! that arrives late, can never be taken for another.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Column, Geometry, Update};

/// Well above the largest transaction's parcels. Past it, the oldest are dropped.
const BUDGET_BYTES: usize = 64 << 20;
/// What keeping a parcel costs beside its contents.
const OVERHEAD_BYTES: usize = 256;

/// One member's part of some updates of one owner.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Parcel {
    /// As in a `Frame`.
    pub updates: Vec<Update>,
    /// As in a `Frame`.
    pub payload: Vec<u8>,
}

/// Names a parcel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct ParcelDigest([u8; 32]);

impl Parcel {
    /// The BLAKE3 hash of its encoding.
    pub fn digest(&self) -> ParcelDigest {
        let mut hasher = blake3::Hasher::new();
        (self.serialize(&mut hasher)).expect("a hasher takes any bytes");
        ParcelDigest(hasher.finalize().into())
    }

    /// Whether a frame for `column` may hold it.
    pub fn suits(&self, geometry: &Geometry, column: Column) -> bool {
        let lengths = (self.updates.iter()).map(|update| update.payload_bytes(geometry, column));
        lengths.sum::<Option<usize>>() == Some(self.payload.len())
    }

    fn memory_bytes(&self) -> usize {
        OVERHEAD_BYTES + size_of_val(&self.updates[..]) + self.payload.len()
    }
}

#[derive(Default)]
pub(super) struct HeldParcels {
    parcels: HashMap<ParcelDigest, Arc<Parcel>>,
    oldest_first: VecDeque<ParcelDigest>,
    bytes: usize,
}

impl HeldParcels {
    pub fn keep(&mut self, digest: ParcelDigest, parcel: Arc<Parcel>) {
        if self.parcels.contains_key(&digest) {
            return;
        }
        self.bytes += parcel.memory_bytes();
        self.parcels.insert(digest, parcel);
        self.oldest_first.push_back(digest);
        while self.bytes > BUDGET_BYTES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.bytes -= (self.parcels.remove(&oldest)).map_or(0, |own| own.memory_bytes());
        }
    }

    pub fn get(&self, digest: &ParcelDigest) -> Option<&Parcel> {
        self.parcels.get(digest).map(|parcel| &**parcel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_parcels_give_way_to_new_ones() {
        let mut held = HeldParcels::default();
        let keep = |fill| {
            let payload = vec![fill; BUDGET_BYTES / 4];
            let parcel = Arc::new(Parcel {
                payload,
                ..Parcel::default()
            });
            held.keep(parcel.digest(), parcel.clone());
            parcel.digest()
        };
        let digests = [0, 1, 2, 3, 4].map(keep);
        let is_held = digests.map(|digest| held.get(&digest).is_some());
        assert_eq!(is_held, [false, false, true, true, true]);
    }
}
