//! Extended attributes, all of an inode's in one record, and the ACLs among them.

use std::collections::BTreeMap;

use super::acl::Acl;
use super::inodes::Inode;
use super::keys::Table;
use super::versions::Keeper;
use super::{acl, keys};
use crate::fs::{FileKind, FsError, InodeNumber, Result};
use crate::index::Index;

/// The most that one inode's attributes take, counting 8 bytes each beside name and value.
const MAX_XATTRS_BYTES: usize = 96 << 10;
/// The longest list of names that Linux can return.
const MAX_NAMES_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(in crate::fs) struct Xattrs(BTreeMap<Vec<u8>, Vec<u8>>);

impl Xattrs {
    pub fn load(index: &Index, number: InodeNumber, inode: &Inode) -> Result<Self> {
        if !inode.has_xattrs {
            return Ok(Self::default());
        }
        Self::decode(index.get(&Table::Xattrs.key(number))?)
    }

    /// From the record of an inode that says it has one.
    pub fn decode(stored: Option<Vec<u8>>) -> Result<Self> {
        let record = "list of extended attributes";
        keys::decode(&stored.ok_or(FsError::Malformed(record))?, record).map(Self)
    }

    /// Makes these the attributes of `inode`, which the caller stores.
    pub fn store(&self, keeper: Keeper, number: InodeNumber, inode: &mut Inode) -> Result<()> {
        let key = Table::Xattrs.key(number);
        if !self.0.is_empty() {
            keeper.set(&key, Some(&keys::encode(&self.0)))?;
        } else if inode.has_xattrs {
            keeper.set(&key, None)?;
        }
        inode.has_xattrs = !self.0.is_empty();
        Ok(())
    }

    /// Brings the stored access ACL in step with a new mode.
    pub fn update_access_acl(keeper: Keeper, number: InodeNumber, inode: &mut Inode) -> Result<()> {
        let mut xattrs = Self::load(keeper.index, number, inode)?;
        if let Some(bytes) = xattrs.0.get(acl::ACCESS) {
            let mut access = Acl::parse(bytes)?;
            access.set_permissions(inode.permissions);
            xattrs.set_access_acl(&access);
            xattrs.store(keeper, number, inode)?;
        }
        Ok(())
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.0.contains_key(name)
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        self.0.remove(name)
    }

    pub fn into_names(self) -> impl Iterator<Item = Vec<u8>> {
        self.0.into_keys()
    }

    pub fn into_pairs(self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.0.into_iter()
    }

    /// Given a directory's attributes, returns those of a new inode in it and narrows its mode.
    pub fn inherit(&self, inode: &mut Inode, umask: u16) -> Result<Self> {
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

    pub fn set(&mut self, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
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
