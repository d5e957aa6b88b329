//! Counters that tell a slow disk from a hung one.

use std::sync::atomic::{AtomicU64, Ordering};

/// Grows with each call to the disk that returns, or each small batch of them.
#[derive(Default)]
pub struct Progress(AtomicU64);

impl Progress {
    pub fn advance(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
