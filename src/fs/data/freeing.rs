//! Finishing a truncation or hole punch that takes more than one step.

use super::FileData;
use super::file_lock::FileLock;
use crate::fs::Result;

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

    /// Frees what [`State::start_freeing`] left, before anything can be written there.
    pub(super) fn finish_freeing(&self, lock: &FileLock) -> Result<()> {
        loop {
            let freeing = self.state.lock()?.inode(lock.file)?.freeing;
            let Some(pages) = freeing else {
                return Ok(());
            };
            self.committer.change(|state| {
                let inode = state.inode(lock.file)?;
                state.continue_freeing(lock.file, inode, pages)
            })?;
        }
    }
}
