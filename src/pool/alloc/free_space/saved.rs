//! A region as it is kept between mounts. It has its own totals, so that a mount can leave the rest packed
//! until a group of it is used.

use std::cell::OnceCell;
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use super::offered::Offered;
use super::region::{REGION_GROUPS, Region};
use super::{FreeSpaceMap, HeldRegion, Offers, Totals};
use crate::index::SharedBytes;
use crate::pool::alloc::group::FreeSpace;
use crate::pool::layout::DataColumns;

const STATE_BYTES: usize = 12;

/// The `states` and `rows` of a `SavedRegion`, as they are stored.
#[derive(Default)]
pub(super) struct PackedRegion(pub SharedBytes);

#[derive(BorshSerialize)]
pub(in crate::pool::alloc) struct SavedRegion {
    head: Head,
    /// The distinct states. One with no data column stands for no host space.
    states: Vec<u8>,
    /// Two bytes for each row of groups that are alike: the index of its state, and its length less one.
    rows: Vec<u8>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Head {
    offers: Offers,
    /// These four are its `Totals`.
    groups: u64,
    whole_blocks: u64,
    gap_pages: u64,
    bearing: Vec<u16>,
}

/// Takes a stored `Vec<u8>` off `bytes`.
fn take_list<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::deserialize(bytes).ok()?;
    bytes.split_off(..length as usize)
}

fn pack(state: Option<FreeSpace>) -> impl Iterator<Item = u8> {
    let free = state.unwrap_or(FreeSpace::none(DataColumns(0)));
    let small = [free.fresh_stripes, free.longest_gap].into_iter();
    (free.data_columns.0.to_le_bytes().into_iter())
        .chain(free.gap_pages.to_le_bytes())
        .chain(small.chain(free.blocks.to_le_bytes()))
}

fn unpack(bytes: &[u8; STATE_BYTES]) -> Option<FreeSpace> {
    let (words, _) = bytes.as_chunks::<4>();
    let [fresh_stripes, longest_gap, blocks @ ..] = words[2];
    let free = FreeSpace {
        data_columns: DataColumns(u32::from_le_bytes(words[0])),
        gap_pages: u32::from_le_bytes(words[1]),
        blocks: u16::from_le_bytes(blocks),
        fresh_stripes,
        longest_gap,
    };
    (free.data_columns.0 != 0).then_some(free)
}

impl PackedRegion {
    /// The rows of groups that are alike, each with its places and their state.
    fn rows(&self) -> impl Iterator<Item = (Range<usize>, Option<FreeSpace>)> {
        let mut bytes = &self.0[..];
        let [states, rows] = [(); 2].map(|()| take_list(&mut bytes).unwrap_or_default());
        let (states, rows) = (states.as_chunks().0, rows.as_chunks().0);
        rows.iter().scan(0, |end, &[state, more]| {
            let start = std::mem::replace(end, *end + usize::from(more) + 1);
            let state = states.get(usize::from(state)).and_then(unpack);
            Some((start.min(REGION_GROUPS)..REGION_GROUPS.min(*end), state))
        })
    }

    pub fn unpack(&self) -> Box<Region> {
        let mut region = Box::<Region>::default();
        for (places, state) in self.rows() {
            places.for_each(|place| region.set(place, state));
        }
        region
    }
}

impl Head {
    fn add_to(&self, totals: &mut Totals) {
        totals.count += self.groups;
        totals.whole_blocks += self.whole_blocks;
        totals.gap_pages += self.gap_pages;
        for (sum, own) in totals.bearing.iter_mut().zip(&self.bearing) {
            *sum += u64::from(*own);
        }
    }
}

impl FreeSpaceMap {
    pub fn restoring() -> Restoring {
        Restoring::default()
    }

    /// `None` if no group of `region` has host space.
    pub fn save(region: &Region, group_stripes: u32) -> Option<SavedRegion> {
        let (mut totals, mut states, mut rows) = (Totals::default(), Vec::new(), Vec::new());
        let all = Vec::from_iter((0..REGION_GROUPS).map(|place| region.get(place)));
        for row in all.chunk_by(|left, right| left == right) {
            let index = states.iter().position(|own| *own == row[0]);
            rows.extend([index.unwrap_or(states.len()), row.len() - 1].map(|own| own as u8));
            states.extend(index.is_none().then_some(row[0]));
            row[0].inspect(|free| totals.tally(*free, |sum, part| *sum += part * row.len() as u64));
        }
        let columns = totals.bearing.iter().rposition(|groups| *groups > 0)? + 1;
        let states = states.into_iter().flat_map(pack).collect();
        let head = Head {
            offers: Offers::of(region, group_stripes),
            groups: totals.count,
            whole_blocks: totals.whole_blocks,
            gap_pages: totals.gap_pages,
            bearing: totals.bearing[..columns]
                .iter()
                .map(|own| *own as u16)
                .collect(),
        };
        Some(SavedRegion { head, states, rows })
    }
}

/// A map that is being put together from saved regions, in the order of their numbers.
#[derive(Default)]
pub(in crate::pool::alloc) struct Restoring {
    totals: Totals,
    regions: Vec<(u64, HeldRegion)>,
    /// The groups that have host space.
    used: Vec<Range<u64>>,
}

impl Restoring {
    /// Adds the `SavedRegion` at the start of `bytes`, and returns what follows it.
    pub fn add<'a>(&mut self, number: u64, bytes: &'a SharedBytes) -> Option<&'a [u8]> {
        let mut rest = &bytes[..];
        let head = Head::deserialize(&mut rest).ok()?;
        let packed = rest;
        take_list(&mut rest).and(take_list(&mut rest))?;
        let packed = PackedRegion(bytes.part(&packed[..packed.len() - rest.len()]));
        head.add_to(&mut self.totals);
        let first = Region::groups(number).start.0;
        let mut note_used = |places: Range<usize>| {
            let groups = first + places.start as u64..first + places.end as u64;
            match self.used.last_mut() {
                Some(last) if last.end == groups.start => last.end = groups.end,
                _ => self.used.push(groups),
            }
        };
        match head.groups == REGION_GROUPS as u64 {
            true => note_used(0..REGION_GROUPS),
            false => (packed.rows())
                .filter(|(places, state)| state.is_some() && !places.is_empty())
                .for_each(|(places, _)| note_used(places)),
        }
        let (offers, region) = (head.offers, OnceCell::new());
        self.regions.push((
            number,
            HeldRegion {
                offers,
                packed,
                region,
            },
        ));
        Some(rest)
    }

    pub fn finish(self, group_stripes: u32) -> FreeSpaceMap {
        let mut map = FreeSpaceMap::new(group_stripes);
        (self.used.into_iter()).for_each(|groups| map.vacant.remove(groups));
        let offers = self
            .regions
            .iter()
            .map(|(number, held)| (*number, held.offers));
        map.offered = Offered::of(&Vec::from_iter(offers));
        (map.totals, map.regions) = (self.totals, self.regions.into_iter().collect());
        map
    }
}
