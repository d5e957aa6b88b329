//! The record of an array's number, and of the stage that a reshape from it or to it has reached.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Column, GroupId, LabelId};

use super::records::{self, Kind};
use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;

/// An array with no such record is array 0 of a pool that was never reshaped.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct Lineage {
    /// The array's number, which rises with each reshape.
    pub number: u64,
    /// `None` for array 0, where the chosen settings have to be inferred from the shape.
    pub chosen: Option<Chosen>,
    pub stage: Stage,
}

/// The settings that were given by hand, and that later reshapes keep.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct Chosen {
    pub code: bool,
    pub block_bytes: bool,
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) enum Stage {
    /// It is the whole pool.
    #[default]
    Alone,
    /// It is the whole pool, and has begun to make a successor. Opening it abandons that.
    Preparing(Attempt),
    /// The successor has the pool's metadata. This array only keeps pages that have yet to move.
    HandedOver(Attempt),
    /// It has a complete copy of the metadata. It is the pool only if the former array has handed over.
    Standby(Takeover),
    /// The former array has handed over, and is being emptied.
    TakingOver(Takeover),
}

/// What an array knows of its successor.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct Attempt {
    pub number: u64,
    /// The ids that its backends are formatted with.
    pub labels: Vec<LabelId>,
    /// Whether this array's logs release their host space to make room for the successor.
    pub lends_logs: bool,
}

/// What an array knows of the one before.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct Takeover {
    pub from: u64,
    /// For each column of the former array, the column of this array that is on the same site.
    pub columns: Vec<Option<Column>>,
    /// The pages that there were to move.
    pub total_pages: u64,
}

impl Lineage {
    pub fn key() -> Vec<u8> {
        records::key(Kind::Lineage, GroupId(0))
    }

    pub fn get(index: &Index) -> Result<Option<Lineage>> {
        records::get(index, Kind::Lineage, GroupId(0))
    }

    pub fn as_change(&self) -> ChangeSet {
        records::change(Kind::Lineage, self)
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        match &self.stage {
            Stage::Preparing(attempt) | Stage::HandedOver(attempt) => Some(attempt),
            _ => None,
        }
    }

    pub fn takeover(&self) -> Option<&Takeover> {
        match &self.stage {
            Stage::Standby(takeover) | Stage::TakingOver(takeover) => Some(takeover),
            _ => None,
        }
    }

    /// The highest number that is known to have been given to an array.
    pub fn last_number(&self) -> u64 {
        self.attempt().map_or(self.number, |attempt| attempt.number)
    }

    pub fn has_handed_over_to(&self, number: u64) -> bool {
        matches!(&self.stage, Stage::HandedOver(attempt) if attempt.number == number)
    }
}
