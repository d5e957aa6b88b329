//! Giving way to readers.
//!
//! A disk answers no read while it flushes its cache, and a fold can fill that cache with seconds of seeks.
//! So while somebody is reading, folds and sweeps keep few requests in flight, and sync after every few
//! groups. That costs them a seek to the segment's header and back each time.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::Folder;
use crate::Read;

/// A read counts for this many steps. The backend has no clock, so that the simulator can replay it.
const REMEMBERED_STEPS: u32 = 32;
/// With a log this full, writers are waiting too, and folds go at full speed.
const URGENT_PERCENT: u8 = 80;

#[derive(Default)]
pub(super) struct Readers {
    /// For how many more steps to give way.
    steps: AtomicU32,
    has_read_since_frame: AtomicBool,
}

impl Readers {
    /// Call this when a fold or a sweep begins. If a frame came after the last read, that read was probably
    /// a commit fetching its old pages, and no reader is waiting.
    pub fn forget_writers(&self) {
        if !self.has_read_since_frame.load(Ordering::Relaxed) {
            self.steps.store(0, Ordering::Relaxed);
        }
    }
}

impl Folder {
    /// Batches that span many groups come from commits and repairs, which gain nothing from short waits.
    pub fn note_reads(&self, reads: &[Read]) {
        let group_of = |read: &Read| self.cx.layout.group_of(read.stripe.id).0;
        let ends = reads.first().zip(reads.last());
        if ends.is_some_and(|(first, last)| group_of(first).abs_diff(group_of(last)) <= 1) {
            (self.readers.steps).store(REMEMBERED_STEPS, Ordering::Relaxed);
            (self.readers.has_read_since_frame).store(true, Ordering::Relaxed);
        }
    }

    pub fn note_frame(&self) {
        (self.readers.has_read_since_frame).store(false, Ordering::Relaxed);
    }

    /// Whether to keep few requests in flight.
    pub(super) fn gives_way(&self) -> bool {
        self.readers.steps.load(Ordering::Relaxed) > 0
            && self.log.pending().state().fill_percent < URGENT_PERCENT
    }

    /// Counts a step, and says whether it should be a short one that ends with a sync.
    pub(super) fn begin_step(&self) -> bool {
        let (gives_way, order) = (self.gives_way(), Ordering::Relaxed);
        let _ = (self.readers.steps).fetch_update(order, order, |left| left.checked_sub(1));
        gives_way
    }
}
