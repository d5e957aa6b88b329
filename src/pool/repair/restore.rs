//! Computing the columns that members lack from the other backends, with the least download.

use std::sync::Arc;

use mubfs_backends::Column;
use mubfs_backends::forward::RepairMethod;
use mubfs_code::{Code, ColumnRef};

use super::Parts;
use super::helpers::FetchedShares;
use super::ways::RepairTask;
use super::writes::Repairs;
use crate::pool::RepairTraffic;
use crate::pool::error::Result;
use crate::pool::layout::Stripe;
use crate::pool::members::Member;
use crate::pool::read::{Decoded, Gathered, Reply, Solved};

fn count(traffic: &mut RepairTraffic, replies: &[Reply]) {
    for reply in replies {
        traffic.count_fetched(reply.downloaded_bytes(), reply.pages.disk_bytes);
    }
}

/// The cut-set bound: the least download that can rebuild `rebuilt` columns of a stripe from the first
/// `count` fetched ones. It is a fraction of each helper's column, so a helper with only parity adds less.
fn bound_bytes(
    code: &Code,
    stripe: &Stripe,
    (fetched, count): (&[Option<ColumnRef>], usize),
    rebuilt: usize,
) -> u64 {
    let stored_bytes = |column: usize| {
        let bears_data = stripe.data_columns.contains(Column(column as u8));
        code.parity_bytes() + usize::from(bears_data) * code.block_bytes()
    };
    let helpers = (0..fetched.len()).filter(|column| fetched[*column].is_some());
    let all_bytes: usize = helpers.take(count).map(stored_bytes).sum();
    (all_bytes * rebuilt / (count - code.needed() + rebuilt)) as u64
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
            left = self.do_simple_tasks(&left, target);
        }
        let before = self.repairs.bytes();
        if let [target] = targets {
            left = self.repair_from_shares(&left, target);
        }
        let left = self.decode_columns(&left, targets)?;
        let rebuilt_bytes = self.repairs.bytes() - before;
        self.traffic.rebuilt_bytes += rebuilt_bytes;
        // Reed-Solomon downloads k columns however many it rebuilds.
        self.traffic.reed_solomon_bytes +=
            rebuilt_bytes / targets.len() as u64 * self.parts.geometry.code().needed() as u64;
        Ok(left)
    }

    /// Copies from a backend that is being replaced, and does the stripes in which columns without data make
    /// some helpers cheaper than others. Returns the rest, and those in which a helper failed.
    fn do_simple_tasks(&mut self, stripes: &[Stripe], target: &Arc<Member>) -> Vec<Stripe> {
        let columns = self.parts.geometry.code().columns();
        let (tasks, mut left) = RepairTask::sort(self.parts, target, stripes);
        for task in tasks {
            let is_simple = match task.method() {
                RepairMethod::Copy | RepairMethod::Encode => true,
                RepairMethod::Decode => task.stripes[0].data_columns.width() < columns,
                RepairMethod::Shares => false,
            };
            match is_simple {
                true => left.extend(self.do_task(&task)),
                false => left.extend(task.stripes),
            }
        }
        // The helpers read in address order.
        left.sort_by_key(Stripe::id);
        left
    }

    /// Returns the stripes in which a helper failed.
    fn do_task(&mut self, task: &RepairTask) -> Vec<Stripe> {
        let (parts, code) = (self.parts, self.parts.geometry.code());
        let Some(order) = task.order(parts, self.repairs.at, |_| true, &mut self.traffic) else {
            return task.stripes.clone();
        };
        let answers = Vec::from_iter(order.helpers.iter().flat_map(|own| &own.supplied));
        let compute = |place| order.compute(code, task.target.column, &answers, place);
        let columns = (parts.members.runner).spread_stripes(task.stripes.len(), compute);
        let mut left = Vec::new();
        for (stripe, column) in task.stripes.iter().zip(columns) {
            match &column {
                Some([data, parity]) => {
                    (self.repairs).add(&task.target, stripe, ColumnRef { data, parity })
                }
                None => left.push(*stripe),
            }
        }
        task.count_done(code, task.stripes.len() - left.len(), &mut self.traffic);
        left
    }

    /// Repairs from halves of k + 1 columns. Returns the stripes for which those were not to be had.
    fn repair_from_shares(&mut self, stripes: &[Stripe], target: &Arc<Member>) -> Vec<Stripe> {
        let (code, lost) = (self.parts.geometry.code(), target.column);
        let fetched = FetchedShares::fetch(self.parts, self.repairs.at, target, stripes);
        count(&mut self.traffic, &fetched.replies);
        let repair = |number| {
            let (mut data, mut parity) =
                (vec![0; code.block_bytes()], vec![0; code.parity_bytes()]);
            let outcome =
                code.repair_from(lost.index(), &fetched.of(number), &mut data, &mut parity);
            outcome.is_ok().then_some((data, parity))
        };
        let columns = (self.parts.members.runner).spread_stripes(stripes.len(), repair);
        let mut left = Vec::new();
        for (number, (stripe, column)) in stripes.iter().zip(columns).enumerate() {
            let Some((data, parity)) = &column else {
                left.push(*stripe);
                continue;
            };
            self.repairs.add(target, stripe, ColumnRef { data, parity });
            let helpers = (&fetched.of(number)[..], code.needed() + 1);
            self.traffic.bound_bytes += bound_bytes(code, stripe, helpers, 1);
        }
        left
    }

    /// Decodes from k whole columns. Returns the stripes that have fewer, and are done cell by cell.
    fn decode_columns(
        &mut self,
        stripes: &[Stripe],
        targets: &[Arc<Member>],
    ) -> Result<Vec<Stripe>> {
        let (code, reader) = (self.parts.geometry.code(), &self.parts.reader);
        let gathered = reader.gather(self.repairs.at, stripes, code.needed())?;
        count(&mut self.traffic, &gathered.replies);
        let decode = |number: usize| {
            let columns = stripes[number].data_columns.columns();
            let decoded = Decoded::new(code, gathered.intact(number), columns)?;
            Some((decoded.encode(code), decoded))
        };
        let decoded = (self.parts.members.runner).spread_stripes(stripes.len(), decode);
        let mut left = Vec::new();
        for (number, (stripe, decoded)) in stripes.iter().zip(decoded).enumerate() {
            reader.suspect_damaged(&gathered, number, stripe);
            let (intact, before) = (gathered.intact(number), self.repairs.bytes());
            let Some((parity, decoded)) = decoded else {
                self.rebuild_cells((&gathered, number), stripe, targets);
                // No bound is known for single cells, so count their own size, which is the least possible.
                self.traffic.bound_bytes += self.repairs.bytes() - before;
                left.push(*stripe);
                continue;
            };
            let helpers = (&intact[..], code.needed());
            self.traffic.bound_bytes += bound_bytes(code, stripe, helpers, targets.len());
            for target in targets {
                self.repairs
                    .add(target, stripe, decoded.column(code, &parity, target.column));
            }
        }
        Ok(left)
    }

    /// Writes to each target the cells that can be recovered. Of the rest, the outdated ones are
    /// marked as damaged. The others are left alone, since they may become readable again.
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
            (self.repairs).patch(target, stripe, known.column(), written, voided);
        }
    }
}
