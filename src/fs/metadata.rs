//! The operations of a [`Filesystem`] on attributes and extended attributes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::time::{SystemTime, UNIX_EPOCH};

use super::attributes::checked_name;
use super::{AttributeChanges, Attributes, Filesystem, FsError, InodeNumber, Result, XattrMode};

impl Filesystem {
    /// What `stat` reports of an inode.
    pub fn attributes(&self, inode: InodeNumber) -> Result<Attributes> {
        self.tree(inode).attributes(inode)
    }

    /// When an inode was made. The root, and inodes that release 0.1 made, have no such time.
    pub fn birth_time(&self, inode: InodeNumber) -> Result<Option<SystemTime>> {
        self.tree(inode).birth_time(inode)
    }

    /// Tells an inode from others that have had its number: those that a crash lost before they were
    /// committed, and those of deleted snapshots. It never changes, since file handles hold it.
    pub(crate) fn incarnation(&self, inode: InodeNumber) -> Result<u32> {
        let times = [self.birth_time(inode)?, self.tree(inode).time_taken(inode)?];
        let age = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let low_bits = (times.into_iter().flatten()).map(|time| age(time).as_nanos() as u32);
        Ok(low_bits.fold(0, u32::wrapping_add))
    }

    /// Applies `changes` together and returns the result.
    pub fn set_attributes(
        &self,
        number: InodeNumber,
        changes: &AttributeChanges,
    ) -> Result<Attributes> {
        (self.reclaimer).with_room(|| self.attributes.set_attributes(number, changes))
    }

    /// Clears setuid and setgid as an unprivileged write does, and returns whether any was set.
    pub fn drop_privileges(&self, file: InodeNumber) -> Result<bool> {
        self.attributes.drop_privileges(file)
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, number: InodeNumber, name: &OsStr) -> Result<Vec<u8>> {
        let name = checked_name(name)?;
        (self.tree(number).xattrs(number)?.remove(name)).ok_or(FsError::NoXattr)
    }

    /// The names of an inode's extended attributes, sorted.
    pub fn xattr_names(&self, number: InodeNumber) -> Result<Vec<OsString>> {
        let names = self.tree(number).xattrs(number)?.into_names();
        Ok(names.map(OsString::from_vec).collect())
    }

    /// Sets an extended attribute. Setting the access ACL also sets the mode.
    pub fn set_xattr(
        &self,
        number: InodeNumber,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        self.attributes.set_xattr(number, name, value, mode)
    }

    /// Removes an extended attribute. Removing an ACL that is not there succeeds, as on ext4.
    pub fn remove_xattr(&self, number: InodeNumber, name: &OsStr) -> Result<()> {
        self.attributes.remove_xattr(number, name)
    }
}
