//! One backend's side of forwarding.

use std::sync::Arc;

use parking_lot::Mutex;

use super::parcels::HeldParcels;
use super::{FramePart, Network, Parcel, ParcelDigest};
use crate::error::{Result, require};
use crate::{Backend, Frame, Geometry, Label, LogState, Recipes};

/// No daemon sends a larger frame whole.
const MAX_FRAME_BYTES: u64 = 128 << 20;

/// Forwards for one open backend, and holds the parcels that it is given.
pub struct Station {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) label: Label,
    pub(super) geometry: Geometry,
    pub(super) network: Arc<dyn Network>,
    pub(super) held: Mutex<HeldParcels>,
    pub(super) recipes: Recipes,
}

impl Station {
    /// A station that holds nothing yet.
    pub fn new(backend: Arc<dyn Backend>, network: Arc<dyn Network>) -> Result<Station> {
        let label = backend.summary()?.label;
        Ok(Station {
            geometry: Geometry::new(label.shape)?,
            backend,
            label,
            network,
            held: Mutex::default(),
            recipes: Recipes::default(),
        })
    }

    /// Serves `Peer::deliver`.
    pub fn accept(&self, digest: ParcelDigest, parcel: Arc<Parcel>) -> Result<()> {
        require(parcel.digest() == digest, "a parcel changed on its way")?;
        let suits = parcel.suits(&self.geometry, self.label.column);
        require(suits, "a parcel does not suit this backend")?;
        self.held.lock().keep(digest, parcel);
        Ok(())
    }

    /// Serves `Forwarder::assemble`.
    pub fn assemble(&self, frame: &Frame, parts: &[FramePart]) -> Result<Option<LogState>> {
        let held = std::mem::take(&mut *self.held.lock());
        let mut frame = frame.clone();
        for part in parts {
            let parcel = match part {
                FramePart::Held { digest, .. } => held.get(digest),
                FramePart::Enclosed(parcel) => Some(parcel),
            };
            let Some(parcel) = parcel else {
                return Ok(None);
            };
            frame.updates.extend(&parcel.updates);
            frame.payload.extend(&parcel.payload);
            // Naming one parcel again and again must not exhaust the memory.
            let bytes = size_of_val(&frame.updates[..]) + frame.payload.len();
            let fits = bytes as u64 <= self.label.shape.log_bytes.min(MAX_FRAME_BYTES);
            require(fits, "a frame's parcels are larger than any frame")?;
        }
        drop(held);
        self.backend.append(&frame).map(Some)
    }
}
