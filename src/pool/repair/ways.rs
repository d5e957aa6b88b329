//! Choosing, for each stripe, the way to get a lost column that fetches least.

use std::collections::BTreeMap;
use std::sync::Arc;

use mubfs_backends::forward::{Helper, RebuildOrder, RepairMethod};
use mubfs_backends::{Column, TxnId, bits};
use mubfs_code::Code;

use super::Parts;
use super::helpers::{Candidate, HelperOffer, best_helpers, rank};
use crate::pool::RepairTraffic;
use crate::pool::layout::{DataColumns, Stripe};
use crate::pool::members::Member;
use crate::pool::read::{Fetch, Reply};

/// A method, and the set of columns that help with it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    method: RepairMethod,
    helpers: u64,
    data_columns: u32,
}

impl Way {
    fn bytes_from(self, code: &Code, column: usize) -> u64 {
        let bears_data = self.data_columns >> column & 1 == 1;
        self.method.lengths(code, bears_data).iter().sum::<usize>() as u64
    }

    fn bytes(self, code: &Code) -> u64 {
        (bits(self.helpers).map(|column| self.bytes_from(code, column))).sum()
    }
}

/// The ways that the `offers` allow for column `lost` of `stripe`.
fn ways(parts: &Parts, lost: Column, stripe: &Stripe, offers: &[HelperOffer]) -> [Option<Way>; 3] {
    let (code, group) = (
        parts.geometry.code(),
        parts.geometry.group_of(stripe.id()).0,
    );
    let set_of = |offers: &[HelperOffer]| offers.iter().map(|own| 1 << own.column).sum::<u64>();
    let (mut ranked, bearing) = (offers.to_vec(), u64::from(stripe.data_columns.0));
    rank(&mut ranked, group);
    let shares = best_helpers(code, lost, offers.iter().copied(), group);
    let blocks = (bearing & !set_of(offers) == 0).then_some(bearing);
    [
        (RepairMethod::Shares, shares),
        (RepairMethod::Encode, blocks),
        (
            RepairMethod::Decode,
            ranked.get(..code.needed()).map(set_of),
        ),
    ]
    .map(|(method, helpers)| {
        Some(Way {
            method,
            helpers: helpers?,
            data_columns: stripe.data_columns.0,
        })
    })
}

/// Stripes in which one target's column is rebuilt in the same way. They are few enough for one order.
pub(super) struct RepairTask {
    pub target: Arc<Member>,
    pub helpers: Vec<Arc<Member>>,
    pub stripes: Vec<Stripe>,
    way: Way,
}

impl RepairTask {
    /// Sorts `stripes` into tasks, and also returns those that have no way. A way without known damage comes
    /// before a cheaper one. Where there is a choice of helpers, those that `target` reaches come first.
    pub fn sort(
        parts: &Parts,
        target: &Arc<Member>,
        stripes: &[Stripe],
    ) -> (Vec<RepairTask>, Vec<Stripe>) {
        let (code, lost) = (parts.geometry.code(), target.column);
        let candidates = Candidate::all(parts, target);
        let old_backend = parts.members.supplier(lost);
        let (mut sorted, mut rest) = (BTreeMap::<Way, Vec<Stripe>>::new(), Vec::new());
        for stripe in stripes {
            let offers = Vec::from_iter(candidates.iter().map(|own| own.offer(parts, stripe)));
            let cost = |way: &Way| {
                let mut used = (offers.iter()).filter(|own| way.helpers >> own.column & 1 == 1);
                (used.any(|own| own.is_damaged), way.bytes(code))
            };
            let copy = old_backend.as_ref().map(|_| Way {
                method: RepairMethod::Copy,
                helpers: 1 << lost.0,
                data_columns: stripe.data_columns.0,
            });
            let others = || ways(parts, lost, stripe, &offers).into_iter().flatten();
            match copy.or_else(|| others().min_by_key(cost)) {
                Some(way) => sorted.entry(way).or_default().push(*stripe),
                None => rest.push(*stripe),
            }
        }
        let members = candidates.iter().map(|own| &own.member).chain(&old_backend);
        let mut tasks = Vec::new();
        for (way, stripes) in sorted {
            let helpers = (members.clone()).filter(|own| way.helpers >> own.column.0 & 1 == 1);
            let task = |stripes: &[Stripe]| RepairTask {
                target: target.clone(),
                helpers: helpers.clone().cloned().collect(),
                stripes: stripes.to_vec(),
                way,
            };
            tasks.extend(stripes.chunks(RebuildOrder::most_stripes(code)).map(task));
        }
        (tasks, rest)
    }

    pub fn method(&self) -> RepairMethod {
        self.way.method
    }

    /// What `helper` hands over for all the stripes.
    pub fn bytes_from(&self, code: &Code, helper: &Member) -> u64 {
        self.way.bytes_from(code, helper.column.index()) * self.stripes.len() as u64
    }

    /// The size of the target's column in one stripe.
    pub fn column_bytes(&self, code: &Code) -> u64 {
        let bears_data = DataColumns(self.way.data_columns).contains(self.target.column);
        (code.parity_bytes() + usize::from(bears_data) * code.block_bytes()) as u64
    }

    /// Counts this many of its stripes as rebuilt.
    pub fn count_done(&self, code: &Code, stripes: usize, traffic: &mut RepairTraffic) {
        let rebuilt_bytes = self.column_bytes(code) * stripes as u64;
        traffic.rebuilt_bytes += rebuilt_bytes;
        traffic.bound_bytes += self.way.bytes(code) * stripes as u64;
        traffic.reed_solomon_bytes += match self.way.method {
            RepairMethod::Copy => rebuilt_bytes,
            _ => rebuilt_bytes * code.needed() as u64,
        };
    }

    /// The order for this task, with the answers of the helpers that `is_fetched_here` picks. `None` if one of
    /// those fails.
    pub fn order(
        &self,
        parts: &Parts,
        at: TxnId,
        is_fetched_here: impl Fn(&Member) -> bool,
        traffic: &mut RepairTraffic,
    ) -> Option<RebuildOrder> {
        let mut order = RebuildOrder {
            at,
            method: self.way.method,
            data_columns: self.way.data_columns.into(),
            stripes: self.stripes.iter().map(|own| own.reference).collect(),
            helpers: Vec::new(),
        };
        let fetch = match order.method {
            RepairMethod::Shares => Fetch::Shares(self.target.column),
            _ => Fetch::Pages,
        };
        let start = |helper: &Arc<Member>| {
            let reads = || order.reads(&parts.geometry, helper.column);
            is_fetched_here(helper)
                .then(|| parts.reader.start_read(helper.clone(), at, fetch, reads()))
        };
        let pending = Vec::from_iter(self.helpers.iter().map(start));
        for (helper, pending) in self.helpers.iter().zip(pending) {
            let reply = pending.map(|pending| parts.reader.receive(pending));
            if let Some(None) = reply {
                continue;
            }
            let reply = reply.flatten();
            (reply.iter()).for_each(|reply| self.take_note(parts, reply, traffic));
            order.helpers.push(Helper {
                label: helper.label,
                column: helper.column,
                supplied: reply.map(|reply| self.with_sound_list(reply)),
            });
        }
        (order.helpers.len() == self.helpers.len()).then_some(order)
    }

    fn take_note(&self, parts: &Parts, reply: &Reply, traffic: &mut RepairTraffic) {
        traffic.count_fetched(reply.downloaded_bytes(), reply.pages.disk_bytes);
        for (read, stripe) in self.stripes.iter().enumerate() {
            if !reply.damage(read).is_empty() {
                parts.damage.suspect(&reply.member, stripe.id());
            }
        }
    }

    /// The reply's pages, without the repeated or out-of-range entries of damage that a target would refuse.
    fn with_sound_list(&self, reply: Reply) -> mubfs_backends::Pages {
        let mut pages = reply.pages;
        (pages.damaged).retain(|(place, _)| (*place as usize) < self.stripes.len());
        pages.damaged.dedup_by_key(|(place, _)| *place);
        pages
    }
}
