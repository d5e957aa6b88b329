//! Choosing the metadata runs that a fold merges its changes with.
//!
//! A superseded entry takes space until a merge drops it, and the pool reserves room for a copy of it
//! too. So the less free space the disk has, the sooner all runs are merged.

use std::sync::atomic::Ordering;

use super::Metadata;
use super::merge::merge;
use super::series::{checkpoint_runs, series_start};
use crate::Changes;
use crate::changes::{MAX_VALUE_BYTES, entry_bytes};
use crate::directory::superblock::{RunRef, total_bytes};
use crate::error::Result;

/// The bytes that a deletion is assumed to free, where that is not measured.
const DELETED_BYTES: u64 = 128;
/// How many of a fold's deletions are looked up to measure it.
const SAMPLES: usize = 32;
/// Superseded entries justify a full merge once they exceed the free space divided by this.
const NOTICEABLE_DIVISOR: u64 = 128;
/// Such a merge must also free at least the size of the runs divided by this.
const WORTHWHILE_DIVISOR: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merging {
    /// The runs that are due. If the disk has no room for that, the fold fails.
    Due,
    /// As many of the newest as the disk has room for.
    Fitting,
}

pub(super) fn deleted_keys(changes: &[Changes]) -> impl Iterator<Item = &[u8]> {
    let entries = changes.iter().flat_map(Changes::iter);
    entries.filter_map(|(key, value)| value.is_none().then_some(key))
}

impl Metadata {
    /// How many of the oldest `runs` stay out of the merge with `changes`.
    pub(super) fn runs_to_keep(
        &self,
        runs: &[RunRef],
        changes: &[Changes],
        merging: Merging,
    ) -> Result<usize> {
        let new_bytes: u64 = changes.iter().map(|c| c.as_bytes().len() as u64).sum();
        let bytes_from = |first: usize| total_bytes(&runs[first..]).saturating_add(new_bytes);
        if merging == Merging::Fitting {
            let free_bytes = self.space.host()?.free_bytes;
            let first = (0..runs.len()).find(|first| bytes_from(*first) <= free_bytes);
            return Ok(first.unwrap_or(runs.len()));
        }
        let free_bytes = self.space.usable().map_or(u64::MAX, |own| own.free_bytes);
        // The journal may take only a small part of what is left beyond the room for a merge.
        let spare_bytes = free_bytes.saturating_sub(total_bytes(runs));
        let most_bytes = (spare_bytes / 6).max(self.cx.shape.ballast_bytes() / 4);
        let mut deleted = Vec::from_iter(deleted_keys(changes));
        if runs.is_empty()
            || bytes_from(checkpoint_runs(&self.cx, runs)) >= most_bytes
            || self.frees_much(runs, &mut deleted, free_bytes)
        {
            return Ok(0);
        }
        // A deletion counts as the space that it frees, so that many of them pull older runs into the
        // merge.
        let (mut kept, mut bytes) = (runs.len(), new_bytes + DELETED_BYTES * deleted.len() as u64);
        while kept > 0
            && let start = series_start(&self.cx, runs, kept - 1)
            && let series_bytes = total_bytes(&runs[start..kept])
            && series_bytes <= bytes.saturating_mul(2)
        {
            (kept, bytes) = (start, bytes.saturating_add(series_bytes));
        }
        Ok(kept)
    }

    /// Whether `deleted` and the other deletions since the last full merge free enough to justify another.
    fn frees_much(&self, runs: &[RunRef], deleted: &mut [&[u8]], free_bytes: u64) -> bool {
        let stored_bytes = total_bytes(runs);
        let count = self.unmerged_deletions.load(Ordering::Relaxed) + deleted.len() as u64;
        let most_bytes = count.saturating_mul(MAX_VALUE_BYTES as u64);
        let least_bytes = (free_bytes / NOTICEABLE_DIVISOR).max(stored_bytes / WORTHWHILE_DIVISOR);
        if deleted.is_empty() {
            return false;
        }
        // If metadata is what fills the disk, assume that each deletion frees a value of the largest size.
        if free_bytes / 2 < stored_bytes && most_bytes >= stored_bytes / 2 {
            return true;
        }
        most_bytes.min(stored_bytes) >= least_bytes
            && count.saturating_mul(self.mean_bytes(runs, deleted)) >= least_bytes
    }

    /// Estimates the mean size of `keys` in `runs`. Sorting spreads the samples over all kinds of record.
    fn mean_bytes(&self, runs: &[RunRef], keys: &mut [&[u8]]) -> u64 {
        keys.sort_unstable();
        let samples = keys.iter().step_by(keys.len().div_ceil(SAMPLES));
        let count = samples.len() as u64;
        // Failing reads are slow, so stop at the first. The merge will find and report the damage.
        let sizes = samples.map_while(|key| self.stored_bytes(runs, key).ok());
        sizes.sum::<u64>() / count
    }

    fn stored_bytes(&self, runs: &[RunRef], key: &[u8]) -> Result<u64> {
        let mut bytes = 0;
        merge(self.sources(runs, &[], key)?, key, |change, _| {
            if change.0 == key {
                bytes = entry_bytes(change);
            }
            Ok(false)
        })?;
        self.cx.files.advance();
        Ok(bytes)
    }
}
