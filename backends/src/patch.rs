//! Repairs of single cells, which leave the rest of their column as it is.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::{Result, require};
use crate::{
    Backend, BackendError, ColumnBatch, ColumnHead, Damage, Geometry, Holds, PAGE_BYTES, Purpose,
    Read, StripeRef, TxnId, bits,
};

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
    fn whole(&self, geometry: &Geometry) -> Read {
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

/// Applies patches to a backend that can only write whole columns.
pub(crate) fn by_whole_columns<B: Backend + ?Sized>(
    backend: &B,
    stamp: TxnId,
    patches: &[Patch],
) -> Result<()> {
    let geometry = Geometry::new(backend.summary()?.label.shape)?;
    let mut batch = ColumnBatch {
        stamp,
        purpose: Purpose::Repair,
        sync: true,
        columns: Vec::new(),
        data: Vec::new(),
        parity: Vec::new(),
    };
    for patch in patches {
        patch.check(&geometry)?;
        if patch.voided != Damage::default() {
            // Voiding the whole column would destroy its good cells, and nobody would remember.
            let cause = "some of its cells cannot be rebuilt now, and it cannot mark them as lost";
            return Err(BackendError::Unsupported(cause.to_owned()));
        }
        let (stripe, written) = (patch.stripe, patch.written);
        let mut stored = backend.read(stamp, &[patch.whole(&geometry)])?;
        let damage = stored.damaged.first().map_or_else(Damage::default, |d| d.1);
        if (damage.data & !written.data) | (damage.parity & !written.parity) != 0 {
            continue;
        }
        let holds = if patch.bears_data {
            Holds::Both
        } else {
            Holds::Parity
        };
        batch.columns.push(ColumnHead { stripe, holds });
        let cell_bytes = geometry.page_parity_bytes();
        scatter(&patch.data, written.data, PAGE_BYTES, &mut stored.data);
        scatter(
            &patch.parity,
            written.parity,
            cell_bytes,
            &mut stored.parity,
        );
        batch.data.append(&mut stored.data);
        batch.parity.append(&mut stored.parity);
    }
    backend.write_columns(&batch)
}

/// Puts the `packed` cells of `pages` in their places in a whole column.
fn scatter(packed: &[u8], pages: u64, cell_bytes: usize, whole: &mut [u8]) {
    for (page, cell) in bits(pages).zip(packed.chunks(cell_bytes)) {
        if let Some(place) = whole.chunks_exact_mut(cell_bytes).nth(page) {
            place.copy_from_slice(cell);
        }
    }
}
