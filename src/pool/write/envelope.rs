//! A frame on its way to one member, which may already hold some of its updates.

use mubfs_backends::forward::FramePart;
use mubfs_backends::{Backend, Frame, LogState};

use crate::pool::error::Result;
use crate::pool::members::{Answer, Member, forwarder};

pub(super) struct Envelope {
    frame: Frame,
    /// The updates that follow the frame's own. The first of these is one that the member holds.
    parts: Vec<FramePart>,
}

impl Envelope {
    pub fn new(mut frame: Frame, mut parts: &[FramePart]) -> Envelope {
        // A member that holds no parcel, such as a local one, gets a plain frame.
        while let [FramePart::Enclosed(parcel), rest @ ..] = parts {
            frame.updates.extend(&parcel.updates);
            frame.payload.extend(&parcel.payload);
            parts = rest;
        }
        let parts = parts.to_vec();
        Envelope { frame, parts }
    }

    /// The metadata, differences and intermediates that travel in it.
    pub fn bytes(&self) -> usize {
        let enclosed = (self.parts.iter()).filter(|own| matches!(own, FramePart::Enclosed(_)));
        let enclosed_bytes: u64 = enclosed.map(FramePart::payload_bytes).sum();
        self.frame.payload.len() + self.frame.changes.as_bytes().len() + enclosed_bytes as usize
    }

    /// Has `backend` log the frame. `None` if it lacks a parcel, and has logged nothing.
    pub fn hand_to(&self, backend: &dyn Backend) -> Answer<Option<LogState>> {
        match self.parts.is_empty() {
            true => backend.append(&self.frame).map(Some),
            false => forwarder(backend)?.assemble(&self.frame, &self.parts),
        }
    }
}

/// The frames of one transaction.
pub(super) trait Frames {
    fn for_member(&mut self, member: &Member) -> Envelope;

    /// From now on, no envelope counts on parcels that its member holds.
    fn make_whole(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A frame with no updates is the same for all.
impl Frames for Frame {
    fn for_member(&mut self, _: &Member) -> Envelope {
        Envelope::new(self.clone(), &[])
    }
}
