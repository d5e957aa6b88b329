//! One batch of catching up: a few MiB of the stripes that members lack, from plan to disk.
//!
//! The caller holds one view from before a batch is planned until it has been written. Otherwise a
//! target could fold a later transaction, and then have the batch's older columns written over it.

use std::collections::BTreeMap;
use std::sync::Arc;

use mubfs_backends::{GroupId, TxnId};

use super::Parts;
use super::heal::Healer;
use super::restore::Restorer;
use super::writes::{PendingRepairs, Repairs};
use crate::pool::RepairTraffic;
use crate::pool::error::Result;
use crate::pool::layout::{ChangedStripes, GroupRecord, Kind, Stripe, records};
use crate::pool::members::Member;

/// The most groups that one batch looks at, even if few of their stripes need work.
const BATCH_GROUPS: usize = 256;

/// The stripes of a batch, by the mask of the targets that lack them.
#[derive(Default)]
struct BatchPlan {
    stripes: BTreeMap<u64, Vec<Stripe>>,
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
    traffic: RepairTraffic,
}

impl<'a> CatchUpBatch<'a> {
    /// Computes what `targets` lack of the first groups from `from` on.
    pub fn restore(
        parts: &'a Parts,
        targets: &'a [Arc<Member>],
        from: GroupId,
    ) -> Result<(CatchUpBatch<'a>, Repairs)> {
        let (plan, at) = (plan(parts, targets, from)?, parts.members.committed());
        let mut restorer = Restorer {
            parts,
            repairs: Repairs::new(&parts.geometry, at),
            traffic: RepairTraffic::default(),
        };
        let mut lost = Vec::new();
        for (mask, stripes) in &plan.stripes {
            let lacking = mubfs_backends::bits(*mask).map(|place| targets[place].clone());
            let (lacking, before) = (lacking.collect::<Vec<_>>(), restorer.repairs.bytes());
            let left = restorer.rebuild_columns(stripes, &lacking)?;
            lost.extend(left.into_iter().map(|stripe| (stripe, *mask)));
            // Reed-Solomon downloads k columns however many it rebuilds.
            let column_bytes = (restorer.repairs.bytes() - before) / lacking.len() as u64;
            restorer.traffic.reed_solomon_bytes +=
                column_bytes * parts.geometry.code().needed() as u64;
        }
        // Stripes that cannot be read during an outage may well be intact, so fail and repeat the
        // batch later.
        parts.members.check_writes()?;
        restorer.traffic.rebuilt_bytes = restorer.repairs.bytes();
        let batch = CatchUpBatch {
            parts,
            targets,
            at,
            next: plan.next,
            lost,
            traffic: restorer.traffic,
        };
        Ok((batch, restorer.repairs))
    }

    /// Waits until the targets have the batch's repairs, and notes how far they have come.
    pub fn finish(self, sent: PendingRepairs, healer: &Healer) -> Result<RepairTraffic> {
        let (members, damage) = (&self.parts.members, &self.parts.damage);
        // A target that may still hold cells that are out of date must not be taken for current.
        for (target, error) in sent.wait(members)?.unreliable {
            members.fault(&target, error);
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
        let lost = Vec::from_iter(self.lost.into_iter().map(|(stripe, _)| stripe));
        healer.check_stripes(self.at, &lost)?;
        Ok(self.traffic)
    }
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
