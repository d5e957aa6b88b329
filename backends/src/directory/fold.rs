//! Folding committed frames into the segments, a parity run and the metadata journal.
//!
//! The range of a fold is recorded before any cell changes. After a crash, exactly that range is
//! folded again before anything else is written, and torn cells are mended on the way.
//! Cells that cannot be read are left alone, and `unread` keeps what they lack.

use std::collections::BTreeMap;

use super::DirectoryBackend;
use super::cramped::Attempt;
use super::defer::Sparse;
use super::deferred::{Listed, Scope};
use super::pending::last_life;
use super::unread::{Torn, Unread};
use crate::error::Result;
use crate::{BackendError, StripeId, StripeRef, TxnId};

/// The most stripes that may stay unmended after a crash because they cannot be read.
const MAX_TORN_STRIPES: usize = 256;

impl DirectoryBackend {
    /// Folds the next batch of committed frames. False if there are none, or if read errors keep
    /// them in the log.
    pub(super) fn fold_batch(&self) -> Result<bool> {
        let _turn = self.folding.lock();
        self.fold_next(false)
    }

    /// Like `fold_batch`, for a caller that holds `folding`. One whose need `is_urgent` holds
    /// `appending` too, and does not wait for the pool to heal bad sectors.
    pub(super) fn fold_next(&self, is_urgent: bool) -> Result<bool> {
        self.fold_sparing(self.working_bytes(), is_urgent)
    }

    /// False if the frames have to stay in the log.
    pub(super) fn try_fold(&self, through: TxnId, attempt: Attempt) -> Result<bool> {
        let Some(unread) = self.fold_through(through, attempt)? else {
            return Ok(true);
        };
        if !(attempt.is_urgent && self.write_off_bad_sectors(&unread)?) {
            return Ok(false);
        }
        // One fold mends a torn stripe, and only the next adds the later updates to it.
        let fold = || (self.fold_through(through, attempt)).map(|unread| unread.is_none());
        Ok(fold()? || fold()?)
    }

    /// Finishes the fold that a crash cut short, as far as the log still reaches.
    pub(super) fn finish_torn_fold(&self) -> Result<()> {
        let _turn = self.folding.lock();
        let Some(through) = self.torn.read().all else {
            return Ok(());
        };
        let scope = self.superblock.lock().deferral.scope.clone();
        self.runs.evict();
        let pass = self.prepare_pass(through, scope.clone(), None)?;
        let mut segments: Vec<_> = (pass.stripes.iter())
            .map(|stripe| self.layout.segment_of(self.layout.group_of(*stripe)))
            .collect();
        segments.dedup();
        segments.into_iter().for_each(|id| self.segments.evict(id));
        let mut unread = self.change_cells(&pass)?;
        if unread.len() > MAX_TORN_STRIPES {
            self.save_suspects()?;
            if self.write_off_bad_sectors(&unread)? {
                unread = self.change_cells(&self.prepare_pass(through, scope.clone(), None)?)?;
            }
        }
        let stripes = self.still_torn(&unread, &scope);
        if stripes.len() > MAX_TORN_STRIPES {
            let cause = "cannot read the segments that a crash left half written";
            return Err(BackendError::Io(cause.to_owned()));
        }
        self.end_keeping_frames(stripes, None)
    }

    /// Records that no cell is torn but in `stripes`. Stamps make the next fold skip what is done.
    /// A sweep gives the parity runs that it has left.
    pub(super) fn end_keeping_frames(
        &self,
        stripes: BTreeMap<StripeId, TxnId>,
        runs: Option<&[Listed]>,
    ) -> Result<()> {
        self.update_superblock(|superblock| {
            (superblock.folding, superblock.deferral.scope) = (None, Scope::All);
            if let Some(runs) = runs {
                superblock.deferral.runs = runs.to_vec();
            }
            superblock.unfinished.torn = stripes.clone();
        })?;
        *self.torn.write() = Torn { all: None, stripes };
        Ok(())
    }

    /// Returns what it could not read, if that makes the frames stay in the log.
    fn fold_through(&self, through: TxnId, attempt: Attempt) -> Result<Option<Unread>> {
        let pending = self.pending.read();
        let (start, mark) = (pending.start, pending.mark);
        let end = pending
            .through(through)
            .next_back()
            .map_or(start, |frame| frame.end);
        let epoch = pending
            .through(through)
            .rev()
            .find_map(|frame| frame.starts.clone());
        let changes: Vec<_> = (pending.through(through).map(|frame| frame.changes.clone()))
            .filter(|changes| !changes.is_empty())
            .collect();
        let has_updates = pending
            .updates
            .values()
            .any(|chain| chain[0].txn <= through);
        drop(pending);
        let may_defer = self.make_room_for_run(&self.sparse_groups(through))?;
        // Only this step must have new space, so a full disk stops the fold before it has begun.
        let journal = match self.write_journal(&changes, attempt) {
            Err(BackendError::Full) => return Err(BackendError::Full),
            other => self.files.vital(other)?,
        };
        let (mut unread, mut run) = (Unread::new(), None);
        if has_updates || !self.torn.read().stripes.is_empty() {
            self.log.prefetch(start.offset..end.offset);
            let mut sparse = Sparse::default();
            if may_defer {
                sparse = self.sparse_groups(through);
                run = self.files.vital(self.write_parity_run(&sparse, through))?;
            }
            let scope = run.as_ref().map_or(Scope::All, |_| Scope::Deferring);
            unread = self.run_pass(&self.prepare_pass(through, scope, Some(sparse))?)?;
        }
        let torn = self.still_torn(&unread, &Scope::All);
        let Some(leftovers) = self.leftovers(&unread, through) else {
            self.end_keeping_frames(torn, None)?;
            run.map_or(Ok(()), |run| self.runs.discard(run.number))?;
            return self.discard_unlisted(&journal).map(|()| Some(unread));
        };
        self.publish_metadata(journal, |superblock| {
            superblock.mark = superblock.mark.max(mark);
            (superblock.folding, superblock.deferral.scope) = (None, Scope::All);
            superblock.deferral.runs.extend(run.clone());
            superblock.folded = end;
            superblock.unfinished.leftovers = leftovers.clone();
            superblock.unfinished.torn = torn.clone();
            if let Some(epoch) = epoch {
                superblock.epoch = epoch;
            }
        })?;
        (self.runs).adopt(run, || self.pending.write().advance_to(end, &leftovers));
        self.torn.write().stripes = torn;
        Ok(None)
    }

    /// Each stripe with updates up to `through`, in the last life that they name.
    pub(super) fn stripes_through(&self, through: TxnId) -> Vec<StripeRef> {
        let pending = self.pending.read();
        let chains = pending.updates.values();
        chains
            .filter_map(|chain| last_life(chain, through))
            .collect()
    }
}
