//! Reading a tree, be that the live one or a snapshot's.
//!
//! A [`Tree`] says where its records and pages are. The operations that only read are written once,
//! on top of that. `live` is the tree that changes, and `snapshots` has all the others.
//!
//! This folder has no lock of its own.

mod live;

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;

use parking_lot::MutexGuard;

pub(super) use self::live::LiveTree;
use crate::fs::records::{Inode, Table, Timestamp, Xattrs, keys};
use crate::fs::state::State;
use crate::fs::{
    Attributes, DirectoryEntry, FileKind, FsError, InodeNumber, PAGE_BYTES_U64, Result,
};

/// What `lseek` looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sought {
    Data,
    Hole,
}

/// Every inode number here is one that callers see, in results too.
pub(super) trait Tree {
    fn lock(&self) -> Result<MutexGuard<'_, State>>;

    fn inode(&self, state: &mut State, number: InodeNumber) -> Result<Inode>;

    /// The record that an inode has in a table with one record for each.
    fn record(&self, state: &State, table: Table, number: InodeNumber) -> Result<Option<Vec<u8>>>;

    fn find(
        &self,
        state: &mut State,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Option<InodeNumber>>;

    fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>>;

    fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>>;

    /// Like `read`, on the caller's thread. `None` if the read has to go through the backends' queues.
    fn read_unqueued(&self, _file: InodeNumber, _offset: u64, _length: usize) -> Option<Vec<u8>> {
        None
    }

    /// The first of `pages` that is what is `sought`.
    fn first_page(
        &self,
        file: InodeNumber,
        pages: Range<u64>,
        sought: Sought,
    ) -> Result<Option<u64>>;

    /// Updates the access time of an inode that was read, if this tree keeps any.
    fn note_access(&self, _state: &mut State, _number: InodeNumber, _inode: Inode) {}

    /// When the snapshot that has the inode was taken.
    fn time_taken(&self, _number: InodeNumber) -> Result<Option<SystemTime>> {
        Ok(None)
    }

    fn load(&self, number: InodeNumber) -> Result<Inode> {
        self.inode(&mut *self.lock()?, number)
    }

    fn attributes(&self, number: InodeNumber) -> Result<Attributes> {
        Ok(self.load(number)?.attributes(number))
    }

    fn lookup(&self, directory: InodeNumber, name: &OsStr) -> Result<Attributes> {
        let state = &mut *self.lock()?;
        let number = (self.find(state, directory, name)?).ok_or(FsError::NotFound)?;
        Ok(self.inode(state, number)?.attributes(number))
    }

    fn read_link(&self, link: InodeNumber) -> Result<OsString> {
        let state = &mut *self.lock()?;
        let inode = self.inode(state, link)?;
        if inode.kind != FileKind::Symlink {
            return Err(FsError::Invalid("not a symbolic link"));
        }
        let target = self.record(state, Table::LinkTarget, link)?;
        let target = target.ok_or(FsError::Malformed("symbolic link"))?;
        self.note_access(state, link, inode);
        Ok(OsString::from_vec(target))
    }

    fn xattrs(&self, number: InodeNumber) -> Result<Xattrs> {
        let state = &mut *self.lock()?;
        match self.inode(state, number)?.has_xattrs {
            true => Xattrs::decode(self.record(state, Table::Xattrs, number)?),
            false => Ok(Xattrs::default()),
        }
    }

    fn birth_time(&self, number: InodeNumber) -> Result<Option<SystemTime>> {
        let stored = self.record(&*self.lock()?, Table::Birth, number)?;
        let time = stored.map(|bytes| keys::decode::<Timestamp>(&bytes, "birth time"));
        Ok(time.transpose()?.map(SystemTime::from))
    }

    fn seek(&self, file: InodeNumber, offset: u64, sought: Sought) -> Result<u64> {
        let size_bytes = self.load(file)?.regular()?.size_bytes;
        if offset >= size_bytes {
            return Err(FsError::PastEnd);
        }
        let pages = offset / PAGE_BYTES_U64..size_bytes.div_ceil(PAGE_BYTES_U64);
        match (self.first_page(file, pages, sought)?, sought) {
            (Some(page), _) => Ok(offset.max(page * PAGE_BYTES_U64)),
            (None, Sought::Hole) => Ok(size_bytes),
            (None, Sought::Data) => Err(FsError::PastEnd),
        }
    }

    /// Holds an inode that is known only by its number.
    fn hold_by_number(&self, number: InodeNumber) -> Result<Attributes> {
        let state = &mut *self.lock()?;
        let inode = self.inode(state, number)?;
        // An inode with no name and no hold is being deleted.
        if inode.links == 0 && !state.holds.contains_key(&number) {
            return Err(FsError::NotFound);
        }
        *state.holds.entry(number).or_default() += 1;
        Ok(inode.attributes(number))
    }
}
