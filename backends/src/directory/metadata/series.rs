//! Writing a large merge as a *series*: several runs of bounded size, whose keys follow each other.
//!
//! So no table grows with the metadata, and a scan opens only the runs that hold its keys. To a reader
//! that knows nothing of this, they are runs like any others.

use super::Metadata;
use super::run::RunWriter;
use crate::directory::files::{Context, METADATA, numbered};
use crate::directory::superblock::RunRef;
use crate::error::Result;
use crate::{BackendError, Change};

/// With the longest keys, a run of this size has a table of 9 MiB.
const LARGEST_RUN_BYTES: u64 = 1 << 30;

/// A run ends with the batch that makes it as large as a segment.
fn is_full(cx: &Context, bytes: u64) -> bool {
    let segment_bytes = u64::from(cx.shape.segment_groups) * cx.geometry.group_bytes(true);
    bytes >= segment_bytes.min(LARGEST_RUN_BYTES)
}

/// Where the series that holds the run at `place` begins. It is told by the sizes alone, so a run may be
/// taken for a part of the series before it. That only puts off its merge.
pub(super) fn series_start(cx: &Context, runs: &[RunRef], place: usize) -> usize {
    let earlier = runs[..place].iter().rev();
    place - earlier.take_while(|run| is_full(cx, run.bytes)).count()
}

/// How many of `runs` make up the oldest series, which is the checkpoint.
pub(super) fn checkpoint_runs(cx: &Context, runs: &[RunRef]) -> usize {
    let last = runs.iter().position(|run| !is_full(cx, run.bytes));
    last.map_or(runs.len(), |place| place + 1)
}

pub(super) fn count_series(cx: &Context, runs: &[RunRef]) -> usize {
    runs.iter().filter(|run| !is_full(cx, run.bytes)).count()
}

/// Entries must come in ascending key order.
pub(super) struct SeriesWriter {
    finished: Vec<RunRef>,
    /// `None` after an error.
    open: Option<RunWriter>,
    /// The numbers of all the files that it has begun.
    numbers: Vec<u64>,
}

impl Metadata {
    pub(super) fn begin_series(&self) -> Result<SeriesWriter> {
        let mut series = SeriesWriter {
            finished: Vec::new(),
            open: None,
            numbers: Vec::new(),
        };
        self.begin_run(&mut series).map(|()| series)
    }

    fn begin_run(&self, series: &mut SeriesWriter) -> Result<()> {
        let number = self.superblock.new_run_number();
        series.numbers.push(number);
        series.open = Some(RunWriter::create(&self.cx, number)?);
        Ok(())
    }

    fn end_run(&self, series: &mut SeriesWriter) -> Result<()> {
        let (run, span) = series.open.take().ok_or_else(broken_off)?.finish()?;
        self.spans.note(run.number, span);
        series.finished.push(run);
        Ok(())
    }

    pub(super) fn push(&self, series: &mut SeriesWriter, change: Change<'_>) -> Result<()> {
        if (series.open.as_ref()).is_some_and(|open| is_full(&self.cx, open.bytes)) {
            self.end_run(series)?;
            self.begin_run(series)?;
        }
        series.open.as_mut().ok_or_else(broken_off)?.push(change)
    }

    /// Makes the runs and their names durable. There is at least one.
    pub(super) fn finish_series(&self, series: &mut SeriesWriter) -> Result<Vec<RunRef>> {
        self.end_run(series)?;
        Ok(series.finished.clone())
    }

    pub(super) fn discard_series(&self, mut series: SeriesWriter) -> Result<()> {
        series.open = None;
        let mut numbers = series.numbers.into_iter();
        numbers.try_for_each(|number| self.cx.files.remove(&numbered(METADATA, number)))
    }

    /// Makes a series of what `fill` pushes, and removes its files after an error.
    pub(super) fn fill_series(
        &self,
        fill: impl FnOnce(&mut SeriesWriter) -> Result<()>,
    ) -> Result<Vec<RunRef>> {
        let mut series = self.begin_series()?;
        let written = fill(&mut series).and_then(|()| self.finish_series(&mut series));
        if written.is_err() {
            self.discard_series(series)?;
        }
        written
    }
}

fn broken_off() -> BackendError {
    BackendError::Invalid("a copy of the metadata goes on after it has failed".to_owned())
}
