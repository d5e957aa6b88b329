//! All that the filesystem's one lock guards.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use super::buffer::WriteBuffer;
use super::commit::Schedule;
use super::inodes::{Inode, InodeTable, Timestamp};
use super::{FileKind, FsError, InodeNumber, Owner, Result};
use crate::pool::Pool;

pub(super) struct State {
    pub(super) pool: Arc<Pool>,
    clock: fn() -> SystemTime,
    pub(super) inodes: InodeTable,
    pub(super) buffer: WriteBuffer,
    pub(super) schedule: Schedule,
    /// How often each inode is held. A held inode outlives its last name.
    pub(super) holds: HashMap<InodeNumber, u64>,
    /// Inodes with no name and no hold that are not yet wholly freed.
    pub(super) doomed: BTreeSet<InodeNumber>,
    /// Files that lost a write which no sync has reported yet.
    pub(super) lost_writes: BTreeSet<InodeNumber>,
    /// Once set, every operation fails with it and nothing more is committed.
    pub(super) failure: Option<FsError>,
}

impl State {
    pub(super) fn load(pool: Arc<Pool>, clock: fn() -> SystemTime) -> Result<Self> {
        let mut state = Self {
            inodes: InodeTable::load(pool.index())?,
            pool,
            clock,
            buffer: WriteBuffer::default(),
            schedule: Schedule::default(),
            holds: HashMap::new(),
            doomed: BTreeSet::new(),
            lost_writes: BTreeSet::new(),
            failure: None,
        };
        if state.inodes.count() == 0 {
            state.make_root();
        }
        Ok(state)
    }

    fn make_root(&mut self) {
        let owner = Owner {
            user: rustix::process::geteuid().as_raw(),
            group: rustix::process::getegid().as_raw(),
        };
        let number = self.inodes.allocate_number();
        let mut root = Inode::new(FileKind::Directory, owner, number, self.now());
        root.permissions = 0o755;
        self.inodes.put(number, root);
    }

    pub(super) fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Runs steps that cannot be undone. If they fail halfway the filesystem fails with them,
    /// so that the half is never committed.
    pub(super) fn irrevocably<T>(
        &mut self,
        steps: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        steps(self).inspect_err(|error| self.fail(error))
    }

    pub(super) fn fail(&mut self, error: &FsError) {
        if self.failure.is_none() {
            log::error!("the filesystem has stopped at its last commit: {error}");
            self.failure = Some(error.clone());
        }
    }

    pub(super) fn now(&self) -> Timestamp {
        (self.clock)().into()
    }

    pub(super) fn inode(&mut self, number: InodeNumber) -> Result<Inode> {
        self.inodes.get(self.pool.index(), number)
    }

    /// The inode of a regular file.
    pub(super) fn file(&mut self, number: InodeNumber) -> Result<Inode> {
        let inode = self.inode(number)?;
        match inode.kind {
            FileKind::File => Ok(inode),
            FileKind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid("not a regular file")),
        }
    }

    /// An estimate of the metadata that the next transaction will carry.
    pub(super) fn metadata_bytes(&self) -> u64 {
        self.pool.pending_metadata_bytes()
            + self.inodes.pending_bytes()
            + self.buffer.metadata_bytes()
    }

    /// Whether the next transaction can take one more operation that adds `pages` to it.
    pub(super) fn has_room(&self, pages: u64) -> bool {
        let budget = self.pool.budget();
        let buffered = self.buffer.pages();
        (pages == 0 || buffered == 0 || buffered + pages <= budget.dirty_pages)
            && self.metadata_bytes() < budget.metadata_bytes
    }

    /// Like `has_room`, for an operation that can wait for a commit.
    pub(super) fn admits(&self, pages: u64) -> bool {
        let is_small = self.buffer.scattered_pages < self.pool.budget().scattered_pages;
        (pages == 0 || is_small) && self.has_room(pages)
    }

    /// Whether a commit should start now, leaving writers room to carry on meanwhile.
    pub(super) fn is_half_full(&self) -> bool {
        let budget = self.pool.budget();
        self.buffer.pages() >= budget.dirty_pages / 2
            || self.buffer.scattered_pages >= budget.scattered_pages / 2
            || self.metadata_bytes() >= budget.metadata_bytes / 2
    }
}
