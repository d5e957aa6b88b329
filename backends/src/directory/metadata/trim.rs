//! Dropping superseded metadata on a disk that has no room for a merge.
//!
//! A run is *trimmed* from its end, in pieces as large as the disk has room for. The entries of a piece
//! that no newer run or committed frame supersedes are copied to a new run, of the same age as the old.
//! The piece is then cut off. Each step takes effect with a superblock, and none changes what a scan
//! returns.

use super::Metadata;
use super::merge::merge;
use super::run::OpenRun;
use super::series::count_series;
use crate::changes::entry_bytes;
use crate::directory::superblock::RunRef;
use crate::error::Result;
use crate::geometry::PAGE;
use crate::{BackendError, Changes, TxnId};

/// A scan may hold a file and a batch for each series.
const MAX_SERIES: usize = 512;
/// A piece is this much short of whole pages, so that its table fits in the last.
const TABLE_BYTES: u64 = 128;
/// One more run may make each copy of the superblock a page longer, and that write must not fail.
const SUPERBLOCK_GROWTH_BYTES: u64 = 2 * PAGE;

/// The committed frames that are still in the log.
struct Unfolded {
    mark: TxnId,
    changes: Vec<Changes>,
}

impl Metadata {
    /// Trims each run where that frees at least the copied bytes divided by `divisor`, and says whether
    /// anything was freed. The caller holds `folding`.
    pub fn trim_runs(&self, divisor: u64) -> Result<bool> {
        // An import identifies the runs that it replaces by their count, which trimming would change.
        if self.import.lock().is_some() {
            return Ok(false);
        }
        let before = self.log.all_metadata_bytes();
        match self.note_damage(self.trim_each(divisor)) {
            Ok(()) | Err(BackendError::Full | BackendError::Damaged(_)) => self.cx.files.check(),
            failure => self.cx.files.or_poison(failure),
        }?;
        Ok(self.log.all_metadata_bytes() < before)
    }

    fn trim_each(&self, divisor: u64) -> Result<()> {
        let pending = self.log.pending();
        let frames = pending.through(pending.mark);
        let logged = Unfolded {
            mark: pending.mark,
            changes: frames.map(|frame| frame.changes.clone()).collect(),
        };
        drop(pending);
        // Finish any step that a crash interrupted.
        (self.listed_runs().into_iter()).try_for_each(|run| self.close_gap(run))?;
        let mut runs = self.needed_bytes(&logged)?;
        runs.retain(|(run, needed)| match needed {
            0 => true,
            _ => run.bytes.saturating_sub(*needed) >= (needed / divisor).max(2 * PAGE),
        });
        // Start with the runs that need the least copying, which frees room for the others.
        runs.sort_by_key(|(_, needed)| *needed);
        for (run, _) in runs {
            self.trim(run.number, &logged)?;
        }
        Ok(())
    }

    /// Each run, with the size of its entries that nothing supersedes.
    fn needed_bytes(&self, logged: &Unfolded) -> Result<Vec<(RunRef, u64)>> {
        let runs = self.listed_runs();
        let sources = self.sources(&runs, &logged.changes, &[])?;
        let mut sizes = Vec::from_iter(runs.into_iter().map(|run| (run, 0)));
        merge(sources, &[], |change, origin| {
            self.cx.files.advance();
            if let Some((_, bytes)) = sizes.get_mut(origin) {
                *bytes += entry_bytes(change);
            }
            Ok(true)
        })?;
        Ok(sizes)
    }

    /// The size of a piece is found by trying, since a host may let root write more than it says is free.
    fn trim(&self, number: u64, logged: &Unfolded) -> Result<()> {
        let (mut pages, mut until) = (u64::MAX, None);
        while let runs = self.listed_runs()
            && let Some(place) = runs.iter().position(|run| run.number == number)
            && count_series(&self.cx, &runs) < MAX_SERIES
            && pages > 0
        {
            pages = pages.min(runs[place].bytes / PAGE + 2);
            let bytes = pages * PAGE - TABLE_BYTES;
            match self.trim_piece(runs, place, bytes, until.as_deref(), logged) {
                Ok(key) => (pages, until) = (2 * pages, Some(key)),
                Err(BackendError::Full) => pages /= 2,
                Err(error) => return Err(error),
            }
            self.cx.files.check()?;
        }
        Ok(())
    }

    /// Takes up to `bytes` off the run at `place`, whose keys are below `until`. Returns the first key taken.
    fn trim_piece(
        &self,
        mut runs: Vec<RunRef>,
        place: usize,
        bytes: u64,
        until: Option<&[u8]>,
        logged: &Unfolded,
    ) -> Result<Vec<u8>> {
        let old = runs[place];
        let mut open = OpenRun::new(&self.cx, old)?;
        let key = open.cut(bytes)?;
        let mut piece = Vec::new();
        let written = self.space.sparing(SUPERBLOCK_GROWTH_BYTES, || {
            piece = self.copy_needed(&runs[place..], &key, until, logged)?;
            open.append_table()
        });
        let rest = match written {
            Ok(rest) => rest,
            Err(error) => {
                self.discard_unlisted(&piece)?;
                return open.shorten(&old).and(Err(error));
            }
        };
        runs.splice(place..=place, rest.into_iter().chain(piece));
        self.publish(runs, |own| {
            own.mark = own.mark.max(logged.mark);
            own.trimmed = own.trimmed.max(Some(logged.mark));
        })?;
        rest.map_or(Ok(()), |rest| self.close_gap(rest))?;
        // A file keeps its space for as long as it is open.
        drop(open);
        self.space.update_free_space();
        Ok(key)
    }

    /// Makes a series of the entries of the first of `runs` that nothing supersedes, if there are any.
    fn copy_needed(
        &self,
        runs: &[RunRef],
        from: &[u8],
        until: Option<&[u8]>,
        logged: &Unfolded,
    ) -> Result<Vec<RunRef>> {
        let sources = self.sources(runs, &logged.changes, from)?;
        let mut is_empty = true;
        let piece = self.fill_series(|series| {
            merge(sources, from, |change, origin| {
                self.cx.files.advance();
                if origin == 0 {
                    is_empty = false;
                    self.push(series, change)?;
                }
                Ok(until.is_none_or(|until| change.0 < until))
            })
        })?;
        match is_empty {
            true => self.discard_unlisted(&piece).map(|()| Vec::new()),
            false => Ok(piece),
        }
    }

    /// Gives the host back the space of the entries that have been cut off `run`.
    fn close_gap(&self, run: RunRef) -> Result<()> {
        let open = OpenRun::new(&self.cx, run)?;
        let Some(lowered) = open.lower_table()? else {
            return open.shorten(&run);
        };
        let replace = |own: RunRef| if own == run { lowered } else { own };
        let runs = self.listed_runs().into_iter().map(replace).collect();
        self.publish(runs, |_| {})?;
        open.shorten(&lowered)
    }
}
