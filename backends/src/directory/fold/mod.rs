//! Folding committed frames into the segments, a parity run and the metadata journal.
//!
//! The range of a fold is recorded before any cell changes. After a crash, exactly that range is
//! folded again before anything else is written, and torn cells are mended on the way.
//! Cells that cannot be read are left alone, and the log keeps what they lack.
//!
//! One lock, `folding`, lets one fold or sweep run at a time. Only `appending` is taken before it.

mod full_disk;
mod pass;
mod readers;
mod sweep;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use self::readers::Readers;
use crate::directory::columns::Columns;
use crate::directory::files::Context;
use crate::directory::log::{Log, Torn, Unread};
use crate::directory::metadata::{Merging, Metadata};
use crate::directory::parity::{ParityRuns, Sparse};
use crate::directory::segments::Segments;
use crate::directory::space::HostSpace;
use crate::directory::superblock::{Listed, LogPoint, Scope, Superblocks, TornStripes};
use crate::error::{Result, require};
use crate::{BackendError, Behind, Epoch, GroupId, TxnId};

/// The most torn stripes that may be left unrepaired after a crash because they cannot be read.
const MAX_TORN_STRIPES: usize = 256;

/// How a fold writes its metadata run.
#[derive(Clone, Copy)]
struct FoldAttempt {
    merging: Merging,
    spared_bytes: u64,
    is_urgent: bool,
}

pub struct Folder {
    cx: Arc<Context>,
    segments: Arc<Segments>,
    superblock: Arc<Superblocks>,
    log: Arc<Log>,
    runs: Arc<ParityRuns>,
    space: Arc<HostSpace>,
    metadata: Arc<Metadata>,
    columns: Arc<Columns>,
    folding: Mutex<()>,
    readers: Readers,
}

impl Folder {
    pub fn new(space: &Arc<HostSpace>, metadata: &Arc<Metadata>, columns: &Arc<Columns>) -> Folder {
        Folder {
            cx: space.cx.clone(),
            segments: space.segments.clone(),
            superblock: space.log.superblock.clone(),
            log: space.log.clone(),
            runs: space.runs.clone(),
            space: space.clone(),
            metadata: metadata.clone(),
            columns: columns.clone(),
            folding: Mutex::default(),
            readers: Readers::default(),
        }
    }

    /// No fold or sweep runs while this lives.
    pub fn folding(&self) -> MutexGuard<'_, ()> {
        self.folding.lock()
    }

    /// Like `folding`, unless that would mean waiting.
    pub fn try_folding(&self) -> Option<MutexGuard<'_, ()>> {
        self.folding.try_lock()
    }

    pub fn make_room(&self, bytes: usize) -> Result<()> {
        let has_room = || {
            let pending = self.log.pending();
            pending.ring_fits(bytes) && !pending.is_over_budget()
        };
        while !has_room() {
            let _turn = self.folding.lock();
            // The fold that was under way may have been enough.
            if !has_room() && !self.fold_for_frame(bytes)? {
                break;
            }
        }
        let fits = self.log.pending().ring_fits(bytes);
        if !fits {
            self.log.check_folded()?;
        }
        require(fits, "a frame does not fit in the log")
    }

    pub fn skip_ahead(&self, epoch: &Epoch, txn: TxnId, since: TxnId) -> Result<()> {
        epoch.check(&self.cx.shape)?;
        let _turns = (self.log.appending(), self.folding.lock());
        self.log.raise_mark(txn);
        let mark = self.log.pending().mark;
        require(mark <= txn, "a backend cannot go back in history")?;
        self.metadata.abandon_import()?;
        self.fold_before_joining()?;
        self.log.check_folded()?;
        let tail = self.log.pending().tail();
        let seed = [&tail.checksum[..], &txn.0.to_le_bytes()].concat();
        let start = LogPoint {
            txn,
            offset: tail.offset,
            // No old frame in the file follows this checksum, so none can be replayed.
            checksum: self.cx.hasher.checksum(&seed),
        };
        self.metadata.publish(Vec::new(), |superblock| {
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
        self.log.pending_mut().advance_to(start, &leftovers);
        Ok(())
    }

    /// Folds the next batch of committed frames. False if there are none, or if read errors keep
    /// them in the log.
    pub fn fold_batch(&self) -> Result<bool> {
        let _turn = self.folding.lock();
        self.fold_next(false)
    }

    /// Like `fold_batch`, for a caller that holds `folding`. If it `is_urgent`, the caller holds
    /// `appending` too, and the fold zeroes bad sectors instead of waiting for the pool to heal them.
    fn fold_next(&self, is_urgent: bool) -> Result<bool> {
        self.fold_sparing(self.space.working_bytes(), is_urgent)
    }

    /// False if the frames have to stay in the log.
    fn try_fold(&self, through: TxnId, attempt: FoldAttempt) -> Result<bool> {
        let Some(unread) = self.fold_through(through, attempt)? else {
            return Ok(true);
        };
        if !(attempt.is_urgent && self.columns.zero_unread_sectors(&unread)?) {
            return Ok(false);
        }
        // One fold mends a torn stripe, and only the next adds the later updates to it.
        let fold = || (self.fold_through(through, attempt)).map(|unread| unread.is_none());
        Ok(fold()? || fold()?)
    }

    /// Finishes the fold that a crash cut short, as far as the log still reaches.
    pub fn finish_torn_fold(&self) -> Result<()> {
        let _turn = self.folding.lock();
        let Some(through) = self.log.torn().all else {
            return Ok(());
        };
        let scope = self.superblock.lock().deferral.scope.clone();
        self.runs.evict();
        let pass = self.prepare_pass(through, scope.clone(), None)?;
        let mut segments: Vec<_> = (pass.stripes.iter())
            .map(|stripe| self.cx.layout.segment_of(self.cx.layout.group_of(*stripe)))
            .collect();
        segments.dedup();
        segments.into_iter().for_each(|id| self.segments.evict(id));
        let mut unread = self.change_cells(&pass)?;
        if unread.len() > MAX_TORN_STRIPES {
            self.superblock.save_suspects()?;
            if self.columns.zero_unread_sectors(&unread)? {
                unread = self.change_cells(&self.prepare_pass(through, scope.clone(), None)?)?;
            }
        }
        let stripes = self.log.still_torn(&unread, &scope);
        if stripes.len() > MAX_TORN_STRIPES {
            let cause = "cannot read the segments that a crash left half written";
            return Err(BackendError::Io(cause.to_owned()));
        }
        self.end_keeping_frames(stripes, None)
    }

    /// Ends a pass without dropping frames: the cells' stamps make the next fold skip what is done.
    /// Only `stripes` may still be torn. After a sweep, `runs` are the parity runs that remain.
    fn end_keeping_frames(&self, stripes: TornStripes, runs: Option<&[Listed]>) -> Result<()> {
        self.superblock.update(|superblock| {
            (superblock.folding, superblock.deferral.scope) = (None, Scope::All);
            if let Some(runs) = runs {
                superblock.deferral.runs = runs.to_vec();
            }
            superblock.unfinished.torn = stripes.clone();
        })?;
        *self.log.torn_mut() = Torn { all: None, stripes };
        Ok(())
    }

    /// Returns the unreadable cells if they force the frames to stay in the log, and `None` on success.
    fn fold_through(&self, through: TxnId, attempt: FoldAttempt) -> Result<Option<Unread>> {
        let pending = self.log.pending();
        let (start, mark) = (pending.start, pending.mark);
        let frames = || pending.through(through);
        let end = frames().next_back().map_or(start, |frame| frame.end);
        let epoch = frames().rev().find_map(|frame| frame.starts.clone());
        let changes: Vec<_> = (frames().map(|frame| frame.changes.clone()))
            .filter(|changes| !changes.is_empty())
            .collect();
        let has_updates = (pending.updates.values()).any(|chain| chain[0].txn <= through);
        drop(pending);
        self.readers.forget_writers();
        let rule = self.choose_deferral(through)?;
        // Only this step needs new space. It comes first, so that a full disk stops the fold before any
        // cell changes.
        let journal =
            (self.metadata).write_journal(&changes, attempt.merging, attempt.spared_bytes);
        let journal = match journal {
            Err(BackendError::Full) => return Err(BackendError::Full),
            other => self.cx.files.or_poison(other)?,
        };
        let (mut unread, mut run) = (Unread::new(), None);
        if has_updates || !self.log.torn().stripes.is_empty() {
            self.log.ring.prefetch(start.offset..end.offset);
            let mut sparse = Sparse::default();
            if let Some(rule) = rule {
                sparse = self.runs.sparse_groups(through, rule);
                let written = self.runs.write_run(&sparse, through, &|| self.begin_step());
                run = self.cx.files.or_poison(written)?;
            }
            let scope = run.as_ref().map_or(Scope::All, |_| Scope::Deferring);
            unread = self.run_pass(&self.prepare_pass(through, scope, Some(sparse))?)?;
        }
        let torn = self.log.still_torn(&unread, &Scope::All);
        let Some(leftovers) = self.log.leftovers(&unread, through) else {
            self.end_keeping_frames(torn, None)?;
            run.map_or(Ok(()), |run| self.runs.discard(run.number))?;
            self.metadata.discard_unlisted(&journal)?;
            return Ok(Some(unread));
        };
        self.metadata.publish(journal, |superblock| {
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
        (self.runs).adopt(run, || self.log.pending_mut().advance_to(end, &leftovers));
        self.log.torn_mut().stripes = torn;
        Ok(None)
    }
}
