//! One backend's part of a transaction.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::{Result, require};
use crate::{BackendError, Changes, Column, Epoch, EpochId, Geometry, StripeRef, TxnId};

/// A change to one block, as it is sent to one backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Update {
    /// The stripe that the block is in.
    pub stripe: StripeRef,
    /// The column that owns the block.
    pub owner: Column,
    /// For the owner, the planes of the difference. For the others, which intermediates are sent.
    pub mask: u64,
}

impl Update {
    /// The length of its payload on `column`, unless it makes no sense there.
    pub(crate) fn payload_bytes(&self, geometry: &Geometry, column: Column) -> Option<usize> {
        geometry.check_stripe(self.stripe.id).ok()?;
        let code = geometry.code();
        let bytes = code.payload_bytes(self.owner.index(), column.index(), self.mask)?;
        let whole_pages = || geometry.planes_of(geometry.pages_of(self.mask)) == self.mask;
        (self.owner != column || whole_pages()).then_some(bytes)
    }
}

/// What a backend appends to its log. Frames of one transaction differ only in masks and payload.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Frame {
    /// The epoch that the transaction belongs to.
    pub epoch: EpochId,
    /// The transaction.
    pub txn: TxnId,
    /// The last transaction known to be committed.
    pub mark: TxnId,
    /// The epoch that this transaction starts, if it does.
    pub starts: Option<Epoch>,
    /// Changes to the metadata.
    pub changes: Changes,
    /// In-place updates.
    pub updates: Vec<Update>,
    /// The differences and intermediates of `updates`, back to back.
    pub payload: Vec<u8>,
}

impl Frame {
    /// Adds `column`'s part of an update, given as its owner gets it.
    pub fn push(&mut self, geometry: &Geometry, column: Column, update: Update, difference: &[u8]) {
        let (from, to) = (update.owner.index(), column.index());
        let mask =
            (geometry.code()).intermediates(from, to, update.mask, difference, &mut self.payload);
        self.updates.push(Update { mask, ..update });
    }

    /// Checks a frame meant for `column`, and finds each update's part of the payload.
    pub fn payloads(&self, geometry: &Geometry, column: Column) -> Result<Vec<Range<usize>>> {
        let invalid = || BackendError::Invalid(format!("frame {} is inconsistent", self.txn));
        if let Some(epoch) = &self.starts {
            epoch.check(geometry.shape())?;
            require(
                (epoch.id(), epoch.first()) == (self.epoch, self.txn),
                "a frame starts an epoch that is not its own",
            )?;
        }
        let mut ranges = Vec::with_capacity(self.updates.len());
        let mut end = 0;
        for update in &self.updates {
            let bytes = update.payload_bytes(geometry, column).ok_or_else(invalid)?;
            ranges.push(end..end + bytes);
            end += bytes;
        }
        if end != self.payload.len() || self.mark >= self.txn {
            return Err(invalid());
        }
        Ok(ranges)
    }
}
