//! Choosing the parity updates that a fold defers, and writing them as a run.

use std::collections::BTreeSet;

use super::writer::{ParityWriter, RECORD_BYTES, payload_bytes};
use super::{Backlog, ParityRuns};
use crate::directory::log::{Logged, stripe_as_of};
use crate::directory::superblock::Listed;
use crate::error::Result;
use crate::layout::Area;
use crate::{BackendError, GroupId, StripeId, StripeRef, TxnId, Update, bits};

/// A group is *sparse* if its updates take less than its parity divided by this, or less than the
/// minimum. Recovery uses this rule to work out which parity a fold has touched, so it is part of the
/// format.
const SPARSE_DIVISOR: u64 = 4;
const MIN_DENSE_BYTES: u64 = 8 << 10;

/// The groups with so few updates that deferring their parity costs less than rewriting it.
#[derive(Default)]
pub struct Sparse {
    pub groups: BTreeSet<GroupId>,
    /// The size of their run.
    pub bytes: u64,
}

impl ParityRuns {
    pub fn sparse_groups(&self, through: TxnId) -> Sparse {
        let group_bytes = self.cx.geometry.group_bytes(false);
        let dense_bytes = (group_bytes / SPARSE_DIVISOR).max(MIN_DENSE_BYTES);
        let (torn, pending) = (self.log.torn(), self.log.pending());
        let chains = Vec::from_iter(&pending.updates);
        let group_of = |(id, _): &(&StripeId, _)| self.cx.layout.group_of(**id);
        let mut sparse = Sparse::default();
        for chains in chains.chunk_by(|left, right| group_of(left) == group_of(right)) {
            let (mut bytes, mut is_unfinished) = (0, false);
            for (id, chain) in chains {
                // A group with leftovers or torn stripes is never deferred. A leftover may be older
                // than an update in an earlier run, and a torn stripe may not take later updates yet.
                is_unfinished |= chain[0].txn <= pending.start.txn || torn.stripes.contains_key(id);
                let latest = stripe_as_of(chain, through);
                let due = (chain.iter())
                    .filter(|logged| logged.txn <= through && Some(logged.update.stripe) == latest);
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
    /// updates these groups' parity in place.
    pub fn write_run(&self, sparse: &Sparse, through: TxnId) -> Result<Option<Listed>> {
        let number = self.superblock.new_run_number();
        let mut stripes = self.log.stripes_through(through);
        stripes.retain(|stripe| sparse.groups.contains(&self.cx.layout.group_of(stripe.id)));
        let written = ParityWriter::create(self, number).and_then(|mut writer| {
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
        let (mut payload, mut parity, mut any) = (Vec::new(), Vec::new(), false);
        for logged in (stripes.iter()).flat_map(|stripe| self.log.updates_of(*stripe, through)) {
            let Some(update) = self.deferred_form(&logged) else {
                continue;
            };
            if self.log.verified_payload(&logged, &mut payload).is_err() {
                return Ok(false);
            }
            self.cx.files.advance();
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

    /// The updates up to `through` that the stored cells of `area` may lack, from the log and the runs.
    /// Oldest first.
    pub fn updates_for(
        &self,
        (area, backlog): (Area, &Backlog),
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
