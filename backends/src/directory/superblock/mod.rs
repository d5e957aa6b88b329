//! The superblock in memory, and the changes that wait for its next write: the segments' generations,
//! the suspect groups, and whether the metadata is damaged.
//!
//! Locks: `stored`, then `written`, `unrecorded` or `suspects`. The segments' `state` is taken under `suspects`.

mod listing;
mod record;
mod suspects;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

pub use self::listing::{
    Leftover, Listed, LogPoint, MAX_RUNS, MAX_UNSWEPT_RANGES, RunRef, Scope, Stripes, total_bytes,
};
pub use self::record::{Superblock, TornStripes, coefficients, has_length_of_signpost, signpost};
use self::suspects::Suspects;
use crate::directory::files::Context;
use crate::directory::segments::Segments;
use crate::error::Result;
use crate::ids::SegmentId;
use crate::{Behind, GroupId, StripeId};

pub struct Superblocks {
    pub cx: Arc<Context>,
    pub segments: Arc<Segments>,
    /// The number of the next run, of metadata or of parity.
    next_run: AtomicU64,
    metadata_damaged: AtomicBool,
    /// Kept apart from the superblock, so that a probe never waits for a sync.
    metadata_bytes: AtomicU64,
    has_metadata: AtomicBool,
    stored: Mutex<Superblock>,
    /// The bytes that `stored` was last written as, or none. Comparing a copy with them spares parsing it.
    written: Mutex<Vec<u8>>,
    /// Generations that are durable in their segments and not yet in the superblock.
    unrecorded: Mutex<BTreeMap<SegmentId, u64>>,
    suspects: Mutex<Suspects>,
}

impl Superblocks {
    pub fn new(segments: &Arc<Segments>, stored: Superblock) -> Superblocks {
        let mut suspects = Suspects::default();
        suspects.found(stored.unfinished.suspects.clone());
        Superblocks {
            cx: segments.cx.clone(),
            segments: segments.clone(),
            next_run: AtomicU64::new(stored.run_numbers().max().map_or(0, |last| last + 1)),
            metadata_damaged: AtomicBool::new(stored.unfinished.metadata_damaged),
            metadata_bytes: AtomicU64::new(total_bytes(&stored.runs)),
            has_metadata: AtomicBool::new(stored.has_metadata),
            stored: Mutex::new(stored),
            written: Mutex::default(),
            unrecorded: Mutex::default(),
            suspects: Mutex::new(suspects),
        }
    }

    /// The superblock as it was last written. Change it only through `update`.
    pub fn lock(&self) -> MutexGuard<'_, Superblock> {
        self.stored.lock()
    }

    /// The metadata runs, unless that would mean waiting for a sync.
    pub fn try_runs(&self) -> Option<Vec<RunRef>> {
        self.stored.try_lock().map(|own| own.runs.clone())
    }

    pub fn new_run_number(&self) -> u64 {
        self.next_run.fetch_add(1, Ordering::Relaxed)
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes.load(Ordering::Relaxed)
    }

    pub fn set_metadata_damaged(&self, is_damaged: bool) {
        self.metadata_damaged.store(is_damaged, Ordering::Relaxed);
    }

    pub fn needs_metadata(&self) -> bool {
        !self.has_metadata.load(Ordering::Relaxed) || self.metadata_damaged.load(Ordering::Relaxed)
    }

    pub fn note_generations(&self, generations: BTreeMap<SegmentId, u64>) {
        let mut unrecorded = self.unrecorded.lock();
        for (id, generation) in generations {
            let noted = unrecorded.entry(id).or_default();
            *noted = generation.max(*noted);
        }
    }

    pub fn update(&self, change: impl FnOnce(&mut Superblock)) -> Result<()> {
        let mut superblock = self.lock();
        let generations = std::mem::take(&mut *self.unrecorded.lock());
        let suspects = self.suspects().all();
        superblock.update(&self.cx.files, &mut self.written.lock(), |superblock| {
            superblock.unfinished.suspects = suspects;
            superblock.unfinished.metadata_damaged = self.metadata_damaged.load(Ordering::Relaxed);
            superblock.generations.raise_all(&generations);
            change(superblock);
        })?;
        (self.metadata_bytes).store(total_bytes(&superblock.runs), Ordering::Relaxed);
        (self.has_metadata).store(superblock.has_metadata, Ordering::Relaxed);
        Ok(())
    }

    /// Makes `behind` durable, with all that waits for the next write. It writes only if any of that is new.
    pub fn settle(&self, behind: Option<Behind>) -> Result<()> {
        let stored = self.lock();
        let is_recorded = |(id, number): (&_, &_)| stored.generations.get(*id) >= Some(*number);
        let has_generations = self.unrecorded.lock().iter().all(is_recorded);
        let is_settled = has_generations
            && stored.behind == behind
            && stored.unfinished.suspects == self.suspects().all()
            && stored.unfinished.metadata_damaged == self.metadata_damaged.load(Ordering::Relaxed);
        drop(stored);
        match is_settled {
            true => self.cx.files.check(),
            false => self.update(|superblock| superblock.behind = behind),
        }
    }

    /// The total size of the copies that differ from the superblock.
    pub fn damaged_bytes(&self) -> Result<u64> {
        self.lock().damaged_bytes(&self.cx.files)
    }

    /// Durably sets a feature flag that is never cleared.
    pub fn set_flag(&self, flag: fn(&mut Superblock) -> &mut bool) -> Result<()> {
        let is_set = *flag(&mut self.lock());
        match is_set {
            true => self.cx.files.check(),
            false => self.update(|superblock| *flag(superblock) = true),
        }
    }

    /// The suspects, with the segments that have been found lost.
    pub fn suspects(&self) -> MutexGuard<'_, Suspects> {
        let mut suspects = self.suspects.lock();
        let lost = self.segments.take_lost().into_iter();
        suspects.found(lost.map(|id| self.cx.layout.groups_of(id)));
        suspects
    }

    pub fn suspect(&self, group: GroupId) {
        self.suspects.lock().found([group..GroupId(group.0 + 1)]);
    }

    pub fn suspect_stripes(&self, ranges: Vec<Range<StripeId>>) {
        if !ranges.is_empty() {
            let groups = (ranges.iter()).map(|range| self.cx.layout.groups_around(range));
            self.suspects.lock().found(groups);
        }
    }

    /// Writes the superblock if its list of suspects is out of date.
    pub fn save_suspects(&self) -> Result<()> {
        let suspects = self.suspects().all();
        let is_saved = self.lock().unfinished.suspects == suspects;
        match is_saved {
            true => Ok(()),
            false => self.update(|_| {}),
        }
    }
}
