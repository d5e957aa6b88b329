//! Waiting twice as long after each failure, so that work which keeps failing dies down.

use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
    /// When the work last failed, and how long to wait from then.
    pause: Option<(Instant, Duration)>,
}

impl Default for Backoff {
    /// From a second on, with no limit, so that a disk with a lasting fault can go to sleep.
    fn default() -> Backoff {
        Backoff::between(Duration::from_secs(1), Duration::MAX)
    }
}

impl Backoff {
    pub const UP_TO_TEN_MINUTES: Backoff =
        Backoff::between(Duration::from_secs(1), Duration::from_secs(600));

    pub const fn between(first: Duration, longest: Duration) -> Backoff {
        let pause = None;
        Backoff {
            first,
            longest,
            pause,
        }
    }

    pub fn fail(&mut self, now: Instant) {
        let doubled = self.pause().saturating_mul(2);
        self.pause = Some((now, doubled.clamp(self.first, self.longest)));
    }

    /// Starts the pause anew, without making it longer.
    pub fn repeat(&mut self, now: Instant) {
        self.pause = Some((now, self.pause().max(self.first)));
    }

    pub fn reset(&mut self) {
        self.pause = None;
    }

    pub fn has_failed(&self) -> bool {
        self.pause.is_some()
    }

    /// The length of the last pause. Zero if there has been no failure.
    pub fn pause(&self) -> Duration {
        self.pause.map_or(Duration::ZERO, |(_, pause)| pause)
    }

    /// Whether the last failure, if there was one, is at least `span` ago.
    pub fn has_rested(&self, now: Instant, span: Duration) -> bool {
        (self.pause).is_none_or(|(when, _)| now.saturating_duration_since(when) >= span)
    }

    pub fn is_over(&self, now: Instant) -> bool {
        self.has_rested(now, self.pause())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_start_over_after_a_reset() {
        let (now, seconds) = (Instant::now(), Duration::from_secs);
        let mut backoff = Backoff::between(seconds(2), seconds(9));
        let pauses = [(); 4].map(|()| {
            backoff.fail(now);
            backoff.pause().as_secs()
        });
        assert_eq!(pauses, [2, 4, 8, 9]);
        assert!(!backoff.is_over(now + seconds(8)) && backoff.is_over(now + seconds(9)));
        backoff.reset();
        assert!(backoff.is_over(now));
        (0..2).for_each(|_| backoff.repeat(now));
        assert_eq!(backoff.pause(), seconds(2));
    }
}
