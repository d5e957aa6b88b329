//! Parity runs: the changes to parity that folds have deferred.
//!
//! A fold that finds few updates for a group writes them to a run, which costs no seek, and leaves
//! the group's parity alone. Reads of parity add the runs as they add the log, and a sweep later
//! adds them to the stored cells. Stamps keep a cell from taking an update twice, so the superblock
//! only has to list the stripes for which a run may still matter.
//!
//! Only the holder of the backend's `folding` lock changes the list. A reader holds `list` from
//! before it looks at the log until it has added the updates, so that it finds each in exactly one
//! place, and no run is removed under it.

mod defer;
mod run;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{RwLock, RwLockReadGuard};

pub use self::defer::{Rule, Sparse};
use self::run::Run;
use crate::directory::files::{Context, PARITY, Progress, numbered};
use crate::directory::log::{Log, Logged};
use crate::directory::segments::{Cell, Entry, Flaw};
use crate::directory::superblock::{Listed, MAX_RUNS, Stripes, Superblocks};
use crate::error::Result;
use crate::{StripeId, TxnId};

/// What the runs hold for some stripes.
#[derive(Default)]
pub struct RunBacklog {
    /// Oldest first.
    pub updates: BTreeMap<StripeId, Vec<Logged>>,
    pub gaps: Vec<Gap>,
    /// The stripes in damaged parts of runs that have not been reported before.
    pub new_damage: Vec<Range<StripeId>>,
    pub disk_bytes: u64,
}

/// A damaged or unreadable part of a run. It may hold any update to `stripes` up to `through`.
pub struct Gap {
    pub stripes: Stripes,
    through: TxnId,
    flaw: Flaw,
}

impl RunBacklog {
    pub fn has_gap(&self, stripe: StripeId) -> bool {
        self.gaps.iter().any(|gap| gap.stripes.contains(stripe))
    }

    /// Marks those of a stripe's parity cells that a gap may hold an update for.
    pub fn note_gaps(&self, cells: &mut [Cell]) {
        for gap in &self.gaps {
            for cell in cells.iter_mut().filter(|c| c.entry != Entry::default()) {
                // A torn cell may need the updates below its stamp to be mended.
                let is_affected = cell.entry.stamp < gap.through || !cell.intact;
                if is_affected && gap.stripes.contains(cell.stripe.id) {
                    cell.note(gap.flaw);
                }
            }
        }
    }
}

pub struct ParityRuns {
    pub cx: Arc<Context>,
    pub superblock: Arc<Superblocks>,
    pub log: Arc<Log>,
    /// Oldest first.
    list: RwLock<Vec<Run>>,
    /// What has been written of a run that is not listed yet.
    unlisted_bytes: AtomicU64,
    /// Where the next step of the sweep begins to look.
    cursor: AtomicU64,
}

/// A read lock on the list of runs.
pub struct HeldRuns<'a> {
    runs: &'a ParityRuns,
    list: RwLockReadGuard<'a, Vec<Run>>,
}

impl HeldRuns<'_> {
    /// What the runs hold for `wanted`. Damage that this meets is reported at the next probe.
    pub fn backlog(&self, wanted: &Stripes, progress: &Progress) -> RunBacklog {
        self.backlog_by(MAX_RUNS, wanted, progress)
    }

    /// The same, reading at most `at_once` runs at a time. Each costs a seek.
    pub fn backlog_by(&self, at_once: usize, wanted: &Stripes, progress: &Progress) -> RunBacklog {
        let advance = || progress.advance();
        let mut backlog = RunBacklog::default();
        let runs = Vec::from_iter(self.list.iter().filter(|run| run.listed.meets(wanted)));
        for runs in runs.chunks(at_once) {
            let files = runs.iter().map(|run| run.prefetch(wanted));
            for (run, file) in runs
                .iter()
                .zip(Vec::from_iter(files.inspect(|_| advance())))
            {
                run.collect(file, wanted, &mut backlog, &advance);
            }
        }
        (self.runs.superblock).suspect_stripes(std::mem::take(&mut backlog.new_damage));
        backlog
    }
}

impl ParityRuns {
    pub fn new(log: &Arc<Log>) -> ParityRuns {
        let listed = log.superblock.lock().deferral.runs.clone();
        // Start sweeping at the oldest run, which is the closest to being finished.
        let first = listed.first().map_or(0, |run| run.span().start.0);
        let runs = listed.into_iter().map(|run| Run::new(&log.cx, run));
        ParityRuns {
            cx: log.cx.clone(),
            superblock: log.superblock.clone(),
            log: log.clone(),
            list: RwLock::new(runs.collect()),
            unlisted_bytes: AtomicU64::new(0),
            cursor: AtomicU64::new(first),
        }
    }

    pub fn hold(&self) -> HeldRuns<'_> {
        HeldRuns {
            runs: self,
            list: self.list.read(),
        }
    }

    /// Locks the list briefly, without queueing behind a fold that waits for readers.
    fn peek(&self) -> RwLockReadGuard<'_, Vec<Run>> {
        self.list.read_recursive()
    }

    pub fn count(&self) -> usize {
        self.peek().len()
    }

    pub fn listed(&self) -> Vec<Listed> {
        self.peek().iter().map(|run| run.listed.clone()).collect()
    }

    /// The host space that sweeping would return.
    pub fn held_bytes(&self) -> u64 {
        let unlisted_bytes = self.unlisted_bytes.load(Ordering::Relaxed);
        (self.peek().iter().map(Run::held_bytes)).fold(unlisted_bytes, u64::saturating_add)
    }

    /// Removes a run that no superblock will list.
    pub fn discard(&self, number: u64) -> Result<()> {
        self.unlisted_bytes.store(0, Ordering::Relaxed);
        self.cx.files.remove(&numbered(PARITY, number))
    }

    /// Adds the run that a superblock now lists, if any. `drop_frames` runs under the same lock, so
    /// that a reader finds each update either in the log or in the run.
    pub fn adopt(&self, listed: Option<Listed>, drop_frames: impl FnOnce()) {
        let mut list = self.list.write();
        list.extend(listed.map(|run| Run::new(&self.cx, run)));
        self.unlisted_bytes.store(0, Ordering::Relaxed);
        drop_frames();
    }

    /// The next step of the sweep: the whole groups that hold about `step_bytes` of the runs. If a
    /// run's table cannot be read, the step ends no later than `bound` says for its start.
    pub fn next_step(
        &self,
        step_bytes: u64,
        bound: impl Fn(StripeId) -> Result<StripeId>,
    ) -> Result<Option<Range<StripeId>>> {
        let (list, geometry) = (self.peek(), &self.cx.geometry);
        let unswept = || list.iter().flat_map(|run| &run.listed.unswept);
        let first_from = |from: StripeId| {
            let ahead = unswept().filter(|range| range.end > from);
            ahead.map(|range| range.start.max(from)).min()
        };
        let cursor = StripeId(self.cursor.load(Ordering::Relaxed));
        let Some(start) = first_from(cursor).or_else(|| first_from(StripeId(0))) else {
            return Ok(None);
        };
        let mut end = unswept().map(|range| range.end).fold(start, Ord::max);
        let mut sizes = Vec::new();
        for run in list.iter() {
            match run.sizes_from(start, step_bytes) {
                Some(own) => sizes.extend(own),
                None => end = end.min(bound(start.max(run.listed.span().start))?),
            }
            self.cx.files.advance();
        }
        sizes.sort_unstable();
        let mut bytes = 0;
        let filling = sizes.into_iter().find(|(_, batch_bytes)| {
            bytes += batch_bytes;
            bytes >= step_bytes
        });
        end = filling.map_or(end, |(batch_end, _)| end.min(batch_end));
        let group_stripes = u64::from(geometry.shape().group_stripes);
        let end = end.0.max(start.0 + 1).next_multiple_of(group_stripes);
        self.cursor.store(end, Ordering::Relaxed);
        Ok(Some(start..StripeId(end)))
    }

    /// The list as it should be once `stripes` have been swept, all but the `missed` among them.
    pub fn after_sweep(&self, stripes: &Range<StripeId>, missed: &[StripeId]) -> Vec<Listed> {
        let rest = |run: &Run| {
            self.cx.files.advance();
            run.after_sweep(stripes, missed)
        };
        self.peek().iter().filter_map(rest).collect()
    }

    /// Switches to the list that a superblock now has, removes the finished runs, and punches out swept
    /// parts.
    pub fn shrink_to(&self, listed: &[Listed]) -> Result<()> {
        let mut finished = Vec::new();
        self.list.write().retain_mut(|run| {
            match listed.iter().find(|own| own.number == run.listed.number) {
                Some(own) => run.listed = own.clone(),
                None => finished.push(run.listed.number),
            }
            !finished.contains(&run.listed.number)
        });
        let files = &self.cx.files;
        for number in finished {
            files.remove(&numbered(PARITY, number))?;
            files.advance();
        }
        self.free_swept();
        Ok(())
    }

    /// Returns the space of the parts that are swept.
    pub fn free_swept(&self) {
        for run in self.peek().iter() {
            run.free_swept();
            self.cx.files.advance();
        }
    }

    /// Removes the runs that a crash left unlisted.
    pub fn remove_unlisted(&self) -> Result<()> {
        let runs = self.listed();
        let is_listed = |number| runs.iter().any(|run| run.number == number);
        self.cx.files.remove_unlisted(PARITY, is_listed)
    }

    /// The stripes of the runs that are gone or cut short, unless they have been reported.
    pub fn find_deleted(&self) -> Result<Vec<Range<StripeId>>> {
        let list = self.peek();
        if list.is_empty() {
            return Ok(Vec::new());
        }
        let present = self.cx.files.numbers(PARITY)?;
        let gone =
            (list.iter()).filter(|run| !present.contains(&run.listed.number) || run.is_cut());
        Ok(gone.flat_map(Run::note_deleted).collect())
    }

    /// Makes later reads reopen the runs' files and bypass the host's cache.
    pub fn evict(&self) {
        for run in self.peek().iter() {
            run.evict();
            self.cx.files.advance();
        }
    }
}
