//! Folding on a disk that is short of room for the metadata.
//!
//! The pool leaves room for a merge, but another program may take it, and release 0.2 could use it up.
//! A fold that finds the disk full goes through these steps, until one succeeds:
//!
//! 1. It trims the runs that have much to drop, and tries its merge again.
//! 2. It deletes the ballast, merges only the runs that fit, and tries larger and smaller batches of
//!    frames.
//! 3. It trims every run that has anything to drop, and repeats step 2.
//!
//! Trimming needs some free space, the *working room*. Folds leave that much free, and between folds
//! the ballast file holds it.

use super::{FoldAttempt, Folder};
use crate::directory::metadata::Merging;
use crate::error::Result;
use crate::{BackendError, TxnId};

/// Step 1 trims a run only if that frees at least the bytes that it copies, divided by this.
const WORTHWHILE_DIVISOR: u64 = 16;

impl Folder {
    /// Folds the next frames, and leaves `spared_bytes` of the disk free. The caller holds `folding`.
    pub(super) fn fold_sparing(&self, spared_bytes: u64, is_urgent: bool) -> Result<bool> {
        let Some(next) = self.log.pending().next_fold() else {
            return Ok(false);
        };
        let fold = |through, merging| {
            let attempt = FoldAttempt {
                merging,
                spared_bytes,
                is_urgent,
            };
            match self.try_fold(through, attempt) {
                Err(BackendError::Full) => self.cx.files.check().map(|()| None),
                outcome => outcome.map(Some),
            }
        };
        let fold_any = || {
            let mut outcomes =
                (self.batches(next).into_iter()).map(|end| fold(end, Merging::Fitting));
            outcomes.find_map(Result::transpose).transpose()
        };
        let mut folded = fold(next, Merging::Due)?;
        if folded.is_none() && self.metadata.trim_runs(WORTHWHILE_DIVISOR)? {
            folded = fold(next, Merging::Due)?;
        }
        if folded.is_none() {
            folded = fold_any()?;
        }
        if folded.is_none() && self.metadata.trim_runs(u64::MAX)? {
            folded = fold_any()?;
        }
        self.space.hold_working_room()?;
        folded.ok_or(BackendError::Full)
    }

    /// The transactions at which to try ending a fold. A larger batch may need less room than a smaller
    /// one, since later frames may delete what earlier ones add.
    fn batches(&self, next: TxnId) -> Vec<TxnId> {
        let pending = self.log.pending();
        let (start, mut ends) = (pending.start.txn, vec![next]);
        let last = pending.through(pending.mark).next_back();
        ends.extend(last.map(|frame| frame.end.txn).filter(|last| *last > next));
        let halves = std::iter::successors(Some((next.0 - start.0) / 2), |count| Some(count / 2));
        ends.extend((halves.take_while(|count| *count > 0)).map(|count| TxnId(start.0 + count)));
        ends
    }

    /// Like `fold_next`, to make room in the log for a frame of `bytes`.
    pub(super) fn fold_for_frame(&self, bytes: usize) -> Result<bool> {
        let is_urgent = !self.log.pending().ring_fits(bytes);
        match self.fold_next(is_urgent) {
            // The frame may be a deletion that frees space, so accept it although it exceeds the memory
            // budget.
            Err(BackendError::Full) if !is_urgent => self.cx.files.check().map(|()| false),
            Err(BackendError::Full) => self.fold_sparing(self.space.working_bytes() / 4, true),
            outcome => outcome,
        }
    }

    /// Folds all frames. The metadata is about to be replaced, so it is dropped if the disk is full.
    pub(super) fn fold_before_joining(&self) -> Result<()> {
        loop {
            let folded = match self.fold_next(true) {
                Err(BackendError::Full) => {
                    (self.metadata).publish(Vec::new(), |own| own.has_metadata = false)?;
                    self.space.update_free_space();
                    self.fold_sparing(0, true)
                }
                outcome => outcome,
            };
            if !folded? {
                return Ok(());
            }
        }
    }
}
