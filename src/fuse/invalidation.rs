//! Invalidates the kernel's caches after a request that failed, but may have taken effect.
//!
//! The kernel takes an error to mean that nothing changed. But an outage can interrupt a long change,
//! or keep a finished one from being committed, and the pool completes it later. So the kernel is told
//! to forget what the change may have touched. Writes have the opposite problem: the kernel keeps bytes
//! in its cache that the daemon refused.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, INodeNo, Notifier};

use super::eviction::{Evictor, KernelNotice};
use crate::fs::{Filesystem, FsError, InodeNumber};

/// What a change touches in the kernel's caches.
pub(super) enum Touched<'a> {
    Attributes(INodeNo),
    /// With the file's attributes.
    Bytes(INodeNo, Range<u64>),
    /// Each with the attributes of its directory.
    Names(&'a [(INodeNo, &'a OsStr)]),
}

#[derive(Clone)]
pub(super) struct Invalidator {
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
    pub(super) evictor: Arc<OnceLock<Evictor>>,
}

impl Invalidator {
    /// Commits a change if it `syncs`, and invalidates what it `touched` if a failure leaves the result
    /// unknown. This does not report an earlier lost write: the kernel would conclude that this change
    /// was not made.
    pub(super) fn conclude<T>(
        &self,
        outcome: Result<T, FsError>,
        syncs: bool,
        touched: Touched,
    ) -> Result<T, Errno> {
        let commit = |value| match syncs {
            true => self.filesystem.commit_now().map(|()| value),
            false => Ok(value),
        };
        let outcome = outcome.and_then(commit);
        // A snapshot that is taken during a change of bytes can make the rest of it run out of space.
        let is_in_doubt = matches!(
            (&outcome, &touched),
            (Err(FsError::Pool(_)), _) | (Err(FsError::Full), Touched::Bytes(..))
        );
        if is_in_doubt && self.filesystem.pool().is_writable() {
            self.forget(touched);
        }
        Ok(outcome?)
    }

    /// Call this before answering a write through the kernel's cache that has left `bytes` unwritten.
    pub(super) fn evict_refused(&self, file: InodeNumber, bytes: Range<u64>) {
        if let Some(evictor) = self.evictor.get() {
            evictor.evict_first(KernelNotice::bytes(INodeNo(file.0), bytes));
        }
    }

    /// Waits until the kernel has none of the pages that it cached before `bytes` were written.
    pub(super) fn evict_overwritten(&self, file: InodeNumber, bytes: Range<u64>) {
        if let Some(evictor) = self.evictor.get() {
            evictor.evict_wholly(KernelNotice::bytes(INodeNo(file.0), bytes));
        }
    }

    pub(super) fn forget(&self, touched: Touched) {
        let notices = match touched {
            Touched::Attributes(node) => vec![KernelNotice::attributes(node)],
            Touched::Bytes(node, bytes) => vec![KernelNotice::bytes(node, bytes)],
            Touched::Names(names) => {
                let parents = names
                    .iter()
                    .map(|(parent, _)| KernelNotice::attributes(*parent));
                let names = (names.iter()).map(|(parent, name)| KernelNotice::name(*parent, name));
                parents.chain(names).collect()
            }
        };
        if let Some(evictor) = self.evictor.get() {
            evictor.evict_soon(notices);
        }
    }
}
