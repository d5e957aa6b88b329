//! How long each member takes to answer a read, and which ones reads should go around.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Members;
use super::member::{Member, count_columns};

/// A member is slow if its reads take this long, and this many times as long as k others' do.
const SLOW: Duration = Duration::from_millis(100);
const SLOW_FACTOR: u32 = 10;
/// A slow member is read from again after this many times its latency, to see if it still is. That
/// bounds the share of their time that readers lose to it.
const PAUSE_FACTOR: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A moving average, and when it was last added to.
#[derive(Clone, Copy, Default)]
pub(in crate::pool) struct Latency(Option<(Duration, Instant)>);

impl Latency {
    fn note(&mut self, took: Duration, now: Instant) {
        let average = self.recent(now).map_or(took, |old| (3 * old + took) / 4);
        self.0 = Some((average, now));
    }

    pub fn average(self) -> Option<Duration> {
        self.0.map(|(average, _)| average)
    }

    fn recent(self, now: Instant) -> Option<Duration> {
        let (average, when) = self.0?;
        let pause = (average.max(SLOW) * PAUSE_FACTOR).min(LONGEST_PAUSE);
        (now - when < pause).then_some(average)
    }
}

impl Member {
    /// Runs a read, and notes how long it took.
    pub fn timing<T>(&self, read: impl FnOnce() -> T) -> T {
        let started = self.link.runner().now();
        let answer = read();
        let now = self.link.runner().now();
        self.latency.lock().note(now - started, now);
        answer
    }
}

impl Members {
    /// Whether decoding from the others is likely to be quicker than reading from `member`.
    pub fn is_slow(&self, member: &Member) -> bool {
        let own = member.latency.lock().recent(self.runner.now());
        let Some(own) = own.filter(|own| *own >= SLOW) else {
            return false;
        };
        let is_quick = |other: &Arc<Member>| {
            let average = other.latency.lock().average();
            average.is_none_or(|average| average * SLOW_FACTOR <= own)
        };
        let quick = self.current().into_iter().filter(is_quick);
        self.runner.has_clock() && count_columns(quick.map(|other| other.column)) >= self.needed
    }
}
