//! Repairs of single cells, which leave the rest of their column as it is.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::{Result, require};
use crate::{Damage, Geometry, Read, StripeRef};

/// Changes to some cells of one column.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Patch {
    /// The stripe.
    pub stripe: StripeRef,
    /// Whether the column has a block there, beside its parity.
    pub bears_data: bool,
    /// The cells to write.
    pub written: Damage,
    /// The cells that are out of date, cannot be computed, and must read as damage.
    pub voided: Damage,
    /// The written pages, back to back.
    pub data: Vec<u8>,
    /// The written parity, back to back.
    pub parity: Vec<u8>,
}

impl Patch {
    /// A patch that changes nothing yet.
    pub fn new(stripe: StripeRef, bears_data: bool) -> Patch {
        Patch {
            stripe,
            bears_data,
            written: Damage::default(),
            voided: Damage::default(),
            data: Vec::new(),
            parity: Vec::new(),
        }
    }

    /// The column's cells.
    pub(super) fn whole(&self, geometry: &Geometry) -> Read {
        let all = geometry.all_pages();
        Read {
            stripe: self.stripe,
            data: if self.bears_data { all } else { 0 },
            parity: all,
        }
    }

    pub(crate) fn check(&self, geometry: &Geometry) -> Result<()> {
        geometry.check_stripe(self.stripe.id)?;
        let (whole, written, voided) = (self.whole(geometry), self.written, self.voided);
        require(
            (written.data | voided.data) & !whole.data == 0
                && (written.parity | voided.parity) & !whole.parity == 0
                && self.data.len() as u64 == geometry.read_bytes(written.data, 0)
                && self.parity.len() as u64 == geometry.read_bytes(0, written.parity),
            "a patch does not fit its column",
        )
    }
}
