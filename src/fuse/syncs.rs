//! The syncs that wait for a commit. No thread waits with them, so they are listed to check for killed
//! callers.

use std::collections::BTreeMap;
use std::sync::Arc;

use fuser::{Errno, ReplyEmpty, Request};
use parking_lot::Mutex;

use super::caller::Caller;
use super::replies::done;
use crate::fs::{Filesystem, InodeNumber};

/// By the kernel's number for the request.
#[derive(Default)]
pub(super) struct Syncs(Mutex<BTreeMap<u64, (Caller, ReplyEmpty)>>);

impl Syncs {
    pub(super) fn start(
        self: &Arc<Self>,
        filesystem: &Filesystem,
        request: &Request,
        file: InodeNumber,
        reply: ReplyEmpty,
    ) {
        let (syncs, number) = (Arc::clone(self), request.unique().0);
        self.0.lock().insert(number, (Caller::of(request), reply));
        filesystem.sync_inode_then(file, move |outcome| syncs.answer(number, outcome));
    }

    /// Answers the callers that were killed, so that they can exit. Their commit goes on.
    pub(super) fn release_killed(&self) {
        let waiting = Vec::from_iter(self.0.lock().iter().map(|(number, own)| (*number, own.0)));
        for (number, caller) in waiting {
            if caller.is_killed() {
                self.answer(number, Err(Errno::EINTR));
            }
        }
    }

    fn answer(&self, number: u64, outcome: Result<(), impl Into<Errno>>) {
        let waiting = self.0.lock().remove(&number);
        if let Some((_, reply)) = waiting {
            done(reply, outcome);
        }
    }
}
