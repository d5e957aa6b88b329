//! Times as records store them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};

const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;

/// A time as in a `timespec`: the nanoseconds count forward, also before 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct Timestamp {
    pub seconds: i64,
    nanoseconds: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(NANOSECONDS_PER_SECOND) as i64,
            nanoseconds: nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 {
            UNIX_EPOCH - whole
        } else {
            UNIX_EPOCH + whole
        };
        second + Duration::from_nanos(time.nanoseconds.min(999_999_999).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_survive_conversion_at_every_edge() {
        for seconds in [i64::MIN, -2, -1, 0, 1, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Timestamp {
                    seconds,
                    nanoseconds,
                };
                assert!(Timestamp::from(SystemTime::from(time)) == time);
            }
        }
    }
}
