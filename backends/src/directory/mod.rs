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
//! A long directory is listed only afterwards, for the first `release`, so its unlisted runs stay until then.
//!
//! It starts no thread; its callers supply them. Each folder has one type that owns its state and locks,
//! and `DirectoryBackend` composes them. Across the folders, locks are taken in this order: the log's
//! `appending`, `folding`, the metadata's, the columns' `unsynced`, one segment's and one group's, the list of
//! parity runs, the superblock, the log's `torn` and `pending`, and then any other.

mod arrays;
mod columns;
mod files;
mod fold;
mod log;
mod metadata;
mod parity;
mod read;
mod segments;
mod site;
mod space;
mod spare;
mod superblock;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use self::columns::Columns;
use self::files::{Context, Files, LOG};
use self::fold::Folder;
use self::log::Log;
use self::metadata::Metadata;
use self::parity::ParityRuns;
use self::read::Reader;
use self::segments::Segments;
pub use self::site::DirectorySite;
use self::space::HostSpace;
use self::superblock::{Superblock, Superblocks};
use crate::checksum::KeyedHasher;
use crate::disk::Disk;
use crate::error::{Result, require};
use crate::layout::Layout;
use crate::{
    Audit, Backend, BackendError, Behind, Checked, Column, ColumnBatch, Epoch, Extension, Frame,
    Geometry, GroupId, GroupSpace, Guess, Health, LogState, Pages, Patch, Purpose, Read, Scan,
    Summary, Sweep, TxnId,
};

struct DirectoryBackend {
    cx: Arc<Context>,
    active: AtomicBool,
    /// Whether runs that a crash left unlisted have yet to be looked for.
    may_have_strays: AtomicBool,
    folder: Folder,
    reader: Reader,
    columns: Arc<Columns>,
    metadata: Arc<Metadata>,
    space: Arc<HostSpace>,
    runs: Arc<ParityRuns>,
    log: Arc<Log>,
    superblock: Arc<Superblocks>,
    segments: Arc<Segments>,
}

impl DirectoryBackend {
    fn load(disk: Arc<dyn Disk>, files: Files, stored: Superblock) -> Result<Self> {
        let geometry = Geometry::new(stored.label.shape)?;
        let cx = Arc::new(Context {
            disk,
            files,
            column: stored.label.column,
            shape: stored.label.shape,
            layout: Layout::new(&geometry),
            geometry,
            hasher: KeyedHasher::new(&stored.label),
        });
        let segments = Arc::new(Segments::new(&cx, stored.generations.clone()));
        let superblock = Arc::new(Superblocks::new(&segments, stored));
        let log = Arc::new(Log::open(&superblock)?);
        let runs = Arc::new(ParityRuns::new(&log));
        let space = Arc::new(HostSpace::new(&runs));
        let metadata = Arc::new(Metadata::new(&space));
        let columns = Arc::new(Columns::new(&space));
        Ok(DirectoryBackend {
            cx,
            active: AtomicBool::new(false),
            may_have_strays: AtomicBool::new(false),
            folder: Folder::new(&space, &metadata, &columns),
            reader: Reader::new(&runs),
            columns,
            metadata,
            space,
            runs,
            log,
            superblock,
            segments,
        })
    }

    fn start_writing(&self, keep: TxnId) -> Result<()> {
        let _turn = self.log.appending();
        self.log.ring.check_writable()?;
        // This may replace files. The directory is synced below, before any of them is written.
        if !self.active.load(Ordering::Acquire) {
            self.space.restore_reservations();
        }
        let mark = self.log.drop_after(keep);
        // A killed process may have left writes that are only in the host's cache, so sync them.
        self.log.ring.activate()?;
        Superblock::sync(&self.cx.files)?;
        self.cx.files.sync_names()?;
        // Store the mark, since the frames that it was learned from may now be overwritten.
        (self.superblock).update(|superblock| superblock.mark = mark)?;
        self.folder.finish_torn_fold()?;
        self.columns.write_suspects_through()?;
        if self.segments.are_many() && self.space.is_ample() {
            self.segments.put_off_listing(true);
            self.may_have_strays.store(true, Ordering::Relaxed);
        } else {
            self.remove_strays()?;
        }
        self.runs.free_swept();
        self.space.restore_ballast()?;
        self.active.store(true, Ordering::Release);
        Ok(())
    }

    /// No fold, sweep or import may be under way, since their new runs are unlisted too.
    fn remove_strays(&self) -> Result<()> {
        self.metadata.remove_unlisted()?;
        self.runs.remove_unlisted()?;
        self.may_have_strays.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Notes the files that others have deleted, if it is time to list the directory.
    fn look_at_names(&self) -> Result<()> {
        if self.segments.find_deleted()? {
            self.metadata.find_deleted()?;
            self.superblock.suspect_stripes(self.runs.find_deleted()?);
        }
        if self.may_have_strays.load(Ordering::Relaxed)
            && self.segments.have_been_listed()
            && self.check_active().is_ok()
            && let Some(_no_fold) = self.folder.try_folding()
            && !self.metadata.may_be_importing()
        {
            self.remove_strays()?;
        }
        Ok(())
    }

    fn check_active(&self) -> Result<()> {
        let active = self.active.load(Ordering::Acquire);
        require(active, "the backend is open for reading only")?;
        self.cx.files.check()
    }
}

impl Backend for DirectoryBackend {
    fn summary(&self) -> Result<Summary> {
        let _no_fold = self.folder.folding();
        Ok(self.log.summary())
    }

    fn activate(&self, keep: TxnId) -> Result<()> {
        self.cx.files.or_poison(self.start_writing(keep))
    }

    fn join(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()> {
        self.check_active()?;
        (self.cx.files).or_poison(self.folder.skip_ahead(epoch, txn, since))
    }

    fn append(&self, frame: &Frame) -> Result<LogState> {
        self.check_active()?;
        self.folder.note_frame();
        let make_room = |bytes| self.folder.make_room(bytes);
        self.cx.files.or_poison(self.log.append(frame, make_room))
    }

    fn preview(&self, frame: &Frame) -> Result<()> {
        let active = self.active.load(Ordering::Acquire);
        require(!active, "an active backend cannot preview a frame")?;
        self.log.preview(frame)
    }

    fn frame(&self, txn: TxnId) -> Result<Frame> {
        self.log.frame(txn)
    }

    fn fold(&self, committed: TxnId) -> Result<LogState> {
        self.check_active()?;
        self.log.raise_mark(committed);
        if self.folder.fold_batch()? {
            self.log.punch_if_lent()?;
            // A concurrent fold on a full disk would create and remove the ballast file too.
            let _no_fold = self.folder.folding();
            self.space.restore_ballast()?;
        }
        Ok(self.log.pending().state())
    }

    fn progress(&self) -> u64 {
        self.cx.files.progress.count()
    }

    fn read_progress(&self) -> u64 {
        self.reader.progress.count()
    }

    fn read(&self, at: TxnId, reads: &[Read]) -> Result<Pages> {
        self.folder.note_reads(reads);
        self.reader.read_pages(at, reads)
    }

    fn check_guesses(&self, at: TxnId, guesses: &[Guess]) -> Result<Checked> {
        let pages = self.read(at, &Vec::from_iter(guesses.iter().map(Guess::read)))?;
        Ok(Checked::compare(guesses, pages))
    }

    fn repair_shares(&self, at: TxnId, lost: Column, reads: &[Read]) -> Result<Pages> {
        self.reader.read_shares(at, lost, reads)
    }

    fn write_columns(&self, batch: &ColumnBatch) -> Result<()> {
        self.check_active()?;
        self.columns.check_batch(batch)?;
        if batch.purpose == Purpose::Repair {
            (self.folder).make_room_to_repair(batch.columns.iter().map(|head| head.stripe.id))?;
        }
        self.columns.write_batch(batch)
    }

    fn settle(&self, behind: Option<Behind>) -> Result<()> {
        self.check_active()?;
        self.columns.sync()?;
        self.superblock.settle(behind)
    }

    fn provision(&self, groups: &[GroupSpace]) -> Result<()> {
        self.check_active()?;
        (self.folder).sweep_for_space(self.folder.most_bytes_of(groups.len()))?;
        match self.columns.provision_groups(groups) {
            // A fold may have taken the room meanwhile.
            Err(BackendError::Full) if self.runs.held_bytes() > 0 => {
                self.folder.sweep_for_space(u64::MAX)?;
                self.columns.provision_groups(groups)
            }
            other => other,
        }
    }

    fn release(&self, groups: &[Range<GroupId>]) -> Result<()> {
        self.check_active()?;
        // This comes first, since releasing drops the suspicion of segments that were removed on purpose.
        if self.segments.put_off_listing(false) {
            self.look_at_names()?;
        }
        self.columns.release_groups(groups)
    }

    fn scan_metadata(&self, at: TxnId, from: &[u8]) -> Result<Scan> {
        self.cx.files.check()?;
        self.metadata.scan(at, from, &self.reader.progress)
    }

    fn begin_import(&self) -> Result<()> {
        self.check_active()?;
        let _no_fold = self.folder.folding();
        self.metadata.start_import()
    }

    fn import_metadata(&self, scan: &Scan) -> Result<()> {
        self.check_active()?;
        (self.folder).sweep_for_space(2 * scan.entries.as_bytes().len() as u64)?;
        let no_fold = scan.next.is_none().then(|| self.folder.folding());
        let imported = self.metadata.continue_import(scan);
        drop(no_fold);
        if imported.is_err() {
            self.metadata.abandon_import()?;
        }
        imported
    }

    fn probe(&self) -> Result<Health> {
        self.cx.files.check_linked()?;
        // A filesystem that has shut down still shows its cached names, but opens no file.
        self.cx.files.open(LOG)?;
        self.look_at_names()?;
        self.segments.close_unlinked();
        let mut space = self.space.usable()?;
        // Folding the logged metadata will take this much, beside the room that a merge needs for its copy.
        space.free_bytes = (space.free_bytes).saturating_sub(self.log.pending().metadata_bytes);
        Ok(Health {
            space,
            metadata_bytes: self.log.all_metadata_bytes(),
            needs_metadata: self.superblock.needs_metadata(),
            suspects: self.superblock.suspects().report(),
        })
    }

    fn audit(&self) -> Result<Audit> {
        self.check_active()?;
        self.cx.files.forget_listing();
        for id in self.segments.list()? {
            self.columns.write_through(id)?;
            self.cx.files.advance();
        }
        self.segments.close_unlinked();
        self.runs.evict();
        let checked_bytes = self.metadata.verify();
        Superblock::evict(&self.cx.files);
        let repaired_bytes = self.superblock.damaged_bytes()?;
        let no_appends = self.log.appending();
        self.log.ring.activate()?;
        drop(no_appends);
        self.superblock.update(|_| {})?;
        Ok(Audit {
            checked_bytes,
            repaired_bytes,
            needs_metadata: self.superblock.needs_metadata(),
        })
    }

    fn erase(&self) -> Result<()> {
        self.active.store(false, Ordering::Release);
        self.cx.files.remove_all()
    }

    fn check_log(&self) -> Result<()> {
        self.log.replayed.clone()
    }

    fn patch(&self, stamp: TxnId, patches: &[Patch]) -> Result<()> {
        self.check_active()?;
        (patches.iter()).try_for_each(|patch| patch.check(&self.cx.geometry))?;
        (self.folder).make_room_to_repair(patches.iter().map(|patch| patch.stripe.id))?;
        self.columns.write_patches(stamp, patches)?;
        self.reader.read_back(stamp, patches)
    }

    fn remember_suspects(&self, groups: &[Range<GroupId>], reports: u64) -> Result<()> {
        self.check_active()?;
        self.columns.rewrite_bad_headers()?;
        self.superblock.suspects().replace(groups, reports);
        self.superblock.save_suspects()
    }

    fn sweep(&self, all: bool) -> Result<Sweep> {
        self.check_active()?;
        self.folder.sweep_once(all)
    }

    fn deferred_bytes(&self) -> Result<u64> {
        Ok(self.runs.held_bytes())
    }

    fn supports_preallocation(&self) -> bool {
        true
    }

    fn flag_preallocation(&self) -> Result<()> {
        self.check_active()?;
        (self.superblock).set_flag(|superblock| &mut superblock.has_preallocation)
    }

    fn flag_reshape(&self, lends_log: bool) -> Result<()> {
        self.check_active()?;
        self.log.set_reshape_flags(lends_log)?;
        self.space.update_free_space();
        self.cx.files.check()
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    fn flag_snapshots(&self) -> Result<()> {
        self.check_active()?;
        (self.superblock).set_flag(|superblock| &mut superblock.has_snapshots)
    }

    fn supports_extensions(&self) -> bool {
        true
    }

    fn flag_extension(&self, extension: Extension) -> Result<()> {
        self.check_active()?;
        self.superblock.set_flag(match extension {
            Extension::Holds => |superblock| &mut superblock.has_holds,
            Extension::Quotas => |superblock| &mut superblock.has_quotas,
            Extension::Settings => |superblock| &mut superblock.has_settings,
        })
    }

    fn flag_encryption(&self) -> Result<()> {
        self.check_active()?;
        (self.superblock).set_flag(|superblock| &mut superblock.is_encrypted)
    }
}
