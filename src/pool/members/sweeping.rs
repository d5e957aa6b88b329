//! How far one member has come with adding its deferred parity to the stored one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use mubfs_backends::{Backend, Sweep};
use parking_lot::Mutex;

use super::link::Ticket;
use super::runner::Answer;
use crate::background::Backoff;

/// One member's sweeping.
#[derive(Default)]
pub(in crate::pool) struct Sweeping {
    pub(super) state: Mutex<SweepState>,
    /// Whether the steps under way are to go on until nothing is left.
    pub(super) takes_all: AtomicBool,
    /// Whether they are to end, since a fold waits behind them.
    pub(super) must_yield: AtomicBool,
    pub(super) deferred_bytes: Arc<AtomicU64>,
}

#[derive(Default)]
pub(super) struct SweepState {
    pub ticket: Option<Ticket<Sweep>>,
    /// Whether the backend has said that it has nothing, and has not folded since.
    pub is_finished: bool,
    pub retries: Backoff,
}

impl Sweeping {
    /// As of its last step, or of a probe that asked.
    pub fn deferred_bytes(&self) -> u64 {
        self.deferred_bytes.load(Ordering::Relaxed)
    }

    /// Call this before giving the backend a fold.
    pub(super) fn yield_to_fold(&self) {
        self.must_yield.store(true, Ordering::Relaxed);
    }

    /// Call this after it has folded, whether or not it was asked to.
    pub(super) fn note_fold(&self) {
        self.yield_to_fold();
        self.state.lock().is_finished = false;
    }

    pub(super) fn step(&self, backend: &dyn Backend, all: bool) -> Answer<Sweep> {
        let sweep = backend.sweep(all)?;
        (self.deferred_bytes).store(sweep.deferred_bytes, Ordering::Relaxed);
        Ok(sweep)
    }
}
