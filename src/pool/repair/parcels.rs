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

/// What is on its way to one member.
struct Parcel {
    member: Arc<Member>,
    /// Whole columns, for a member that is catching up.
    columns: ColumnBatch,
    patches: Vec<Patch>,
}

impl Parcel {
    fn bytes(&self) -> u64 {
        let patches = self.patches.iter().map(|p| p.data.len() + p.parity.len());
        (self.columns.data.len() + self.columns.parity.len() + patches.sum::<usize>()) as u64
    }
}

/// Columns and cells on their way to the members that lack them.
pub(super) struct Repairs {
    geometry: Arc<Geometry>,
    pub at: TxnId,
    parcels: Vec<Parcel>,
}

/// A parcel whose write is under way.
struct Delivery {
    member: Arc<Member>,
    ticket: Ticket<()>,
    bytes: u64,
    patched: Vec<(LabelId, StripeId)>,
}

/// `Repairs` whose writes are under way.
#[must_use]
pub(super) struct Sent(Vec<Delivery>);

/// What came of writing `Repairs`.
#[derive(Default)]
pub(super) struct Outcome {
    pub bytes: u64,
    pub by_member: Vec<(Arc<Member>, u64)>,
    /// The patches that may not have stuck.
    pub failed: BTreeSet<(LabelId, StripeId)>,
    /// The members that are still in use and could not read their patches back.
    pub unreliable: Vec<(Arc<Member>, BackendError)>,
}

impl Repairs {
    pub fn new(geometry: &Arc<Geometry>, at: TxnId) -> Repairs {
        Repairs {
            geometry: geometry.clone(),
            at,
            parcels: Vec::new(),
        }
    }

    fn parcel(&mut self, target: &Arc<Member>) -> &mut Parcel {
        let is_own = |parcel: &Parcel| Arc::ptr_eq(&parcel.member, target);
        let place = self.parcels.iter().position(is_own).unwrap_or_else(|| {
            self.parcels.push(Parcel {
                member: target.clone(),
                columns: empty_batch(self.at, Purpose::Repair),
                patches: Vec::new(),
            });
            self.parcels.len() - 1
        });
        &mut self.parcels[place]
    }

    pub fn add(&mut self, target: &Arc<Member>, stripe: &Stripe, column: ColumnRef<'_>) {
        let head = column_head(stripe, target.column);
        let batch = &mut self.parcel(target).columns;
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
        self.parcel(target).patches.push(patch);
    }

    pub fn bytes(&self) -> u64 {
        self.parcels.iter().map(Parcel::bytes).sum()
    }

    /// Starts writing the repairs.
    pub fn send(self) -> Sent {
        let submit = |parcel: Parcel| {
            let (bytes, member) = (parcel.bytes(), parcel.member);
            let (columns, patches) = (parcel.columns, parcel.patches);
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
            Delivery {
                member,
                ticket,
                bytes,
                patched,
            }
        };
        Sent(self.parcels.into_iter().map(submit).collect())
    }
}

impl Sent {
    /// Patches are durable on return, and whole columns once progress is saved.
    pub fn wait(self, members: &Members) -> Result<Outcome> {
        let mut written = Outcome::default();
        for delivery in self.0 {
            let (member, bytes) = (delivery.member, delivery.bytes);
            match member.link.wait(delivery.ticket) {
                Ok(()) => {
                    written.bytes += bytes;
                    member.count_written(bytes as usize);
                    written.by_member.push((member, bytes));
                    continue;
                }
                Err(error @ BackendError::Damaged(_)) => written.unreliable.push((member, error)),
                failure => drop(members.accept(&member, failure)),
            }
            written.failed.extend(delivery.patched);
        }
        members.check().map(|()| written)
    }
}
