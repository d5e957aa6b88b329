//! Working through the stripes that are due for a check, and retrying those that would not heal.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use mubfs_backends::StripeId;

use super::Parts;
use crate::pool::Control;
use crate::pool::damage::stripes_of;
use crate::pool::error::Result;
use crate::pool::layout::{Addresses, BlockId, GroupRecord, Kind, PageRange, Stripe, records};

pub(super) struct Healer {
    pub(super) parts: Arc<Parts>,
    pub(super) healed_bytes: AtomicU64,
}

impl Healer {
    /// Checks the stripes of one group that are due for it. False if there are none.
    pub fn step(&self) -> Result<bool> {
        let Some(due) = self.parts.damage.suspects().first_due() else {
            return Ok(false);
        };
        self.parts.damage.save_suspects();
        let _view = self.parts.reader.long_view();
        let first = self.parts.geometry.group_of(StripeId(due.start)).0;
        let next = records::scan::<GroupRecord>(&self.parts.index, Kind::Group, first, 1)?.pop();
        let Some((group, record)) = next else {
            self.parts.damage.suspects().forget(due);
            return Ok(true);
        };
        let record = record.checked(&self.parts.geometry, group)?;
        let all = stripes_of(&self.parts.geometry, group);
        let (mut suspects, mut stripes) = (self.parts.damage.suspects(), Vec::new());
        suspects.forget(due.start..all.start);
        for (place, id) in all.enumerate() {
            match record.stripe(&self.parts.geometry, group, place) {
                Some(stripe) => stripes.extend(suspects.is_due(StripeId(id)).then_some(stripe)),
                None => suspects.forget(id..id + 1),
            }
        }
        drop(suspects);
        self.check_stripes(self.parts.members.committed(), &stripes)?;
        Ok(true)
    }

    /// Checks all stripes that are due for it.
    pub fn finish(&self, control: &Control) -> Result<()> {
        while self.step()? {
            control.check()?;
        }
        Ok(())
    }

    /// Retries a few of the stripes that could not be healed, with a growing delay between tries. If one
    /// heals, the cause may be gone, so this queues all of them for a check and returns true.
    pub fn retry_unhealed(&self) -> Result<bool> {
        let mut suspects = self.parts.damage.suspects();
        if !self.parts.members.may_retry(&suspects.retries) {
            return Ok(false);
        }
        let sample = suspects.sample_unhealed(&mut self.parts.members.rng.lock());
        if sample.is_empty() {
            return Ok(false);
        }
        suspects.retries.fail(Instant::now());
        drop(suspects);
        let (view, mut stripes) = (self.parts.reader.long_view(), Vec::new());
        for id in &sample {
            stripes.extend(self.live_stripe(*id)?);
        }
        self.check_stripes(self.parts.members.committed(), &stripes)?;
        drop(view);
        let mut suspects = self.parts.damage.suspects();
        let any_healed = sample.iter().any(|id| !suspects.is_unhealed(*id));
        if any_healed {
            suspects.retries.reset();
            suspects.reconsider();
        }
        Ok(any_healed)
    }

    /// The addresses of the stripes found undecodable since the last call, in order. Nothing more
    /// is placed in them, and what can still be read there should be moved.
    pub fn take_broken_stripes(&self) -> Result<Vec<PageRange>> {
        let (geometry, allocator) = (&self.parts.geometry, &self.parts.allocator);
        let (broken, mut ranges) = (self.parts.damage.lost().take_broken(), Vec::new());
        let mut are_closed = true;
        for stripe in broken {
            let (group, place) = geometry.group_of(stripe.id());
            let width = stripe.data_columns.width();
            let index = place * width;
            let first = BlockId { group, index };
            // Reservations may rely on the stripe's free blocks, so first get as many from the hosts.
            allocator.provision(width as i64)?;
            let _view = self.parts.reader.long_view();
            if self.live_stripe(stripe.id())? == Some(stripe) {
                are_closed &= allocator.quarantine_if_spare(first, width)?;
                ranges.push(PageRange {
                    start: Addresses::new(geometry).address(first, 0),
                    pages: (width * geometry.block_pages()) as u64,
                });
            }
        }
        // If a broken stripe could not be closed to new data, move nothing: a moved block could be
        // placed in that stripe, with no room to move it again.
        Ok(if are_closed { ranges } else { Vec::new() })
    }

    fn live_stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        let (geometry, index) = (&self.parts.geometry, &self.parts.index);
        let (group, place) = geometry.group_of(id);
        let record = GroupRecord::get(index, geometry, group)?;
        Ok(record.and_then(|record| record.stripe(geometry, group, place)))
    }
}
