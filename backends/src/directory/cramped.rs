//! Folding on a disk that is short of room for the metadata.
//!
//! The pool leaves room for a merge, but another program may take it, and release 0.2 could use it up.
//! A fold that finds the disk full goes through these steps, until one succeeds:
//!
//! 1. It trims the runs that have much to drop, and tries its merge again.
//! 2. It merges only what fits. For that it gives up the ballast, and takes more frames or fewer.
//! 3. It trims every run that has anything to drop, and repeats step 2.
//!
//! Folds spare some *working room* throughout, since without any no run could ever be trimmed.

use super::DirectoryBackend;
use super::files::BALLAST;
use super::merging::Merging;
use super::run::RunRef;
use crate::error::{During, Result};
use crate::{BackendError, Changes, TxnId};

/// A trim in step 1 frees at least this part of what it writes.
const WORTHWHILE_DIVISOR: u64 = 16;

/// How a fold writes its run.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    merging: Merging,
    spared_bytes: u64,
    pub is_urgent: bool,
}

impl DirectoryBackend {
    pub(super) fn working_bytes(&self) -> u64 {
        self.label.shape.ballast_bytes() / 4
    }

    /// Folds the next frames, and leaves `spared_bytes` of the disk free. The caller holds `folding`.
    pub(super) fn fold_sparing(&self, spared_bytes: u64, is_urgent: bool) -> Result<bool> {
        let Some(next) = self.pending.read().next_fold() else {
            return Ok(false);
        };
        let fold = |through, merging| {
            let attempt = Attempt {
                merging,
                spared_bytes,
                is_urgent,
            };
            match self.try_fold(through, attempt) {
                Err(BackendError::Full) => self.files.check().map(|()| None),
                outcome => outcome.map(Some),
            }
        };
        let fold_any = || {
            let mut outcomes =
                (self.batches(next).into_iter()).map(|end| fold(end, Merging::Fitting));
            outcomes.find_map(Result::transpose).transpose()
        };
        let mut folded = fold(next, Merging::Due)?;
        if folded.is_none() && self.trim_runs(WORTHWHILE_DIVISOR)? {
            folded = fold(next, Merging::Due)?;
        }
        if folded.is_none() {
            folded = fold_any()?;
        }
        if folded.is_none() && self.trim_runs(u64::MAX)? {
            folded = fold_any()?;
        }
        folded.ok_or(BackendError::Full)
    }

    /// Where a fold might end. Later frames may undo what earlier ones add, so all are worth a try.
    fn batches(&self, next: TxnId) -> Vec<TxnId> {
        let pending = self.pending.read();
        let (start, mut ends) = (pending.start.txn, vec![next]);
        let last = pending.through(pending.mark).next_back();
        ends.extend(last.map(|frame| frame.end.txn).filter(|last| *last > next));
        let halves = std::iter::successors(Some((next.0 - start.0) / 2), |count| Some(count / 2));
        ends.extend((halves.take_while(|count| *count > 0)).map(|count| TxnId(start.0 + count)));
        ends
    }

    /// Like `fold_next`, to make room in the log for a frame of `bytes`.
    pub(super) fn fold_for_frame(&self, bytes: usize) -> Result<bool> {
        let is_urgent = !self.pending.read().ring_fits(bytes);
        match self.fold_next(is_urgent) {
            // The frame may be the deletion that makes room, so the budget of memory gives way.
            Err(BackendError::Full) if !is_urgent => self.files.check().map(|()| false),
            Err(BackendError::Full) => self.fold_sparing(self.working_bytes() / 4, true),
            outcome => outcome,
        }
    }

    /// Folds all frames of a backend whose metadata is about to be replaced, and so may make way.
    pub(super) fn fold_before_joining(&self) -> Result<()> {
        loop {
            let folded = match self.fold_next(true) {
                Err(BackendError::Full) => {
                    self.publish_metadata(Vec::new(), |own| own.has_metadata = false)?;
                    self.update_free_space();
                    self.fold_sparing(0, true)
                }
                outcome => outcome,
            };
            if !folded? {
                return Ok(());
            }
        }
    }

    /// Writes a fold's run, and returns the runs that the next superblock should list.
    pub(super) fn write_journal(
        &self,
        changes: &[Changes],
        attempt: Attempt,
    ) -> Result<Vec<RunRef>> {
        let write = || self.extend_journal(changes, attempt.merging);
        if changes.is_empty() {
            return write();
        }
        if self.files.open(BALLAST)?.is_some() {
            match write() {
                Err(BackendError::Full) if attempt.merging == Merging::Fitting => {}
                outcome => return outcome,
            }
        }
        self.sparing(attempt.spared_bytes, write)
    }

    /// Runs `write` with the ballast cut down to `bytes`, and then leaves those free.
    pub(super) fn sparing<T>(&self, bytes: u64, write: impl FnOnce() -> Result<T>) -> Result<T> {
        let held = self.files.replace(BALLAST).and_then(|file| match bytes {
            0 => Ok(()),
            _ => (self.files.allocate(&*file, 0..bytes)).during("allocate the ballast"),
        });
        let outcome = held.and_then(|()| write());
        self.files.remove(BALLAST)?;
        outcome
    }
}
