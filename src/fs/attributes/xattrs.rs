//! Setting and removing extended attributes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::InodeAttributes;
use crate::fs::records::{Inode, Xattrs, is_acl};
use crate::fs::state::State;
use crate::fs::{FsError, InodeNumber, MAX_NAME_BYTES, Result, XattrMode};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl InodeAttributes {
    pub fn set_xattr(
        &self,
        number: InodeNumber,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        let name = checked_name(name)?;
        self.committer.grow(|state| {
            change_xattrs(state, number, |xattrs, inode| {
                match (mode, xattrs.contains(name)) {
                    (XattrMode::Create, true) => Err(FsError::Exists),
                    (XattrMode::Replace, false) => Err(FsError::NoXattr),
                    _ => xattrs.set(inode, name, value),
                }
            })
        })
    }

    pub fn remove_xattr(&self, number: InodeNumber, name: &OsStr) -> Result<()> {
        let name = checked_name(name)?;
        self.committer.alter(
            |_| Ok(Some(number)),
            |state| {
                change_xattrs(state, number, |xattrs, _| match xattrs.remove(name) {
                    None if !is_acl(name) => Err(FsError::NoXattr),
                    _ => Ok(()),
                })
            },
        )
    }
}

fn change_xattrs(
    state: &mut State,
    number: InodeNumber,
    change: impl FnOnce(&mut Xattrs, &mut Inode) -> Result<()>,
) -> Result<()> {
    let mut inode = state.inode(number)?;
    let mut xattrs = Xattrs::load(state.pool.index(), number, &inode)?;
    change(&mut xattrs, &mut inode)?;
    xattrs.store(state.keeper(), number, &mut inode)?;
    inode.changed = state.now();
    state.inodes.put(number, inode);
    Ok(())
}

pub(in crate::fs) fn checked_name(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    match NAMESPACES
        .iter()
        .find_map(|space| name.strip_prefix(*space))
    {
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(FsError::Invalid(
            "the name of an extended attribute cannot be empty or hold a NUL",
        )),
        None if !is_acl(name) => Err(FsError::Unsupported("that namespace of attributes")),
        _ => Ok(name),
    }
}
