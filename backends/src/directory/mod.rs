//! The backend that lives in a directory: two superblocks, a log, segments, and runs of metadata
//! and of deferred parity.
//!
//! An append writes one frame to the log and syncs it. Reads add the logged updates to the stored
//! cells, until a *fold* has added them for good and put the frames' metadata in a run. A fold
//! *defers* scattered changes to parity to a parity run, and a *sweep* adds those later. Fresh
//! stripes and repairs bypass the log.
//!
//! The superblock says where the unfolded log begins and which runs exist, so a fold or a sweep takes
//! effect with the superblock that ends it. Opening writes nothing. `activate` then drops the frames
//! that the pool does not keep, repeats a fold that a crash cut short, and removes unlisted runs.
//!
//! It starts no thread; its callers supply them. Locks are taken in the order of the fields, where
//! `segments` stands for the lock of one segment. Nothing is locked under the segments' shared state.

mod allocate;
mod arrays;
mod cells;
mod cramped;
mod defer;
mod deferred;
mod files;
mod fold;
mod header;
mod layout;
mod lending;
mod lifecycle;
mod log;
mod mending;
mod merge;
mod merging;
mod metadata;
mod pass;
mod pending;
mod progress;
mod read;
mod replay;
mod reserve;
mod rewrite;
mod run;
mod sectors;
mod segments;
mod site;
mod space;
mod superblock;
mod suspects;
mod sweep;
mod trim;
mod unread;
mod write;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub(crate) use self::layout::group_bytes;
pub use self::site::DirectorySite;

use self::files::{Files, LOG, SEGMENT};
use self::layout::{Layout, SegmentId};
use self::log::Log;
use self::pending::Pending;
use self::segments::{Segments, Unsynced};
use self::superblock::Superblock;
use crate::checksum::KeyedHasher;
use crate::disk::Disk;
use crate::error::{Result, require};
use crate::{
    Audit, Backend, BackendError, Behind, Column, ColumnBatch, Epoch, Frame, Geometry, GroupId,
    GroupSpace, Health, Label, LogState, Pages, Patch, Read, Scan, Summary, Sweep, TxnId,
};

struct DirectoryBackend {
    disk: Arc<dyn Disk>,
    files: Arc<Files>,
    label: Label,
    geometry: Arc<Geometry>,
    layout: Layout,
    hasher: Arc<KeyedHasher>,
    log: Log,
    /// Whether the log could be read to its end when the backend was opened.
    replayed: Result<()>,
    active: AtomicBool,
    read_progress: progress::Progress,
    /// Whether all files were found or made safe to overwrite on a full disk.
    reserved: AtomicBool,
    /// The number of the next run, of metadata or of parity.
    next_run: AtomicU64,
    /// How many deletions folds have met since the metadata was last one run.
    unmerged_deletions: AtomicU64,
    metadata_damaged: AtomicBool,
    /// Kept apart from the superblock, so that a probe never waits for a sync.
    metadata_bytes: AtomicU64,
    has_metadata: AtomicBool,

    appending: Mutex<()>,
    folding: Mutex<()>,
    import: Mutex<Option<metadata::Import>>,
    /// Held for reading while metadata runs are read, so that none is removed meanwhile.
    scanning: RwLock<()>,
    unsynced: Mutex<Unsynced>,
    segments: Segments,
    runs: deferred::ParityRuns,
    superblock: Mutex<Superblock>,
    torn: RwLock<unread::Torn>,
    pending: RwLock<Pending>,
    /// Generations that are durable in their segments and not yet in the superblock.
    unrecorded: Mutex<BTreeMap<SegmentId, u64>>,
    suspects: Mutex<suspects::Suspects>,
    read_ahead: Mutex<read::ReadAhead>,
    corrections: Mutex<space::Corrections>,
}

impl DirectoryBackend {
    fn check_active(&self) -> Result<()> {
        let active = self.active.load(Ordering::Acquire);
        require(active, "the backend is open for reading only")?;
        self.files.check()
    }

    /// Makes the writes durable, and returns the generations that may now be recorded.
    fn sync_segments(&self, unsynced: Unsynced) -> Result<BTreeMap<SegmentId, u64>> {
        self.refresh_headers(&unsynced)?;
        self.segments.sync(unsynced)
    }

    fn note_generations(&self, generations: BTreeMap<SegmentId, u64>) {
        raise_all(&mut self.unrecorded.lock(), generations);
    }

    fn update_superblock(&self, change: impl FnOnce(&mut Superblock)) -> Result<()> {
        let mut superblock = self.superblock.lock();
        let generations = std::mem::take(&mut *self.unrecorded.lock());
        let suspects = self.suspects().all();
        superblock.update(&self.files, |superblock| {
            superblock.unfinished.suspects = suspects;
            superblock.unfinished.metadata_damaged = self.metadata_damaged.load(Ordering::Relaxed);
            raise_all(&mut superblock.generations, generations);
            change(superblock);
        })?;
        self.note_metadata(&superblock);
        Ok(())
    }

    /// Durably sets a feature flag that is never cleared.
    fn set_flag(&self, flag: fn(&mut Superblock) -> &mut bool) -> Result<()> {
        self.check_active()?;
        let is_set = *flag(&mut self.superblock.lock());
        match is_set {
            true => self.files.check(),
            false => self.update_superblock(|superblock| *flag(superblock) = true),
        }
    }

    /// The suspects, with the segments that have been found lost.
    fn suspects(&self) -> MutexGuard<'_, suspects::Suspects> {
        let mut suspects = self.suspects.lock();
        let lost = self.segments.take_lost().into_iter();
        suspects.found(lost.map(|id| self.layout.groups_of(id)));
        suspects
    }

    fn suspect(&self, group: GroupId) {
        self.suspects.lock().found([group..GroupId(group.0 + 1)]);
    }

    /// Writes the superblock if its list of suspects is out of date.
    fn save_suspects(&self) -> Result<()> {
        let suspects = self.suspects().all();
        let is_saved = self.superblock.lock().unfinished.suspects == suspects;
        match is_saved {
            true => Ok(()),
            false => self.update_superblock(|_| {}),
        }
    }

    fn note_metadata(&self, superblock: &Superblock) {
        let sizes = superblock.runs.iter().map(|run| run.bytes);
        (self.metadata_bytes).store(sizes.fold(0, u64::saturating_add), Ordering::Relaxed);
        (self.has_metadata).store(superblock.has_metadata, Ordering::Relaxed);
    }

    /// The metadata runs, and the changes that are still in the log.
    fn all_metadata_bytes(&self) -> u64 {
        let unfolded_bytes = self.pending.read().metadata_bytes;
        unfolded_bytes.saturating_add(self.metadata_bytes.load(Ordering::Relaxed))
    }

    fn needs_metadata(&self) -> bool {
        !self.has_metadata.load(Ordering::Relaxed) || self.metadata_damaged.load(Ordering::Relaxed)
    }
}

fn raise_all(generations: &mut BTreeMap<SegmentId, u64>, newer: BTreeMap<SegmentId, u64>) {
    for (id, generation) in newer {
        let recorded = generations.entry(id).or_default();
        *recorded = generation.max(*recorded);
    }
}

impl Backend for DirectoryBackend {
    fn summary(&self) -> Result<Summary> {
        Ok(self.summarise())
    }

    fn activate(&self, keep: TxnId) -> Result<()> {
        self.files.vital(self.start_writing(keep))
    }

    fn join(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()> {
        self.check_active()?;
        self.files.vital(self.skip_ahead(epoch, txn, since))
    }

    fn append(&self, frame: &Frame) -> Result<LogState> {
        self.check_active()?;
        self.files.vital(self.append_frame(frame))
    }

    fn preview(&self, frame: &Frame) -> Result<()> {
        let active = self.active.load(Ordering::Acquire);
        require(!active, "an active backend cannot preview a frame")?;
        self.preview_frame(frame)
    }

    fn frame(&self, txn: TxnId) -> Result<Frame> {
        let previous = self.pending.read().before(txn);
        let read = |previous| self.log.read_frame(&self.hasher, previous);
        let found = previous.map_or(Ok(None), read)?;
        let (frame, _) = found.ok_or_else(|| BackendError::Damaged(format!("frame {txn}")))?;
        Ok(frame)
    }

    fn fold(&self, committed: TxnId) -> Result<LogState> {
        self.check_active()?;
        self.raise_mark(committed);
        if self.fold_batch()? {
            self.punch_lent_log()?;
            // A fold on a full disk makes and removes a ballast of its own.
            let _no_fold = self.folding.lock();
            self.restore_ballast()?;
        }
        Ok(self.pending.read().state())
    }

    fn progress(&self) -> u64 {
        self.files.progress.count()
    }

    fn read_progress(&self) -> u64 {
        self.read_progress.count()
    }

    fn read(&self, at: TxnId, reads: &[Read]) -> Result<Pages> {
        self.read_pages(at, reads)
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Result<Pages> {
        self.read_shares(at, lost, reads)
    }

    fn write_columns(&self, batch: &ColumnBatch) -> Result<()> {
        self.check_active()?;
        self.write_batch(batch)
    }

    fn settle(&self, behind: Option<Behind>) -> Result<()> {
        self.check_active()?;
        self.sync_columns(&mut self.unsynced.lock())?;
        self.update_superblock(|superblock| superblock.behind = behind)
    }

    fn provision(&self, groups: &[GroupSpace]) -> Result<()> {
        self.check_active()?;
        self.give_way(self.most_bytes_of(groups.len()))?;
        match self.provision_groups(groups) {
            // A fold may have taken the room meanwhile.
            Err(BackendError::Full) if self.runs.held_bytes() > 0 => {
                self.give_way(u64::MAX)?;
                self.provision_groups(groups)
            }
            other => other,
        }
    }

    fn release(&self, groups: &[Range<GroupId>]) -> Result<()> {
        self.check_active()?;
        self.release_groups(groups)
    }

    fn scan_metadata(&self, at: TxnId, from: &[u8]) -> Result<Scan> {
        self.files.check()?;
        self.scan(at, from)
    }

    fn begin_import(&self) -> Result<()> {
        self.check_active()?;
        self.start_import()
    }

    fn import_metadata(&self, scan: &Scan) -> Result<()> {
        self.check_active()?;
        self.give_way(2 * scan.entries.as_bytes().len() as u64)?;
        let imported = self.continue_import(scan);
        if imported.is_err() {
            self.abandon_import()?;
        }
        imported
    }

    fn probe(&self) -> Result<Health> {
        self.files.check_linked()?;
        // A filesystem that has shut down still shows its cached names, but opens no file.
        self.files.open(LOG)?;
        if self.segments.find_deleted()? {
            self.find_deleted_metadata()?;
            self.suspect_stripes(self.runs.find_deleted()?);
        }
        self.segments.close_unlinked();
        let mut space = self.usable_space()?;
        // A fold will take this much, and a merge needs room for a copy beyond that.
        space.free_bytes = (space.free_bytes).saturating_sub(self.pending.read().metadata_bytes);
        Ok(Health {
            space,
            metadata_bytes: self.all_metadata_bytes(),
            needs_metadata: self.needs_metadata(),
            suspects: self.suspects().report(),
        })
    }

    fn audit(&self) -> Result<Audit> {
        self.check_active()?;
        for number in self.files.numbers(SEGMENT)? {
            self.write_through(SegmentId(number))?;
            self.files.advance();
        }
        self.segments.close_unlinked();
        self.runs.evict();
        let checked_bytes = self.verify_metadata();
        Superblock::evict(&self.files);
        let repaired_bytes = self.superblock.lock().damaged_bytes(&self.files)?;
        let no_appends = self.appending.lock();
        self.log.activate(&self.files)?;
        drop(no_appends);
        self.update_superblock(|_| {})?;
        Ok(Audit {
            checked_bytes,
            repaired_bytes,
            needs_metadata: self.needs_metadata(),
        })
    }

    fn erase(&self) -> Result<()> {
        self.active.store(false, Ordering::Release);
        self.files.remove_all()
    }

    fn check_log(&self) -> Result<()> {
        self.replayed.clone()
    }

    fn patch(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        self.check_active()?;
        self.write_patches(stamp, patches)?;
        self.read_back(stamp, patches)
    }

    fn remember_suspects(&self, groups: &[Range<GroupId>], reports: u64) -> Result<()> {
        self.check_active()?;
        self.mend_headers()?;
        self.suspects().replace(groups, reports);
        self.save_suspects()
    }

    fn sweep(&self, all: bool) -> Result<Sweep> {
        self.check_active()?;
        self.sweep_once(all)
    }

    fn deferred_bytes(&self) -> Result<u64> {
        Ok(self.runs.held_bytes())
    }

    fn supports_preallocation(&self) -> bool {
        true
    }

    fn flag_preallocation(&self) -> Result<()> {
        self.set_flag(|superblock| &mut superblock.has_preallocation)
    }

    fn flag_reshape(&self, lends_log: bool) -> Result<()> {
        self.check_active()?;
        self.set_reshape_flags(lends_log)
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    fn flag_snapshots(&self) -> Result<()> {
        self.set_flag(|superblock| &mut superblock.has_snapshots)
    }
}
