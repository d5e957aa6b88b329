//! Making, linking and removing inodes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Namespace;
use super::directory::{find_entry, find_inode, live_directory, set_entry};
use crate::fs::records::{Inode, Location, PERMISSION_BITS, SETGID, Table, Xattrs, keys};
use crate::fs::state::State;
use crate::fs::{Attributes, FileKind, FsError, InodeNumber, NewNode, Owner, Result};

const MAX_TARGET_BYTES: usize = 4095;
/// The most names of a file, and the most links of a directory.
const MAX_LINKS: u32 = i32::MAX as u32;

impl Namespace {
    pub fn create(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        node: NewNode,
    ) -> Result<Attributes> {
        if node.kind == FileKind::Symlink {
            return Err(FsError::Invalid("a symbolic link needs a target"));
        }
        let location = Location::new(directory, name)?;
        self.committer.grow(|state| {
            state.quotas().check_new_inode(directory, node.owner.user)?;
            let (number, inode) = make_named(state, location, node)?;
            Ok(state.store(number, inode))
        })
    }

    pub fn symlink(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        target: &OsStr,
        owner: Owner,
    ) -> Result<Attributes> {
        let location = Location::new(directory, name)?;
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
        self.committer.grow(|state| {
            state.quotas().check_new_inode(directory, owner.user)?;
            let (number, mut inode) = make_named(state, location, node)?;
            inode.size_bytes = target.len() as u64;
            let key = Table::LinkTarget.key(number);
            state.pool.index().put(&key, target);
            Ok(state.store(number, inode))
        })
    }

    pub fn create_unnamed(&self, directory: InodeNumber, node: NewNode) -> Result<Attributes> {
        if node.kind != FileKind::File {
            return Err(FsError::Invalid("only a regular file can have no name"));
        }
        self.committer.grow(|state| {
            state.quotas().check_new_inode(directory, node.owner.user)?;
            let (number, mut inode) = make_inode(state, directory, node)?;
            inode.links = 0;
            state.holds.insert(number, 1);
            Ok(state.store(number, inode))
        })
    }

    pub fn link(
        &self,
        number: InodeNumber,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Attributes> {
        let location = Location::new(directory, name)?;
        self.committer.grow(|state| {
            let mut inode = state.inode(number)?;
            check_vacant(state, location)?;
            if inode.kind == FileKind::Directory {
                return Err(FsError::LinkToDirectory);
            }
            if state.deleting.contains(&number)
                || (inode.links == 0 && !state.holds.contains_key(&number))
            {
                return Err(FsError::NotFound);
            }
            if inode.links >= MAX_LINKS {
                return Err(FsError::TooManyLinks);
            }
            state.quotas().check_link(number, directory)?;
            set_entry(state, location, None, Some((number, inode.kind)))?;
            inode.links += 1;
            inode.changed = state.now();
            Ok(state.store(number, inode))
        })
    }

    pub fn unlink(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        self.remove(Location::new(directory, name)?, false)
    }

    pub fn remove_directory(&self, directory: InodeNumber, name: &OsStr) -> Result<()> {
        self.remove(Location::new(directory, name)?, true)
    }

    fn remove(&self, location: Location, as_directory: bool) -> Result<()> {
        let target = |state: &mut State| find_inode(state, location);
        self.committer.delete(target, |state| {
            let entry = find_entry(state, location)?.ok_or(FsError::NotFound)?;
            let inode = state.inode(entry.inode)?;
            check_removable(&inode, as_directory)?;
            let handover = (state.quotas()).plan_unlink(entry.inode, location.directory)?;
            set_entry(state, location, Some((entry, inode.kind)), None)?;
            state.irrevocably(|state| state.quotas().hand_over(handover))?;
            drop_link(state, entry.inode, inode)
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

/// Accounts for a name that an inode has lost.
pub(super) fn drop_link(state: &mut State, number: InodeNumber, mut inode: Inode) -> Result<()> {
    inode.links = match inode.kind {
        FileKind::Directory => 0,
        _ => inode.links.saturating_sub(1),
    };
    inode.changed = state.now();
    state.put_unlinked(number, inode)
}

/// Checks that `directory` can count one more subdirectory.
pub(super) fn check_link_limit(state: &mut State, directory: InodeNumber) -> Result<()> {
    if state.inode(directory)?.links >= MAX_LINKS {
        return Err(FsError::TooManyLinks);
    }
    Ok(())
}

fn check_vacant(state: &mut State, location: Location) -> Result<()> {
    find_entry(state, location)?.map_or(Ok(()), |_| Err(FsError::Exists))
}

/// Makes an inode and its entry. The caller stores the inode.
pub(super) fn make_named(
    state: &mut State,
    location: Location,
    node: NewNode,
) -> Result<(InodeNumber, Inode)> {
    check_vacant(state, location)?;
    if node.kind == FileKind::Directory {
        check_link_limit(state, location.directory)?;
    }
    let (number, inode) = make_inode(state, location.directory, node)?;
    state.irrevocably(|state| set_entry(state, location, None, Some((number, node.kind))))?;
    Ok((number, inode))
}

/// Makes an inode with what it inherits from `directory`. The caller stores it.
fn make_inode(
    state: &mut State,
    directory: InodeNumber,
    node: NewNode,
) -> Result<(InodeNumber, Inode)> {
    let parent = live_directory(state, directory)?;
    let mut inode = Inode::new(node.kind, node.owner, directory, state.now());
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
    let inherited = Xattrs::load(state.pool.index(), directory, &parent)?;
    let xattrs = inherited.inherit(&mut inode, node.umask)?;
    let quota = state.quotas().quota_inside(directory)?;
    let number = state.inodes.allocate_number();
    state.quotas().enrol(number, quota);
    xattrs.store(state.keeper(), number, &mut inode)?;
    let birth = keys::encode(&inode.changed);
    state.pool.index().put(&Table::Birth.key(number), &birth);
    Ok((number, inode))
}
