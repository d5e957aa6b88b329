//! The syncs that wait for a commit. No thread waits with them, so they are listed to check for killed
//! callers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::Errno;
use parking_lot::Mutex;

use super::caller::Caller;
use super::ticker::Ticker;
use crate::fs::{Filesystem, InodeNumber};

pub(super) type SyncAnswer = Box<dyn FnOnce(Result<(), Errno>) + Send>;

pub(super) struct Syncs {
    waiting: Mutex<BTreeMap<u64, (Caller, SyncAnswer)>>,
    next_number: AtomicU64,
    ticker: Ticker,
}

impl Syncs {
    /// The owner calls `release_killed` at each tick of `ticker`.
    pub(super) fn new(ticker: Ticker) -> Arc<Self> {
        Arc::new(Self {
            waiting: Mutex::default(),
            next_number: AtomicU64::new(0),
            ticker,
        })
    }

    pub(super) fn start(
        self: &Arc<Self>,
        filesystem: &Filesystem,
        caller: Caller,
        file: InodeNumber,
        answer: SyncAnswer,
    ) {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        self.waiting.lock().insert(number, (caller, answer));
        self.ticker.wind();
        let syncs = Arc::clone(self);
        filesystem.sync_inode_then(file, move |outcome| syncs.answer(number, outcome));
    }

    /// Answers the callers that were killed, so that they can exit. Their commit goes on.
    pub(super) fn release_killed(&self) {
        let waiting =
            Vec::from_iter((self.waiting.lock().iter()).map(|(number, own)| (*number, own.0)));
        for (number, caller) in waiting {
            match caller.is_killed() {
                true => self.answer(number, Err(Errno::EINTR)),
                false => self.ticker.wind(),
            }
        }
    }

    fn answer(&self, number: u64, outcome: Result<(), impl Into<Errno>>) {
        let waiting = self.waiting.lock().remove(&number);
        if let Some((_, answer)) = waiting {
            answer(outcome.map_err(Into::into));
        }
    }
}
