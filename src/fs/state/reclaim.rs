//! Frees pages and inodes in steps that each fit a transaction.
//!
//! An inode with no name, or with a range still to free, is on the orphan list, from which the
//! next mount finishes the job after a crash.
//!
//! Freeing what snapshots see makes the metadata larger. Where there is no room for that, it is
//! *postponed*: the file stays on the orphan list until a snapshot is deleted or room is asked for.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::State;
use crate::fs::records::{END_PAGE, ExtentOwner, Holder, Inode, Lives, Table};
use crate::fs::{FileKind, FsError, InodeNumber, Result};

/// The most blocks given to the pool to free at once.
const PIECE_BLOCKS: u64 = 512;
/// The metadata that one step may add.
const STEP_BYTES: u64 = 256 << 10;
/// How long a step goes on. Every read waits for its lock, and each record may have to come from a disk.
const STEP_TIME: Duration = Duration::from_millis(4);
/// The most pending deletions that `df` counts, which bounds how long it holds the lock.
const COUNTED_DELETIONS: usize = 1024;

/// Where a step of freeing ends.
#[derive(Clone, Copy)]
pub(in crate::fs) struct StepLimit {
    /// For the metadata of the next transaction.
    bytes: u64,
    /// There is none without the background thread, so that a simulation repeats.
    time: Option<Instant>,
}

impl StepLimit {
    pub(super) fn is_reached(self, state: &State) -> bool {
        state.metadata_bytes() >= self.bytes || self.is_out_of_time()
    }

    pub fn is_out_of_time(self) -> bool {
        self.time.is_some_and(|time| time <= Instant::now())
    }

    /// The limit for another step, unless the metadata has reached this one's.
    pub fn renewed(self, state: &State) -> Option<StepLimit> {
        let time = self.time.map(|_| Instant::now() + STEP_TIME);
        (state.metadata_bytes() < self.bytes).then_some(StepLimit { time, ..self })
    }
}

impl State {
    /// Stores `inode` with `pages` made a hole, and frees them as far as one step goes. They must
    /// end on a block boundary.
    pub fn start_freeing(
        &mut self,
        file: InodeNumber,
        inode: Inode,
        pages: Range<u64>,
    ) -> Result<()> {
        assert!(
            pages.end.is_multiple_of(self.pool.block_pages()),
            "freeing would leave a block without its first pages"
        );
        self.continue_freeing(file, inode, pages)
    }

    /// Takes the next step in freeing `pages`, which may have come from a stored inode.
    pub fn continue_freeing(
        &mut self,
        file: InodeNumber,
        mut inode: Inode,
        pages: Range<u64>,
    ) -> Result<()> {
        let limit = self.step_limit();
        self.free_step(file, &mut inode, pages, limit)?;
        self.inodes.put(file, inode);
        Ok(())
    }

    /// Stores an inode that just lost a name, and deletes it if nothing keeps it.
    pub fn put_unlinked(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        let is_unused = inode.links == 0 && !self.holds.contains_key(&number);
        self.inodes.put(number, inode);
        if is_unused {
            self.delete(number)?;
        }
        Ok(())
    }

    /// Ends every hold, as unmounting does.
    pub fn release_all(&mut self) {
        for number in std::mem::take(&mut self.holds).into_keys() {
            if self.is_deletable(number) {
                self.deleting.insert(number);
            }
        }
    }

    pub fn is_deletable(&mut self, number: InodeNumber) -> bool {
        self.pool.is_writable()
            && self.failure.is_none()
            && self.inodes.is_nameless(self.pool.index(), number)
    }

    /// Deletes an inode now if the transaction has space, and else over the next commits.
    pub fn delete(&mut self, number: InodeNumber) -> Result<()> {
        assert!(
            !self.holds.contains_key(&number),
            "a held inode was to be deleted"
        );
        self.deleting.insert(number);
        if !self.admits(0) {
            return Ok(());
        }
        let limit = self.step_limit();
        self.irrevocably(|state| state.delete_step(number, limit))
    }

    /// Whether any deletion of a file or a snapshot has space yet to give back.
    pub fn is_reclaiming(&self) -> bool {
        !(self.deleting.is_empty() && self.resumed.is_empty()) || self.needs_purge()
    }

    /// The pages that deleted files are about to give back.
    pub fn deleted_pages(&mut self) -> u64 {
        let mut files = Vec::from_iter(self.deleting.iter().copied().take(COUNTED_DELETIONS));
        files.retain(|file| !self.is_shared(*file));
        let inodes = files.into_iter().filter_map(|file| self.inode(file).ok());
        inodes.fold(0, |sum, inode| {
            sum.saturating_add(inode.pages)
                .saturating_add(inode.unwritten_pages())
        })
    }

    /// Has the next commits try again what was postponed.
    pub fn resume_postponed(&mut self) {
        self.resumed.append(&mut self.postponed);
    }

    /// Takes one step in the pending deletions.
    pub fn reclaim(&mut self, limit: StepLimit) -> Result<()> {
        while !self.schedule.is_paused
            && let Some(file) = self.resumed.pop_first()
        {
            self.irrevocably(|state| state.resume_step(file))?;
            if limit.is_reached(self) {
                return Ok(());
            }
        }
        while let Some(&number) = self.deleting.first().filter(|_| !self.schedule.is_paused) {
            self.irrevocably(|state| state.delete_step(number, limit))?;
            if limit.is_reached(self) {
                return Ok(());
            }
        }
        if self.needs_purge() && !self.schedule.is_paused {
            self.irrevocably(|state| state.purge_step(limit))?;
        }
        Ok(())
    }

    /// Takes one step in freeing the pages of a holder, and says whether that was the last.
    pub(super) fn free_holder(&mut self, holder: Holder, limit: StepLimit) -> Result<bool> {
        let (owner, mut pages, mut is_full) = (holder.into(), 0..END_PAGE, false);
        self.buffer
            .discard(owner, pages.clone(), self.pool.block_pages());
        while let Some(piece) = self.first_piece(owner, &pages)? {
            if is_full {
                return Ok(false);
            }
            pages.start = piece.end;
            self.change_pages(owner, |owned| owned.give_up(piece, &[]))?;
            is_full = limit.is_reached(self);
        }
        Ok(true)
    }

    /// Goes on freeing a postponed file. No edit of it can be under way, since an edit first
    /// finishes the freeing.
    fn resume_step(&mut self, file: InodeNumber) -> Result<()> {
        let inode = match self.inode(file) {
            Err(FsError::NotFound) => return Ok(()),
            found => found?,
        };
        if inode.links == 0 && !self.holds.contains_key(&file) {
            self.deleting.insert(file);
        } else if let Some(pages) = inode.freeing.clone() {
            self.continue_freeing(file, inode, pages)?;
            if !self.postponed.contains(&file) {
                self.resumed.insert(file);
            }
        }
        Ok(())
    }

    fn delete_step(&mut self, number: InodeNumber, limit: StepLimit) -> Result<()> {
        let mut inode = match self.inode(number) {
            Err(FsError::NotFound) => return Err(FsError::Malformed("orphan list")),
            found => found?,
        };
        self.free_step(number, &mut inode, 0..END_PAGE, limit)?;
        if inode.freeing.is_some() {
            if self.postponed.contains(&number) {
                self.deleting.remove(&number);
            }
            self.inodes.put(number, inode);
            return Ok(());
        }
        let buffered = self.buffer.range(number.into(), 0..u64::MAX).next();
        assert!(
            buffered.is_none(),
            "a deleted file still has buffered blocks"
        );
        if inode.has_xattrs {
            self.keeper().set(&Table::Xattrs.key(number), None)?;
        }
        if inode.kind == FileKind::Symlink {
            self.keeper().set(&Table::LinkTarget.key(number), None)?;
        }
        self.keeper().set(&Table::Birth.key(number), None)?;
        self.remove_inode(number)?;
        self.deleting.remove(&number);
        self.lost_writes.remove(&number);
        Ok(())
    }

    pub fn step_limit(&self) -> StepLimit {
        // Half of each transaction is left to other work.
        let bytes = (self.metadata_bytes() + STEP_BYTES).min(self.pool.budget().metadata_bytes / 2);
        let time = (self.schedule.has_thread).then(|| Instant::now() + STEP_TIME);
        StepLimit { bytes, time }
    }

    /// Frees at least one piece of `pages`, and more until `limit` is reached.
    /// What is left goes in `inode.freeing`. Nothing is freed if the work is postponed, or
    /// if the write buffer has pages in the range that a snapshot sees, which have to be committed first.
    fn free_step(
        &mut self,
        file: InodeNumber,
        inode: &mut Inode,
        mut pages: Range<u64>,
        limit: StepLimit,
    ) -> Result<()> {
        inode.freeing = None;
        self.postponed.remove(&file);
        if self.is_shared(file) && inode.pages > 0 && !self.pool.has_room_to_free() {
            inode.freeing = Some(pages);
            self.postponed.insert(file);
            return Ok(());
        }
        self.irrevocably(|state| {
            if state.buffers_shared(file, &pages)? {
                inode.freeing = Some(pages);
                return Ok(());
            }
            let last_named = state.last_named(file, inode)?;
            state.prepare_to_free(file, inode, &pages)?;
            state.pages_of(file, inode).discard_buffered(pages.clone());
            let mut is_full = false;
            loop {
                let first = (inode.pages > 0).then(|| state.first_piece(file.into(), &pages));
                let piece = first.transpose()?.flatten();
                let preallocated = state.first_preallocated(file, inode, &pages)?;
                let end = match (preallocated, piece.clone()) {
                    (None, None) => break,
                    _ if is_full => {
                        inode.freeing = Some(pages);
                        break;
                    }
                    (None, Some(piece)) => piece.end,
                    (Some(overlap), piece) => state.free_preallocated(file, inode, overlap, piece),
                };
                if let Some(piece) = piece.filter(|piece| piece.start < end) {
                    let piece = piece.start..piece.end.min(end);
                    let kept = state.unshare(file, piece.clone(), last_named)?;
                    state.pages_of(file, inode).give_up(piece, &kept)?;
                }
                pages.start = end;
                is_full = limit.is_reached(state);
            }
            state.forget_preallocation(file, inode)
        })
    }

    /// The first range of stored pages within `pages`, cut to the most that is freed at once.
    fn first_piece(&self, owner: ExtentOwner, pages: &Range<u64>) -> Result<Option<Range<u64>>> {
        let block_pages = self.pool.block_pages();
        let Some(data) = self.next_stored(owner, pages.start)? else {
            return Ok(None);
        };
        let start = data.start.max(pages.start);
        let mut limit = (start / block_pages + PIECE_BLOCKS) * block_pages;
        if let Some(file) = owner.file().filter(|file| self.is_shared(*file)) {
            // Each span adds records of its own.
            let span = Lives::of(self.pool.index(), file).first_span(start..limit)?;
            limit = span.pages.end.next_multiple_of(block_pages);
        }
        Ok(Some(start..data.end.min(pages.end).min(limit)).filter(|piece| !piece.is_empty()))
    }
}
