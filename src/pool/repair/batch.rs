//! One batch of catching up: a few MiB of the stripes that members lack, from plan to disk.
//!
//! The caller holds one view from before a batch is planned until it has been written. Otherwise a
//! target could fold a later transaction, and then have the batch's older columns written over it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mubfs_backends::{GroupId, TxnId};

use super::Parts;
use super::heal::Healer;
use super::orders::Orders;
use super::restore::Restorer;
use super::writes::{PendingRepairs, Repairs};
use crate::pool::RepairTraffic;
use crate::pool::error::Result;
use crate::pool::layout::{ChangedStripes, GroupRecord, Kind, Stripe, records};
use crate::pool::members::Member;

/// The most groups that one batch looks at, even if few of their stripes need work.
const BATCH_GROUPS: usize = 256;

/// Stripes, by the mask of the targets that lack them.
type Lacking = BTreeMap<u64, Vec<Stripe>>;

#[derive(Default)]
struct BatchPlan {
    stripes: Lacking,
    next: Option<GroupId>,
}

pub(super) struct CatchUpBatch<'a> {
    parts: &'a Parts,
    targets: &'a [Arc<Member>],
    at: TxnId,
    /// Where the next batch begins. `None` after the last group.
    pub next: Option<GroupId>,
    /// The stripes that could not be rebuilt in full, with the mask of the targets that lack them.
    lost: Vec<(Stripe, u64)>,
    pub orders: Orders<'a>,
    traffic: RepairTraffic,
}

impl<'a> CatchUpBatch<'a> {
    /// Computes or orders what `targets` lack of the first groups from `from` on.
    pub fn restore(
        parts: &'a Parts,
        targets: &'a [Arc<Member>],
        from: GroupId,
    ) -> Result<(CatchUpBatch<'a>, Repairs)> {
        let (plan, at) = (plan(parts, targets, from)?, parts.members.committed());
        let mut batch = CatchUpBatch {
            parts,
            targets,
            at,
            next: plan.next,
            lost: Vec::new(),
            orders: Orders::new(parts, at),
            traffic: RepairTraffic::default(),
        };
        let mut lacking = plan.stripes;
        for (place, target) in targets.iter().enumerate() {
            if target.reaches_any() {
                lacking = batch.order(lacking, place);
            }
            if parts.members.supplier(target.column).is_some() {
                lacking = set_apart(lacking, 1 << place);
            }
        }
        let repairs = batch.compute(&lacking)?;
        Ok((batch, repairs))
    }

    /// Sends the target at `place` its orders, and returns what is lacking besides.
    fn order(&mut self, lacking: Lacking, place: usize) -> Lacking {
        let (target, bit, mut rest) = (&self.targets[place], 1 << place, Lacking::new());
        for (mask, stripes) in lacking {
            let unordered = match mask & bit {
                0 => stripes.clone(),
                _ => self.orders.send(target, &stripes, &mut self.traffic),
            };
            let unordered = BTreeSet::from_iter(unordered.iter().map(Stripe::id));
            for stripe in stripes {
                let done = if unordered.contains(&stripe.id()) {
                    0
                } else {
                    bit
                };
                rest.entry(mask & !done).or_default().push(stripe);
            }
        }
        rest.remove(&0);
        rest
    }

    fn compute(&mut self, lacking: &Lacking) -> Result<Repairs> {
        let parts = self.parts;
        let mut restorer = Restorer {
            parts,
            repairs: Repairs::new(&parts.geometry, self.at),
            traffic: RepairTraffic::default(),
        };
        for (mask, stripes) in lacking {
            let targets = mubfs_backends::bits(*mask).map(|place| self.targets[place].clone());
            let left = restorer.rebuild_columns(stripes, &Vec::from_iter(targets))?;
            (self.lost).extend(left.into_iter().map(|stripe| (stripe, *mask)));
        }
        // Stripes that cannot be read during an outage may well be intact, so fail and repeat the
        // batch later.
        parts.members.check_writes()?;
        self.traffic.add(&restorer.traffic);
        self.traffic.client_sent_bytes += restorer.repairs.bytes();
        Ok(restorer.repairs)
    }

    /// Waits for the orders, and returns what they have left undone.
    fn wait_for_orders(&mut self) -> Lacking {
        let mut undone = Lacking::new();
        for (target, stripes) in self.orders.wait(&mut self.traffic) {
            let places = (self.targets.iter()).map(|own| u64::from(Arc::ptr_eq(own, &target)));
            let mask = places.rfold(0, |all, bit| all << 1 | bit);
            undone.entry(mask).or_default().extend(stripes);
        }
        undone
    }

    fn wait_for_writes(&self, sent: PendingRepairs) -> Result<()> {
        // A target that may still hold cells that are out of date must not be taken for current.
        for (target, error) in sent.wait(&self.parts.members)?.unreliable {
            self.parts.members.fault(&target, error);
        }
        Ok(())
    }

    /// Waits until the targets have the batch's repairs, and notes how far they have come.
    pub fn finish(mut self, sent: PendingRepairs, healer: &Healer) -> Result<RepairTraffic> {
        let (undone, damage) = (self.wait_for_orders(), &self.parts.damage);
        self.wait_for_writes(sent)?;
        if !undone.is_empty() {
            let repairs = self.compute(&undone)?;
            self.wait_for_writes(repairs.send())?;
        }
        for target in self.targets.iter().filter(|target| target.is_live()) {
            if let (Some(behind), Some(next)) = (&mut *target.behind.lock(), self.next) {
                behind.next_group = behind.next_group.max(next);
            }
        }
        for (stripe, mask) in &self.lost {
            let lacking = mubfs_backends::bits(*mask).map(|place| &self.targets[place]);
            lacking.for_each(|target| damage.suspect(target, stripe.id()));
        }
        // This finds out which of their pages are lost.
        let mut lost = Vec::from_iter(self.lost.iter().map(|(stripe, _)| *stripe));
        lost.sort_by_key(Stripe::id);
        lost.dedup();
        healer.check_stripes(self.at, &lost)?;
        Ok(self.traffic)
    }
}

/// Lists what the target with this `bit` lacks separately. It can copy from the backend that it replaces, which
/// is cheaper than decoding for several targets at once.
fn set_apart(lacking: Lacking, bit: u64) -> Lacking {
    let mut apart = Lacking::new();
    for (mask, stripes) in lacking {
        for part in [mask & bit, mask & !bit]
            .into_iter()
            .filter(|own| *own != 0)
        {
            apart.entry(part).or_default().extend(&stripes);
        }
    }
    apart
}

fn plan(parts: &Parts, targets: &[Arc<Member>], from: GroupId) -> Result<BatchPlan> {
    let groups =
        records::scan::<ChangedStripes>(&parts.index, Kind::ChangedStripes, from, BATCH_GROUPS)?;
    let (mut plan, mut count) = (BatchPlan::default(), 0);
    for (group, changed) in groups {
        if count >= parts.reader.batch_stripes() {
            break;
        }
        plan.next = Some(GroupId(group.0.saturating_add(1)));
        let sinces = targets.iter().map(|target| target.lacks_since(group));
        let masks: Vec<_> = sinces
            .map(|since| since.map_or(0, |txn| changed.after(txn)))
            .collect();
        if masks.iter().all(|mask| *mask == 0) {
            continue;
        }
        let record = GroupRecord::require(&parts.index, &parts.geometry, group)?;
        for (place, stripe) in record.stripes(&parts.geometry, group) {
            let lacking = masks
                .iter()
                .rfold(0, |all, mask| all << 1 | mask >> place & 1);
            if lacking != 0 {
                plan.stripes.entry(lacking).or_default().push(stripe);
                count += 1;
            }
        }
    }
    Ok(plan)
}
