//! How much data fits on disks of given sizes, and which columns should bear it.
//!
//! Every group puts parity on all columns and data on some. With space for T more groups, a
//! column can bear data in as many as its free space allows after T parities. The total is greatest
//! at the T that just fills the k-th smallest disk with data and parity, unless parity alone fills
//! the smallest first. It then equals the sum of the k smallest, which no code can exceed.

use mubfs_backends::{Geometry, PAGE_BYTES, Shape};

use crate::pool::layout::DataColumns;

/// The most that the filesystem stores to map one block.
const MAPPING_BYTES: u64 = 48;
/// A group's records, without the parts that grow with its stripes.
const GROUP_RECORDS_BYTES: u64 = 176;
/// Every write to the group changes those records, so several metadata runs hold a version of each.
const JOURNAL_VERSIONS: u64 = 3;
/// Compacting the metadata writes a new copy before it deletes the old one.
const COMPACTION_COPIES: u64 = 2;

/// Host space that a backend takes or keeps free beside its groups and its metadata: the log,
/// the ballast, and room for the metadata to grow.
pub(in crate::pool) fn fixed_bytes(shape: &Shape) -> u64 {
    shape.log_bytes + shape.ballast_bytes() + headroom_bytes(shape)
}

/// What the headers and trailers take of the segments that hold so many `groups`.
pub(super) fn segment_bytes(shape: &Shape, groups: u64) -> u64 {
    groups.div_ceil(shape.segment_groups.into()) * 2 * PAGE_BYTES as u64
}

/// What groups must leave free, beyond room for one more copy of the metadata.
pub(in crate::pool) fn headroom_bytes(shape: &Shape) -> u64 {
    (shape.log_bytes / 4).min(16 << 20)
}

/// The most that a group's record takes for its stripes: an allocation each, and a bit for each page.
pub(super) fn stripe_records_bytes(geometry: &Geometry) -> u64 {
    let shape = geometry.shape();
    let stripe_pages = u64::from(shape.columns) * geometry.block_pages() as u64;
    u64::from(shape.group_stripes) * (8 + stripe_pages.div_ceil(8))
}

/// The host space that each backend may need for the metadata of preallocated `pages`, if their
/// blocks are written in the worst order.
pub(super) fn preallocation_metadata(geometry: &Geometry, pages: u64) -> u64 {
    let (shape, block_pages) = (geometry.shape(), geometry.block_pages() as u64);
    let stripes = u64::from(shape.group_stripes);
    let record_bytes = GROUP_RECORDS_BYTES + stripe_records_bytes(geometry);
    // A segment has a header, and the host may need a page to map it. Its trailer can wait for room.
    let segment_bytes = 2 * PAGE_BYTES as u64;
    let group_bytes = COMPACTION_COPIES * JOURNAL_VERSIONS * record_bytes
        + segment_bytes.div_ceil(shape.segment_groups.into());
    let group_blocks = stripes * geometry.code().needed() as u64;
    let block_bytes = COMPACTION_COPIES * MAPPING_BYTES + group_bytes.div_ceil(group_blocks);
    pages.div_ceil(block_pages).saturating_mul(block_bytes)
}

/// What each backend keeps free for preallocated `pages`, beside their groups. It includes one more
/// group, since the prediction of what fits can be off by that much.
pub(super) fn preallocation_margin(geometry: &Geometry, pages: u64) -> u64 {
    match pages {
        0 => 0,
        _ => preallocation_metadata(geometry, pages).saturating_add(geometry.group_bytes(true)),
    }
}

/// A number of groups, and how their data is spread.
#[derive(Clone)]
pub(super) struct Mix {
    pub groups: u64,
    /// For each column, how many of those groups it bears data in.
    pub bearing: Vec<u64>,
}

impl Mix {
    /// Data-bearing columns, summed over the groups.
    pub fn width(&self) -> u64 {
        self.bearing.iter().sum()
    }
}

/// The best use of each column's free space.
pub(super) fn best_mix(geometry: &Geometry, free_bytes: &[u64]) -> Mix {
    let (parity_bytes, whole_bytes) = (geometry.group_bytes(false), geometry.group_bytes(true));
    let mut sorted = free_bytes.to_vec();
    sorted.sort_unstable();
    let groups = (sorted[geometry.code().needed() - 1] / whole_bytes).min(sorted[0] / parity_bytes);
    let bearing = |free| groups.min((free - groups * parity_bytes) / (whole_bytes - parity_bytes));
    Mix {
        groups,
        bearing: free_bytes.iter().copied().map(bearing).collect(),
    }
}

/// The data that new groups can hold, given each column's free space.
pub(in crate::pool) fn data_bytes(geometry: &Geometry, free_bytes: &[u64]) -> u64 {
    let shape = geometry.shape();
    let column_bytes = u64::from(shape.group_stripes) * u64::from(shape.block_bytes);
    let bearing = best_mix(geometry, free_bytes).bearing.into_iter();
    bearing.fold(0, |sum, groups| sum.saturating_add(groups * column_bytes))
}

/// About what the records of those groups take, once they are full.
pub(in crate::pool) fn records_bytes(geometry: &Geometry, free_bytes: &[u64]) -> u64 {
    best_mix(geometry, free_bytes).groups * (GROUP_RECORDS_BYTES + stripe_records_bytes(geometry))
}

/// The columns that run out of room, even for parity alone, well before the others have to. The loss must be
/// significant beside the `taken_groups`, since even disks of one size differ a little.
pub(super) fn limiting_columns(
    geometry: &Geometry,
    free_bytes: &[u64],
    taken_groups: u64,
) -> Vec<usize> {
    let mut groups = Vec::from_iter(
        free_bytes
            .iter()
            .map(|free| free / geometry.group_bytes(true)),
    );
    groups.sort_unstable();
    let (needed, slack) = (geometry.code().needed(), 4 + taken_groups / 20);
    let is_short_of =
        |free: u64, groups: u64| free / geometry.group_bytes(false) + slack < groups - groups / 10;
    let short = |groups| {
        Vec::from_iter((0..free_bytes.len()).filter(|own| is_short_of(free_bytes[*own], groups)))
    };
    // With k or more of them full, the emptiest shows what is lost.
    let columns = match groups[needed - 1] {
        0 => short(groups[groups.len() - 1]),
        possible => short(possible),
    };
    // A pool holds no more than its k smallest disks. So with more of them full, room on any one adds nothing.
    match columns.len() > needed {
        true => Vec::new(),
        false => columns,
    }
}

/// The data columns of the next group, whose space is taken from `free_bytes`. `None` if it does
/// not fit.
///
/// A column bears data while it should do so in at least half of the groups to come. Its share
/// then drifts to a half and stays there, so all disks fill together.
pub(super) fn take_group(geometry: &Geometry, free_bytes: &mut [u64]) -> Option<DataColumns> {
    let Mix { groups, bearing } = best_mix(geometry, free_bytes);
    if groups == 0 {
        return None;
    }
    let mut data_columns = 0;
    for (column, free) in free_bytes.iter_mut().enumerate() {
        let bears_data = 2 * bearing[column] >= groups;
        data_columns |= u32::from(bears_data) << column;
        *free -= geometry.group_bytes(bears_data);
    }
    Some(DataColumns(data_columns))
}

/// How much a new group must leave free on each backend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leave {
    /// Room for the metadata to grow and to be compacted.
    Headroom,
    /// Only what it takes to go on committing.
    Little,
}

/// Like `take_group`, where only `present_bytes` of the `eventual_bytes` are free already. As a last
/// resort, the data goes to the columns that have room for it now.
pub(super) fn take_group_within(
    geometry: &Geometry,
    eventual_bytes: &mut [u64],
    present_bytes: &mut [u64],
    leave: Leave,
) -> Option<DataColumns> {
    let cost = |data: DataColumns, column: usize| geometry.group_bytes(data.0 >> column & 1 == 1);
    let fits = |data: &DataColumns| {
        let mut columns = present_bytes.iter().enumerate();
        columns.all(|(column, free)| *free >= cost(*data, column))
    };
    let best = take_group(geometry, eventual_bytes).filter(fits);
    let Some(data_columns) = best else {
        return (leave == Leave::Little).then(|| take_group(geometry, present_bytes))?;
    };
    for (column, free) in present_bytes.iter_mut().enumerate() {
        *free -= cost(data_columns, column);
    }
    Some(data_columns)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::{CreateOptions, plan};

    #[test]
    fn filling_group_by_group_gives_what_was_predicted() {
        let shape = plan(&[1 << 30; 6], &CreateOptions::default())
            .unwrap()
            .shape;
        let geometry = Geometry::new(shape).unwrap();
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..100 {
            let mut free_bytes = [(); 6].map(|()| rng.u64(400 << 20..1 << 30));
            let predicted = data_bytes(&geometry, &free_bytes);
            let mut sorted = free_bytes;
            sorted.sort_unstable();
            let bound: u64 = sorted[..4].iter().sum();
            let mut filled = 0;
            while let Some(data_columns) = take_group(&geometry, &mut free_bytes) {
                assert!(data_columns.width() >= 3);
                filled += data_columns.width() as u64 * (512 << 10);
            }
            assert!(
                filled.abs_diff(predicted) <= 3 << 20,
                "{filled} {predicted}"
            );
            assert!(
                (bound * 97 / 100..=bound).contains(&filled),
                "{filled} {bound}"
            );
        }
    }
}
