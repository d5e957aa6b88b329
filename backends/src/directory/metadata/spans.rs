//! Which keys each run may hold, so that a merge opens a run only once it has come to those.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::merge::MergeSource;
use super::run::{KeySpan, OpenRun};
use crate::directory::files::Context;
use crate::directory::superblock::RunRef;
use crate::error::Result;

/// By run number. Cutting a run only takes keys away, so what is known of it stays true.
#[derive(Default)]
pub(super) struct Spans(Mutex<HashMap<u64, KeySpan>>);

impl Spans {
    pub fn note(&self, number: u64, span: KeySpan) {
        self.0.lock().insert(number, span);
    }

    /// Forgets all runs but these.
    pub fn keep(&self, runs: &[RunRef]) {
        let mut spans = self.0.lock();
        let kept = runs
            .iter()
            .filter_map(|run| spans.remove_entry(&run.number));
        *spans = kept.collect();
    }

    /// The entries of `run` from `from` on, and perhaps some before.
    pub fn source(&self, cx: &Arc<Context>, run: RunRef, from: &[u8]) -> Result<MergeSource> {
        let known = self.0.lock().get(&run.number).cloned();
        let span = known.map_or_else(|| OpenRun::new(cx, run).map(|open| open.span()), Ok)?;
        self.note(run.number, span.clone());
        if span.last.is_some_and(|last| *last < *from) {
            return Ok(MergeSource::of(None));
        }
        let (cx, from) = (cx.clone(), from.to_vec());
        let open = move || Ok(OpenRun::new(&cx, run)?.batches(&from));
        Ok(MergeSource {
            least_key: span.first,
            open: Box::new(open),
        })
    }
}
