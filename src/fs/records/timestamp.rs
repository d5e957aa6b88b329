//! Times as records store them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};

/// A time as in a `timespec`: the nanoseconds count forward, also before 1970.
///
/// Its encoding is part of both the pool's format and that of a backup stream.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    /// In nanoseconds.
    pub const SECOND: u32 = 1_000_000_000;
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(Self::SECOND.into()) as i64,
            nanoseconds: nanoseconds.rem_euclid(Self::SECOND.into()) as u32,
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
        second + Duration::from_nanos(time.nanoseconds.min(Timestamp::SECOND - 1).into())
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
