//! Lending the log's host space to a reshape.
//!
//! A full pool has no room for the log of a new array. The old array's backends take only a few small
//! frames from then on, so they return the rest of their logs to the host.

use std::sync::atomic::Ordering;

use super::DirectoryBackend;
use crate::error::Result;

impl DirectoryBackend {
    pub(super) fn set_reshape_flags(&self, lends_log: bool) -> Result<()> {
        let no_appends = self.appending.lock();
        let superblock = self.superblock.lock();
        let is_set = superblock.is_reshaped && superblock.lends_log == lends_log;
        drop(superblock);
        if self.log.is_lent.swap(lends_log, Ordering::Relaxed) && !lends_log {
            self.files.vital(self.log.activate(&self.files))?;
        }
        if !is_set {
            self.update_superblock(|own| (own.is_reshaped, own.lends_log) = (true, lends_log))?;
        }
        drop(no_appends);
        self.punch_lent_log()?;
        self.update_free_space();
        self.files.check()
    }

    /// Returns the space of the frames that are folded, if the log is lent.
    pub(super) fn punch_lent_log(&self) -> Result<()> {
        if !self.log.is_lent.load(Ordering::Relaxed) {
            return Ok(());
        }
        let _no_appends = self.appending.lock();
        // A host that cannot do this keeps the space, and whoever counted on it finds the disk full.
        if let Err(error) = (self.needed_log()).and_then(|needed| self.log.punch_spent(needed)) {
            log::debug!("backend {}: {error}", self.label.column);
        }
        self.files.check()
    }
}
