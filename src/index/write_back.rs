//! Moving committed changes from memory to the trees, and the rest of the index's background work.

use std::ops::ControlFlow;

use mubfs_backends::Change;

use super::backlog::Urgency;
use super::cache::release_free_heap;
use super::gaps::Gaps;
use super::node::latest;
use super::recent::Recent;
use super::{Index, Result};

/// The cache of the old array's index during a reshape. It holds two scans of the backends.
const SMALL_CACHE_BYTES: usize = 20 << 20;
/// A search, a report and a mount each go through the changes in memory. So once commits pause, those are
/// written back beyond their budget divided by this.
const QUIET_DIVISOR: usize = 16;
/// How many entries leave memory under one hold of its lock.
const DROPPED_AT_ONCE: usize = 256;

impl Index {
    /// Writes the committed changes back if they take more than `factor` times their budget.
    pub(crate) fn write_back(&self, factor: usize) {
        self.write_back_beyond(factor * self.tuning.write_back_bytes);
    }

    fn write_back_beyond(&self, bytes: usize) {
        let is_due = || {
            let memory_bytes = self.recent.lock().memory_bytes;
            memory_bytes.max(self.backlog.lock().bytes()) > bytes
        };
        if is_due()
            && let _applier = self.applier.lock()
            && is_due()
        {
            self.write_back_all();
        }
    }

    /// Takes a step in writing back, in filling a new database, or in deriving. Says whether more is waiting.
    pub(crate) fn tend(&self) -> bool {
        let has_more = self.take_step();
        if !has_more {
            self.backlog.lock().begin_pause();
        }
        has_more
    }

    fn take_step(&self) -> bool {
        let is_quiet = self.backlog.lock().is_quiet();
        let divisor = if is_quiet { QUIET_DIVISOR } else { 1 };
        self.write_back_beyond(self.tuning.write_back_bytes / divisor);
        let _applier = self.applier.lock();
        // Nothing depends on the refill, and the next step tries again.
        let refilled = self.refill().inspect_err(|error| log::debug!("{error}"));
        if refilled.is_ok_and(|flow| flow.is_continue()) {
            return true;
        }
        let has_derived = self.replica.is_filled() && (self.write_all_notes() || self.tag_some());
        if has_derived {
            self.checkpoint();
        }
        has_derived && !self.replica.is_closing()
    }

    /// Loads a few MiB that the database lacks, and makes a checkpoint after the last.
    pub(super) fn refill(&self) -> Result<ControlFlow<()>> {
        if !self.replica.refill()? {
            return Ok(ControlFlow::Break(()));
        }
        if self
            .replica
            .records
            .first_where_stored(false, &[])
            .is_none()
        {
            self.checkpoint();
        }
        Ok(ControlFlow::Continue(()))
    }

    fn checkpoint(&self) {
        let base = self.backlog.lock().base();
        (self.replica).checkpoint(base, || self.backlog.lock().newest);
    }

    /// The caller holds `applier`.
    fn write_back_all(&self) {
        let recent = self.recent.lock();
        let (watermark, commits) = (recent.watermark(), self.backlog.lock().commits().to_vec());
        drop(recent);
        let Some(last) = commits.last() else {
            return;
        };
        let changes = latest(commits.iter().flat_map(|commit| commit.changes.iter()));
        if !self.apply_with_tags(&changes) {
            return;
        }
        self.update_notes(&changes);
        for written in changes.chunks(DROPPED_AT_ONCE) {
            let _taken = self.recent.lock().take_written(written, watermark);
        }
        self.recent.lock().gaps = Gaps::default();
        (self.replica).checkpoint(last.position, || self.backlog.lock().newest);
        // Closing may have kept the checkpoint from being made, and the journal then has to stay.
        if !self.replica.is_closing() {
            self.backlog.lock().forget(commits.len());
            self.save_journal(Urgency::Routine);
        }
    }

    /// Applies changes to the derived tree, of which the last to each key counts.
    pub(super) fn apply_derived(&self, changes: &[(Vec<u8>, Option<Vec<u8>>)]) {
        let changes = changes
            .iter()
            .map(|(key, value)| -> Change<'_> { (key, value.as_deref()) });
        let tree = &self.replica.derived_records;
        self.replica
            .apply(tree, &latest(changes), &mut |_, _, _| ());
    }

    /// Gives back most of the memory, for good. Another index is taking over from this one.
    pub(crate) fn shrink(&self) {
        let _applier = self.applier.lock();
        self.write_back_all();
        let bytes = SMALL_CACHE_BYTES.min(self.tuning.cache_bytes);
        self.replica.records.limit_cache(bytes);
        self.replica.derived_records.limit_cache(0);
        release_free_heap();
    }

    /// Removes the local copies of the indexes called `names`, which this one has taken over from.
    pub(crate) fn remove_others(&self, names: Vec<String>) {
        self.replica.store.remove_others(names);
    }

    /// Ends all use, and gives back the memory and the disk space of the local copy.
    pub(crate) fn discard(&self) {
        self.begin_closing();
        let _applier = self.applier.lock();
        *self.recent.lock() = Recent::new();
        let mut backlog = self.backlog.lock();
        let count = backlog.commits().len();
        backlog.forget(count);
        drop(backlog);
        self.replica.store.discard();
        self.replica.records.forget();
        self.replica.derived_records.forget();
        release_free_heap();
    }
}
