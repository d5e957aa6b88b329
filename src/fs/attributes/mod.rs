//! Changing an inode's mode, owner, times and extended attributes.
//!
//! Each operation is one atomic change under the state lock, which keeps the mode and the access
//! ACL in step. A change that includes the size goes through `data`, which sets the other
//! attributes in the same atomic step.
//!
//! This folder has no lock of its own.

mod xattrs;

use std::sync::Arc;

pub(super) use self::xattrs::checked_name;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::records::{Inode, PERMISSION_BITS, Xattrs};
use crate::fs::state::{State, StateLock};
use crate::fs::{AttributeChanges, Attributes, InodeNumber, Result, TimeChange};

pub(super) struct InodeAttributes {
    pub state: Arc<StateLock>,
    pub committer: Arc<Committer>,
    pub data: Arc<FileData>,
}

impl InodeAttributes {
    pub fn set_attributes(
        &self,
        number: InodeNumber,
        changes: &AttributeChanges,
    ) -> Result<Attributes> {
        let adjust =
            |state: &mut State, inode: &mut Inode| apply_changes(state, number, inode, changes);
        if let Some(size_bytes) = changes.size_bytes {
            return self.data.resize(number, size_bytes, adjust);
        }
        self.committer.alter(
            |_| Ok(Some(number)),
            |state| {
                let mut inode = state.inode(number)?;
                adjust(state, &mut inode)?;
                Ok(state.store(number, inode))
            },
        )
    }

    pub fn drop_privileges(&self, file: InodeNumber) -> Result<bool> {
        if self.state.lock()?.inode(file)?.privilege_bits() == 0 {
            return Ok(false);
        }
        let changes = AttributeChanges {
            drop_privileges: true,
            ..AttributeChanges::default()
        };
        self.set_attributes(file, &changes).map(|_| true)
    }
}

/// Applies all of `changes` but the size to `inode`, which the caller stores.
fn apply_changes(
    state: &mut State,
    number: InodeNumber,
    inode: &mut Inode,
    changes: &AttributeChanges,
) -> Result<()> {
    if changes.drop_privileges {
        inode.permissions &= !inode.privilege_bits();
    }
    if let Some(permissions) = changes.permissions {
        inode.permissions = permissions & PERMISSION_BITS;
        Xattrs::update_access_acl(state.keeper(), number, inode)?;
    }
    inode.owner.user = changes.user.unwrap_or(inode.owner.user);
    inode.owner.group = changes.group.unwrap_or(inode.owner.group);
    let now = state.now();
    let resolve = |change| match change {
        TimeChange::Now => now,
        TimeChange::To(time) => time.into(),
    };
    inode.accessed = changes.accessed.map_or(inode.accessed, resolve);
    inode.modified = changes.modified.map_or(inode.modified, resolve);
    inode.changed = now;
    Ok(())
}
