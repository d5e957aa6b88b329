//! Direct writes while `FUSE_ASYNC_DIO` is on, which a deep queue of direct reads needs.
//!
//! The kernel then sends all the parts of a direct write at once, and may not wait for the answers. That
//! leaves to the daemon what the kernel otherwise does after the write: dropping the pages and attributes
//! that were cached meanwhile, and the sync that `O_DSYNC` asks for. Linux 7.3 drops the pages itself,
//! but only if every part succeeds.
//!
//! One thing cannot be made up for. The kernel turns a short answer into EIO, so a write cannot be short,
//! and a part that ends within a page cannot be handed back as `writes.rs` otherwise does. That is why a
//! writable mount has the flag only on request.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use fuser::Errno;
use parking_lot::Mutex;

use super::BACKGROUND_REQUESTS;
use super::caller::Caller;
use super::crew::Crew;
use super::invalidation::Invalidator;
use super::replies::expire_attributes;
use super::syncs::{SyncAnswer, Syncs};
use crate::fs::InodeNumber;

pub(super) struct AsyncWrites {
    invalidator: Invalidator,
    syncs: Arc<Syncs>,
    /// The files of which the kernel may have pages. Writes to the others need no eviction.
    cached: Mutex<HashSet<InodeNumber>>,
    /// An eviction may wait for another write, so it must not wait on a thread that makes writes.
    evicting: Arc<Crew>,
}

/// A direct write that has been made or has failed, and is yet to be answered.
pub(super) struct Unanswered {
    pub(super) caller: Caller,
    pub(super) file: InodeNumber,
    pub(super) bytes: Range<u64>,
    pub(super) needs_sync: bool,
    pub(super) outcome: Result<(), Errno>,
    pub(super) answer: SyncAnswer,
}

impl AsyncWrites {
    pub(super) fn new(invalidator: Invalidator, syncs: Arc<Syncs>) -> Arc<Self> {
        Arc::new(Self {
            invalidator,
            syncs,
            cached: Mutex::default(),
            evicting: Crew::new("fuse-evicting", BACKGROUND_REQUESTS.into()),
        })
    }

    /// Call this before carrying out a read or a write that goes through the kernel's cache.
    pub(super) fn note_cached(&self, file: InodeNumber) {
        self.cached.lock().insert(file);
    }

    /// Stops tracking a file once the kernel's lookup count for it is zero.
    pub(super) fn forget(&self, file: InodeNumber) {
        let mut cached = self.cached.lock();
        if cached.contains(&file) && !self.invalidator.filesystem.is_held(file) {
            cached.remove(&file);
        }
    }

    /// Answers once the kernel's caches are right, and the write is as durable as it was asked to be.
    pub(super) fn conclude(self: &Arc<Self>, write: Unanswered) {
        if !self.cached.lock().contains(&write.file) {
            expire_attributes(&self.invalidator.notifier, write.file);
            return self.sync_and_answer(write);
        }
        let writes = Arc::clone(self);
        self.evicting.run(move || {
            (writes.invalidator).evict_overwritten(write.file, write.bytes.clone());
            writes.sync_and_answer(write);
        });
    }

    /// Waits for the evictions under way.
    pub(super) fn finish(&self) {
        self.evicting.finish();
    }

    fn sync_and_answer(&self, write: Unanswered) {
        if write.outcome.is_err() || !write.needs_sync {
            return (write.answer)(write.outcome);
        }
        let filesystem = &self.invalidator.filesystem;
        (self.syncs).start(filesystem, write.caller, write.file, write.answer);
    }
}
