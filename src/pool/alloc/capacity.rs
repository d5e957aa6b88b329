//! How much data fits on disks of given sizes, and which columns should bear it.
//!
//! Every group puts parity on all columns and data on its bearers. With room for T more groups,
//! a column can bear data in as many as its room allows after T parities. The total is greatest
//! at the T that just fills the k-th smallest disk with data and parity, unless parity alone fills
//! the smallest first. It then equals the sum of the k smallest, which no code can exceed.

use mubfs_backends::{Geometry, Shape};

use super::address::Bearers;

/// Host space that a backend takes or keeps free beside its groups and its metadata: the log,
/// the ballast, and room for the metadata to grow.
pub(super) fn fixed_bytes(shape: &Shape) -> u64 {
    shape.log_bytes + shape.ballast_bytes() + headroom_bytes(shape)
}

/// What groups must leave free, beyond room for one more copy of the metadata.
pub(super) fn headroom_bytes(shape: &Shape) -> u64 {
    (shape.log_bytes / 4).min(16 << 20)
}

/// The best use of each column's room.
struct Mix {
    groups: u64,
    /// For each column, how many of those groups it bears data in.
    bearing: Vec<u64>,
}

fn best_mix(geometry: &Geometry, rooms: &[u64]) -> Mix {
    let (parity_bytes, whole_bytes) = (geometry.group_bytes(false), geometry.group_bytes(true));
    let mut sorted = rooms.to_vec();
    sorted.sort_unstable();
    let groups = (sorted[geometry.code().needed() - 1] / whole_bytes).min(sorted[0] / parity_bytes);
    let bearing = |room| groups.min((room - groups * parity_bytes) / (whole_bytes - parity_bytes));
    Mix {
        groups,
        bearing: rooms.iter().copied().map(bearing).collect(),
    }
}

/// The data that new groups can hold, given each column's room.
pub(super) fn data_bytes(geometry: &Geometry, rooms: &[u64]) -> u64 {
    let shape = geometry.shape();
    let column_bytes = u64::from(shape.group_stripes) * u64::from(shape.block_bytes);
    let bearing = best_mix(geometry, rooms).bearing.into_iter();
    bearing.fold(0, |sum, groups| sum.saturating_add(groups * column_bytes))
}

/// The bearers of the next group, whose space is taken from `rooms`. `None` if it does not fit.
///
/// A column bears data while it should do so in at least half of the groups to come. Its share
/// then drifts to a half and stays there, so all disks fill together.
pub(super) fn take_group(geometry: &Geometry, rooms: &mut [u64]) -> Option<Bearers> {
    let Mix { groups, bearing } = best_mix(geometry, rooms);
    if groups == 0 {
        return None;
    }
    let mut bearers = 0;
    for (column, room) in rooms.iter_mut().enumerate() {
        let bears_data = 2 * bearing[column] >= groups;
        bearers |= u32::from(bears_data) << column;
        *room -= geometry.group_bytes(bears_data);
    }
    Some(Bearers(bearers))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::{CreateOptions, create::choose_shape};

    #[test]
    fn filling_group_by_group_gives_what_was_predicted() {
        let shape = choose_shape(&[1 << 30; 6], &CreateOptions::default()).unwrap();
        let geometry = Geometry::new(shape).unwrap();
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..100 {
            let mut rooms = [(); 6].map(|()| rng.u64(400 << 20..1 << 30));
            let predicted = data_bytes(&geometry, &rooms);
            let mut sorted = rooms;
            sorted.sort_unstable();
            let bound: u64 = sorted[..4].iter().sum();
            let mut filled = 0;
            while let Some(bearers) = take_group(&geometry, &mut rooms) {
                assert!(bearers.width() >= 3);
                filled += bearers.width() as u64 * (512 << 10);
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
