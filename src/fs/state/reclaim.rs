//! Frees pages and inodes in steps that each fit a transaction.
//!
//! An inode with no name, or with a range still to free, is on the orphan list, from which the
//! next mount finishes the job after a crash.

use std::collections::hash_map::Entry;
use std::ops::Range;

use super::extents::{END_PAGE, Extents};
use super::file_lock::FileLock;
use super::inodes::Inode;
use super::keys::Table;
use super::state::State;
use super::{FileKind, Filesystem, FsError, InodeNumber, Result};

/// The most blocks given to the pool to free at once.
const PIECE_BLOCKS: u64 = 512;
/// The metadata that one step may add, which bounds how long it holds the lock.
const STEP_BYTES: u64 = 256 << 10;

impl Filesystem {
    /// Keeps an inode alive after its last name goes, until it is released as often as it was
    /// held. Holds end with the mount.
    pub fn hold(&self, inode: InodeNumber) {
        *self.state.lock().holds.entry(inode).or_default() += 1;
    }

    /// Gives up `count` holds on an inode, and deletes it if it then has no hold and no name.
    pub fn release(&self, inode: InodeNumber, count: u64) {
        let mut state = self.state.lock();
        let Entry::Occupied(mut holds) = state.holds.entry(inode) else {
            return;
        };
        *holds.get_mut() = holds.get().saturating_sub(count);
        if *holds.get() > 0 {
            return;
        }
        holds.remove();
        if state.is_deletable(inode) {
            // An error fails the filesystem, which the next operation reports.
            state.doom(inode).ok();
            self.note_change(&mut state);
        }
    }

    /// Whether an inode has any hold left.
    pub(crate) fn is_held(&self, inode: InodeNumber) -> bool {
        self.state.lock().holds.contains_key(&inode)
    }

    /// Picks up the orphans that the last mount left.
    pub(super) fn adopt_orphans(&self) -> Result<()> {
        let orphans = self.lock()?.inodes.orphans();
        for number in orphans {
            let links = self.lock()?.inode(number)?.links;
            if links == 0 {
                self.lock()?.doomed.insert(number);
            } else {
                self.finish_freeing(&self.file_locks.lock(number))?;
            }
        }
        Ok(())
    }

    /// Frees what [`State::start_freeing`] left, before anything can be written there.
    pub(super) fn finish_freeing(&self, lock: &FileLock) -> Result<()> {
        loop {
            let freeing = self.lock()?.inode(lock.file)?.freeing;
            let Some(pages) = freeing else {
                return Ok(());
            };
            self.change(|state| {
                let inode = state.inode(lock.file)?;
                state.start_freeing(lock.file, inode, pages)
            })?;
        }
    }

    /// Commits until every deleted file has given its space back.
    pub(super) fn settle(&self) -> Result<()> {
        loop {
            let finished = self.lock()?.doomed.is_empty();
            self.flush()?;
            if finished {
                return Ok(());
            }
        }
    }
}

impl State {
    /// Stores `inode` with `pages` made a hole, and frees them as far as one step goes. They must
    /// end on a block boundary.
    pub(super) fn start_freeing(
        &mut self,
        file: InodeNumber,
        mut inode: Inode,
        pages: Range<u64>,
    ) -> Result<()> {
        let limit_bytes = self.step_limit_bytes();
        self.free_step(file, &mut inode, pages, limit_bytes)?;
        self.inodes.put(file, inode);
        Ok(())
    }

    /// Stores an inode that just lost a name, and deletes it if nothing keeps it.
    pub(super) fn put_unlinked(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        let is_unused = inode.links == 0 && !self.holds.contains_key(&number);
        self.inodes.put(number, inode);
        if is_unused { self.doom(number) } else { Ok(()) }
    }

    /// Ends every hold, as unmounting does.
    pub(super) fn release_all(&mut self) {
        for number in std::mem::take(&mut self.holds).into_keys() {
            if self.is_deletable(number) {
                self.doomed.insert(number);
            }
        }
    }

    fn is_deletable(&mut self, number: InodeNumber) -> bool {
        self.pool.is_writable()
            && self.failure.is_none()
            && self.inodes.is_nameless(self.pool.index(), number)
    }

    /// Deletes an inode now if the transaction has room, and else over the next commits.
    fn doom(&mut self, number: InodeNumber) -> Result<()> {
        self.doomed.insert(number);
        if !self.has_room(0) {
            return Ok(());
        }
        let limit_bytes = self.step_limit_bytes();
        self.irrevocably(|state| state.delete_step(number, limit_bytes))
    }

    /// Takes one step in deleting the doomed inodes.
    pub(super) fn reclaim(&mut self) -> Result<()> {
        let limit_bytes = self.step_limit_bytes();
        while let Some(&number) = self.doomed.first() {
            self.irrevocably(|state| state.delete_step(number, limit_bytes))?;
            if self.metadata_bytes() >= limit_bytes {
                break;
            }
        }
        Ok(())
    }

    fn delete_step(&mut self, number: InodeNumber, limit_bytes: u64) -> Result<()> {
        let mut inode = match self.inode(number) {
            Err(FsError::NotFound) => return Err(FsError::Malformed("orphan list")),
            found => found?,
        };
        self.free_step(number, &mut inode, 0..END_PAGE, limit_bytes)?;
        if inode.freeing.is_some() {
            self.inodes.put(number, inode);
            return Ok(());
        }
        let index = self.pool.index();
        if inode.has_xattrs {
            index.delete(&Table::Xattrs.key(number));
        }
        if inode.kind == FileKind::Symlink {
            index.delete(&Table::LinkTarget.key(number));
        }
        self.inodes.remove(index, number);
        self.doomed.remove(&number);
        self.lost_writes.remove(&number);
        Ok(())
    }

    fn step_limit_bytes(&self) -> u64 {
        // Half of each transaction is left to other work.
        (self.metadata_bytes() + STEP_BYTES).min(self.pool.budget().metadata_bytes / 2)
    }

    /// Frees at least one piece of `pages`, and more until the transaction's metadata reaches
    /// `limit_bytes`. What is left goes in `inode.freeing`.
    fn free_step(
        &mut self,
        file: InodeNumber,
        inode: &mut Inode,
        mut pages: Range<u64>,
        limit_bytes: u64,
    ) -> Result<()> {
        let block_pages = self.pool.block_pages();
        let reserved_pages = self.buffer.discard(file, pages.clone(), block_pages);
        inode.pages = inode.pages.saturating_sub(reserved_pages);
        inode.freeing = None;
        self.irrevocably(|state| {
            let extents = Extents::of(&state.pool, file);
            let mut is_full = false;
            while inode.pages > 0
                && let Some(extent) = extents.first_from(pages.start)?
                && let Some(part) = extent.clip(pages.clone())
            {
                if is_full {
                    inode.freeing = Some(pages);
                    break;
                }
                let piece_end = (part.first_page / block_pages + PIECE_BLOCKS) * block_pages;
                let piece = part.clip(0..piece_end).unwrap_or(part);
                state.pool.free(piece.run)?;
                extents.cut(extent, piece.first_page..piece.end_page());
                inode.pages = inode.pages.saturating_sub(piece.run.pages);
                pages.start = piece.end_page();
                is_full = state.metadata_bytes() >= limit_bytes;
            }
            Ok(())
        })
    }
}
