//! Reading and setting an inode's mode, owner and times.

use super::inodes::{Inode, PERMISSION_BITS};
use super::state::State;
use super::{
    AtimePolicy, AttributeChanges, Attributes, Filesystem, InodeNumber, Result, TimeChange,
};

/// Under `relatime`, an access time this old is updated even if nothing changed.
const STALE_ACCESS_SECONDS: i64 = 24 * 60 * 60;

impl Filesystem {
    /// What `stat` reports of an inode.
    pub fn attributes(&self, inode: InodeNumber) -> Result<Attributes> {
        Ok(self.lock()?.inode(inode)?.attributes(inode))
    }

    /// Applies `changes` together and returns the result.
    pub fn set_attributes(
        &self,
        number: InodeNumber,
        changes: &AttributeChanges,
    ) -> Result<Attributes> {
        let adjust = |state: &mut State, inode: &mut Inode| state.adjust(number, inode, changes);
        if let Some(size_bytes) = changes.size_bytes {
            return self.resize(number, size_bytes, adjust);
        }
        self.change(|state| {
            let mut inode = state.inode(number)?;
            adjust(state, &mut inode)?;
            Ok(state.store(number, inode))
        })
    }

    /// Clears setuid and setgid as an unprivileged write does, and returns whether any was set.
    pub fn drop_privileges(&self, file: InodeNumber) -> Result<bool> {
        if self.lock()?.inode(file)?.privilege_bits() == 0 {
            return Ok(false);
        }
        let changes = AttributeChanges {
            drop_privileges: true,
            ..AttributeChanges::default()
        };
        self.set_attributes(file, &changes).map(|_| true)
    }

    /// Updates the access time as the policy asks. A read never waits for a commit, so the
    /// update is skipped while the transaction is full.
    pub(super) fn note_access(&self, state: &mut State, number: InodeNumber, mut inode: Inode) {
        let now = state.now();
        let is_due = match self.options.atime {
            AtimePolicy::Never => false,
            AtimePolicy::Always => true,
            AtimePolicy::Relative => {
                // A modification time in the future would otherwise make every read a write.
                let is_newer = |time| inode.accessed <= time && time <= now;
                is_newer(inode.modified)
                    || is_newer(inode.changed)
                    || now.seconds.saturating_sub(inode.accessed.seconds) >= STALE_ACCESS_SECONDS
            }
        };
        if is_due && self.pool.is_writable() && state.has_room(0) {
            inode.accessed = now;
            state.inodes.put(number, inode);
            self.note_change(state);
        }
    }
}

impl State {
    /// Applies all of `changes` but the size to `inode`, which the caller stores.
    fn adjust(
        &mut self,
        number: InodeNumber,
        inode: &mut Inode,
        changes: &AttributeChanges,
    ) -> Result<()> {
        if changes.drop_privileges {
            inode.permissions &= !inode.privilege_bits();
        }
        if let Some(permissions) = changes.permissions {
            inode.permissions = permissions & PERMISSION_BITS;
            self.update_access_acl(number, inode)?;
        }
        inode.owner.user = changes.user.unwrap_or(inode.owner.user);
        inode.owner.group = changes.group.unwrap_or(inode.owner.group);
        let now = self.now();
        let resolve = |change| match change {
            TimeChange::Now => now,
            TimeChange::To(time) => time.into(),
        };
        inode.accessed = changes.accessed.map_or(inode.accessed, resolve);
        inode.modified = changes.modified.map_or(inode.modified, resolve);
        inode.changed = now;
        Ok(())
    }
}
