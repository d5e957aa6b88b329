//! The generation of every segment.
//!
//! Every superblock has the whole list, and a large backend has a hundred thousand segments. So the list is
//! kept in its stored form: reading, comparing or writing it takes no work for each entry, and clones share it.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::ids::SegmentId;

/// A segment's number, and then its generation.
const PAIR_BYTES: usize = 16;
/// A damaged count sets no more memory aside than this.
const MAX_RESERVED_BYTES: u64 = 16 << 20;

type Pair = [u8; PAIR_BYTES];

fn split(pair: &Pair) -> (SegmentId, u64) {
    let both = u128::from_le_bytes(*pair);
    (SegmentId(both as u64), (both >> u64::BITS) as u64)
}

fn join((id, generation): (SegmentId, u64)) -> Pair {
    (u128::from(generation) << u64::BITS | u128::from(id.0)).to_le_bytes()
}

/// Ascending by segment. It is stored as a `BTreeMap<SegmentId, u64>` would be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Generations(Arc<Vec<u8>>);

impl Generations {
    fn pairs(&self) -> &[Pair] {
        self.0.as_chunks().0
    }

    fn place_of(&self, id: SegmentId) -> Result<usize, usize> {
        (self.pairs()).binary_search_by_key(&id, |pair| split(pair).0)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (SegmentId, u64)> {
        self.pairs().iter().map(split)
    }

    pub fn get(&self, id: SegmentId) -> Option<u64> {
        Some(split(&self.pairs()[self.place_of(id).ok()?]).1)
    }

    /// Lists `id` with at least `generation`.
    pub fn raise(&mut self, id: SegmentId, generation: u64) {
        let replaced = match self.place_of(id) {
            Ok(place) if split(&self.pairs()[place]).1 >= generation => return,
            Ok(place) => place..place + 1,
            Err(place) => place..place,
        };
        let bytes = replaced.start * PAIR_BYTES..replaced.end * PAIR_BYTES;
        Arc::make_mut(&mut self.0).splice(bytes, join((id, generation)));
    }

    pub fn raise_all<'a>(&mut self, newer: impl IntoIterator<Item = (&'a SegmentId, &'a u64)>) {
        (newer.into_iter()).for_each(|(id, generation)| self.raise(*id, *generation));
    }
}

impl FromIterator<(SegmentId, u64)> for Generations {
    /// The last generation of each segment counts.
    fn from_iter<I: IntoIterator<Item = (SegmentId, u64)>>(entries: I) -> Generations {
        let sorted = BTreeMap::from_iter(entries).into_iter();
        Generations(Arc::new(Vec::from_iter(sorted.map(join)).into_flattened()))
    }
}

impl BorshSerialize for Generations {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        let count = u32::try_from(self.pairs().len()).map_err(io::Error::other)?;
        count.serialize(writer)?;
        writer.write_all(&self.0)
    }
}

impl BorshDeserialize for Generations {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Generations> {
        let length = u64::from(u32::deserialize_reader(reader)?) * PAIR_BYTES as u64;
        let mut bytes = Vec::with_capacity(length.min(MAX_RESERVED_BYTES) as usize);
        if reader.take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let read = Generations(Arc::new(bytes));
        let is_ascending = read.iter().is_sorted_by(|left, right| left.0 < right.0);
        Ok(match is_ascending {
            true => read,
            false => read.iter().collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_and_is_stored_as_a_map_is() {
        let (mut own, mut map) = (Generations::default(), BTreeMap::<SegmentId, u64>::new());
        for step in 0..500u64 {
            let (id, generation) = (
                SegmentId((step * 37 % 101) << 30),
                (step * 7919 % 1000) << 40,
            );
            assert_eq!(own.get(id), map.get(&id).copied());
            own.raise(id, generation);
            let entry = map.entry(id).or_default();
            *entry = generation.max(*entry);
        }
        let bytes = borsh::to_vec(&map).unwrap();
        assert_eq!(borsh::to_vec(&own).unwrap(), bytes);
        assert_eq!(Generations::try_from_slice(&bytes).unwrap(), own);
        assert!(Generations::try_from_slice(&bytes[..bytes.len() - 1]).is_err());
        assert!(Generations::try_from_slice(&[0xff; 20]).is_err());
    }

    #[test]
    fn a_list_that_is_out_of_order_is_read_as_a_map_would_be() {
        let bytes = borsh::to_vec(&vec![(5u64, 1u64), (2, 9), (5, 3)]).unwrap();
        let map = BTreeMap::<SegmentId, u64>::try_from_slice(&bytes).unwrap();
        assert!(Generations::try_from_slice(&bytes).unwrap().iter().eq(map));
    }

    #[test]
    fn a_long_list_is_written_in_one_piece_and_shared_until_it_changes() {
        struct Calls(usize);
        impl io::Write for Calls {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                self.0 += 1;
                Ok(bytes.len())
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
        let first = Generations::from_iter((0..1000).map(|id| (SegmentId(id), 2)));
        let (mut second, mut calls) = (first.clone(), Calls(0));
        first.serialize(&mut calls).unwrap();
        assert_eq!(calls.0, 2);
        second.raise(SegmentId(7), 2);
        assert!(Arc::ptr_eq(&first.0, &second.0));
        second.raise(SegmentId(7), 3);
        let seventh = [first, second].map(|own| own.get(SegmentId(7)));
        assert_eq!(seventh, [Some(2), Some(3)]);
    }
}
