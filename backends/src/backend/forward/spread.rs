//! The owner's part of an overwrite: from new pages to a parcel for each member.

use std::sync::Arc;

use super::{FramePart, Later, Overwrite, Parcel, Receipt, Station};
use crate::epoch::SEATS_PER_COLUMN;
use crate::error::{Result, require};
use crate::{BackendError, Column, Frame, LabelId, Read, Update, xor_into};

/// The most new bytes in one `Overwrite`.
const MAX_OVERWRITE_BYTES: usize = 4 << 20;

impl Station {
    /// Serves `Forwarder::spread`.
    pub fn spread(&self, overwrite: &Overwrite) -> Result<Receipt> {
        self.check(overwrite)?;
        let (owner, (mut old, fetched_bytes)) = match &overwrite.stand_in {
            Some(role) => (role.owner, self.decode(overwrite, role)?),
            None => (
                self.label.column,
                (self.backend.read(overwrite.at, &overwrite.blocks)?, 0),
            ),
        };
        xor_into(&mut old.data, &overwrite.pages);
        let left_out = Vec::from_iter(old.damaged.iter().map(|(place, _)| *place));
        let (mut differences, mut rest) = (Vec::new(), &old.data[..]);
        for (place, block) in (0..).zip(&overwrite.blocks) {
            let (difference, later) = rest.split_at(block.data_bytes());
            rest = later;
            if left_out.binary_search(&place).is_err() {
                differences.push((block, difference));
            }
        }
        let send = |(label, column): &(LabelId, Column)| {
            self.send(
                *label,
                Arc::new(self.parcel_for((owner, *column), &differences)),
            )
        };
        // All parcels are on their way before the first answer is waited for.
        let sent = Vec::from_iter(overwrite.recipients.iter().map(send));
        let parts = sent.into_iter().map(|outcome| outcome()).collect();
        Ok(Receipt {
            left_out,
            parts,
            fetched_bytes,
        })
    }

    fn check(&self, overwrite: &Overwrite) -> Result<()> {
        let (blocks, recipients) = (&overwrite.blocks, &overwrite.recipients);
        let columns = self.geometry.code().columns();
        let is_block =
            |own: &Read| own.data != 0 && (own.data & !self.geometry.all_pages() | own.parity) == 0;
        let is_sound = blocks.iter().all(is_block)
            && blocks.iter().map(Read::data_bytes).sum::<usize>() == overwrite.pages.len()
            && recipients.len() <= SEATS_PER_COLUMN * columns
            && recipients.iter().all(|own| own.1.index() < columns);
        require(is_sound, "an overwrite is inconsistent")?;
        let is_small = overwrite.pages.len() <= MAX_OVERWRITE_BYTES;
        require(is_small, "an overwrite has more than 4 MiB")
    }

    fn parcel_for(
        &self,
        (owner, column): (Column, Column),
        differences: &[(&Read, &[u8])],
    ) -> Parcel {
        let mut frame = Frame::default();
        for (block, difference) in differences {
            let update = Update {
                stripe: block.stripe,
                owner,
                mask: self.geometry.planes_of(block.data),
            };
            frame.push(&self.geometry, column, update, difference);
        }
        Parcel {
            updates: frame.updates,
            payload: frame.payload,
        }
    }

    /// Starts to deliver `parcel`. The result waits for that, and says what the recipient's frame needs.
    fn send(&self, recipient: LabelId, parcel: Arc<Parcel>) -> impl FnOnce() -> FramePart + use<> {
        let digest = parcel.digest();
        let delivery: Later<()> = if recipient == self.label.id {
            self.held.lock().keep(digest, parcel.clone());
            Box::new(|| Ok(()))
        } else if let Some(peer) = self.network.peer(recipient) {
            peer.deliver(digest, parcel.clone())
        } else {
            Box::new(|| Err(BackendError::Missing))
        };
        move || match delivery() {
            Ok(()) => FramePart::Held {
                digest,
                payload_bytes: parcel.payload.len() as u32,
            },
            Err(_) => FramePart::Enclosed(Arc::unwrap_or_clone(parcel)),
        }
    }
}
