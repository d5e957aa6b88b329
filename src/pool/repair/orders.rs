//! Having targets rebuild their own columns, from the helpers that they reach.
//!
//! What a target leaves undone is nobody's fault: a link between backends may have failed. The batch
//! then computes those columns here.

use std::sync::Arc;

use mubfs_backends::forward::Rebuilt;
use mubfs_backends::{BackendError, TxnId};
use mubfs_code::Code;

use super::Parts;
use super::ways::RepairTask;
use crate::pool::RepairTraffic;
use crate::pool::layout::Stripe;
use crate::pool::members::{Answer, Lane, Member, Ticket, forwarder};

/// Whether an order leaves this machine's link less busy. It has to carry the answers of the helpers that the
/// target does not reach, and is spared the others' answers one way and the columns the other.
fn is_worth_ordering(code: &Code, task: &RepairTask) -> bool {
    let bytes_from = |is_reached: bool| {
        let helpers = (task.helpers.iter()).filter(|own| task.target.reaches(own) == is_reached);
        helpers.map(|own| task.bytes_from(code, own)).sum::<u64>()
    };
    let rebuilt_bytes = task.column_bytes(code) * task.stripes.len() as u64;
    bytes_from(true) > 0 && bytes_from(false) <= bytes_from(true).max(rebuilt_bytes)
}

fn check_answer(rebuilt: Rebuilt, stripes: usize) -> Answer<Rebuilt> {
    let are_places = |places: &[u32]| {
        let places = places.iter().map(|place| *place as usize);
        (places.chain([stripes])).is_sorted_by(|left, right| left < right)
    };
    let mut lists = rebuilt.fetched.iter().map(|own| &own.damaged);
    let is_sound = are_places(&rebuilt.written) && lists.all(|list| are_places(list));
    let invalid = || BackendError::Invalid("it answered an order to rebuild wrongly".to_owned());
    is_sound.then_some(rebuilt).ok_or_else(invalid)
}

/// The orders of one batch. Dropping this waits for them, so drop it before the view.
pub(super) struct Orders<'a> {
    parts: &'a Parts,
    at: TxnId,
    pending: Vec<(RepairTask, Ticket<Rebuilt>)>,
}

impl<'a> Orders<'a> {
    pub fn new(parts: &'a Parts, at: TxnId) -> Orders<'a> {
        let pending = Vec::new();
        Orders { parts, at, pending }
    }

    pub fn count(&self) -> usize {
        self.pending.len()
    }

    /// Has `target` start on those of `stripes` that it had better do itself, and returns the others.
    pub fn send(
        &mut self,
        target: &Arc<Member>,
        stripes: &[Stripe],
        traffic: &mut RepairTraffic,
    ) -> Vec<Stripe> {
        let (parts, code) = (self.parts, self.parts.geometry.code());
        let (tasks, mut rest) = RepairTask::sort(parts, target, stripes);
        for task in tasks {
            let order = is_worth_ordering(code, &task)
                .then(|| task.order(parts, self.at, |helper| !target.reaches(helper), traffic));
            let Some(order) = order.flatten() else {
                rest.extend(task.stripes);
                continue;
            };
            for pages in order.helpers.iter().flat_map(|own| &own.supplied) {
                traffic.client_sent_bytes += (pages.data.len() + pages.parity.len()) as u64;
            }
            // The read lane takes several calls at once, so one order fetches while another writes. And a
            // helper that stalls then keeps no frame waiting.
            let ticket = target.link.submit(Lane::Read, move |backend| {
                check_answer(forwarder(backend)?.rebuild(&order)?, order.stripes.len())
            });
            self.pending.push((task, ticket));
        }
        rest
    }

    /// Waits for all orders, and returns the stripes that each target still lacks.
    pub fn wait(&mut self, traffic: &mut RepairTraffic) -> Vec<(Arc<Member>, Vec<Stripe>)> {
        let (parts, mut undone) = (self.parts, Vec::new());
        for (task, ticket) in self.pending.drain(..) {
            let Some(rebuilt) = parts.members.wait(&task.target, ticket) else {
                continue;
            };
            take_note(parts, &task, &rebuilt, traffic);
            let is_undone = |place: &u32| rebuilt.written.binary_search(place).is_err();
            let places = (0..task.stripes.len() as u32).filter(is_undone);
            let stripes = Vec::from_iter(places.map(|place| task.stripes[place as usize]));
            undone.extend((!stripes.is_empty()).then_some((task.target, stripes)));
        }
        undone
    }
}

/// Counts what the target has fetched and written, and queues the damage that it met for healing.
fn take_note(parts: &Parts, task: &RepairTask, rebuilt: &Rebuilt, traffic: &mut RepairTraffic) {
    let code = parts.geometry.code();
    for helper in &task.helpers {
        let Some(fetched) = rebuilt.fetched.iter().find(|own| own.label == helper.label) else {
            continue;
        };
        let bytes = task.bytes_from(code, helper);
        traffic.count_forwarded(bytes, fetched.disk_bytes);
        helper.count_read(bytes as usize);
        let damaged = (fetched.damaged.iter()).map(|place| task.stripes[*place as usize].id());
        parts.damage.count(helper, damaged.clone());
        damaged.for_each(|stripe| parts.damage.suspect(helper, stripe));
    }
    task.count_done(code, rebuilt.written.len(), traffic);
    (task.target).count_written(task.column_bytes(code) as usize * rebuilt.written.len());
}

impl Drop for Orders<'_> {
    fn drop(&mut self) {
        self.wait(&mut RepairTraffic::default());
    }
}
