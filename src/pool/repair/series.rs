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

/// Dropping it waits for all that it has sent, so drop it before the view.
pub(super) struct Series<'a> {
    parts: &'a Parts,
    targets: &'a [Arc<Member>],
    healer: &'a Healer,
    traffic: &'a Mutex<RepairTraffic>,
    unwritten: VecDeque<(CatchUpBatch<'a>, PendingRepairs)>,
    saving: Vec<(&'a Arc<Member>, Ticket<()>)>,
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
        self.finish_all_but(UNWRITTEN_BATCHES).map(|()| next)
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
        self.wait_for_saves();
        self.parts.damage.save_suspects();
        for target in self.targets {
            let behind = *target.behind.lock();
            let saved = (target.link).submit(Lane::Write, move |backend| backend.settle(behind));
            self.saving.push((target, saved));
        }
    }

    fn wait_for_saves(&mut self) {
        for (target, saved) in self.saving.drain(..) {
            self.parts.members.wait(target, saved);
        }
    }
}

impl Drop for Series<'_> {
    /// After an error, the batches that are left do not count as done.
    fn drop(&mut self) {
        for (_, sent) in self.unwritten.drain(..) {
            drop(sent.wait(&self.parts.members));
        }
        self.wait_for_saves();
    }
}
