//! The tree as it is now, with the changes that are not committed yet.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{Sought, Tree};
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::names::find_inode;
use crate::fs::records::{Inode, Location, Table, decode_listed};
use crate::fs::state::{State, StateLock};
use crate::fs::{DirectoryEntry, InodeNumber, Result};

pub(in crate::fs) struct LiveTree {
    pub state: Arc<StateLock>,
    pub committer: Arc<Committer>,
    pub data: Arc<FileData>,
    /// Whether listing a directory counts as an access.
    pub directory_atime: bool,
}

impl Tree for LiveTree {
    fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.state.lock()
    }

    fn inode(&self, state: &mut State, number: InodeNumber) -> Result<Inode> {
        state.inode(number)
    }

    fn record(&self, state: &State, table: Table, number: InodeNumber) -> Result<Option<Vec<u8>>> {
        Ok(state.pool.index().get(&table.key(number))?)
    }

    fn find(
        &self,
        state: &mut State,
        directory: InodeNumber,
        name: &OsStr,
    ) -> Result<Option<InodeNumber>> {
        find_inode(state, Location::new(directory, name)?)
    }

    fn list(
        &self,
        directory: InodeNumber,
        positions: Range<u64>,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>> {
        let mut state = self.lock()?;
        let inode = state.inode(directory)?;
        let end = positions.end.min(inode.directory_fields()?.next_position);
        if self.directory_atime {
            self.note_access(&mut state, directory, inode);
        }
        if positions.start >= end || limit == 0 {
            return Ok(Vec::new());
        }
        let key = |position| Table::Listing.numbered_key(directory, position);
        let records = (state.pool.index()).scan(&key(positions.start), &key(end), limit)?;
        drop(state);
        let decode = |(key, value): &(Vec<u8>, Vec<u8>)| decode_listed(key, value);
        records.iter().map(decode).collect()
    }

    fn read(&self, file: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.data.read(file, offset, length)
    }

    fn read_unqueued(&self, file: InodeNumber, offset: u64, length: usize) -> Option<Vec<u8>> {
        self.data.read_unqueued(file, offset, length)
    }

    fn first_page(
        &self,
        file: InodeNumber,
        pages: Range<u64>,
        sought: Sought,
    ) -> Result<Option<u64>> {
        let found = match sought {
            Sought::Data => self.lock()?.next_data(file, pages.start)?,
            Sought::Hole => self.data.first_hole(file, pages.clone())?,
        };
        let first = found.map(|found| found.start.max(pages.start));
        Ok(first.filter(|page| *page < pages.end))
    }

    fn note_access(&self, state: &mut State, number: InodeNumber, inode: Inode) {
        self.committer.note_access(state, number, inode);
    }
}
