//! Extended attributes, all of an inode's in one record, and the ACLs among them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::acl::{self, Acl};
use super::inodes::Inode;
use super::keys::{self, Table};
use super::state::State;
use super::{FileKind, Filesystem, FsError, InodeNumber, MAX_NAME_BYTES, Result, XattrMode};

/// The most that one inode's attributes take, counting 8 bytes each beside name and value.
const MAX_XATTRS_BYTES: usize = 96 << 10;
/// The longest list of names that Linux can return.
const MAX_NAMES_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Default)]
pub(super) struct Xattrs(BTreeMap<Vec<u8>, Vec<u8>>);

impl Xattrs {
    /// Given a directory's attributes, returns those of a new inode in it and narrows its mode.
    pub(super) fn inherit(&self, inode: &mut Inode, umask: u16) -> Result<Self> {
        let mut inherited = Self::default();
        match self.0.get(acl::DEFAULT) {
            _ if inode.kind == FileKind::Symlink => {}
            None => inode.permissions &= !(umask & 0o777),
            Some(default) => {
                let mut access = Acl::parse(default)?;
                inode.permissions &= access.apply_to(inode.permissions);
                access.set_permissions(inode.permissions);
                inherited.set_access_acl(&access);
                if inode.kind == FileKind::Directory {
                    inherited.0.insert(acl::DEFAULT.to_vec(), default.clone());
                }
            }
        }
        Ok(inherited)
    }

    fn set(&mut self, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
        if name == acl::ACCESS {
            let access = Acl::parse(value)?;
            inode.permissions = access.apply_to(inode.permissions);
            self.set_access_acl(&access);
        } else {
            if name == acl::DEFAULT {
                inode.directory_fields()?;
                Acl::parse(value)?;
            }
            self.0.insert(name.to_vec(), value.to_vec());
        }
        let names_bytes: usize = self.0.keys().map(|name| name.len() + 1).sum();
        let sizes = self.0.iter().map(|(name, value)| name.len() + value.len());
        if names_bytes > MAX_NAMES_BYTES
            || sizes.sum::<usize>() + 8 * self.0.len() > MAX_XATTRS_BYTES
        {
            return Err(FsError::XattrsTooLarge);
        }
        Ok(())
    }

    fn set_access_acl(&mut self, access: &Acl) {
        if access.is_minimal() {
            self.0.remove(acl::ACCESS);
        } else {
            self.0.insert(acl::ACCESS.to_vec(), access.to_bytes());
        }
    }
}

impl Filesystem {
    /// The value of an extended attribute.
    pub fn xattr(&self, number: InodeNumber, name: &OsStr) -> Result<Vec<u8>> {
        let name = checked_name(name)?;
        let value = self.load_xattrs(number)?.0.remove(name);
        value.ok_or(FsError::NoXattr)
    }

    /// The names of an inode's extended attributes, sorted.
    pub fn xattr_names(&self, number: InodeNumber) -> Result<Vec<OsString>> {
        let names = self.load_xattrs(number)?.0.into_keys();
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
        let name = checked_name(name)?;
        self.grow(|state| {
            state.change_xattrs(number, |xattrs, inode| {
                match (mode, xattrs.0.contains_key(name)) {
                    (XattrMode::Create, true) => Err(FsError::Exists),
                    (XattrMode::Replace, false) => Err(FsError::NoXattr),
                    _ => xattrs.set(inode, name, value),
                }
            })
        })
    }

    /// Removes an extended attribute. Removing an ACL that is not there succeeds, as on ext4.
    pub fn remove_xattr(&self, number: InodeNumber, name: &OsStr) -> Result<()> {
        let name = checked_name(name)?;
        self.change(|state| {
            state.change_xattrs(number, |xattrs, _| match xattrs.0.remove(name) {
                None if !is_acl(name) => Err(FsError::NoXattr),
                _ => Ok(()),
            })
        })
    }

    fn load_xattrs(&self, number: InodeNumber) -> Result<Xattrs> {
        let mut state = self.lock()?;
        let inode = state.inode(number)?;
        state.xattrs(number, &inode)
    }
}

impl State {
    pub(super) fn xattrs(&self, number: InodeNumber, inode: &Inode) -> Result<Xattrs> {
        if !inode.has_xattrs {
            return Ok(Xattrs::default());
        }
        let record = "list of extended attributes";
        let stored = keys::load(self.pool.index(), &Table::Xattrs.key(number), record)?;
        stored.map(Xattrs).ok_or(FsError::Malformed(record))
    }

    /// Replaces the attributes of `inode`, which the caller stores.
    pub(super) fn store_xattrs(&self, number: InodeNumber, inode: &mut Inode, xattrs: &Xattrs) {
        let key = Table::Xattrs.key(number);
        if !xattrs.0.is_empty() {
            self.pool.index().put(&key, &keys::encode(&xattrs.0));
        } else if inode.has_xattrs {
            self.pool.index().delete(&key);
        }
        inode.has_xattrs = !xattrs.0.is_empty();
    }

    /// Brings the access ACL in step with a new mode.
    pub(super) fn update_access_acl(&self, number: InodeNumber, inode: &mut Inode) -> Result<()> {
        let mut xattrs = self.xattrs(number, inode)?;
        if let Some(bytes) = xattrs.0.get(acl::ACCESS) {
            let mut access = Acl::parse(bytes)?;
            access.set_permissions(inode.permissions);
            xattrs.set_access_acl(&access);
            self.store_xattrs(number, inode, &xattrs);
        }
        Ok(())
    }

    fn change_xattrs(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut Xattrs, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let mut inode = self.inode(number)?;
        let mut xattrs = self.xattrs(number, &inode)?;
        change(&mut xattrs, &mut inode)?;
        self.store_xattrs(number, &mut inode, &xattrs);
        inode.changed = self.now();
        self.inodes.put(number, inode);
        Ok(())
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn checked_name(name: &OsStr) -> Result<&[u8]> {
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
