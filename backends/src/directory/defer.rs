//! Choosing the parity updates that a fold puts off, and writing them as a run.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering;

use super::DirectoryBackend;
use super::deferred::{Backlog, Held, Listed, RECORD_BYTES, RunWriter, Stripes, payload_bytes};
use super::layout::Area;
use super::pending::{Logged, last_life};
use super::progress::Progress;
use crate::error::Result;
use crate::{BackendError, GroupId, StripeId, StripeRef, TxnId, Update, bits};

/// A group is sparse if its updates take less than this share of its parity, or than the minimum.
/// Recovery works out by this rule which parity a fold has touched, so it is part of the format.
const SPARSE_DIVISOR: u64 = 4;
const MIN_DENSE_BYTES: u64 = 8 << 10;

/// The groups whose parity a fold would rather leave alone.
#[derive(Default)]
pub(super) struct Sparse {
    pub groups: BTreeSet<GroupId>,
    /// The size of their run.
    pub bytes: u64,
}

impl DirectoryBackend {
    pub(super) fn sparse_groups(&self, through: TxnId) -> Sparse {
        let group_bytes = self.geometry.group_bytes(false);
        let dense_bytes = (group_bytes / SPARSE_DIVISOR).max(MIN_DENSE_BYTES);
        let (torn, pending) = (self.torn.read(), self.pending.read());
        let chains = Vec::from_iter(&pending.updates);
        let group_of = |(id, _): &(&StripeId, _)| self.layout.group_of(**id);
        let mut sparse = Sparse::default();
        for chains in chains.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (mut bytes, mut is_unfinished) = (0, false);
            for (id, chain) in chains {
                // A run must hold nothing that is older than what an earlier run does, or that a
                // torn stripe may not take yet.
                is_unfinished |= chain[0].txn <= pending.start.txn || torn.stripes.contains_key(id);
                let life = last_life(chain, through);
                let due = (chain.iter())
                    .filter(|logged| logged.txn <= through && Some(logged.update.stripe) == life);
                bytes += due.map(|logged| self.bytes_in_run(logged)).sum::<u64>();
            }
            if !is_unfinished && (1..dense_bytes).contains(&bytes) {
                sparse.groups.insert(group_of(&chains[0]));
                sparse.bytes += bytes;
            }
        }
        sparse
    }

    /// An update as a run records it. `None` if it changes no parity here.
    fn deferred_form(&self, logged: &Logged) -> Option<Update> {
        let (update, column) = (logged.update, self.label.column);
        let code = self.geometry.code();
        let planes = code.folded_planes(update.owner.index(), column.index(), update.mask);
        let mask = if update.owner == column {
            planes
        } else {
            update.mask
        };
        (planes != 0).then_some(Update { mask, ..update })
    }

    fn bytes_in_run(&self, logged: &Logged) -> u64 {
        let update = self.deferred_form(logged);
        let bytes = update.and_then(|own| payload_bytes(&self.geometry, self.label.column, &own));
        bytes.map_or(0, |bytes| (bytes + RECORD_BYTES) as u64)
    }

    /// `None` if the disk is full, or the log does not give back an update. The fold then has to
    /// deal with that as it does for a dense group.
    pub(super) fn write_parity_run(
        &self,
        sparse: &Sparse,
        through: TxnId,
    ) -> Result<Option<Listed>> {
        let number = self.next_run.fetch_add(1, Ordering::Relaxed);
        let mut stripes = self.stripes_through(through);
        stripes.retain(|stripe| sparse.groups.contains(&self.layout.group_of(stripe.id)));
        let written = self.runs.new_run(number).and_then(|mut writer| {
            match self.copy_updates(&stripes, through, &mut writer)? {
                true => writer.finish(through).map(Some),
                false => Ok(None),
            }
        });
        match written {
            Ok(None) | Err(BackendError::Full) => self.runs.discard(number).map(|()| None),
            other => other,
        }
    }

    /// False if there were none, or if some could not be had.
    fn copy_updates(
        &self,
        stripes: &[StripeRef],
        through: TxnId,
        writer: &mut RunWriter,
    ) -> Result<bool> {
        let (code, column) = (self.geometry.code(), self.label.column);
        let (mut payload, mut parity, mut any) = (Vec::new(), Vec::new(), false);
        for logged in (stripes.iter()).flat_map(|stripe| self.updates_of(*stripe, through)) {
            let Some(update) = self.deferred_form(&logged) else {
                continue;
            };
            if self.verified_payload(&logged, &mut payload).is_err() {
                return Ok(false);
            }
            self.files.advance();
            // The change to its own parity is half the size of the difference that causes it.
            if update.owner == column {
                parity.clear();
                parity.resize(code.parity_bytes(), 0);
                let own = column.index();
                code.fold(own, own, logged.update.mask, &payload, &mut parity);
                payload.clear();
                for plane in bits(update.mask) {
                    let bytes = code.plane_parity_bytes();
                    payload.extend_from_slice(&parity[plane * bytes..][..bytes]);
                }
            }
            writer.push(logged.txn, update, &payload)?;
            any = true;
        }
        Ok(any)
    }

    /// What the runs hold for `wanted`. Damage that this meets is reported at the next probe.
    pub(super) fn backlog(&self, runs: &Held, wanted: &Stripes, progress: &Progress) -> Backlog {
        let mut backlog = runs.backlog(wanted, || progress.advance());
        self.suspect_stripes(std::mem::take(&mut backlog.new_damage));
        backlog
    }

    pub(super) fn suspect_stripes(&self, ranges: Vec<Range<StripeId>>) {
        if !ranges.is_empty() {
            let groups = ranges.iter().map(|range| self.layout.groups_around(range));
            self.suspects.lock().found(groups);
        }
    }

    /// All that the stored cells of `area` may lack of this life of a stripe, up to `through`.
    /// Oldest first.
    pub(super) fn updates_for(
        &self,
        (area, backlog): (Area, &Backlog),
        stripe: StripeRef,
        through: TxnId,
    ) -> Vec<Logged> {
        let mut logged = self.updates_of(stripe, through);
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
