//! Lending the log's host space to a reshape.
//!
//! A full pool has no room for the log of a new array. Once a reshape begins, the old array's backends
//! get only a few small frames, so they return the unused part of their logs to the host.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::Log;
use crate::directory::superblock::Superblock;
use crate::error::Result;

impl Log {
    pub fn set_reshape_flags(&self, lends_log: bool) -> Result<()> {
        let no_appends = self.appending.lock();
        let superblock = self.superblock.lock();
        let is_set = superblock.is_reshaped && superblock.lends_log == lends_log;
        drop(superblock);
        if self.ring.is_lent.swap(lends_log, Ordering::Relaxed) && !lends_log {
            self.cx.files.or_poison(self.ring.activate())?;
        }
        if !is_set {
            (self.superblock).update(|own| (own.is_reshaped, own.lends_log) = (true, lends_log))?;
        }
        drop(no_appends);
        self.punch_if_lent()
    }

    /// Returns the space of the frames that are folded, if the log is lent.
    pub fn punch_if_lent(&self) -> Result<()> {
        if !self.ring.is_lent.load(Ordering::Relaxed) {
            return Ok(());
        }
        let _no_appends = self.appending.lock();
        // A host that cannot punch holes keeps the space, and the reshape may then find the disk full.
        if let Err(error) = (self.needed()).and_then(|needed| self.ring.punch_spent(needed)) {
            log::debug!("backend {}: {error}", self.cx.column);
        }
        self.cx.files.check()
    }

    /// The offsets of the unfolded frames. This syncs the superblock, so no recovery can need earlier ones.
    pub fn needed(&self) -> Result<Range<u64>> {
        self.replayed.clone()?;
        Superblock::sync(&self.cx.files)?;
        let pending = self.pending.read();
        Ok(pending.start.offset..pending.tail().offset)
    }
}
