//! The directory tree: looking up, listing, creating, linking, renaming and removing.
//!
//! Each operation is one atomic change under the state lock, and makes all its checks before it
//! writes a record. An inode is deleted once it has no name and no hold. Until its last page is
//! freed it is on the orphan list, from which the next mount carries on after a crash.
//!
//! This folder has no lock of its own, and takes no file's lock.

mod directory;
mod holds;
mod links;
mod rename;

use std::sync::Arc;

use crate::fs::Options;
use crate::fs::commit::Committer;
use crate::fs::state::StateLock;
use crate::pool::Pool;

pub(super) struct Namespace {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    directory_atime: bool,
}

impl Namespace {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        options: &Options,
    ) -> Self {
        Self {
            pool,
            state,
            committer,
            directory_atime: options.directory_atime,
        }
    }
}
