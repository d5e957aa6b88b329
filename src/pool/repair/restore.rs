//! Computing the columns that members lack from the other backends, with the least download.

use std::sync::Arc;

use mubfs_backends::Column;
use mubfs_code::ColumnRef;

use super::Parts;
use super::parcels::Repairs;
use crate::pool::RepairTraffic;
use crate::pool::error::Result;
use crate::pool::layout::Stripe;
use crate::pool::members::Member;
use crate::pool::read::{Decoded, Fetch, Gathered, Reply, Solved};

fn count(traffic: &mut RepairTraffic, replies: &[Reply]) {
    for reply in replies {
        traffic.downloaded_bytes += reply.downloaded_bytes();
        traffic.disk_read_bytes = traffic
            .disk_read_bytes
            .saturating_add(reply.pages.disk_bytes);
    }
}

/// One step's work, under the caller's view.
pub(super) struct Restorer<'a> {
    pub parts: &'a Parts,
    pub repairs: Repairs,
    pub traffic: RepairTraffic,
}

impl Restorer<'_> {
    /// Adds the columns of `stripes` that `targets` lack to the repairs.
    /// Returns the stripes that cannot be rebuilt in full.
    pub fn rebuild_columns(
        &mut self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
    ) -> Result<Vec<Stripe>> {
        let mut left = stripes.to_vec();
        if let [target] = targets {
            left = match self.parts.members.supplier(target.column) {
                Some(twin) => self.copy_columns(&left, twin, target),
                None => self.repair_from_shares(&left, target),
            };
        }
        self.decode_columns(&left, targets)
    }

    /// Fetches from each of `members`. `None` if one of them fails.
    fn fetch_from_all(
        &mut self,

        members: Vec<Arc<Member>>,
        fetch: Fetch,
        stripes: &[Stripe],
    ) -> Option<Vec<Reply>> {
        let order = |member: Arc<Member>| {
            let reads = stripes.iter().map(|s| {
                s.cells(&self.parts.geometry, member.column)
                    .read(s.reference)
            });
            self.parts
                .reader
                .start_read(member.clone(), self.repairs.at, fetch, reads.collect())
        };
        let orders: Vec<_> = members.into_iter().map(order).collect();
        let asked = orders.len();
        let replies: Vec<_> = orders
            .into_iter()
            .filter_map(|o| self.parts.reader.receive(o))
            .collect();
        count(&mut self.traffic, &replies);
        (replies.len() == asked).then_some(replies)
    }

    /// Copies from the backend that is being replaced. Returns the stripes it could not supply.
    fn copy_columns(
        &mut self,
        stripes: &[Stripe],
        twin: Arc<Member>,
        target: &Arc<Member>,
    ) -> Vec<Stripe> {
        let replies = self.fetch_from_all(vec![twin], Fetch::Pages, stripes);
        let mut left = Vec::new();
        for (read, stripe) in stripes.iter().enumerate() {
            match replies
                .iter()
                .flatten()
                .find(|reply| reply.damage(read).is_empty())
            {
                Some(reply) => self.repairs.add(target, stripe, reply.part(read)),
                None => left.push(*stripe),
            }
        }
        left
    }

    /// Repairs from half of every other column. Returns the stripes for which that was not to be had.
    fn repair_from_shares(&mut self, stripes: &[Stripe], target: &Arc<Member>) -> Vec<Stripe> {
        let (code, lost) = (self.parts.geometry.code(), target.column);
        let others = (0..code.columns() as u8)
            .map(Column)
            .filter(|column| *column != lost);
        let survivors: Option<Vec<_>> = others
            .map(|column| self.parts.members.supplier(column))
            .collect();
        let survivors = survivors.filter(|_| code.repair_planes(lost.index()).is_some());
        let fetch = |all| self.fetch_from_all(all, Fetch::Shares(lost), stripes);
        let Some(replies) = survivors.and_then(fetch) else {
            return stripes.to_vec();
        };
        let (mut data, mut parity) = (vec![0; code.block_bytes()], vec![0; code.parity_bytes()]);
        let mut left = Vec::new();
        for (read, stripe) in stripes.iter().enumerate() {
            let mut shares: Vec<_> = replies.iter().map(|reply| reply.part(read)).collect();
            shares.insert(
                lost.index(),
                ColumnRef {
                    data: &[],
                    parity: &[],
                },
            );
            let intact = replies.iter().all(|reply| reply.damage(read).is_empty());
            if intact
                && code
                    .repair(lost.index(), &shares, &mut data, &mut parity)
                    .is_ok()
            {
                self.repairs.add(
                    target,
                    stripe,
                    ColumnRef {
                        data: &data,
                        parity: &parity,
                    },
                );
            } else {
                for reply in replies
                    .iter()
                    .filter(|reply| !reply.damage(read).is_empty())
                {
                    self.parts
                        .damage
                        .suspect(&reply.member, stripe.reference.id);
                }
                left.push(*stripe);
            }
        }
        left
    }

    /// Decodes from k whole columns. Returns the stripes that have fewer, and are done cell by cell.
    fn decode_columns(
        &mut self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
    ) -> Result<Vec<Stripe>> {
        let code = self.parts.geometry.code();
        let gathered = self
            .parts
            .reader
            .gather(self.repairs.at, stripes, code.needed())?;
        count(&mut self.traffic, &gathered.replies);
        let mut left = Vec::new();
        for (number, stripe) in stripes.iter().enumerate() {
            self.parts.reader.suspect_damaged(&gathered, number, stripe);
            let Some(decoded) =
                Decoded::new(code, gathered.intact(number), stripe.data_columns.columns())
            else {
                self.rebuild_cells((&gathered, number), stripe, targets);
                left.push(*stripe);
                continue;
            };
            let parity = decoded.encode(code);
            for target in targets {
                self.repairs
                    .add(target, stripe, decoded.column(code, &parity, target.column));
            }
        }
        Ok(left)
    }

    /// Gives each target the cells that can be recovered. Of the others it keeps those that are
    /// not out of date, since they may only have been unreadable for now.
    fn rebuild_cells(
        &mut self,
        (gathered, number): (&Gathered, usize),
        stripe: &Stripe,
        targets: &[Arc<Member>],
    ) {
        let mut solved = Solved::new(&self.parts.geometry, stripe, gathered.answers(number));
        solved.recover(&self.parts.geometry);
        for target in targets {
            let whole = stripe.cells(&self.parts.geometry, target.column);
            let own = gathered
                .answers(number)
                .find(|own| Arc::ptr_eq(own.member, target));
            let (unusable, outdated) =
                own.map_or((whole, whole), |own| (own.unusable, own.outdated));
            let known = &solved.columns[target.column.index()];
            let (written, voided) = (unusable - known.lost, outdated & known.lost);
            self.repairs.patch(
                &self.parts.geometry,
                target,
                stripe,
                known.column(),
                (written, voided),
            );
        }
    }
}
