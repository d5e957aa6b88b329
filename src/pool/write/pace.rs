//! Slowing writers as the logs fill, so that they meet many short delays and not one long fold.

use std::time::{Duration, Instant};

/// Writers go at full speed until the fullest log reaches this.
const FREE_PERCENT: u32 = 75;

/// The delay for each page when the log is halfway between `FREE_PERCENT` and full. The delay rises
/// steeply towards full, so writers settle at the speed of the folds on any disks.
const HALFWAY_DELAY: Duration = Duration::from_micros(50);

/// Shorter delays add up until they are worth a sleep.
pub(super) const SHORTEST_SLEEP: Duration = Duration::from_millis(1);

const LONGEST_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Throttle {
    /// Of the fullest log.
    pub fill_percent: u8,
    /// When the delays handed out so far have passed.
    delayed_until: Option<Instant>,
}

impl Throttle {
    /// How long a writer of `pages` should sleep.
    pub fn delay(&mut self, pages: u64, now: Instant) -> Duration {
        let percent = u32::from(self.fill_percent.min(100));
        let pressure = f64::from(percent.saturating_sub(FREE_PERCENT)) / f64::from(101 - percent);
        let delay = HALFWAY_DELAY.mul_f64(pressure * pressure * pages as f64);
        let delayed_until = self
            .delayed_until
            .map_or(now, |delayed_until| delayed_until.max(now))
            + delay.min(LONGEST_DELAY);
        self.delayed_until = Some(delayed_until);
        delayed_until - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_start_from_nothing_grow_with_the_log_and_add_up() {
        let now = Instant::now();
        let at = |fill_percent| Throttle {
            fill_percent,
            delayed_until: None,
        };
        let delays: Vec<_> = (75..=100).map(|fill| at(fill).delay(100, now)).collect();
        assert_eq!(delays[0], Duration::ZERO);
        assert!(delays.is_sorted() && delays[25] == LONGEST_DELAY);
        let mut pace = at(88);
        assert_eq!(pace.delay(1, now), HALFWAY_DELAY);
        assert_eq!(pace.delay(1, now), 2 * HALFWAY_DELAY);
    }
}
