//! Following the pool as a whole.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use indicatif::HumanBytes;

use super::event::{EventKind, News};
use crate::fs::PAGE_BYTES_U64;
use crate::pool::{Pool, Status};
use crate::text::printable;

/// Space is low when at most a twentieth is free. That is reported again only after a tenth has been free.
const LOW_DIVISOR: u64 = 20;

/// What the events so far have said of the pool.
pub(super) struct Whole {
    is_stopped: bool,
    is_low: bool,
    lost_pages: u64,
    scrubs: u64,
    /// The last array that had all the data.
    complete_array: u64,
}

fn lost_pages(pool: &Pool) -> u64 {
    pool.damaged().iter().map(|range| range.pages).sum()
}

impl Whole {
    pub fn new(pool: &Pool) -> Self {
        let arrays = pool.arrays();
        Self {
            is_stopped: false,
            is_low: false,
            lost_pages: lost_pages(pool),
            scrubs: pool.stats().scrubs,
            complete_array: arrays.number().saturating_sub(arrays.is_moving().into()),
        }
    }

    pub fn look(&mut self, pool: &Pool, status: &Status, news: &mut Vec<News>) {
        let mut tell = |kind, message| {
            let backend = None;
            news.push(News {
                kind,
                backend,
                message,
            });
        };
        match (
            std::mem::replace(&mut self.is_stopped, status.failure.is_some()),
            &status.failure,
        ) {
            (false, Some(failure)) => tell(EventKind::PoolStopped, printable(failure)),
            (true, None) => tell(EventKind::PoolResumed, "the pool has resumed".to_owned()),
            _ => {}
        }
        let lost = lost_pages(pool);
        if std::mem::replace(&mut self.lost_pages, lost) < lost {
            let bytes = HumanBytes(lost * PAGE_BYTES_U64);
            tell(
                EventKind::DataLost,
                format!("{bytes} is damaged beyond repair"),
            );
        }
        let scrubs = pool.stats().scrubs;
        if let Some(scrub) = status
            .last_scrub
            .filter(|_| std::mem::replace(&mut self.scrubs, scrubs) < scrubs)
        {
            let [checked, repaired] = [scrub.checked_bytes, scrub.repaired_bytes].map(HumanBytes);
            tell(
                EventKind::ScrubDone,
                format!("a scrub has checked {checked} and repaired {repaired}"),
            );
        }
        let array = pool.arrays().number();
        if !pool.arrays().is_moving() && std::mem::replace(&mut self.complete_array, array) < array
        {
            let (columns, parity) = (pool.shape().columns, pool.shape().parity);
            tell(
                EventKind::ReshapeDone,
                format!(
                    "the pool has been reshaped to {}+{parity}",
                    columns - parity
                ),
            );
        }
        if !self.is_stopped {
            news.extend(self.look_at_space(pool, status));
        }
    }

    fn look_at_space(&mut self, pool: &Pool, status: &Status) -> Option<News> {
        let space = pool.space();
        let low_bytes = space.total_bytes / LOW_DIVISOR;
        self.is_low &= space.free_bytes <= 2 * low_bytes;
        if space.free_bytes > low_bytes || std::mem::replace(&mut self.is_low, true) {
            return None;
        }
        let limiting = Vec::from_iter(status.backends.iter().filter(|own| own.limits_space));
        let backend = limiting.first().map(|own| own.path.clone());
        let names = Vec::from_iter(
            limiting
                .iter()
                .map(|own| printable(OsStr::from_bytes(&own.path))),
        );
        let cause = match &names[..] {
            [] => ", so the pool is nearly full".to_owned(),
            [name] => format!(", since the disk of {name} is full"),
            [others @ .., last] => format!(
                ", since the disks of {} and {last} are full",
                others.join(", ")
            ),
        };
        let [free, total] = [space.free_bytes, space.total_bytes].map(HumanBytes);
        Some(News {
            kind: EventKind::SpaceLow,
            backend,
            message: format!("only {free} of {total} is free{cause}"),
        })
    }
}
