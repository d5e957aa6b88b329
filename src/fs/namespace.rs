//! The operations of a [`Filesystem`] on names and directories.

use std::ffi::{OsStr, OsString};
use std::ops::Range;

use super::{
    Attributes, DirectoryEntry, Filesystem, FsError, InodeNumber, NewNode, Owner, RenameMode,
    Result,
};

impl Filesystem {
    /// The inode that `name` in `directory` stands for.
    pub fn lookup(&self, directory: InodeNumber, name: &OsStr) -> Result<Attributes> {
        match self.tree(directory).lookup(directory, name) {
            Err(FsError::NotFound) if directory == InodeNumber::ROOT => {
                self.snapshots.lookup_unlisted(name)
            }
            other => other,
        }
    }

    /// The directory that holds `directory`. The root is its own parent.
    pub fn parent(&self, directory: InodeNumber) -> Result<InodeNumber> {
        Ok(self
            .tree(directory)
            .load(directory)?
            .directory_fields()?
            .parent)
    }

    /// A position past every entry now in `directory`, and before all that will be added. A
    /// listing that stops there ends however fast names are made.
    pub fn listing_end(&self, directory: InodeNumber) -> Result<u64> {
        let fields = self.tree(directory).load(directory)?.directory_fields()?;
        Ok(fields.next_position)
    }

    /// Up to `limit` entries of `directory` that lie at `positions`, in order, without `.` and
    /// `..`. Fewer than `limit` means that there are no more.
    pub fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        self.tree(directory).list(directory, positions, limit)
    }

    /// Makes a file, directory, pipe, socket or device node called `name` in `directory`.
    pub fn create(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        node: NewNode,
    ) -> Result<Attributes> {
        self.names.create(directory, name, node)
    }

    /// Makes a symbolic link to `target`.
    pub fn symlink(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        target: &OsStr,
        owner: Owner,
    ) -> Result<Attributes> {
        self.names.symlink(directory, name, target, owner)
    }

    /// Makes a regular file with no name, as if in `directory`, and holds it once.
    pub fn create_unnamed(&self, directory: InodeNumber, node: NewNode) -> Result<Attributes> {
        self.names.create_unnamed(directory, node)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, link: InodeNumber) -> Result<OsString> {
        self.tree(link).read_link(link)
    }

    /// Gives an inode one more name.
    pub fn link(
        &self,
        number: InodeNumber,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Attributes> {
        self.names.link(number, directory, name)
    }

    /// Removes a name of anything but a directory.
    pub fn unlink(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        self.names.unlink(directory, name)
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        (self.names.remove_directory(directory, name))
            .map_err(|error| self.explain_absence(error, &[(directory, name)]))
    }

    /// Moves `name` in `directory` to `new_name` in `new_directory`.
    pub fn rename(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        new_directory: InodeNumber,
        new_name: &OsStr,
        mode: RenameMode,
    ) -> Result<()> {
        self.move_name([(directory, name), (new_directory, new_name)], mode, None)
    }

    fn move_name(
        &self,
        places: [(InodeNumber, &OsStr); 2],
        mode: RenameMode,
        whiteout: Option<Owner>,
    ) -> Result<()> {
        let [(directory, name), (new_directory, new_name)] = places;
        let needed = &places[..=usize::from(mode == RenameMode::Exchange)];
        (self.names)
            .rename(directory, name, new_directory, new_name, mode, whiteout)
            .map_err(|error| self.explain_absence(error, needed))
    }

    /// The directory that leads to the snapshots has no entry, so a change does not find it.
    fn explain_absence(&self, error: FsError, needed: &[(InodeNumber, &OsStr)]) -> FsError {
        let is_unlisted = |&(directory, name): &(InodeNumber, &OsStr)| {
            directory == InodeNumber::ROOT && self.snapshots.lookup_unlisted(name).is_ok()
        };
        match error {
            FsError::NotFound if needed.iter().any(is_unlisted) => FsError::ReadOnly,
            other => other,
        }
    }

    /// Like [`Self::rename`], and in the same step leaves a whiteout of `owner`'s under the old name.
    pub(crate) fn rename_leaving_whiteout(
        &self,
        from: (InodeNumber, &OsStr),
        to: (InodeNumber, &OsStr),
        mode: RenameMode,
        owner: Owner,
    ) -> Result<()> {
        self.move_name([from, to], mode, Some(owner))
    }

    /// Holds an inode that is known only by its number, unless it has been deleted.
    pub(crate) fn hold_by_number(&self, inode: InodeNumber) -> Result<Attributes> {
        self.tree(inode).hold_by_number(inode)
    }

    /// Keeps an inode alive after its last name goes, until it is released as often as it was
    /// held. Holds end with the mount.
    pub fn hold(&self, inode: InodeNumber) {
        self.names.hold(inode)
    }

    /// Gives up `count` holds on an inode, and deletes it if it then has no hold and no name.
    pub fn release(&self, inode: InodeNumber, count: u64) {
        self.names.release(inode, count)
    }

    /// Whether an inode has any hold left.
    pub(crate) fn is_held(&self, inode: InodeNumber) -> bool {
        self.names.is_held(inode)
    }
}
