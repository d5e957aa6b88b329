//! Making, linking and removing inodes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::directory::Slot;
use super::inodes::{Inode, PERMISSION_BITS, SETGID};
use super::keys::Table;
use super::state::State;
use super::{Attributes, FileKind, Filesystem, FsError, InodeNumber, NewNode, Owner, Result};

const MAX_TARGET_BYTES: usize = 4095;
/// The most names of a file, and the most links of a directory.
pub(super) const MAX_LINKS: u32 = i32::MAX as u32;

impl Filesystem {
    /// Makes a file, directory, pipe, socket or device node called `name` in `directory`.
    pub fn create(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        node: NewNode,
    ) -> Result<Attributes> {
        if node.kind == FileKind::Symlink {
            return Err(FsError::Invalid("a symbolic link needs a target"));
        }
        let slot = Slot::new(directory, name)?;
        self.grow(|state| {
            let (number, inode) = state.make_named(slot, node)?;
            Ok(state.store(number, inode))
        })
    }

    /// Makes a symbolic link to `target`.
    pub fn symlink(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        target: &OsStr,
        owner: Owner,
    ) -> Result<Attributes> {
        let slot = Slot::new(directory, name)?;
        let target = target.as_bytes();
        if target.len() > MAX_TARGET_BYTES {
            return Err(FsError::NameTooLong);
        }
        if target.is_empty() || target.contains(&0) {
            return Err(FsError::Invalid("a target cannot be empty or hold a NUL"));
        }
        let node = NewNode {
            owner,
            ..NewNode::new(FileKind::Symlink, 0o777)
        };
        self.grow(|state| {
            let (number, mut inode) = state.make_named(slot, node)?;
            inode.size_bytes = target.len() as u64;
            let key = Table::LinkTarget.key(number);
            state.pool.index().put(&key, target);
            Ok(state.store(number, inode))
        })
    }

    /// Makes a regular file with no name, as if in `directory`, and holds it once.
    pub fn create_unnamed(&self, directory: InodeNumber, node: NewNode) -> Result<Attributes> {
        if node.kind != FileKind::File {
            return Err(FsError::Invalid("only a regular file can have no name"));
        }
        self.grow(|state| {
            let (number, mut inode) = state.make(directory, node)?;
            inode.links = 0;
            state.holds.insert(number, 1);
            Ok(state.store(number, inode))
        })
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, link: InodeNumber) -> Result<OsString> {
        let mut state = self.lock()?;
        let inode = state.inode(link)?;
        if inode.kind != FileKind::Symlink {
            return Err(FsError::Invalid("not a symbolic link"));
        }
        let target = self.pool.index().get(&Table::LinkTarget.key(link))?;
        let target = target.ok_or(FsError::Malformed("symbolic link"))?;
        self.note_access(&mut state, link, inode);
        Ok(OsString::from_vec(target))
    }

    /// Gives an inode one more name.
    pub fn link(
        &self,
        number: InodeNumber,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Attributes> {
        let slot = Slot::new(directory, name)?;
        self.grow(|state| {
            let mut inode = state.inode(number)?;
            state.check_vacant(slot)?;
            if inode.kind == FileKind::Directory {
                return Err(FsError::LinkToDirectory);
            }
            if state.doomed.contains(&number) {
                return Err(FsError::NotFound);
            }
            if inode.links >= MAX_LINKS {
                return Err(FsError::TooManyLinks);
            }
            state.set_entry(slot, None, Some((number, inode.kind)))?;
            inode.links += 1;
            inode.changed = state.now();
            Ok(state.store(number, inode))
        })
    }

    /// Removes a name of anything but a directory.
    pub fn unlink(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        self.remove(Slot::new(directory, name)?, false)
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        self.remove(Slot::new(directory, name)?, true)
    }

    fn remove(&self, slot: Slot, as_directory: bool) -> Result<()> {
        self.change(|state| {
            let entry = state.find(slot)?.ok_or(FsError::NotFound)?;
            let inode = state.inode(entry.inode)?;
            check_removable(&inode, as_directory)?;
            state.set_entry(slot, Some((entry, inode.kind)), None)?;
            state.drop_link(entry.inode, inode)
        })
    }
}

/// Checks that an inode can be removed as, or replaced by, a directory or else a non-directory.
pub(super) fn check_removable(inode: &Inode, as_directory: bool) -> Result<()> {
    match (inode.directory, as_directory) {
        (None, true) => Err(FsError::NotDirectory),
        (Some(_), false) => Err(FsError::IsDirectory),
        (Some(fields), true) if fields.entries > 0 => Err(FsError::NotEmpty),
        _ => Ok(()),
    }
}

impl State {
    pub(super) fn store(&mut self, number: InodeNumber, inode: Inode) -> Attributes {
        let attributes = inode.attributes(number);
        self.inodes.put(number, inode);
        attributes
    }

    /// Accounts for a name that an inode has lost.
    pub(super) fn drop_link(&mut self, number: InodeNumber, mut inode: Inode) -> Result<()> {
        inode.links = match inode.kind {
            FileKind::Directory => 0,
            _ => inode.links.saturating_sub(1),
        };
        inode.changed = self.now();
        self.put_unlinked(number, inode)
    }

    /// Checks that `directory` can count one more subdirectory.
    pub(super) fn check_link_room(&mut self, directory: InodeNumber) -> Result<()> {
        if self.inode(directory)?.links >= MAX_LINKS {
            return Err(FsError::TooManyLinks);
        }
        Ok(())
    }

    fn check_vacant(&mut self, slot: Slot) -> Result<()> {
        self.find(slot)?.map_or(Ok(()), |_| Err(FsError::Exists))
    }

    /// Makes an inode and its entry. The caller stores the inode.
    fn make_named(&mut self, slot: Slot, node: NewNode) -> Result<(InodeNumber, Inode)> {
        self.check_vacant(slot)?;
        if node.kind == FileKind::Directory {
            self.check_link_room(slot.directory)?;
        }
        let (number, inode) = self.make(slot.directory, node)?;
        self.irrevocably(|state| state.set_entry(slot, None, Some((number, node.kind))))?;
        Ok((number, inode))
    }

    /// Makes an inode with what it inherits from `directory`. The caller stores it.
    fn make(&mut self, directory: InodeNumber, node: NewNode) -> Result<(InodeNumber, Inode)> {
        let parent = self.live_directory(directory)?;
        let mut inode = Inode::new(node.kind, node.owner, directory, self.now());
        inode.permissions = node.permissions & PERMISSION_BITS;
        if matches!(node.kind, FileKind::CharacterDevice | FileKind::BlockDevice) {
            inode.device = node.device;
        }
        if parent.permissions & SETGID != 0 {
            inode.owner.group = parent.owner.group;
            if node.kind == FileKind::Directory {
                inode.permissions |= SETGID;
            }
        }
        let inherited = self.xattrs(directory, &parent)?;
        let xattrs = inherited.inherit(&mut inode, node.umask)?;
        let number = self.inodes.allocate_number();
        self.store_xattrs(number, &mut inode, &xattrs);
        Ok((number, inode))
    }
}
