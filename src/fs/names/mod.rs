//! Changing the directory tree: creating, linking, renaming and removing.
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

pub(super) use self::directory::find_inode;
use crate::fs::commit::Committer;
use crate::fs::state::StateLock;

pub(super) struct Namespace {
    pub state: Arc<StateLock>,
    pub committer: Arc<Committer>,
}
