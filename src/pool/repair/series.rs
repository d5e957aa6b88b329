//! A series of batches of catching up, under one view.
//!
//! A batch is fetched and computed while the targets write those before it. Several may wait for the
//! targets, so that the helpers' disks go on while a target syncs.

use std::collections::VecDeque;
use std::sync::Arc;

use mubfs_backends::GroupId;
use parking_lot::Mutex;

use super::Parts;
use super::batch::CatchUpBatch;
use super::heal::Healer;
use super::writes::PendingRepairs;
use crate::pool::RepairTraffic;
use crate::pool::error::Result;
use crate::pool::members::{Lane, Member, Ticket};

/// The most batches that wait for the targets. Each holds about 2 MiB for a target.
const UNWRITTEN_BATCHES: usize = 12;
/// A further batch is sent once no more than this many orders are under way for each target. That keeps its
/// links busy, and soon lets a commit through.
const ORDERS_PER_TARGET: usize = 2;

type Saves<'a> = Vec<(&'a Arc<Member>, Ticket<()>)>;

fn start_saves<'a>(parts: &Parts, targets: &'a [Arc<Member>]) -> Saves<'a> {
    parts.damage.save_suspects();
    let start = |target: &'a Arc<Member>| {
        let behind = *target.behind.lock();
        let saved = (target.link).submit(Lane::Write, move |backend| backend.settle(behind));
        (target, saved)
    };
    targets.iter().map(start).collect()
}

fn wait_for_saves(parts: &Parts, saves: Saves) {
    for (target, saved) in saves {
        parts.members.wait(target, saved);
    }
}

/// Makes the repairs on `members` durable, together with how far each has come.
pub(super) fn save_progress(parts: &Parts, members: &[Arc<Member>]) {
    wait_for_saves(parts, start_saves(parts, members));
}

/// Dropping it waits for all that it has sent, so drop it before the view.
pub(super) struct Series<'a> {
    parts: &'a Parts,
    targets: &'a [Arc<Member>],
    healer: &'a Healer,
    traffic: &'a Mutex<RepairTraffic>,
    unwritten: VecDeque<(CatchUpBatch<'a>, PendingRepairs)>,
    saving: Saves<'a>,
    rebuilt_bytes: u64,
}

impl<'a> Series<'a> {
    pub fn new(
        parts: &'a Parts,
        targets: &'a [Arc<Member>],
        healer: &'a Healer,
        traffic: &'a Mutex<RepairTraffic>,
    ) -> Series<'a> {
        Series {
            parts,
            targets,
            healer,
            traffic,
            unwritten: VecDeque::new(),
            saving: Vec::new(),
            rebuilt_bytes: 0,
        }
    }

    /// Computes and sends the batch that begins at `from`, and returns where the next one does.
    pub fn add_batch(&mut self, from: GroupId) -> Result<Option<GroupId>> {
        let (batch, repairs) = CatchUpBatch::restore(self.parts, self.targets, from)?;
        let next = batch.next;
        self.unwritten.push_back((batch, repairs.send()));
        self.finish_all_but(self.batches_to_keep()).map(|()| next)
    }

    /// How many of the latest batches may stay under way.
    fn batches_to_keep(&self) -> usize {
        let mut orders = 0;
        let kept = self.unwritten.iter().rev().take_while(|(batch, _)| {
            orders += batch.orders.count();
            orders <= ORDERS_PER_TARGET * self.targets.len()
        });
        kept.count().clamp(1, UNWRITTEN_BATCHES)
    }

    /// Waits until the targets have every batch, and returns the bytes rebuilt.
    pub fn finish(&mut self) -> Result<u64> {
        self.finish_all_but(0).map(|()| self.rebuilt_bytes)
    }

    fn finish_all_but(&mut self, count: usize) -> Result<()> {
        while self.unwritten.len() > count
            && let Some((batch, sent)) = self.unwritten.pop_front()
        {
            let traffic = batch.finish(sent, self.healer)?;
            self.traffic.lock().add(&traffic);
            self.rebuilt_bytes += traffic.rebuilt_bytes;
        }
        Ok(())
    }

    /// Has the targets make the finished batches durable, and record how far those reach.
    pub fn save_progress(&mut self) {
        wait_for_saves(self.parts, std::mem::take(&mut self.saving));
        self.saving = start_saves(self.parts, self.targets);
    }
}

impl Drop for Series<'_> {
    /// After an error, the batches that are left do not count as done.
    fn drop(&mut self) {
        for (_, sent) in self.unwritten.drain(..) {
            drop(sent.wait(&self.parts.members));
        }
        wait_for_saves(self.parts, std::mem::take(&mut self.saving));
    }
}
