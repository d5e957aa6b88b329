//! All that a peer can make a backend do.

use std::sync::Arc;

use super::sealed::{Ask, MAX_SEALED_BYTES};
use crate::error::{Result, require};
use crate::forward::Station;
use crate::{Backend, Geometry, Pages, Read};

/// What an answer takes for a read that meets damage, with some to spare.
const DAMAGE_BYTES: u64 = 64;

/// An open backend, and its side of forwarding.
#[derive(Clone)]
pub(in crate::remote) struct Host {
    pub backend: Arc<dyn Backend>,
    pub geometry: Arc<Geometry>,
    pub station: Arc<Station>,
}

impl Host {
    /// `None` for a heartbeat.
    pub fn answer(&self, ask: Ask) -> Option<Result<Pages>> {
        let fits = require(
            self.answer_bytes(&ask) <= MAX_SEALED_BYTES as u64,
            "a peer may not read so much at once",
        );
        Some(match ask {
            Ask::Heartbeat => return None,
            Ask::Deliver(digest, parcel) => {
                (self.station.accept(digest, parcel)).map(|()| Pages::default())
            }
            Ask::Read(at, reads) => fits.and_then(|()| self.backend.read(at, &reads)),
            Ask::RepairShares(at, lost, reads) => {
                fits.and_then(|()| self.backend.repair_shares(at, lost, &reads))
            }
        })
    }

    fn answer_bytes(&self, ask: &Ask) -> u64 {
        match ask {
            Ask::Heartbeat | Ask::Deliver(..) => 0,
            Ask::Read(_, reads) => self.read_bytes(reads) + reads.len() as u64 * DAMAGE_BYTES,
            Ask::RepairShares(_, _, reads) => {
                self.column_bytes(reads) + reads.len() as u64 * DAMAGE_BYTES
            }
        }
    }

    /// The size of what `reads` name.
    pub fn read_bytes(&self, reads: &[Read]) -> u64 {
        let asked = |read: &Read| self.geometry.read_bytes(read.data, read.parity);
        reads.iter().map(asked).sum()
    }

    /// The size of the whole columns of `reads`.
    pub fn column_bytes(&self, reads: &[Read]) -> u64 {
        let all = self.geometry.all_pages();
        reads.len() as u64 * self.geometry.read_bytes(all, all)
    }
}
