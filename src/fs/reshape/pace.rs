//! Keeping the move within a rate.

use std::time::{Duration, Instant};

use super::Reshaper;
use crate::fs::Result;

const SLICE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Pace {
    rate_bytes: Option<u64>,
    /// When the next batch may begin.
    due: Option<Instant>,
}

impl Pace {
    pub fn set_rate(&mut self, rate_bytes: Option<u64>) {
        *self = Pace {
            rate_bytes: rate_bytes.map(|rate| rate.max(1)),
            due: None,
        };
    }

    /// The most that a batch should take, for the rate to be even.
    pub fn batch_bytes(&self) -> u64 {
        self.rate_bytes.map_or(u64::MAX, |rate| rate / 4)
    }

    /// Notes that a batch of `bytes` begins. Steps that writers take out of turn leave no debt.
    pub fn spend(&mut self, bytes: u64) {
        let span = |rate| Duration::from_secs_f64(bytes as f64 / rate as f64);
        self.due = self.rate_bytes.map(|rate| Instant::now() + span(rate));
    }

    fn is_due(&self) -> bool {
        self.due.is_none_or(|due| due <= Instant::now())
    }
}

impl Reshaper {
    /// Takes the next step if the rate allows it and nobody else is taking one. If not, waits a moment.
    pub(super) fn try_step_in_turn(&self) -> Option<Result<bool>> {
        let work = self.work.try_lock_for(SLICE)?;
        if self.pace.lock().is_due() || !self.pool.arrays().is_moving() {
            return Some(self.take_step(work));
        }
        drop(work);
        let due = self.pace.lock().due;
        let left = due.map(|due| due.saturating_duration_since(Instant::now()));
        std::thread::sleep(left.unwrap_or_default().min(SLICE));
        None
    }
}
