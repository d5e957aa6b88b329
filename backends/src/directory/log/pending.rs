//! The in-memory index of the unfolded frames. Payloads stay in the log, except those of leftovers.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::ring::Stored;
use crate::directory::superblock::{Leftover, LogPoint};
use crate::disk::File;
use crate::{Changes, Column, Epoch, Frame, LogState, StripeId, StripeRef, TxnId, Update};

/// Each update counts as at least this much log, which bounds their number and so this index.
const MIN_UPDATE_BYTES: u64 = 1024;
/// The metadata changes held in memory, beyond one frame's.
const MAX_METADATA_BYTES: u64 = 8 << 20;
/// A read adds up all unfolded updates to its block, so a hot block asks for an early fold.
const HOT_BLOCK_UPDATES: usize = 128;

/// An update that some cell may still lack.
#[derive(Clone)]
pub struct Logged {
    pub txn: TxnId,
    pub update: Update,
    pub payload: Payload,
    /// Detects damage to the payload between the frame's verification and the payload's use.
    pub crc: u64,
}

#[derive(Clone)]
pub enum Payload {
    InLog {
        offset: u64,
        bytes: u32,
    },
    InRun {
        file: Arc<dyn File>,
        offset: u64,
        bytes: u32,
    },
    Leftover(Arc<Vec<u8>>),
}

impl Payload {
    pub fn bytes(&self) -> usize {
        match self {
            Payload::InLog { bytes, .. } | Payload::InRun { bytes, .. } => *bytes as usize,
            Payload::Leftover(bytes) => bytes.len(),
        }
    }
}

/// The stripe with the allocation number that its last update up to `through` has.
pub fn stripe_as_of(chain: &[Logged], through: TxnId) -> Option<StripeRef> {
    let last = chain.iter().rfind(|logged| logged.txn <= through)?;
    Some(last.update.stripe)
}

pub struct PendingFrame {
    pub end: LogPoint,
    pub starts: Option<Epoch>,
    pub changes: Changes,
    weight_bytes: u64,
    hot: bool,
}

#[derive(Default)]
pub struct Pending {
    pub start: LogPoint,
    pub mark: TxnId,
    /// The last transaction that the frames themselves show to be committed. `mark` may be later, since
    /// the pool also raises it directly.
    pub proven: TxnId,
    pub frames: VecDeque<PendingFrame>,
    /// Oldest first.
    pub updates: BTreeMap<StripeId, Vec<Logged>>,
    pub metadata_bytes: u64,
    column: Column,
    log_bytes: u64,
    weight_bytes: u64,
    hot: bool,
}

impl Pending {
    pub fn new(start: LogPoint, mark: TxnId, column: Column, log_bytes: u64) -> Pending {
        Pending {
            start,
            mark,
            proven: start.txn,
            column,
            log_bytes,
            ..Pending::default()
        }
    }

    pub fn tail(&self) -> LogPoint {
        self.frames.back().map_or(self.start, |frame| frame.end)
    }

    /// The place just before the frame of `txn`.
    pub fn before(&self, txn: TxnId) -> Option<LogPoint> {
        let points = [self.start].into_iter();
        let index = txn.0.checked_sub(self.start.txn.0 + 1)?;
        let mut points = points.chain(self.frames.iter().map(|frame| frame.end));
        (points.nth(index as usize)).filter(|_| txn <= self.tail().txn)
    }

    pub fn through(&self, txn: TxnId) -> impl DoubleEndedIterator<Item = &PendingFrame> {
        let count = self.frames.partition_point(|frame| frame.end.txn <= txn);
        self.frames.range(..count)
    }

    pub fn logged(frame: &Frame, payloads: Vec<Range<usize>>, stored: Stored) -> Vec<Logged> {
        let describe = |(update, range): (&Update, Range<usize>)| Logged {
            txn: frame.txn,
            update: *update,
            payload: Payload::InLog {
                offset: stored.payload_offset + range.start as u64,
                bytes: range.len() as u32,
            },
            crc: crc_fast::crc64_nvme(&frame.payload[range]),
        };
        frame.updates.iter().zip(payloads).map(describe).collect()
    }

    pub fn push(&mut self, frame: &Frame, logged: Vec<Logged>, end: LogPoint) {
        let metadata_bytes = frame.changes.as_bytes().len() as u64;
        let weight_bytes = (end.offset - self.tail().offset)
            .max(logged.len() as u64 * MIN_UPDATE_BYTES)
            .max(metadata_bytes * self.log_bytes / MAX_METADATA_BYTES);
        let mut hot = false;
        for entry in logged {
            let chain = self.updates.entry(entry.update.stripe.id);
            // In a large pool, most stripes get one update between folds.
            let chain = chain.or_insert_with(|| Vec::with_capacity(1));
            let is_own = entry.update.owner == self.column;
            chain.push(entry);
            if is_own && chain.len() >= HOT_BLOCK_UPDATES {
                let own = chain
                    .iter()
                    .filter(|other| other.update.owner == self.column);
                hot |= own.count() >= HOT_BLOCK_UPDATES;
            }
        }
        self.frames.push_back(PendingFrame {
            end,
            starts: frame.starts.clone(),
            changes: frame.changes.clone(),
            weight_bytes,
            hot,
        });
        self.mark = self.mark.max(frame.mark);
        self.proven = self.proven.max(frame.mark);
        self.weight_bytes += weight_bytes;
        self.metadata_bytes += metadata_bytes;
        self.hot |= hot;
    }

    /// Keeps the frames in `wanted`.
    fn retain(&mut self, wanted: impl Fn(TxnId) -> bool) {
        self.frames.retain(|frame| wanted(frame.end.txn));
        self.updates.retain(|_, chain| {
            chain.retain(|logged| wanted(logged.txn));
            !chain.is_empty()
        });
        self.weight_bytes = self.frames.iter().map(|frame| frame.weight_bytes).sum();
        let changes = self.frames.iter().map(|frame| frame.changes.as_bytes());
        self.metadata_bytes = changes.map(|bytes| bytes.len() as u64).sum();
        self.hot = self.frames.iter().any(|frame| frame.hot);
    }

    pub fn drop_after(&mut self, keep: TxnId) {
        let keep = keep.max(self.start.txn);
        self.retain(|txn| txn <= keep);
    }

    /// Forgets the frames up to `start`, and all of their updates but `leftovers`, which are
    /// oldest first within a stripe.
    pub fn advance_to(&mut self, start: LogPoint, leftovers: &[Leftover]) {
        self.start = start;
        self.mark = self.mark.max(start.txn);
        self.proven = self.proven.max(start.txn);
        self.retain(|txn| txn > start.txn);
        for leftover in leftovers.iter().rev() {
            let logged = Logged {
                txn: leftover.txn,
                update: leftover.update,
                payload: Payload::Leftover(leftover.payload.clone()),
                crc: leftover.crc,
            };
            let chain = self.updates.entry(leftover.update.stripe.id);
            chain.or_default().insert(0, logged);
        }
    }

    /// Forgets the updates to stripes whose space was returned.
    pub fn forget(&mut self, stripes: Range<StripeId>) {
        let ids: Vec<_> = self.updates.range(stripes).map(|(id, _)| *id).collect();
        ids.iter().for_each(|id| drop(self.updates.remove(id)));
    }

    pub fn ring_fits(&self, bytes: usize) -> bool {
        self.tail().offset - self.start.offset + bytes as u64 <= self.log_bytes
    }

    pub fn is_over_budget(&self) -> bool {
        self.weight_bytes > self.log_bytes
    }

    /// The last transaction of the next fold: all that made it due, since a small rest would cost nearly
    /// another pass over the disk, but not much more, so that a waiting writer gets room soon.
    pub fn next_fold(&self) -> Option<TxnId> {
        let mut weight_bytes = 0;
        let batch = self.through(self.mark).take_while(|frame| {
            let fits = weight_bytes < self.log_bytes * 3 / 4;
            weight_bytes += frame.weight_bytes;
            fits
        });
        batch.last().map(|frame| frame.end.txn)
    }

    pub fn state(&self) -> LogState {
        let percent = (self.weight_bytes * 100 / self.log_bytes).min(100) as u8;
        let least = if self.hot { LogState::FOLD_PERCENT } else { 0 };
        LogState {
            folded: self.start.txn,
            fill_percent: percent.max(least),
        }
    }
}
