//! Choosing the parity updates that a fold defers, and writing them as a run.

use std::collections::BTreeSet;

use super::writer::{ParityWriter, RECORD_BYTES, RunRecord, payload_bytes};
use super::{ParityRuns, RunBacklog};
use crate::directory::log::{Logged, stripe_as_of};
use crate::directory::superblock::Listed;
use crate::error::Result;
use crate::geometry::PAGE;
use crate::layout::Area;
use crate::{BackendError, GroupId, StripeId, StripeRef, TxnId, Update, bits};

/// The format's rule: a group is *sparse* if its updates take less than its parity divided by this, or less
/// than the minimum.
const SPARSE_DIVISOR: u64 = 4;
const MIN_DENSE_BYTES: u64 = 8 << 10;

/// Which groups have their parity deferred.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// The sparse ones. Recovery, in any release, takes the parity of all others to be torn. So a fold that
    /// writes a run may defer more groups than these, but never fewer.
    Format,
    /// Those, and any others for which it costs less, counting the sweep.
    Cheaper,
}

/// The groups with so few updates that deferring their parity costs less than rewriting it.
#[derive(Default)]
pub struct Sparse {
    pub groups: BTreeSet<GroupId>,
    /// The size of their run.
    pub bytes: u64,
}

impl ParityRuns {
    pub fn sparse_groups(&self, through: TxnId, rule: Rule) -> Sparse {
        let group_bytes = self.cx.geometry.group_bytes(false);
        let dense_bytes = (group_bytes / SPARSE_DIVISOR).max(MIN_DENSE_BYTES);
        let (torn, pending) = (self.log.torn(), self.log.pending());
        let chains = Vec::from_iter(&pending.updates);
        let group_of = |(id, _): &(&StripeId, _)| self.cx.layout.group_of(**id);
        let mut sparse = Sparse::default();
        let mut last_dense = None;
        for chains in chains.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (mut run_bytes, mut parity_bytes, mut is_unfinished) = (0, 0, false);
            for (id, chain) in chains {
                // A group with leftovers or torn stripes is never deferred. A leftover may be older
                // than an update in an earlier run, and a torn stripe may not take later updates yet.
                is_unfinished |= chain[0].txn <= pending.start.txn || torn.stripes.contains_key(id);
                let latest = stripe_as_of(chain, through);
                let due = (chain.iter())
                    .filter(|logged| logged.txn <= through && Some(logged.update.stripe) == latest);
                run_bytes += (due.clone().map(|own| self.bytes_in_run(own))).sum::<u64>();
                parity_bytes += self.bytes_in_place(**id, due);
            }
            let (group, is_sparse) = (group_of(&chains[0]), run_bytes < dense_bytes);
            let is_near = last_dense.is_some_and(|last: GroupId| last.0 + 1 == group.0);
            last_dense = (!is_sparse).then_some(group);
            let is_cheaper =
                rule == Rule::Cheaper && self.is_cheaper(run_bytes, parity_bytes, is_near);
            if !is_unfinished && run_bytes > 0 && (is_sparse || is_cheaper) {
                sparse.groups.insert(group);
                sparse.bytes += run_bytes;
            }
        }
        sparse
    }

    /// Whether it costs less to defer a group's updates, which take `run_bytes` and change `parity_bytes`.
    ///
    /// In place, the disk seeks to those bytes and passes over them, once to read and once to write. A seek
    /// counts as a group's parity, or half that if the disk `is_near` anyway. A run is written and read once
    /// too. Its sweep then reads and writes all the parity, for runs of about that size, which doubles the cost.
    fn is_cheaper(&self, run_bytes: u64, parity_bytes: u64, is_near: bool) -> bool {
        let seek_bytes = self.cx.geometry.group_bytes(false) / if is_near { 2 } else { 1 };
        2 * run_bytes < parity_bytes + seek_bytes
    }

    /// The stored parity that updates to one stripe change, in whole pages of the host.
    fn bytes_in_place<'a>(&self, id: StripeId, updates: impl Iterator<Item = &'a Logged>) -> u64 {
        let changed = updates.map(|logged| self.log.pages_changed(Area::Parity, logged));
        let pages = bits(changed.fold(0, |all, pages| all | pages));
        let places = pages.flat_map(|page| self.cx.layout.places(id, Area::Parity, page));
        let mut host_pages = Vec::from_iter(places.map(|place| place.file_offset / PAGE));
        host_pages.dedup();
        host_pages.len() as u64 * PAGE
    }

    /// An update as a run records it. `None` if it changes no parity here.
    fn deferred_form(&self, logged: &Logged) -> Option<Update> {
        let (update, column) = (logged.update, self.cx.column);
        let code = self.cx.geometry.code();
        let planes = code.folded_planes(update.owner.index(), column.index(), update.mask);
        let is_own = update.owner == column;
        let mask = if is_own { planes } else { update.mask };
        (planes != 0).then_some(Update { mask, ..update })
    }

    fn bytes_in_run(&self, logged: &Logged) -> u64 {
        let update = self.deferred_form(logged);
        let bytes = update.and_then(|own| payload_bytes(&self.cx.geometry, self.cx.column, &own));
        bytes.map_or(0, |bytes| (bytes + RECORD_BYTES) as u64)
    }

    /// `None` if the disk is full, or an update cannot be read intact from the log. The fold then
    /// updates these groups' parity in place. Each part is synced at once while the fold `gives_way`.
    pub fn write_run(
        &self,
        sparse: &Sparse,
        through: TxnId,
        gives_way: &dyn Fn() -> bool,
    ) -> Result<Option<Listed>> {
        let number = self.superblock.new_run_number();
        let mut stripes = self.log.stripes_through(through);
        stripes.retain(|stripe| sparse.groups.contains(&self.cx.layout.group_of(stripe.id)));
        let written =
            ParityWriter::create(self, number, gives_way).and_then(|mut writer| {
                match self.copy_updates(&stripes, through, &mut writer)? {
                    true => writer.finish(through).map(Some),
                    false => Ok(None),
                }
            });
        match written {
            Ok(None) | Err(BackendError::Full) => self.discard(number).map(|()| None),
            other => other,
        }
    }

    /// False if there were no updates, or if one could not be read intact.
    fn copy_updates(
        &self,
        stripes: &[StripeRef],
        through: TxnId,
        writer: &mut ParityWriter,
    ) -> Result<bool> {
        let (code, column) = (self.cx.geometry.code(), self.cx.column);
        let (mut payload, mut parity, mut any) = (Vec::new(), vec![0; code.parity_bytes()], false);
        for logged in (stripes.iter()).flat_map(|stripe| self.log.updates_of(*stripe, through)) {
            let Some(update) = self.deferred_form(&logged) else {
                continue;
            };
            if self.log.verified_payload(&logged, &mut payload).is_err() {
                return Ok(false);
            }
            self.cx.files.advance();
            let mut crc = logged.crc;
            // The change to its own parity is smaller than the difference that causes it.
            if update.owner == column {
                let (own, bytes) = (column.index(), code.plane_parity_bytes());
                let planes = || bits(update.mask).map(|plane| plane * bytes..(plane + 1) * bytes);
                planes().for_each(|plane| parity[plane].fill(0));
                code.fold(own, own, logged.update.mask, &payload, &mut parity);
                payload.clear();
                planes().for_each(|plane| payload.extend_from_slice(&parity[plane]));
                crc = crc_fast::crc64_nvme(&payload);
            }
            let txn = logged.txn;
            writer.push(RunRecord { txn, update, crc }, &payload)?;
            any = true;
        }
        Ok(any)
    }

    /// The updates up to `through` that the stored cells of `area` may lack, from the log and the runs.
    /// Oldest first.
    pub fn updates_for(
        &self,
        (area, backlog): (Area, &RunBacklog),
        stripe: StripeRef,
        through: TxnId,
    ) -> Vec<Logged> {
        let mut logged = self.log.updates_of(stripe, through);
        let Some(deferred) = (backlog.updates.get(&stripe.id)).filter(|_| area == Area::Parity)
        else {
            return logged;
        };
        let is_wanted = |own: &&Logged| own.txn <= through && own.update.stripe == stripe;
        let mut all: Vec<_> = deferred.iter().filter(is_wanted).cloned().collect();
        // An update whose data could not be read is both a leftover and in a run.
        let identity = |own: &Logged| (own.txn, own.update.owner);
        logged.retain(|left| all.iter().all(|own| identity(own) != identity(left)));
        all.extend(logged);
        all.sort_by_key(|own| own.txn);
        all
    }
}
