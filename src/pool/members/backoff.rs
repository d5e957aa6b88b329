//! Waiting twice as long after each failure, so that work which keeps failing dies down.

use std::time::{Duration, Instant};

use super::runner::Runner;

#[derive(Clone, Copy, Default)]
pub(in crate::pool) struct Backoff {
    /// When it last failed, and how long to wait from then.
    pause: Option<(Instant, Duration)>,
}

impl Backoff {
    pub fn fail(&mut self) {
        let doubled = self.pause.map(|(_, pause)| pause.saturating_mul(2));
        self.pause = Some((Instant::now(), doubled.unwrap_or(Duration::from_secs(1))));
    }

    pub fn has_failed(&self) -> bool {
        self.pause.is_some()
    }

    /// A simulation decides for itself when to try again.
    pub fn is_over(&self, runner: &Runner) -> bool {
        !runner.is_threaded() || (self.pause).is_none_or(|(when, pause)| when.elapsed() >= pause)
    }
}
