//! Encoding fresh stripes and writing them, whole, to every member.

use mubfs_backends::{Column, ColumnBatch, ColumnHead, Holds, PAGE_BYTES, Purpose, TxnId};

use super::Writer;
use super::chain::ChainLock;
use crate::pool::damage::single;
use crate::pool::error::Result;
use crate::pool::layout::{GroupRecord, Page, PageAddress, Stripe};
use crate::pool::members::Lane;

/// A batch for each core is encoded while the backends write the ones before.
const BATCH_BYTES: usize = 4 << 20;

/// When fresh stripes have to be durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durability {
    /// On return, with all that were written before.
    Now,
    Later,
}

pub(super) struct FreshStripe {
    pub stripe: Stripe,
    /// All other pages are stored as zeros.
    pub pages: Vec<FreshPage>,
}

pub(super) struct FreshPage {
    pub column: Column,
    /// Its place in its block.
    pub place: usize,
    pub address: PageAddress,
    pub bytes: Page,
}

pub(in crate::pool) fn empty_batch(stamp: TxnId, purpose: Purpose) -> ColumnBatch {
    ColumnBatch {
        stamp,
        purpose,
        sync: false,
        columns: Vec::new(),
        data: Vec::new(),
        parity: Vec::new(),
    }
}

pub(in crate::pool) fn column_head(stripe: &Stripe, column: Column) -> ColumnHead {
    ColumnHead {
        stripe: stripe.reference,
        holds: match stripe.data_columns.contains(column) {
            true => Holds::Both,
            false => Holds::Parity,
        },
    }
}

impl Writer {
    /// Returns once every member that has not been faulted has the stripes.
    pub(super) fn write_fresh(
        &self,
        chain: &ChainLock,
        stripes: &[FreshStripe],
        durability: Durability,
    ) -> Result<()> {
        self.assert_unused(stripes)?;
        // When a segment file is lost, even its unused stripes become suspects. Writing one whole
        // clears that.
        (stripes.iter()).for_each(|fresh| self.damage.suspects().forget(single(fresh.stripe.id())));
        let (stamp, chunks) = (chain.head().next(), self.cut_into_batches(stripes));
        let encoded = (self.members.runner).spread(&chunks, |own| self.encode_fresh(stamp, own));
        let mut tickets = Vec::new();
        for (number, mut batches) in (1..).zip(encoded) {
            let mut members = chain.recipients().iter().peekable();
            while let Some(member) = members.next() {
                let own = &mut batches[member.column.index()];
                own.sync = durability == Durability::Now && number == chunks.len();
                let next_column = members.peek().map(|next| next.column);
                let batch = match next_column == Some(member.column) {
                    true => own.clone(),
                    false => std::mem::replace(own, empty_batch(own.stamp, own.purpose)),
                };
                let bytes = batch.data.len() + batch.parity.len();
                member.count_written(bytes);
                self.activity.lock().stats.fresh_sent_bytes += bytes as u64;
                let write = member
                    .link
                    .submit(Lane::Write, move |b| b.write_columns(&batch));
                tickets.push((member, write));
            }
        }
        for (member, ticket) in tickets {
            self.members.wait(member, ticket);
        }
        self.members.check_writes()
    }

    /// Cuts between groups where it can, so that a disk gets each in one piece. With no stripes there is
    /// one empty batch, which can carry a sync.
    fn cut_into_batches<'a>(&self, mut stripes: &'a [FreshStripe]) -> Vec<&'a [FreshStripe]> {
        let code = self.geometry.code();
        let most = BATCH_BYTES.div_ceil(code.columns() * code.block_bytes());
        let group = |fresh: &FreshStripe| self.geometry.group_of(fresh.stripe.id()).0;
        let mut batches = Vec::new();
        while stripes.len() > most {
            let starts_group =
                |place: &usize| group(&stripes[*place - 1]) != group(&stripes[*place]);
            let (batch, rest) = stripes.split_at((1..=most).rfind(starts_group).unwrap_or(most));
            batches.push(batch);
            stripes = rest;
        }
        batches.push(stripes);
        batches
    }

    /// Fresh stripes bypass the log, so overwriting a committed stripe could not be undone after a crash.
    fn assert_unused(&self, stripes: &[FreshStripe]) -> Result<()> {
        let position = |fresh: &FreshStripe| self.geometry.group_of(fresh.stripe.id());
        for some in stripes.chunk_by(|left, right| position(left).0 == position(right).0) {
            let record = GroupRecord::get(&self.index, &self.geometry, position(&some[0]).0)?;
            for (group, place) in some.iter().map(position) {
                let live = record
                    .as_ref()
                    .and_then(|r| r.stripe(&self.geometry, group, place));
                assert!(live.is_none(), "a live stripe is about to be overwritten");
            }
        }
        Ok(())
    }

    /// A batch for each column.
    fn encode_fresh(&self, stamp: TxnId, stripes: &[FreshStripe]) -> Vec<ColumnBatch> {
        let code = self.geometry.code();
        let (block_bytes, parity_bytes) = (code.block_bytes(), code.parity_bytes());
        let new_batch = |_| ColumnBatch {
            data: Vec::with_capacity(stripes.len() * block_bytes),
            parity: vec![0; stripes.len() * parity_bytes],
            ..empty_batch(stamp, Purpose::Fresh)
        };
        let mut batches: Vec<_> = (0..code.columns()).map(new_batch).collect();
        for (number, FreshStripe { stripe, pages }) in stripes.iter().enumerate() {
            let starts: Vec<_> = batches.iter().map(|batch| batch.data.len()).collect();
            for page in pages {
                let data = &mut batches[page.column.index()].data;
                let start = starts[page.column.index()] + page.place * PAGE_BYTES;
                data.resize(start, 0);
                data.extend_from_slice(&*page.bytes);
                (self.reader.coding).encode(stripe, page.address, &mut data[start..]);
            }
            let (mut data, mut parity) = (Vec::new(), Vec::new());
            for (column, (batch, start)) in (0..).map(Column).zip(batches.iter_mut().zip(starts)) {
                batch.columns.push(column_head(stripe, column));
                if stripe.data_columns.contains(column) {
                    batch.data.resize(start + block_bytes, 0);
                }
                data.push(&batch.data[start..]);
                parity.push(&mut batch.parity[number * parity_bytes..][..parity_bytes]);
            }
            code.encode(&data, &mut parity);
        }
        batches
    }
}
