//! Finishing a truncation or hole punch that takes more than one step.

use super::FileData;
use super::file_lock::{AllFiles, FileLock};
use crate::fs::{FsError, Result};

impl FileData {
    /// Finishes the frees that the last mount left undone, and queues its unfinished deletions.
    pub fn recover_orphans(&self) -> Result<()> {
        let orphans = self.state.lock()?.inodes.orphans();
        for number in orphans {
            let links = self.state.lock()?.inode(number)?.links;
            if links == 0 {
                self.state.lock()?.deleting.insert(number);
            } else {
                self.lock_file(number)?;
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

    /// Frees what [`State::start_freeing`] left, before anything can be written there.
    pub(super) fn finish_freeing(&self, lock: &FileLock) -> Result<()> {
        loop {
            let mut state = self.state.lock()?;
            let Some(pages) = state.freeing(lock.file)? else {
                return Ok(());
            };
            let needs_commit = state.buffers_shared(lock.file, &pages)?;
            drop(state);
            if needs_commit {
                self.committer.flush()?;
            }
            self.committer.change(|state| {
                let inode = state.inode(lock.file)?;
                state.continue_freeing(lock.file, inode, pages)
            })?;
        }
    }
}
