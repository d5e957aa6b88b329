//! Collecting a transaction's pages and metadata, and committing them.

mod ahead;
mod parked;

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::Arc;

use mubfs_backends::{Allocation, ChangesBuilder, GroupId, StripeId};

use self::ahead::Ahead;
pub(crate) use self::parked::Parked;
use super::Writer;
use super::chain::ChainLock;
use super::fresh::{Durability, FreshPage, FreshStripe};
use super::updates::Updates;
use crate::index::ChangeSet;
use crate::pool::alloc::Reservation;
use crate::pool::damage::single;
use crate::pool::error::Result;
use crate::pool::layout::{BlockId, GroupHistory, Page, PageAddress, PageMask, Written};
use crate::pool::members::Member;
use crate::pool::read::{PageRequest, StagedPages};

/// The one open transaction.
///
/// Dropping it after `place`, `write` or `seal` stops the pool, since memory would then be ahead
/// of the backends for good.
pub struct Transaction<'a> {
    pub(super) writer: &'a Writer,
    pub(super) chain: ChainLock<'a>,
    pub(super) contents: Contents,
}

pub(super) struct Contents {
    /// The random number that tags the stripes which this transaction writes fresh.
    allocation: Allocation,
    ahead: Ahead,
    changes: ChangeSet,
    /// The pool's own records.
    pub records: ChangeSet,
    updates: Updates,
    /// The pages that the next transaction is likely to update.
    announced: Vec<PageAddress>,
    /// The written blocks, if their old pages have been read and nothing has changed since.
    prepared: Option<Vec<PageRequest>>,
    /// The members that were current before the old pages were last read.
    relied_on: Vec<Arc<Member>>,
    /// What is sent to the members. Once this is set, only the sending is left to do or to repeat.
    outgoing: Option<Outgoing>,
    /// Whether the state in memory has changes that only this transaction can bring to the backends.
    pub is_begun: bool,
}

impl Contents {
    pub fn new(writer: &Writer, records: ChangeSet) -> Contents {
        Contents {
            allocation: Allocation(writer.members.draw()),
            ahead: Ahead::default(),
            changes: ChangeSet::new(),
            is_begun: false,
            records,
            updates: Updates::default(),
            announced: Vec::new(),
            prepared: None,
            relied_on: Vec::new(),
            outgoing: None,
        }
    }
}

#[derive(Default)]
struct Outgoing {
    /// The blocks of fresh stripes.
    fresh: Vec<PageRequest>,
    /// The stripes that hold nothing any more.
    emptied: Vec<StripeId>,
    /// Whether a frame is needed, and has not been committed yet.
    is_due: bool,
}

impl Transaction<'_> {
    pub(super) fn new<'a>(
        writer: &'a Writer,
        chain: ChainLock<'a>,
        contents: Contents,
    ) -> Transaction<'a> {
        Transaction {
            writer,
            chain,
            contents,
        }
    }

    /// Gives each reservation the address of its first page. Whole blocks get consecutive addresses
    /// where possible, and smaller ranges share blocks. Every page placed must then be written.
    pub fn place(&mut self, wanted: Vec<(Reservation, u64)>) -> Result<Vec<PageAddress>> {
        self.contents.is_begun |= !wanted.is_empty();
        self.writer
            .allocator
            .place(self.contents.allocation, wanted)
    }

    /// Sets a page that was just placed, or overwrites an allocated one.
    pub fn write(&mut self, address: PageAddress, page: Page) {
        (self.contents.is_begun, self.contents.prepared) = (true, None);
        let (block, _) = self.writer.addresses.block_of(address);
        self.contents.ahead.changed.insert(block.group);
        self.writer.reader.stage(address, page);
    }

    /// Has the index fetch what `seal` will need, which shortens the time for which the caller keeps others
    /// out.
    pub(crate) fn read_ahead_of_seal(&self) {
        self.writer.allocator.read_freed_groups();
    }

    /// Takes in all index changes and frees so far. The caller keeps new ones out meanwhile.
    pub fn seal(&mut self) -> Result<()> {
        let writer = self.writer;
        self.contents.is_begun = true;
        self.contents.prepared = None;
        self.contents.ahead.metadata_bytes += writer.index.unsealed_bytes();
        writer.index.seal(&mut self.contents.changes);
        let frees = writer.allocator.seal()?.into_iter();
        let mut damage = writer.damage.lost();
        for (block, pages) in frees.flat_map(|range| writer.addresses.blocks(range)) {
            self.contents.ahead.changed.insert(block.group);
            if !damage.is_empty() {
                damage.remove(block, pages);
            }
        }
        Ok(())
    }

    /// The written pages among `addresses` that are still allocated, by block. A fresh block is listed even
    /// with none: a reservation may keep its stripe in use, which must then be written all the same.
    fn written_blocks(&self, addresses: impl RangeBounds<PageAddress>) -> Result<Vec<PageRequest>> {
        let writer = self.writer;
        let mut masks: Vec<(BlockId, PageMask)> = Vec::new();
        for (address, _) in writer.reader.staged().range(addresses) {
            let (block, page) = writer.addresses.block_of(*address);
            match masks.last_mut() {
                Some((last, mask)) if *last == block => *mask |= PageMask::page(page),
                _ => masks.push((block, PageMask::page(page))),
            }
        }
        let mut requests = Vec::new();
        for (block, mask) in masks {
            writer.reader.coding.check_unlocked()?;
            let (stripe, column, used) = writer.allocator.locate(block)?;
            let request = PageRequest {
                block,
                stripe,
                column,
                pages: mask & used,
            };
            requests
                .extend((!request.pages.is_empty() || self.is_fresh(&request)).then_some(request));
        }
        Ok(requests)
    }

    fn is_fresh(&self, request: &PageRequest) -> bool {
        let allocation = request.stripe.reference.allocation;
        allocation == self.contents.allocation
            || Some(allocation) == self.contents.ahead.second_allocation
    }

    /// Reads the old pages of the in-place updates, and returns those newly found to be lost or to
    /// lie in a stripe that an update would put beyond repair.
    ///
    /// The write to such a page is dropped. To save it, place it elsewhere, free the old one, and
    /// seal and prepare again.
    pub fn prepare(&mut self) -> Result<Vec<PageAddress>> {
        if self.contents.outgoing.is_some() {
            return Ok(Vec::new());
        }
        let (blocks, lost) = self.read_old_pages()?;
        self.contents.prepared = Some(blocks);
        Ok(lost)
    }

    /// Returns the written blocks, and their pages that were newly found to be lost.
    fn read_old_pages(&mut self) -> Result<(Vec<PageRequest>, Vec<PageAddress>)> {
        self.renumber_changed();
        let blocks = self.written_blocks(..)?;
        let live = Vec::from_iter(blocks.iter().copied().filter(|own| !self.is_fresh(own)));
        self.contents.relied_on = self.writer.members.current();
        let lost = (self.contents.updates).prepare(self.writer, self.chain.recipients(), live)?;
        Ok((blocks, lost))
    }

    /// Whether backends have spread some of the prepared updates, whose old pages were then not fetched.
    pub(crate) fn is_forwarded(&self) -> bool {
        self.contents.updates.is_forwarded()
    }

    /// Names pages that the next transaction is likely to update in place.
    pub(crate) fn announce(&mut self, pages: Vec<PageAddress>) {
        self.contents.announced = pages;
    }

    /// Makes everything sealed and written durable. After an error the pool has stopped for good.
    pub fn commit(mut self) -> Result<()> {
        self.try_to_commit().inspect_err(|error| {
            if self.contents.is_begun {
                self.writer.members.fail(error.to_string());
            }
        })
    }

    /// Like `commit`, but after an outage the transaction can be parked.
    pub(crate) fn try_to_commit(&mut self) -> Result<()> {
        self.contents.is_begun = true;
        let outcome = self.write_out();
        match &outcome {
            Ok(()) => self.contents.is_begun = false,
            // An outage cannot end while this holds the chain's lock, so one that caused the error
            // still shows.
            Err(_) if self.writer.members.has_outage() => {}
            Err(error) => self.writer.members.fail(error.to_string()),
        }
        outcome
    }

    fn write_out(&mut self) -> Result<()> {
        let mut outgoing = match self.contents.outgoing.take() {
            Some(outgoing) => outgoing,
            None => self.collect()?,
        };
        let outcome = match outgoing.is_due {
            true => self.send(&mut outgoing),
            false => Ok(()),
        };
        self.contents.outgoing = Some(outgoing);
        outcome
    }

    fn collect(&mut self) -> Result<Outgoing> {
        let writer = self.writer;
        let mut blocks = match self.contents.prepared.take() {
            Some(blocks) => blocks,
            None => self.read_old_pages()?.0,
        };
        let emptied = writer.allocator.finish(&mut self.contents.records);
        blocks.retain(|request| emptied.binary_search(&request.stripe.id()).is_err());
        writer.damage.lost().save(&mut self.contents.records);
        if blocks.is_empty() && self.contents.changes.is_empty() && self.contents.records.is_empty()
        {
            writer.reader.take_staged();
            writer.allocator.commit();
            return Ok(Outgoing::default());
        }
        let (fresh, live): (Vec<_>, Vec<_>) =
            blocks.iter().partition(|request| self.is_fresh(request));
        self.contents.updates.take_differences(writer, live);
        Ok(Outgoing {
            fresh,
            emptied,
            is_due: true,
        })
    }

    fn send(&mut self, outgoing: &mut Outgoing) -> Result<()> {
        let (writer, fresh) = (self.writer, &outgoing.fresh);
        if !fresh.is_empty() || self.contents.ahead.has_begun() {
            let stripes = self.fresh_stripes(&self.unsent(fresh));
            writer.write_fresh(&self.chain, &stripes, Durability::Now)?;
        }
        writer.members.check_writes()?;
        let relied_on = self.contents.relied_on.clone();
        // A write that was dropped is not among these, since it must not put absent backends out of date.
        let updated = Vec::from_iter(self.contents.updates.requests().copied());
        let check_losses = || writer.check_losses(&relied_on, updated.iter().map(|own| own.stripe));
        check_losses()?;
        // A new epoch takes transaction numbers, so start it before the history records this
        // frame's number.
        self.chain.exclude_faulted()?;
        self.note_history(fresh.iter().chain(&updated))?;
        let mut frame = self.chain.next_frame();
        let changes = self.all_changes();
        frame.changes = changes.clone();
        let metadata_bytes = changes.as_bytes().len() as u64;
        let (contents, recipients) = (&mut self.contents, self.chain.recipients().to_vec());
        let txn = frame.txn;
        let frames = contents.updates.frames(writer, &recipients, frame)?;
        writer.expect(txn, std::mem::take(&mut contents.announced));
        // These are taken out to be freed later, when no reader waits for that.
        let mut pages = StagedPages::new();
        let outcome = self.chain.commit_frame(frames, check_losses, || {
            outgoing.is_due = false;
            writer
                .index
                .commit(std::mem::take(&mut contents.records), changes);
            writer.allocator.commit();
            let mut suspects = writer.damage.suspects();
            (outgoing.emptied.iter()).for_each(|id| suspects.forget(single(*id)));
            drop(suspects);
            pages = writer.reader.take_staged();
        });
        writer.recycle(
            pages,
            fresh.iter().chain(&updated),
            contents.ahead.has_begun(),
        );
        // An outage may have come after the frame was committed, before its epoch was confirmed.
        if !outgoing.is_due {
            writer.members.add_unprobed_bytes(metadata_bytes);
            let fresh_bytes = fresh.iter().map(PageRequest::bytes).sum();
            writer.after_commit(&contents.updates.traffic(writer, &recipients), fresh_bytes);
        }
        outcome
    }

    fn fresh_stripes(&self, blocks: &[PageRequest]) -> Vec<FreshStripe> {
        let (staged, addresses) = (self.writer.reader.staged(), self.writer.addresses);
        let pages_of = |request: &PageRequest| {
            let (block, column) = (request.block, request.column);
            let staged = &staged;
            request.pages.iter().map(move |place| {
                let address = addresses.address(block, place);
                let bytes = staged[&address].clone();
                FreshPage {
                    column,
                    place,
                    address,
                    bytes,
                }
            })
        };
        let stripes = blocks.chunk_by(|left, right| left.stripe == right.stripe);
        stripes
            .map(|blocks| FreshStripe {
                stripe: blocks[0].stripe,
                pages: blocks.iter().flat_map(pages_of).collect(),
            })
            .collect()
    }

    /// Records what changes, for backends that turn out to have missed this transaction.
    fn note_history<'b>(&mut self, blocks: impl Iterator<Item = &'b PageRequest>) -> Result<()> {
        let (writer, txn) = (self.writer, self.chain.head().next());
        let mut groups = BTreeMap::<GroupId, Written>::new();
        for request in blocks {
            let (group, place) = writer.geometry.group_of(request.stripe.id());
            let written = groups.entry(group).or_default();
            written.add(place, request.block.index, !self.is_fresh(request));
        }
        let absent_since = writer.members.absent_since();
        for (group, written) in groups {
            let mut history = GroupHistory::get(&writer.index, group)?;
            history.note(txn, &written, &absent_since);
            history.save(group, &mut self.contents.records);
        }
        Ok(())
    }

    fn all_changes(&self) -> mubfs_backends::Changes {
        let mut builder = ChangesBuilder::default();
        // The pool's keys sort before all others.
        for (key, value) in self.contents.records.iter().chain(&self.contents.changes) {
            builder.push((key, value.as_deref()));
        }
        builder.take()
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.contents.is_begun {
            self.writer
                .members
                .fail("a transaction could not be completed".to_owned());
        }
    }
}
