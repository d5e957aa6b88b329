//! How the superblock refers to the log, the metadata runs and the parity runs.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::checksum::Checksum;
use crate::directory::files::{METADATA, numbered};
use crate::{Geometry, StripeId, TxnId, Update};

/// Each run is an open file, and a place to look for every read of parity.
pub const MAX_RUNS: usize = 48;
pub const MAX_UNSWEPT_RANGES: usize = 16;
/// No fold makes a larger run, since a log is at most 1 GiB.
const MAX_RUN_BYTES: u64 = 1 << 40;

/// The place just after a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LogPoint {
    pub txn: TxnId,
    pub offset: u64,
    pub checksum: Checksum,
}

/// An update that outlives its frame, because a fold could not read a cell that it changes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leftover {
    pub txn: TxnId,
    pub update: Update,
    pub crc: u64,
    pub payload: Arc<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct RunRef {
    pub number: u64,
    /// The offset of the table: the length of the batches, or more if the run was cut.
    pub bytes: u64,
    pub table_bytes: u32,
    pub table_checksum: Checksum,
}

impl RunRef {
    pub fn name(&self) -> String {
        numbered(METADATA, self.number)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Deferral {
    /// The scope of the fold that is under way, if there is one.
    pub scope: Scope,
    /// Oldest first.
    pub runs: Vec<Listed>,
}

/// Which cells a fold changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Scope {
    /// All that its frames update.
    #[default]
    All,
    /// The same, except the parity of the sparse groups.
    Deferring,
    /// A sweep, which has no frames and adds the runs to these stripes.
    Sweep(Range<StripeId>),
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listed {
    pub number: u64,
    /// The end of the fold that wrote it.
    pub through: TxnId,
    /// The length of the batches, and so the offset of the table.
    pub bytes: u64,
    pub table_bytes: u32,
    pub table_checksum: Checksum,
    /// The stripes whose cells may still lack its updates. Ascending, and never empty.
    pub unswept: Vec<Range<StripeId>>,
}

impl Deferral {
    pub fn is_sound(&self, geometry: &Geometry, folded: TxnId) -> bool {
        let group_stripes = geometry.shape().group_stripes as usize;
        let limit = geometry.stripe(geometry.groups().end, group_stripes);
        let is_range = |range: &Range<StripeId>| range.start < range.end && range.end <= limit;
        let is_run = |run: &Listed| {
            (1..=MAX_UNSWEPT_RANGES).contains(&run.unswept.len())
                && run.unswept.iter().all(is_range)
                && (run.unswept).is_sorted_by(|left, right| left.end <= right.start)
                && run.through <= folded
                && run.bytes <= MAX_RUN_BYTES
        };
        self.runs.len() <= MAX_RUNS
            && self.runs.iter().all(is_run)
            && (self.runs).is_sorted_by(|left, right| left.number < right.number)
            && !matches!(&self.scope, Scope::Sweep(range) if !is_range(range))
    }
}

impl Scope {
    pub fn includes(&self, stripe: StripeId) -> bool {
        !matches!(self, Scope::Sweep(stripes) if !stripes.contains(&stripe))
    }
}

impl Listed {
    pub fn file_bytes(&self) -> u64 {
        self.bytes + u64::from(self.table_bytes)
    }

    /// From its first unswept stripe to its last.
    pub fn span(&self) -> Range<StripeId> {
        self.unswept[0].start..self.unswept[self.unswept.len() - 1].end
    }

    /// The parts of `stripes` that are not swept.
    pub fn unswept_of(&self, stripes: &Stripes) -> impl Iterator<Item = Stripes> {
        let ranges = self.unswept.iter().cloned();
        ranges.filter_map(|range| stripes.common(&Stripes::all(range)))
    }

    pub fn meets(&self, stripes: &Stripes) -> bool {
        self.unswept_of(stripes).next().is_some()
    }
}

/// The stripes in a range whose numbers, modulo 64, are in a mask. It can hold any subset of one group.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Stripes {
    pub range: Range<StripeId>,
    mask: u64,
}

impl Stripes {
    pub fn all(range: Range<StripeId>) -> Stripes {
        Stripes {
            range,
            mask: u64::MAX,
        }
    }

    /// The least set that has all of `ids`.
    pub fn around(ids: impl IntoIterator<Item = StripeId>) -> Stripes {
        let (mut first, mut end, mut mask) = (u64::MAX, 0, 0);
        for StripeId(number) in ids {
            (first, end) = (first.min(number), end.max(number + 1));
            mask |= 1 << (number % 64);
        }
        let range = StripeId(first.min(end))..StripeId(end);
        Stripes { range, mask }
    }

    pub fn contains(&self, stripe: StripeId) -> bool {
        self.range.contains(&stripe) && self.mask >> (stripe.0 % 64) & 1 == 1
    }

    /// `None` only if they share no stripe.
    pub fn common(&self, other: &Stripes) -> Option<Stripes> {
        let (own, other, mask) = (&self.range, &other.range, self.mask & other.mask);
        let range = own.start.max(other.start)..own.end.min(other.end);
        (mask != 0 && !range.is_empty()).then_some(Stripes { range, mask })
    }
}

pub fn total_bytes(runs: &[RunRef]) -> u64 {
    (runs.iter()).fold(0, |sum, run| run.bytes.saturating_add(sum))
}
