//! What any code can do at best: the paper's closed forms, and the cut-set bound on repair.
//!
//! The functions are for codes whose columns are all alike. A [`Profile`] gives each column its own
//! amount of data. All of them take the geometries of the base code, `1 <= k < n <= 32`.
//!
//! ```
//! use mubfs_code::bounds;
//!
//! // At 4+2, where Reed-Solomon has 2, 4 and 2:
//! assert_eq!(bounds::update_bandwidth(6, 4)?, 1.25);
//! assert_eq!(bounds::repair_bandwidth_from(6, 4, 5, 1)?, 2.5);
//! assert_eq!(bounds::update_complexity(6, 4)?, 2.75);
//! // RAID 6 would get 16 out of these disks.
//! assert_eq!(bounds::capacity(4, &[8, 8, 8, 4, 4, 4])?, 20);
//! # Ok::<(), mubfs_code::CodeError>(())
//! ```

use std::cmp::Reverse;

use crate::CodeError;
#[doc(hidden)]
pub use crate::compat::repair_bandwidth;
use crate::shape::check_geometry;

/// The fewest bytes shipped to other columns for each byte of an updated block: `(n - 1) / k`.
pub fn update_bandwidth(n: usize, k: usize) -> Result<f64, CodeError> {
    check_geometry(n, k)?;
    Ok((n - 1) as f64 / k as f64)
}

/// The cut-set bound: the fewest bytes downloaded for each byte of `rebuilt` columns that are
/// computed in one place from `helpers` others. It is `helpers / (helpers - k + rebuilt)`, or
/// `k / rebuilt` if that is less, since `k` columns hold everything.
///
/// ```
/// use mubfs_code::bounds::repair_bandwidth_from;
///
/// // At 6+3: one column from seven helpers, from all eight, and two columns from six.
/// assert_eq!(repair_bandwidth_from(9, 6, 7, 1)?, 3.5);
/// assert_eq!(repair_bandwidth_from(9, 6, 8, 1)?, 8.0 / 3.0);
/// assert_eq!(repair_bandwidth_from(9, 6, 6, 2)?, 3.0);
/// # Ok::<(), mubfs_code::CodeError>(())
/// ```
pub fn repair_bandwidth_from(
    n: usize,
    k: usize,
    helpers: usize,
    rebuilt: usize,
) -> Result<f64, CodeError> {
    check_geometry(n, k)?;
    if rebuilt == 0 || !(k..=n.saturating_sub(rebuilt)).contains(&helpers) {
        return Err(CodeError::RepairCounts { helpers, rebuilt });
    }
    let cut_set = helpers as f64 / (helpers - k + rebuilt) as f64;
    Ok(cut_set.min(k as f64 / rebuilt as f64))
}

/// The fewest parity symbols that a data symbol of an MR-MUB code reaches, on average:
/// `n - k + (k - 1) / k`, or 1 with a single parity.
pub fn update_complexity(n: usize, k: usize) -> Result<f64, CodeError> {
    check_geometry(n, k)?;
    Ok(match n - k {
        1 => 1.0,
        parity => (parity * k + k - 1) as f64 / k as f64,
    })
}

/// The most data that disks of these sizes can hold if any `k` of them must hold it all: the sum
/// of the `k` smallest, saturating at `u64::MAX`.
pub fn capacity(k: usize, sizes: &[u64]) -> Result<u64, CodeError> {
    check_geometry(sizes.len(), k)?;
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable();
    Ok(sizes[..k]
        .iter()
        .fold(0, |sum, &size| sum.saturating_add(size)))
}

/// The parameters of an irregular code: `k`, and the data symbols in each column (the paper's m).
///
/// ```
/// use mubfs_code::bounds::Profile;
///
/// let profile = Profile::new(2, &[4, 2, 2, 0])?;
/// assert_eq!(profile.min_update_bandwidth(), 3.0);
/// assert_eq!(profile.min_redundancy(), 8);
/// // Shipping the minimum costs three more parity symbols.
/// assert_eq!(profile.mub_redundancy(), Some(11));
/// assert_eq!(profile.mub_parity_symbols(), Some(vec![2, 3, 3, 3]));
/// assert_eq!(profile.has_mr_mub_code(), Some(false));
/// # Ok::<(), mubfs_code::CodeError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    needed: u64,
    data: Vec<u64>,
}

impl Profile {
    /// The columns may come in any order.
    pub fn new(k: usize, data_symbols: &[u32]) -> Result<Profile, CodeError> {
        check_geometry(data_symbols.len(), k)?;
        Ok(Profile {
            needed: k as u64,
            data: data_symbols.iter().copied().map(u64::from).collect(),
        })
    }

    /// γ_min: the fewest symbols shipped when a whole column is updated, averaged over the columns.
    /// `k` need not divide the data.
    pub fn min_update_bandwidth(&self) -> f64 {
        let spare_receivers = self.parity() as u64 - 1;
        let shipped = |&data: &u64| data + spare_receivers * data.div_ceil(self.needed);
        self.data.iter().map(shipped).sum::<u64>() as f64 / self.data.len() as f64
    }

    /// R_min: the fewest parity symbols in all, whatever an update ships.
    pub fn min_redundancy(&self) -> u64 {
        let level = self.water_level();
        self.descending()[..self.parity()]
            .iter()
            .map(|&data| data.max(level))
            .sum()
    }

    /// R_sma: the fewest parity symbols of a code that ships γ_min. `None` where the paper leaves
    /// it open: with two or more parities, if `k` does not divide the data of every column.
    pub fn mub_redundancy(&self) -> Option<u64> {
        if self.parity() == 1 {
            return Some(self.min_redundancy());
        }
        let (data, parity) = (self.descending(), self.parity());
        let largest: u64 = data[..parity].iter().sum();
        let scaled = (data.len() as u64 - 1) * largest + parity as u64 * data[parity];
        self.is_divisible().then_some(scaled / self.needed)
    }

    /// The parity symbols of each column in a code that reaches [`Profile::mub_redundancy`].
    /// With a single parity this is one choice of several.
    pub fn mub_parity_symbols(&self) -> Option<Vec<u64>> {
        if self.parity() == 1 {
            return Some(self.single_parity_symbols());
        }
        // A column must tell apart the intermediates of the r largest other columns.
        let data = self.descending();
        let largest: u64 = data[..=self.parity()].iter().sum();
        let parity = |&own: &u64| (largest - own.max(data[self.parity()])) / self.needed;
        self.is_divisible()
            .then(|| self.data.iter().map(parity).collect())
    }

    /// Whether one code reaches both R_min and γ_min. `None` where the paper leaves it open: for
    /// `1 < k < n - 1`, if `k` does not divide the data of every column.
    pub fn has_mr_mub_code(&self) -> Option<bool> {
        if self.needed == 1 || self.parity() == 1 {
            return Some(true);
        }
        let data = self.descending();
        self.is_divisible()
            .then_some(data.first() == data.last() || data[1] == 0)
    }

    /// Fills the columns up to the water level, emptiest first, until R_min is placed.
    fn single_parity_symbols(&self) -> Vec<u64> {
        let level = self.water_level();
        let mut order: Vec<usize> = (0..self.data.len()).collect();
        order.sort_by_key(|&column| self.data[column]);
        let mut unplaced = self.min_redundancy();
        let mut parity = vec![0; self.data.len()];
        for column in order {
            parity[column] = unplaced.min(level - self.data[column]);
            unplaced -= parity[column];
        }
        parity
    }

    /// The paper's μ.
    fn water_level(&self) -> u64 {
        let total: u64 = self.data.iter().sum();
        self.descending()[self.parity() - 1].max(total.div_ceil(self.needed))
    }

    fn parity(&self) -> usize {
        self.data.len() - self.needed as usize
    }

    fn descending(&self) -> Vec<u64> {
        let mut data = self.data.clone();
        data.sort_unstable_by_key(|&symbols| Reverse(symbols));
        data
    }

    fn is_divisible(&self) -> bool {
        self.data
            .iter()
            .all(|symbols| symbols.is_multiple_of(self.needed))
    }
}
