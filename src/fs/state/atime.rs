//! When a read updates the access time.

use super::State;
use crate::fs::records::{Inode, Timestamp};
use crate::fs::{AtimePolicy, InodeNumber};

/// Under `relatime`, an access time this old is updated even if nothing changed.
const STALE_ACCESS_SECONDS: i64 = 24 * 60 * 60;

impl State {
    /// Updates the access time as the policy asks, and returns whether it did. A read never waits
    /// for a commit, so the update is skipped while the transaction is full. It is also skipped while
    /// the metadata is short of room.
    pub fn update_atime(&mut self, number: InodeNumber, mut inode: Inode) -> bool {
        let now = self.now();
        let updates = (is_due(self.atime, &inode, now) && self.pool.is_writable())
            && self.admits(0)
            && (self.inodes.is_changed(number)
                || (self.pool).has_metadata_room_to_spare(self.inodes.pending_bytes()));
        if updates {
            inode.accessed = now;
            self.inodes.put_accessed(number, inode);
        }
        updates
    }
}

fn is_due(policy: AtimePolicy, inode: &Inode, now: Timestamp) -> bool {
    match policy {
        AtimePolicy::Never => false,
        AtimePolicy::Always => true,
        AtimePolicy::Relative => {
            // A modification time in the future would otherwise make every read a write.
            let is_newer = |time| inode.accessed <= time && time <= now;
            is_newer(inode.modified)
                || is_newer(inode.changed)
                || now.seconds.saturating_sub(inode.accessed.seconds) >= STALE_ACCESS_SECONDS
        }
    }
}
