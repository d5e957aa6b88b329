//! Moving a backend along the pool's history: replaying its log, dropping frames, appending one,
//! and skipping ahead after an absence.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::DirectoryBackend;
use super::deferred::{Context, ParityRuns};
use super::files::{Files, SEGMENT};
use super::header::Headers;
use super::layout::{Layout, SegmentId};
use super::log::{Log, LogPoint};
use super::pending::Pending;
use super::segments::Segments;
use super::superblock::Superblock;
use super::suspects::Suspects;
use super::unread::Torn;
use crate::checksum::KeyedHasher;
use crate::disk::Disk;
use crate::error::{Result, require};
use crate::{BackendError, Behind, Epoch, Frame, Geometry, GroupId, LogState, Summary, TxnId};

impl DirectoryBackend {
    pub(super) fn load(disk: Arc<dyn Disk>, files: Files, superblock: Superblock) -> Result<Self> {
        let (label, files) = (superblock.label, Arc::new(files));
        let geometry = Arc::new(Geometry::new(label.shape)?);
        let hasher = Arc::new(KeyedHasher::new(&label));
        let log = Log::open(&files, label.shape.log_bytes)?;
        log.is_lent.store(superblock.lends_log, Ordering::Relaxed);
        let mut pending = Pending::new(superblock.folded, superblock.mark, label.shape.log_bytes);
        pending.advance_to(superblock.folded, &superblock.unfinished.leftovers);
        let mut replay = || -> Result<()> {
            while let Some((frame, stored)) = log.read_frame(&hasher, pending.tail())?
                && let Ok(payloads) = frame.payloads(&geometry, label.column)
            {
                let logged = Pending::logged(&frame, payloads, stored);
                pending.push(&frame, logged, stored.end, label.column);
                files.advance();
            }
            Ok(())
        };
        let replayed = replay().or_else(|error| {
            let unread = (pending.tail(), pending.start.offset + label.shape.log_bytes);
            let mark = (log.look_past_bad_sector(&files, &hasher, unread)).ok_or(error)?;
            log::warn!("backend {}: its log ends at a bad sector", label.column);
            pending.mark = pending.mark.max(mark);
            Ok(())
        });
        let mut suspects = Suspects::default();
        suspects.found(superblock.unfinished.suspects.clone());
        let last_run = superblock.run_numbers().max();
        let context = Context {
            files: files.clone(),
            hasher: hasher.clone(),
            geometry: geometry.clone(),
            column: label.column,
        };
        let headers = Headers {
            hasher: hasher.clone(),
            block_bytes: label.shape.block_bytes,
        };
        let (layout, expected) = (Layout::new(&geometry), superblock.generations.clone());
        let backend = DirectoryBackend {
            unmerged_deletions: Default::default(),
            segments: Segments::new(files.clone(), headers, layout, expected),
            runs: ParityRuns::new(context, &superblock.deferral.runs),
            layout,
            disk,
            files,
            label,
            geometry,
            hasher,
            log,
            replayed,
            active: AtomicBool::new(false),
            read_progress: Default::default(),
            reserved: AtomicBool::new(false),
            next_run: AtomicU64::new(last_run.map_or(0, |number| number + 1)),
            metadata_damaged: AtomicBool::new(superblock.unfinished.metadata_damaged),
            metadata_bytes: AtomicU64::new(0),
            has_metadata: AtomicBool::new(false),
            appending: Mutex::default(),
            folding: Mutex::default(),
            import: Mutex::default(),
            scanning: RwLock::default(),
            unsynced: Mutex::default(),
            pending: RwLock::new(pending),
            torn: RwLock::new(Torn {
                all: superblock.folding,
                stripes: superblock.unfinished.torn.clone(),
            }),
            superblock: Mutex::new(superblock),
            unrecorded: Mutex::default(),
            suspects: Mutex::new(suspects),
            read_ahead: Mutex::default(),
            corrections: Mutex::default(),
        };
        backend.note_metadata(&backend.superblock.lock());
        Ok(backend)
    }

    pub(super) fn summarise(&self) -> Summary {
        let _no_fold = self.folding.lock();
        let superblock = self.superblock.lock();
        let pending = self.pending.read();
        let (mut epoch, mut earlier) = (superblock.epoch.clone(), Vec::new());
        for next in pending
            .frames
            .iter()
            .filter_map(|frame| frame.starts.clone())
        {
            let previous = std::mem::replace(&mut epoch, next);
            earlier.extend((epoch.first() > pending.proven).then_some(previous));
        }
        Summary {
            label: self.label,
            epoch,
            earlier,
            head: pending.tail().txn,
            mark: pending.mark,
            proven: pending.proven,
            behind: superblock.behind,
        }
    }

    pub(super) fn start_writing(&self, keep: TxnId) -> Result<()> {
        let _turn = self.appending.lock();
        self.log.check_writable()?;
        // The files that this replaces must have their names synced below, before any is written.
        if !self.active.load(Ordering::Acquire) {
            (self.reserved).store(self.restore_reservations(), Ordering::Relaxed);
        }
        let mut pending = self.pending.write();
        let mark = pending.mark;
        pending.drop_after(keep.max(mark));
        drop(pending);
        // A killed process may have left the cache ahead of the disk.
        self.log.activate(&self.files)?;
        Superblock::sync(&self.files)?;
        self.files.sync_names()?;
        // The mark outlives the frames that carried it, which are about to be overwritten.
        self.update_superblock(|superblock| superblock.mark = mark)?;
        self.finish_torn_fold()?;
        self.write_suspects_through()?;
        self.remove_stray_metadata()?;
        self.runs.clean_up()?;
        self.restore_ballast()?;
        self.active.store(true, Ordering::Release);
        Ok(())
    }

    /// A suspect may be cleared only on the word of the disk.
    fn write_suspects_through(&self) -> Result<()> {
        let suspects = self.suspects().all();
        if suspects.is_empty() {
            return Ok(());
        }
        for id in self.files.numbers(SEGMENT)?.into_iter().map(SegmentId) {
            let groups = self.layout.groups_of(id);
            if (suspects.iter()).any(|some| some.start < groups.end && groups.start < some.end) {
                self.write_through(id)?;
            }
        }
        Ok(())
    }

    pub(super) fn raise_mark(&self, committed: TxnId) {
        let mut pending = self.pending.write();
        pending.mark = pending.mark.max(committed.min(pending.tail().txn));
    }

    pub(super) fn append_frame(&self, frame: &Frame) -> Result<LogState> {
        let payloads = frame.payloads(&self.geometry, self.label.column)?;
        let _turn = self.appending.lock();
        let tail = self.pending.read().tail();
        require(frame.txn == tail.txn.next(), "a frame is out of sequence")?;
        let (bytes, stored) = Log::encode(&self.hasher, frame, tail)?;
        self.raise_mark(frame.mark);
        self.make_room(bytes.len())?;
        self.log.write(&self.files, tail.offset, &bytes)?;
        let logged = Pending::logged(frame, payloads, stored);
        let mut pending = self.pending.write();
        pending.push(frame, logged, stored.end, self.label.column);
        Ok(pending.state())
    }

    pub(super) fn preview_frame(&self, frame: &Frame) -> Result<()> {
        let payloads = frame.payloads(&self.geometry, self.label.column)?;
        let _turn = self.appending.lock();
        let mut pending = self.pending.write();
        let follows = pending.mark < frame.txn && frame.txn <= pending.tail().txn.next();
        require(follows, "a frame is out of sequence")?;
        pending.drop_after(TxnId(frame.txn.0 - 1));
        let (bytes, stored) = Log::encode(&self.hasher, frame, pending.tail())?;
        self.log.preview(pending.tail().offset, bytes)?;
        let logged = Pending::logged(frame, payloads, stored);
        pending.push(frame, logged, stored.end, self.label.column);
        Ok(())
    }

    fn make_room(&self, bytes: usize) -> Result<()> {
        let has_room = || {
            let pending = self.pending.read();
            pending.ring_fits(bytes) && !pending.is_over_budget()
        };
        while !has_room() {
            let _turn = self.folding.lock();
            // The fold that was under way may have been enough.
            if !has_room() && !self.fold_for_frame(bytes)? {
                break;
            }
        }
        let fits = self.pending.read().ring_fits(bytes);
        if !fits {
            self.check_folded()?;
        }
        require(fits, "a frame does not fit in the log")
    }

    /// Fails if committed frames are still in the log after folding all that would fold.
    fn check_folded(&self) -> Result<()> {
        let cause = "read errors keep it from folding its log";
        let left = self.pending.read().next_fold();
        left.map_or(Ok(()), |_| Err(BackendError::Io(cause.to_owned())))
    }

    pub(super) fn skip_ahead(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()> {
        epoch.check(&self.label.shape)?;
        let _turns = (self.appending.lock(), self.folding.lock());
        self.raise_mark(txn);
        let mark = self.pending.read().mark;
        require(mark <= txn, "a backend cannot go back in history")?;
        self.abandon_import()?;
        self.fold_before_joining()?;
        self.check_folded()?;
        let tail = self.pending.read().tail();
        let start = LogPoint {
            txn,
            offset: tail.offset,
            // No frame in the file has this for its predecessor.
            checksum: self
                .hasher
                .checksum(&[&tail.checksum[..], &txn.0.to_le_bytes()].concat()),
        };
        self.publish_metadata(Vec::new(), |superblock| {
            let earlier = superblock.behind.map_or(since, |behind| behind.since);
            superblock.behind = Some(Behind {
                since: since.min(earlier),
                next_group: GroupId(0),
            });
            superblock.has_metadata = false;
            superblock.epoch = epoch.clone();
            superblock.folded = start;
            superblock.mark = txn;
        })?;
        let leftovers = self.superblock.lock().unfinished.leftovers.clone();
        self.pending.write().advance_to(start, &leftovers);
        Ok(())
    }
}
