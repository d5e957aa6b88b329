//! Computing columns from the other backends, and writing them to those that lack them.
//!
//! The caller holds a view throughout. So all inputs are as of one transaction, and the result is
//! stamped with it and takes only later differences.

use std::collections::BTreeSet;
use std::sync::Arc;

use mubfs_backends::{
    BackendError, Column, ColumnBatch, Damage, Geometry, Holds, LabelId, PAGE_BYTES, Patch,
    Purpose, StripeId, TxnId, bits,
};
use mubfs_code::ColumnRef;

use super::address::Stripe;
use super::error::Result;
use super::fresh::{column_head, empty_batch};
use super::gather::{Decoded, Fetch, Gathered, Supply, whole_column};
use super::link::Lane;
use super::member::Member;
use super::solve::Solved;
use super::{Pool, RepairTraffic};

/// What is on its way to one member.
struct Parcel {
    member: Arc<Member>,
    /// Whole columns, for a member that is catching up.
    columns: ColumnBatch,
    patches: Vec<Patch>,
}

impl Parcel {
    fn bytes(&self) -> u64 {
        let patches = self.patches.iter().map(|p| p.data.len() + p.parity.len());
        (self.columns.data.len() + self.columns.parity.len() + patches.sum::<usize>()) as u64
    }
}

/// Columns and cells on their way to the members that lack them.
pub(super) struct Repairs {
    at: TxnId,
    parcels: Vec<Parcel>,
}

/// What came of writing `Repairs`.
#[derive(Default)]
pub(super) struct Written {
    pub bytes: u64,
    /// The patches that may not have stuck.
    pub failed: BTreeSet<(LabelId, StripeId)>,
    /// The members that are still in use and could not read their patches back.
    pub unreliable: Vec<(Arc<Member>, BackendError)>,
}

impl Repairs {
    pub fn new(at: TxnId) -> Repairs {
        Repairs {
            at,
            parcels: Vec::new(),
        }
    }

    fn parcel(&mut self, target: &Arc<Member>) -> &mut Parcel {
        let is_own = |parcel: &Parcel| Arc::ptr_eq(&parcel.member, target);
        let place = self.parcels.iter().position(is_own).unwrap_or_else(|| {
            self.parcels.push(Parcel {
                member: target.clone(),
                columns: empty_batch(self.at, Purpose::Repair),
                patches: Vec::new(),
            });
            self.parcels.len() - 1
        });
        &mut self.parcels[place]
    }

    fn add(&mut self, target: &Arc<Member>, stripe: &Stripe, column: ColumnRef<'_>) {
        let (head, batch) = (
            column_head(stripe, target.column),
            &mut self.parcel(target).columns,
        );
        batch.columns.push(head);
        if head.holds == Holds::Both {
            batch.data.extend_from_slice(column.data);
        }
        batch.parity.extend_from_slice(column.parity);
    }

    /// Gives the target the `written` cells of `column`, and makes the `voided` ones read as damage.
    pub fn patch(
        &mut self,
        geometry: &Geometry,
        target: &Arc<Member>,
        stripe: &Stripe,
        column: ColumnRef<'_>,
        (written, voided): (Damage, Damage),
    ) {
        if (written, voided) == Default::default() {
            return;
        }
        let pack = |whole: &[u8], pages: u64, bytes: usize| {
            let cells = bits(pages).map(|page| &whole[page * bytes..][..bytes]);
            cells.collect::<Vec<_>>().concat()
        };
        let mut patch = Patch::new(stripe.reference, stripe.bearers.contains(target.column));
        (patch.written, patch.voided) = (written, voided);
        patch.data = pack(column.data, written.data, PAGE_BYTES);
        patch.parity = pack(column.parity, written.parity, geometry.page_parity_bytes());
        self.parcel(target).patches.push(patch);
    }

    pub fn bytes(&self) -> u64 {
        self.parcels.iter().map(Parcel::bytes).sum()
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
    /// Writes the repairs. Patches are durable on return, and whole columns after `settle`.
    pub(super) fn write_repairs(&self, repairs: Repairs) -> Result<Written> {
        let submit = |parcel: Parcel| {
            let (bytes, member) = (parcel.bytes(), parcel.member);
            let (columns, patches) = (parcel.columns, parcel.patches);
            let patched: Vec<_> = patches
                .iter()
                .map(|p| (member.label, p.stripe.id))
                .collect();
            let behind = *member.behind.lock();
            let ticket = member.link.submit(Lane::Write, move |backend| {
                backend.write_columns(&columns)?;
                if patches.is_empty() {
                    return Ok(());
                }
                backend.patch(columns.stamp, &patches)?;
                backend.settle(behind)
            });
            (member, ticket, bytes, patched)
        };
        let tickets: Vec<_> = repairs.parcels.into_iter().map(submit).collect();
        let mut written = Written::default();
        for (member, ticket, bytes, patched) in tickets {
            match member.link.wait(ticket) {
                Ok(()) => {
                    written.bytes += bytes;
                    continue;
                }
                Err(error @ BackendError::Damaged(_)) => written.unreliable.push((member, error)),
                failure => drop(self.members.accept(&member, failure)),
            }
            written.failed.extend(patched);
        }
        self.check().map(|()| written)
    }

    /// Adds the columns of `stripes` that `targets` lack to `repairs`, with the least download.
    /// Returns the stripes that cannot be rebuilt in full.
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
        self.decode_columns(&left, targets, repairs, traffic)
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
                for supply in supplies
                    .iter()
                    .filter(|supply| supply.damage(read).is_some())
                {
                    self.suspect_stripe(&supply.member, stripe.reference.id);
                }
                left.push(*stripe);
            }
        }
        left
    }

    /// Decodes from k whole columns. Returns the stripes that have fewer, and are done cell by cell.
    fn decode_columns(
        &self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
        repairs: &mut Repairs,
        traffic: &mut RepairTraffic,
    ) -> Result<Vec<Stripe>> {
        let code = self.geometry.code();
        let gathered = self.gather(repairs.at, stripes, code.needed())?;
        traffic.count(&gathered.supplies);
        let mut left = Vec::new();
        for (number, stripe) in stripes.iter().enumerate() {
            self.suspect_damaged(&gathered, number, stripe);
            let Some(decoded) =
                Decoded::new(code, gathered.intact(number), stripe.bearers.columns())
            else {
                self.rebuild_cells((&gathered, number), stripe, targets, repairs);
                left.push(*stripe);
                continue;
            };
            let parity = decoded.encode(code);
            for target in targets {
                repairs.add(target, stripe, decoded.column(code, &parity, target.column));
            }
        }
        Ok(left)
    }

    /// Gives each target the cells that can be recovered. Of the others it keeps those that are
    /// not out of date, since they may only have been unreadable for now.
    fn rebuild_cells(
        &self,
        (gathered, number): (&Gathered, usize),
        stripe: &Stripe,
        targets: &[Arc<Member>],
        repairs: &mut Repairs,
    ) {
        let mut solved = Solved::new(&self.geometry, stripe, gathered.answers(number));
        solved.recover(&self.geometry);
        for target in targets {
            let whole = whole_column(&self.geometry, stripe, target.column);
            let whole = Damage {
                data: whole.data,
                parity: whole.parity,
            };
            let own = gathered
                .answers(number)
                .find(|own| Arc::ptr_eq(own.member, target));
            let (unusable, outdated) =
                own.map_or((whole, whole), |own| (own.unusable, own.outdated));
            let known = &solved.columns[target.column.index()];
            let written = Damage {
                data: unusable.data & !known.lost.data,
                parity: unusable.parity & !known.lost.parity,
            };
            let voided = Damage {
                data: outdated.data & known.lost.data,
                parity: outdated.parity & known.lost.parity,
            };
            repairs.patch(
                &self.geometry,
                target,
                stripe,
                known.column(),
                (written, voided),
            );
        }
    }
}
