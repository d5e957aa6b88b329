//! What programs written for earlier releases use. It keeps working, and is hidden from the docs.

use crate::shape::check_geometry;
use crate::{Code, CodeError, ColumnRef};

impl Code {
    /// Like [`Code::repair_from`] with every share present. That of `lost` is ignored.
    #[doc(hidden)]
    pub fn repair(
        &self,
        lost: usize,
        shares: &[ColumnRef<'_>],
        data: &mut [u8],
        parity: &mut [u8],
    ) -> Result<(), CodeError> {
        let shares: Vec<_> = shares.iter().copied().map(Some).collect();
        self.repair_from(lost, &shares, data, parity)
    }
}

/// The fewest bytes downloaded for each byte of one repaired column, if all the others help:
/// `(n - 1) / (n - k)`.
pub fn repair_bandwidth(n: usize, k: usize) -> Result<f64, CodeError> {
    check_geometry(n, k)?;
    Ok((n - 1) as f64 / (n - k) as f64)
}
