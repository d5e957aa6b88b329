//! Computing columns from the other backends, and writing them to those that lack them.
//!
//! The caller holds a view throughout. So all inputs are as of one transaction, and the result is
//! stamped with it and takes only later differences.

use std::sync::Arc;

use mubfs_backends::{Column, ColumnBatch, ColumnHead, Holds, Purpose, TxnId};
use mubfs_code::ColumnRef;

use super::address::Stripe;
use super::error::Result;
use super::fresh::{column_head, empty_batch};
use super::gather::{Decoded, Fetch, Supply, whole_column};
use super::link::Lane;
use super::member::Member;
use super::{Pool, RepairTraffic};

/// Columns on their way to the members that lack them.
pub(super) struct Repairs {
    at: TxnId,
    batches: Vec<(Arc<Member>, ColumnBatch)>,
}

impl Repairs {
    pub fn new(at: TxnId) -> Repairs {
        Repairs {
            at,
            batches: Vec::new(),
        }
    }

    fn batch(&mut self, target: &Arc<Member>) -> &mut ColumnBatch {
        let place = self
            .batches
            .iter()
            .position(|(member, _)| Arc::ptr_eq(member, target));
        let place = place.unwrap_or_else(|| {
            (self.batches).push((target.clone(), empty_batch(self.at, Purpose::Repair)));
            self.batches.len() - 1
        });
        &mut self.batches[place].1
    }

    pub fn add(&mut self, target: &Arc<Member>, stripe: &Stripe, column: ColumnRef<'_>) {
        let (head, batch) = (column_head(stripe, target.column), self.batch(target));
        batch.columns.push(head);
        if head.holds == Holds::Both {
            batch.data.extend_from_slice(column.data);
        }
        batch.parity.extend_from_slice(column.parity);
    }

    /// Makes the target's column of a stripe that cannot be rebuilt read as damage.
    fn void(&mut self, target: &Arc<Member>, stripe: &Stripe) {
        self.batch(target).columns.push(ColumnHead {
            stripe: stripe.reference,
            holds: Holds::Nothing,
        });
    }

    pub fn bytes(&self) -> u64 {
        let sizes = self
            .batches
            .iter()
            .map(|(_, b)| b.data.len() + b.parity.len());
        sizes.sum::<usize>() as u64
    }
}

impl RepairTraffic {
    fn count(&mut self, supplies: &[Supply]) {
        for supply in supplies {
            self.downloaded_bytes += supply.downloaded_bytes();
            self.disk_read_bytes = self.disk_read_bytes.saturating_add(supply.pages.disk_bytes);
        }
    }
}

impl Pool {
    /// Writes the repairs. With `settle` they are durable on return.
    pub(super) fn write_repairs(&self, repairs: Repairs, settle: bool) -> Result<()> {
        let submit = |(member, batch): (Arc<Member>, ColumnBatch)| {
            let behind = *member.behind.lock();
            let ticket = member.link.submit(Lane::Write, move |backend| {
                backend.write_columns(&batch)?;
                if settle {
                    backend.settle(behind)
                } else {
                    Ok(())
                }
            });
            (member, ticket)
        };
        let tickets: Vec<_> = repairs.batches.into_iter().map(submit).collect();
        for (member, ticket) in tickets {
            self.members.wait(&member, ticket);
        }
        self.check()
    }

    /// Adds the columns of `stripes` that `targets` lack to `repairs`, with the least download.
    /// Returns the stripes that cannot be rebuilt.
    pub(super) fn rebuild_columns(
        &self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
        repairs: &mut Repairs,
        traffic: &mut RepairTraffic,
    ) -> Result<Vec<Stripe>> {
        let mut left = stripes.to_vec();
        if let [target] = targets {
            left = match self.members.supplier(target.column) {
                Some(twin) => self.copy_columns(&left, twin, target, repairs, traffic),
                None => self.repair_from_shares(&left, target, repairs, traffic),
            };
        }
        // A read error may pass, and giving a stripe up is for good.
        for _attempt in 0..2 {
            left = self.decode_columns(&left, targets, repairs, traffic)?;
        }
        for stripe in &left {
            targets
                .iter()
                .for_each(|target| repairs.void(target, stripe));
        }
        Ok(left)
    }

    /// Fetches from each of `members`. `None` if one of them fails.
    fn fetch_from_all(
        &self,
        at: TxnId,
        members: Vec<Arc<Member>>,
        fetch: Fetch,
        stripes: &[Stripe],
        traffic: &mut RepairTraffic,
    ) -> Option<Vec<Supply>> {
        let order = |member: Arc<Member>| {
            let reads = stripes
                .iter()
                .map(|s| whole_column(&self.geometry, s, member.column));
            self.order(member.clone(), at, fetch, reads.collect())
        };
        let orders: Vec<_> = members.into_iter().map(order).collect();
        let asked = orders.len();
        let supplies: Vec<_> = orders.into_iter().filter_map(|o| self.receive(o)).collect();
        traffic.count(&supplies);
        (supplies.len() == asked).then_some(supplies)
    }

    /// Copies from the backend that is being replaced. Returns the stripes it could not supply.
    fn copy_columns(
        &self,
        stripes: &[Stripe],
        twin: Arc<Member>,
        target: &Arc<Member>,
        repairs: &mut Repairs,
        traffic: &mut RepairTraffic,
    ) -> Vec<Stripe> {
        let supplies = self.fetch_from_all(repairs.at, vec![twin], Fetch::Pages, stripes, traffic);
        let mut left = Vec::new();
        for (read, stripe) in stripes.iter().enumerate() {
            match supplies
                .iter()
                .flatten()
                .find(|supply| supply.damage(read).is_none())
            {
                Some(supply) => repairs.add(target, stripe, supply.part(read)),
                None => left.push(*stripe),
            }
        }
        left
    }

    /// Repairs from half of every other column. Returns the stripes for which that was not to be had.
    fn repair_from_shares(
        &self,
        stripes: &[Stripe],
        target: &Arc<Member>,
        repairs: &mut Repairs,
        traffic: &mut RepairTraffic,
    ) -> Vec<Stripe> {
        let (code, lost) = (self.geometry.code(), target.column);
        let others = (0..code.columns() as u8)
            .map(Column)
            .filter(|column| *column != lost);
        let survivors: Option<Vec<_>> =
            others.map(|column| self.members.supplier(column)).collect();
        let survivors = survivors.filter(|_| code.repair_planes(lost.index()).is_some());
        let fetch =
            |all| self.fetch_from_all(repairs.at, all, Fetch::Shares(lost), stripes, traffic);
        let Some(supplies) = survivors.and_then(fetch) else {
            return stripes.to_vec();
        };
        let (mut data, mut parity) = (vec![0; code.block_bytes()], vec![0; code.parity_bytes()]);
        let mut left = Vec::new();
        for (read, stripe) in stripes.iter().enumerate() {
            let mut shares: Vec<_> = supplies.iter().map(|supply| supply.part(read)).collect();
            shares.insert(
                lost.index(),
                ColumnRef {
                    data: &[],
                    parity: &[],
                },
            );
            let intact = supplies.iter().all(|supply| supply.damage(read).is_none());
            if intact
                && code
                    .repair(lost.index(), &shares, &mut data, &mut parity)
                    .is_ok()
            {
                repairs.add(
                    target,
                    stripe,
                    ColumnRef {
                        data: &data,
                        parity: &parity,
                    },
                );
            } else {
                self.suspect_stripe(stripe.reference.id);
                left.push(*stripe);
            }
        }
        left
    }

    /// Decodes from k whole columns. Returns the stripes that have fewer.
    fn decode_columns(
        &self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
        repairs: &mut Repairs,
        traffic: &mut RepairTraffic,
    ) -> Result<Vec<Stripe>> {
        let code = self.geometry.code();
        let gathered = self.gather(repairs.at, stripes, &self.members.current(), code.needed())?;
        traffic.count(&gathered.supplies);
        let mut left = Vec::new();
        for (number, stripe) in stripes.iter().enumerate() {
            let Some(decoded) =
                Decoded::new(code, gathered.intact(number), stripe.bearers.columns())
            else {
                left.push(*stripe);
                continue;
            };
            let parity = decoded.encode(code);
            for target in targets {
                repairs.add(target, stripe, decoded.column(code, &parity, target.column));
            }
            if gathered.met_damage(number) {
                self.suspect_stripe(stripe.reference.id);
            }
        }
        Ok(left)
    }
}
