//! Which groups keep a pool from the most that its disks can hold, and which should take their place.
//!
//! The best mix for the whole disks says in how many groups each column should bear data, and in how many
//! it should not. New groups can lead to that mix as long as neither count is too high for any column.
//! So a rebalance has to empty just those groups that make up the *excess*.

use mubfs_backends::Geometry;

use super::capacity::{self, Mix};
use crate::pool::layout::DataColumns;

/// The groups that a pool has, beside those that it should have.
#[derive(Clone)]
pub(super) struct Shares {
    present: Mix,
    best: Mix,
}

fn bears(data_columns: DataColumns, column: usize) -> bool {
    data_columns.0 >> column & 1 == 1
}

impl Mix {
    /// The groups in which `column` bears data, or those in which it does not.
    fn count(&self, column: usize, bears_data: bool) -> u64 {
        match bears_data {
            true => self.bearing[column],
            false => self.groups - self.bearing[column],
        }
    }
}

impl Shares {
    /// `whole_bytes` is each column's space for groups, taken or free.
    pub fn new(geometry: &Geometry, present: Mix, whole_bytes: &[u64]) -> Shares {
        let best = capacity::best_mix(geometry, whole_bytes);
        Shares { present, best }
    }

    /// What a rebalance would add to the groups and to those that fit in `free_bytes`, in data columns.
    pub fn gain(&self, geometry: &Geometry, free_bytes: &[u64]) -> u64 {
        let future = capacity::best_mix(geometry, free_bytes);
        (self.best.width()).saturating_sub(self.present.width() + future.width())
    }

    /// The data columns of all groups in the best mix.
    pub fn best_width(&self) -> u64 {
        self.best.width()
    }

    /// How many more groups than the best mix has give `column` data, or with `bears_data` false give it none.
    pub fn excess(&self, column: usize, bears_data: bool) -> u64 {
        let [present, best] = [&self.present, &self.best].map(|mix| mix.count(column, bears_data));
        present.saturating_sub(best)
    }

    /// Each excess that a group with `data_columns` is a part of.
    pub fn excesses(&self, data_columns: DataColumns) -> impl Iterator<Item = u64> {
        let columns = 0..self.present.bearing.len();
        let all = columns.map(move |column| self.excess(column, bears(data_columns, column)));
        all.filter(|groups| *groups > 0)
    }

    pub fn remove(&mut self, data_columns: DataColumns, groups: u64) {
        let present = &mut self.present;
        for (column, bearing) in present.bearing.iter_mut().enumerate() {
            let (own, others) = (*bearing, present.groups - *bearing);
            *bearing = match bears(data_columns, column) {
                true => own.saturating_sub(groups),
                // A count that is out of date must not leave more bearing than there are.
                false => own.saturating_sub(groups.saturating_sub(others)),
            };
        }
        present.groups = present.groups.saturating_sub(groups);
    }

    /// Adds a group that leads to the best mix, and takes its space from `free_bytes`. `None` if it does not fit.
    pub fn take_group(
        &mut self,
        geometry: &Geometry,
        free_bytes: &mut [u64],
    ) -> Option<DataColumns> {
        let (present, best) = (&mut self.present, &self.best);
        let is_short = |column: &usize| {
            let wanted = best.bearing[*column];
            present.bearing[*column] < wanted || wanted == best.groups
        };
        let columns = 0..free_bytes.len();
        let data_columns = DataColumns(columns.clone().filter(is_short).map(|own| 1 << own).sum());
        let cost = |column| geometry.group_bytes(bears(data_columns, column));
        if best.groups == 0 || columns.clone().any(|own| free_bytes[own] < cost(own)) {
            return None;
        }
        present.groups += 1;
        for column in columns {
            free_bytes[column] -= cost(column);
            present.bearing[column] += u64::from(bears(data_columns, column));
        }
        Some(data_columns)
    }
}
