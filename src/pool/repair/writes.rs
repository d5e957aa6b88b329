//! Collecting repaired columns and cells for each member, and writing them.

use std::collections::BTreeSet;
use std::sync::Arc;

use mubfs_backends::{
    BackendError, ColumnBatch, Geometry, Holds, LabelId, PAGE_BYTES, Patch, Purpose, StripeId,
    TxnId,
};
use mubfs_code::ColumnRef;

use crate::pool::error::Result;
use crate::pool::layout::{CellMask, PageMask, Stripe};
use crate::pool::members::{Lane, Member, Members, Ticket};
use crate::pool::write::{column_head, empty_batch};

/// The repairs for one member.
struct MemberRepairs {
    member: Arc<Member>,
    /// Whole columns, for a member that is catching up.
    columns: ColumnBatch,
    patches: Vec<Patch>,
}

impl MemberRepairs {
    fn bytes(&self) -> u64 {
        let patches = self.patches.iter().map(|p| p.data.len() + p.parity.len());
        (self.columns.data.len() + self.columns.parity.len() + patches.sum::<usize>()) as u64
    }
}

/// Columns and cells on their way to the members that lack them.
pub(super) struct Repairs {
    geometry: Arc<Geometry>,
    pub at: TxnId,
    by_member: Vec<MemberRepairs>,
}

/// The write of one member's repairs, while it is under way.
struct PendingWrite {
    member: Arc<Member>,
    ticket: Ticket<()>,
    bytes: u64,
    patched: Vec<(LabelId, StripeId)>,
}

/// `Repairs` whose writes are under way.
#[must_use]
pub(super) struct PendingRepairs(Vec<PendingWrite>);

/// What came of writing `Repairs`.
#[derive(Default)]
pub(super) struct Outcome {
    pub bytes: u64,
    pub by_member: Vec<(Arc<Member>, u64)>,
    /// The patches that failed, or could not be read back from the disk.
    pub failed: BTreeSet<(LabelId, StripeId)>,
    /// The members that are still in use and could not read their patches back.
    pub unreliable: Vec<(Arc<Member>, BackendError)>,
}

impl Repairs {
    pub fn new(geometry: &Arc<Geometry>, at: TxnId) -> Repairs {
        Repairs {
            geometry: geometry.clone(),
            at,
            by_member: Vec::new(),
        }
    }

    fn for_member(&mut self, target: &Arc<Member>) -> &mut MemberRepairs {
        let is_own = |repairs: &MemberRepairs| Arc::ptr_eq(&repairs.member, target);
        let place = self.by_member.iter().position(is_own).unwrap_or_else(|| {
            self.by_member.push(MemberRepairs {
                member: target.clone(),
                columns: empty_batch(self.at, Purpose::Repair),
                patches: Vec::new(),
            });
            self.by_member.len() - 1
        });
        &mut self.by_member[place]
    }

    pub fn add(&mut self, target: &Arc<Member>, stripe: &Stripe, column: ColumnRef<'_>) {
        let head = column_head(stripe, target.column);
        let batch = &mut self.for_member(target).columns;
        batch.columns.push(head);
        if head.holds == Holds::Both {
            batch.data.extend_from_slice(column.data);
        }
        batch.parity.extend_from_slice(column.parity);
    }

    /// Gives the target the `written` cells of `column`, and makes the `voided` ones read as damage.
    pub fn patch(
        &mut self,
        target: &Arc<Member>,
        stripe: &Stripe,
        column: ColumnRef<'_>,
        written: CellMask,
        voided: CellMask,
    ) {
        if (written | voided).is_empty() {
            return;
        }
        let pack = |whole: &[u8], pages: PageMask, bytes: usize| {
            let cells = pages.iter().map(|page| &whole[page * bytes..][..bytes]);
            cells.collect::<Vec<_>>().concat()
        };
        let has_data = stripe.data_columns.contains(target.column);
        let mut patch = Patch::new(stripe.reference, has_data);
        (patch.written, patch.voided) = (written.into(), voided.into());
        patch.data = pack(column.data, written.data, PAGE_BYTES);
        let cell_bytes = self.geometry.page_parity_bytes();
        patch.parity = pack(column.parity, written.parity, cell_bytes);
        self.for_member(target).patches.push(patch);
    }

    pub fn bytes(&self) -> u64 {
        self.by_member.iter().map(MemberRepairs::bytes).sum()
    }

    /// Starts writing the repairs.
    pub fn send(self) -> PendingRepairs {
        let submit = |repairs: MemberRepairs| {
            let (bytes, member) = (repairs.bytes(), repairs.member);
            let (columns, patches) = (repairs.columns, repairs.patches);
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
            PendingWrite {
                member,
                ticket,
                bytes,
                patched,
            }
        };
        PendingRepairs(self.by_member.into_iter().map(submit).collect())
    }
}

impl PendingRepairs {
    /// Patches are durable on return, and whole columns once progress is saved.
    pub fn wait(self, members: &Members) -> Result<Outcome> {
        let mut written = Outcome::default();
        for write in self.0 {
            let (member, bytes) = (write.member, write.bytes);
            match member.link.wait(write.ticket) {
                Ok(()) => {
                    written.bytes += bytes;
                    member.count_written(bytes as usize);
                    written.by_member.push((member, bytes));
                    continue;
                }
                Err(error @ BackendError::Damaged(_)) => written.unreliable.push((member, error)),
                failure => drop(members.accept(&member, failure)),
            }
            written.failed.extend(write.patched);
        }
        members.check().map(|()| written)
    }
}
