//! The backend's full copy of the metadata, as an LSM tree: one large *checkpoint*, and a *journal*
//! of smaller, newer parts. Each part is a series of runs, and only a large one has more than one run.
//!
//! A fold adds a series, and merges it with the older ones that are not much larger. So the journal stays
//! a few series long, and is merged into the checkpoint once the two are of similar size.
//!
//! Locks: `import`, then `scanning`, then those of the folders below. Nothing is locked under `spans`.

mod cut;
mod merge;
mod merging;
mod run;
mod series;
mod spans;
mod trim;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use self::merge::{MergeSource, merge};
pub use self::merging::Merging;
use self::merging::deleted_keys;
use self::run::OpenRun;
use self::series::SeriesWriter;
use self::spans::Spans;
use crate::directory::files::{BALLAST, Context, METADATA, Progress};
use crate::directory::log::Log;
use crate::directory::space::HostSpace;
use crate::directory::superblock::{RunRef, Superblock, Superblocks, total_bytes};
use crate::error::{Result, require};
use crate::{BackendError, Changes, ChangesBuilder, Scan, TxnId};

const SCAN_BYTES: usize = 4 << 20;

/// A replacement for the metadata, which is being copied from other backends.
///
/// Its entries may be of any transaction committed since it began. That is safe because the runs that
/// folds add meanwhile take precedence, and have the newest value of every key changed since.
struct Import {
    writer: SeriesWriter,
    /// How many of the oldest runs it replaces.
    replaces: usize,
    last_key: Option<Vec<u8>>,
}

pub struct Metadata {
    cx: Arc<Context>,
    superblock: Arc<Superblocks>,
    log: Arc<Log>,
    space: Arc<HostSpace>,
    /// How many deletions folds have met since the metadata was last one series.
    unmerged_deletions: AtomicU64,
    import: Mutex<Option<Import>>,
    /// Held for reading while runs are read, so that none is removed meanwhile.
    scanning: RwLock<()>,
    spans: Spans,
}

impl Metadata {
    pub fn new(space: &Arc<HostSpace>) -> Metadata {
        Metadata {
            cx: space.cx.clone(),
            superblock: space.log.superblock.clone(),
            log: space.log.clone(),
            space: space.clone(),
            unmerged_deletions: AtomicU64::default(),
            import: Mutex::default(),
            scanning: RwLock::default(),
            spans: Spans::default(),
        }
    }

    fn listed_runs(&self) -> Vec<RunRef> {
        self.superblock.lock().runs.clone()
    }

    fn sources(
        &self,
        runs: &[RunRef],
        changes: &[Changes],
        from: &[u8],
    ) -> Result<Vec<MergeSource>> {
        let runs = (runs.iter()).map(|run| {
            self.cx.files.advance();
            self.spans.source(&self.cx, *run, from)
        });
        let batches = changes.iter().cloned().map(Some).map(MergeSource::of);
        runs.chain(batches.map(Ok)).collect()
    }

    fn note_damage<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error @ BackendError::Damaged(_)) = &result {
            log::debug!("backend {}: {error}", self.cx.column);
            self.superblock.set_metadata_damaged(true);
        }
        result
    }

    /// Writes a fold's run, and returns the runs that the next superblock should list.
    pub fn write_journal(
        &self,
        changes: &[Changes],
        merging: Merging,
        spared_bytes: u64,
    ) -> Result<Vec<RunRef>> {
        let write = || self.extend_journal(changes, merging);
        if changes.is_empty() {
            return write();
        }
        if self.cx.files.open(BALLAST)?.is_some() {
            match write() {
                Err(BackendError::Full) if merging == Merging::Fitting => {}
                outcome => return outcome,
            }
        }
        self.space.sparing(spared_bytes, write)
    }

    /// Writes `changes` as a run, and returns the runs that the next superblock should list.
    fn extend_journal(&self, changes: &[Changes], merging: Merging) -> Result<Vec<RunRef>> {
        let superblock = self.superblock.lock();
        let (mut runs, has_metadata) = (superblock.runs.clone(), superblock.has_metadata);
        drop(superblock);
        if changes.is_empty() {
            return Ok(runs);
        }
        let importing = self.import.lock().as_ref().map(|import| import.replaces);
        let mut kept = (self.runs_to_keep(&runs, changes, merging)?).max(importing.unwrap_or(0));
        let is_checkpoint = kept == 0 && has_metadata && importing.is_none();
        let merged = self.note_damage(self.write_merged(&runs[kept..], changes, is_checkpoint));
        let series = match merged {
            Err(BackendError::Full) if merging == Merging::Due => merged,
            Err(BackendError::Full | BackendError::Damaged(_)) if kept < runs.len() => {
                kept = runs.len();
                self.write_merged(&[], changes, false)
            }
            other => other,
        }?;
        let deletions = deleted_keys(changes).count() as u64;
        match kept {
            0 => self.unmerged_deletions.store(0, Ordering::Relaxed),
            _ => _ = (self.unmerged_deletions).fetch_add(deletions, Ordering::Relaxed),
        }
        runs.truncate(kept);
        runs.extend(series);
        Ok(runs)
    }

    fn write_merged(
        &self,
        old: &[RunRef],
        new: &[Changes],
        is_checkpoint: bool,
    ) -> Result<Vec<RunRef>> {
        let sources = self.sources(old, new, &[])?;
        self.fill_series(|series| {
            merge(sources, &[], |change, _| {
                if change.1.is_some() || !is_checkpoint {
                    self.push(series, change)?;
                }
                Ok(true)
            })
        })
    }

    /// Writes a superblock with `runs` and `change`, and then removes the runs that are no longer listed.
    pub fn publish(&self, runs: Vec<RunRef>, change: impl FnOnce(&mut Superblock)) -> Result<()> {
        let _no_scans = self.scanning.write();
        let mut obsolete = Vec::new();
        self.spans.keep(&runs);
        self.superblock.update(|superblock| {
            obsolete = std::mem::replace(&mut superblock.runs, runs);
            // A run that was cut keeps its number.
            obsolete.retain(|old| superblock.runs.iter().all(|run| run.number != old.number));
            change(superblock);
        })?;
        (obsolete.iter()).try_for_each(|run| self.cx.files.remove(&run.name()))
    }

    /// Removes those of `runs` that no superblock will list after all.
    pub fn discard_unlisted(&self, runs: &[RunRef]) -> Result<()> {
        let listed = self.listed_runs();
        let mut unlisted = runs.iter().filter(|run| !listed.contains(run));
        unlisted.try_for_each(|run| self.cx.files.remove(&run.name()))
    }

    /// Marks the metadata as damaged if a run's file is gone. Skips the check rather than wait for a sync.
    pub fn find_deleted(&self) -> Result<()> {
        let Some(_runs_stay) = self.scanning.try_read() else {
            return Ok(());
        };
        let runs = self.superblock.try_runs();
        let present = self.cx.files.numbers(METADATA)?;
        if (runs.iter().flatten()).any(|run| !present.contains(&run.number)) {
            self.superblock.set_metadata_damaged(true);
        }
        Ok(())
    }

    /// Whether a copy is being made, whose runs no superblock lists yet. It never waits.
    pub fn may_be_importing(&self) -> bool {
        (self.import.try_lock()).is_none_or(|import| import.is_some())
    }

    /// Removes the runs that a crash left unlisted.
    pub fn remove_unlisted(&self) -> Result<()> {
        let runs = self.listed_runs();
        let is_listed = |number| runs.iter().any(|run| run.number == number);
        self.cx.files.remove_unlisted(METADATA, is_listed)
    }

    pub fn scan(&self, at: TxnId, from: &[u8], progress: &Progress) -> Result<Scan> {
        let _runs_stay = self.scanning.read();
        let superblock = self.superblock.lock();
        let (runs, has_metadata) = (superblock.runs.clone(), superblock.has_metadata);
        let trimmed = superblock.trimmed.unwrap_or_default();
        drop(superblock);
        let pending = self.log.pending();
        // Trimmed runs lack entries that logged frames supersede, so they need those frames.
        if !has_metadata || pending.tail().txn < trimmed {
            return Err(BackendError::Damaged("its copy of the metadata".to_owned()));
        }
        let frames = pending.through(at.max(trimmed));
        let changes: Vec<_> = frames.map(|frame| frame.changes.clone()).collect();
        drop(pending);
        let (mut entries, mut next) = (ChangesBuilder::default(), None);
        let sources = self.note_damage(self.sources(&runs, &changes, from))?;
        let merged = self.note_damage(merge(sources, from, |(key, value), _| {
            progress.advance();
            if entries.bytes() >= SCAN_BYTES {
                next = Some(key.to_vec());
            } else if value.is_some() {
                entries.push((key, value));
            }
            Ok(next.is_none())
        }));
        let entries = entries.take();
        if let Err(error) = merged {
            // Return the entries before the damage. Another backend may have the rest, but lack these.
            let (last, _) = entries.iter().last().ok_or(error)?;
            next = Some([last, &[0]].concat());
        }
        Ok(Scan { entries, next })
    }

    /// Reads every run from the disk, and returns their size.
    pub fn verify(&self) -> u64 {
        let _runs_stay = self.scanning.read();
        let runs = self.listed_runs();
        for run in &runs {
            self.cx.files.evict(&run.name());
            let verified = OpenRun::new(&self.cx, *run).and_then(|open| {
                (open.batches(&[])).try_for_each(|batch| batch.map(|_| self.cx.files.advance()))
            });
            // Damage is reported through `metadata_damaged`.
            let _ = self.note_damage(verified);
        }
        total_bytes(&runs)
    }

    pub fn abandon_import(&self) -> Result<()> {
        let Some(import) = self.import.lock().take() else {
            return Ok(());
        };
        self.discard_series(import.writer)
    }

    /// The caller holds `folding`.
    pub fn start_import(&self) -> Result<()> {
        self.abandon_import()?;
        // The pool keeps room for the bytes of a copy, but files take whole pages. The ballast makes up for that.
        let needed_bytes = self.log.all_metadata_bytes() + self.cx.shape.ballast_bytes();
        if self.space.host()?.free_bytes < needed_bytes {
            self.cx.files.remove(BALLAST)?;
            self.space.hold_working_room()?;
        }
        let replaces = self.superblock.lock().runs.len();
        *self.import.lock() = Some(Import {
            writer: self.begin_series()?,
            replaces,
            last_key: None,
        });
        Ok(())
    }

    /// For the last part, the caller holds `folding`.
    pub fn continue_import(&self, scan: &Scan) -> Result<()> {
        let mut slot = self.import.lock();
        let Some(import) = slot.as_mut() else {
            return require(false, "no import of metadata has begun");
        };
        for change in scan.entries.iter() {
            let ascending = import.last_key.as_deref() < Some(change.0);
            require(ascending, "imported metadata is out of order")?;
            change.0.clone_into(import.last_key.get_or_insert_default());
            self.push(&mut import.writer, change)?;
        }
        if scan.next.is_some() {
            return Ok(());
        }
        // After an error the import stays, so that abandoning it removes its files.
        let (series, mut runs) = (self.finish_series(&mut import.writer)?, self.listed_runs());
        runs.splice(..import.replaces, series);
        *slot = None;
        self.publish(runs, |superblock| {
            superblock.has_metadata = true;
            superblock.unfinished.metadata_damaged = false;
            self.superblock.set_metadata_damaged(false);
        })
    }
}

#[cfg(test)]
mod tests;
