//! Keeping a scrub, a rebuild or a reshape within the rate that the user has asked for.

use std::time::{Duration, Instant};

/// The longest sleep, so that the sleeper soon notices that it was cancelled or given another rate.
const SLICE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
pub(crate) struct RateLimit {
    rate_bytes: Option<u64>,
    /// When the work that was last counted began, and how long it has to take.
    work: Option<(Instant, Duration)>,
}

impl RateLimit {
    /// A limit in bytes a second, or none.
    pub fn new(rate_bytes: Option<u64>) -> RateLimit {
        RateLimit {
            rate_bytes: rate_bytes.map(|rate| rate.max(1)),
            work: None,
        }
    }

    /// The most that a batch should take, for the rate to be even.
    pub fn batch_bytes(&self) -> u64 {
        self.rate_bytes.map_or(u64::MAX, |rate| rate / 4)
    }

    /// Counts `bytes` of work since `started`, in place of what was counted before.
    pub fn count(&mut self, started: Instant, bytes: u64) {
        let span = |rate| Duration::try_from_secs_f64(bytes as f64 / rate as f64);
        self.work = (self.rate_bytes).map(|rate| (started, span(rate).unwrap_or(Duration::MAX)));
    }

    /// How long to sleep before asking again. `None` once more work may begin.
    pub fn pause(&self) -> Option<Duration> {
        let (started, span) = self.work?;
        Some(span.checked_sub(started.elapsed())?.min(SLICE))
    }
}
