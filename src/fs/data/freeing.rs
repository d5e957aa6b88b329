//! Finishing a truncation or hole punch that takes more than one step.

use super::FileData;
use super::file_lock::{AllFiles, FileLock};
use crate::fs::{FsError, InodeNumber, Result};

impl FileData {
    /// Finishes the frees that the last mount left undone, and queues its unfinished deletions.
    pub fn recover_orphans(&self) -> Result<()> {
        let orphans = self.state.lock()?.inodes.orphans();
        for number in orphans {
            let links = self.state.lock()?.inode(number)?.links;
            if links == 0 {
                self.state.lock()?.deleting.insert(number);
            } else {
                self.free_or_postpone(&self.file_locks.lock(number))?;
            }
        }
        Ok(())
    }

    /// Keeps all others from changing the contents of any file. First finishes the truncations and hole
    /// punches that an error cut short.
    pub fn lock_all_files(&self) -> Result<AllFiles<'_>> {
        let all = self.file_locks.lock_all();
        self.committer.flush()?;
        let orphans = self.state.lock()?.inodes.orphans();
        for number in orphans {
            let is_deleted = self.state.lock()?.deleting.contains(&number);
            match (!is_deleted).then(|| self.finish_freeing(&all.one(number))) {
                None | Some(Ok(()) | Err(FsError::NotFound)) => {}
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(all)
    }

    /// Fails with `Full` if a snapshot has `file`, and there is no room to record a change of it.
    pub(super) fn check_room_to_keep(&self, file: InodeNumber) -> Result<()> {
        let is_shared = self.state.lock()?.is_shared(file);
        match is_shared {
            true => self.committer.check_metadata_room(),
            false => Ok(()),
        }
    }

    /// Like `finish_freeing`, for the truncation or punch that began it. That has taken effect, so it
    /// succeeds even if the rest must wait until the metadata has room.
    pub(super) fn free_or_postpone(&self, lock: &FileLock) -> Result<()> {
        match self.finish_freeing(lock) {
            Err(FsError::Full) => Ok(()),
            outcome => outcome,
        }
    }

    /// Frees what [`State::start_freeing`] left, before anything can be written there.
    pub(super) fn finish_freeing(&self, lock: &FileLock) -> Result<()> {
        let file = lock.file;
        loop {
            let mut state = self.state.lock()?;
            let Some(pages) = state.freeing(file)? else {
                return Ok(());
            };
            let needs_commit = state.buffers_shared(file, &pages)?;
            let is_postponed = state.postponed.contains(&file);
            drop(state);
            if is_postponed {
                self.pool.wait_until_writable()?;
                (self.committer).retry_when_full(|| Ok(self.pool.check_room_to_free()?))?;
            }
            if needs_commit {
                self.committer.flush()?;
            }
            self.committer.change(|state| {
                let inode = state.inode(file)?;
                let pages = inode.freeing.clone();
                pages.map_or(Ok(()), |pages| state.continue_freeing(file, inode, pages))
            })?;
        }
    }
}
