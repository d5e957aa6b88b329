//! How long each member takes to answer a read, and which ones reads should go around.

use std::time::{Duration, Instant};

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
    pub(super) fn note(&mut self, took: Duration, now: Instant) {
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

    /// If this is slow: the latency that other members may have, for reads to go to them instead.
    pub(super) fn much_quicker(self, now: Instant) -> Option<Duration> {
        let own = self.recent(now).filter(|own| *own >= SLOW)?;
        Some(own / SLOW_FACTOR)
    }
}
