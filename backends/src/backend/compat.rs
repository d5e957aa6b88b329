//! Stand-ins for the calls that a backend, a site or a server of an earlier release lacks.

use crate::error::Result;
use crate::{
    Backend, BackendError, ColumnBatch, ColumnHead, Damage, Geometry, Holds, PAGE_BYTES, Patch,
    Purpose, TxnId, bits,
};

pub(crate) fn no_arrays() -> BackendError {
    BackendError::Unsupported("it cannot take part in a reshape".to_owned())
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
            // Voiding the whole column would destroy its good cells, and this backend cannot record the
            // loss.
            let cause = "some of its cells cannot be rebuilt now, and it cannot mark them as lost";
            return Err(BackendError::Unsupported(cause.to_owned()));
        }
        let (stripe, written) = (patch.stripe, patch.written);
        let mut stored = backend.read(stamp, &[patch.whole(&geometry)])?;
        let damage = stored.damaged.first().map_or_else(Damage::default, |d| d.1);
        if (damage.data & !written.data) | (damage.parity & !written.parity) != 0 {
            continue;
        }
        let holds = match patch.bears_data {
            true => Holds::Both,
            false => Holds::Parity,
        };
        batch.columns.push(ColumnHead { stripe, holds });
        let bytes = geometry.page_parity_bytes();
        scatter(&patch.data, written.data, PAGE_BYTES, &mut stored.data);
        scatter(&patch.parity, written.parity, bytes, &mut stored.parity);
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
