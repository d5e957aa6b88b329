//! Collecting a transaction's pages and metadata, and committing them.
//!
//! Fresh stripes are made durable on every member first. Then each member gets one frame, with the
//! metadata changes and its part of the in-place updates.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{
    Allocation, ChangesBuilder, Column, Frame, GroupId, PAGE_BYTES, Update, bits, xor_into,
};
use parking_lot::MutexGuard;

use super::address::{BlockId, Page, PageAddress};
use super::error::Result;
use super::fresh::FreshStripe;
use super::history::{History, Written};
use super::member::{Member, count_columns};
use super::placement::Placement;
use super::read::Want;
use super::writer::Writer;
use super::{Pool, Room};
use crate::index::ChangeSet;

/// The one open transaction.
///
/// Dropping it after `place`, `write` or `seal` stops the pool, since memory would then be ahead
/// of the backends for good.
pub struct Transaction<'a> {
    pool: &'a Pool,
    writer: MutexGuard<'a, Writer>,
    /// What the stripes opened by this transaction are bound to.
    allocation: Allocation,
    changes: ChangeSet,
    /// The pool's own records.
    pub(super) records: ChangeSet,
    /// What the pages to update hold now. `None` if that is lost.
    old_pages: BTreeMap<PageAddress, Option<Box<[u8]>>>,
    /// The written blocks, if their old pages have been read and nothing has changed since.
    prepared: Option<Vec<Want>>,
    begun: bool,
}

/// A block's changed pages, as old XOR new.
struct Difference {
    want: Want,
    bytes: Vec<u8>,
}

impl Pool {
    /// Opens a transaction, after waiting for the one before.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        let writer = self.writer.lock();
        self.check_writable()?;
        Ok(Transaction {
            pool: self,
            writer,
            allocation: Allocation(self.members.draw()),
            changes: ChangeSet::new(),
            records: ChangeSet::new(),
            old_pages: BTreeMap::new(),
            prepared: None,
            begun: false,
        })
    }

    /// Whether the stripe is so damaged that it needs a backend which is away or behind. Updating
    /// it in place would put that backend's parity out of date, and with it the stripe's last hope.
    fn is_fragile(&self, want: &Want) -> bool {
        let (code, suspects) = (self.geometry.code(), self.suspects.lock());
        if suspects.is_empty() {
            return false;
        }
        let current = self.members.current();
        let is_sound =
            |member: &&Arc<Member>| !suspects.is_damaged(member.label, want.stripe.reference.id);
        count_columns(current.iter().map(|member| member.column)) < code.columns()
            && count_columns(current.iter().filter(is_sound).map(|m| m.column)) < code.needed()
    }
}

impl Transaction<'_> {
    /// Gives each room the address of its first page. Whole blocks get consecutive addresses where
    /// possible, and smaller runs share blocks. Every page placed must then be written.
    pub fn place(&mut self, wanted: Vec<(Room, u64)>) -> Result<Vec<PageAddress>> {
        let pool = self.pool;
        self.begun |= !wanted.is_empty();
        // Shunning a damaged stripe takes away blocks that rooms counted on.
        while pool.allocator.lock().spare_blocks() < 0 && pool.provision(0)? {}
        let total_pages = wanted.iter().map(|(_, pages)| *pages as usize).sum();
        let mut rooms = wanted.into_iter();
        let mut allocator = pool.allocator.lock();
        if allocator.spare_blocks() < 0 {
            // A damaged stripe may still have pages that take a write, and no place stops the pool.
            allocator.stop_shunning();
        }
        let mut placement =
            Placement::new(&mut allocator, &pool.index, self.allocation, total_pages);
        let place = |(mut room, pages): (Room, u64)| {
            let claim = room
                .claim
                .take()
                .expect("a room has a claim until it is placed");
            assert!((1..=room.pages).contains(&pages));
            placement.place(claim, pages as usize)
        };
        rooms.by_ref().map(place).collect()
    }

    /// Sets a page that was just placed, or overwrites an allocated one.
    pub fn write(&mut self, address: PageAddress, page: Page) {
        (self.begun, self.prepared) = (true, None);
        self.pool.staged.write().insert(address, page);
    }

    /// Takes in all index changes and frees so far. The caller keeps new ones out meanwhile.
    pub fn seal(&mut self) -> Result<()> {
        let pool = self.pool;
        self.begun = true;
        self.prepared = None;
        pool.index.seal(&mut self.changes);
        let frees = pool.allocator.lock().seal(&pool.index)?;
        let mut damage = pool.damage.lock();
        if !damage.is_empty() {
            let blocks = frees.into_iter().flat_map(|run| pool.addresses.blocks(run));
            blocks.for_each(|(block, pages)| damage.remove(block, pages));
        }
        Ok(())
    }

    /// The written pages that are still allocated, by block.
    fn written_blocks(&self) -> Result<Vec<Want>> {
        let pool = self.pool;
        let mut masks: Vec<(BlockId, u64)> = Vec::new();
        for (block, page) in pool
            .staged
            .read()
            .keys()
            .map(|a| pool.addresses.block_of(*a))
        {
            match masks.last_mut() {
                Some((last, mask)) if *last == block => *mask |= 1 << page,
                _ => masks.push((block, 1 << page)),
            }
        }
        let (mut allocator, mut wants) = (pool.allocator.lock(), Vec::new());
        for (block, mask) in masks {
            let (stripe, column, used) = allocator.locate(&pool.index, block)?;
            let pages = mask & used;
            wants.extend((pages != 0).then_some(Want {
                block,
                stripe,
                column,
                pages,
            }));
        }
        Ok(wants)
    }

    fn is_fresh(&self, want: &Want) -> bool {
        want.stripe.reference.allocation == self.allocation
    }

    /// Reads the old pages of the in-place updates, and returns those newly found to be lost or to
    /// lie in a stripe that an update would put beyond repair.
    ///
    /// The write to such a page is dropped. To save it, place
    /// it elsewhere, free the old one, and seal and prepare again.
    pub fn prepare(&mut self) -> Result<Vec<PageAddress>> {
        let (blocks, lost) = self.read_old_pages()?;
        self.prepared = Some(blocks);
        Ok(lost)
    }

    /// Returns the written blocks, and their pages that were newly found to be lost.
    fn read_old_pages(&mut self) -> Result<(Vec<Want>, Vec<PageAddress>)> {
        let (pool, addresses) = (self.pool, self.pool.addresses);
        let blocks = self.written_blocks()?;
        let mut wants = blocks.clone();
        wants.retain_mut(|want| {
            for page in bits(if self.is_fresh(want) { 0 } else { want.pages }) {
                let known = self
                    .old_pages
                    .contains_key(&addresses.address(want.block, page));
                want.pages &= !(u64::from(known) << page);
            }
            want.pages != 0 && !self.is_fresh(want)
        });
        let (mut wants, fragile): (Vec<_>, Vec<_>) =
            wants.into_iter().partition(|want| !pool.is_fragile(want));
        let mut lost = pool.read_wants(
            pool.members.committed(),
            &wants,
            &mut |want, page, bytes| {
                let address = addresses.address(wants[want].block, page);
                self.old_pages.insert(address, Some(bytes.into()));
            },
        )?;
        lost.extend(fragile.iter().map(|want| want.pages));
        wants.extend(fragile);
        let mut unwritable = Vec::new();
        for (want, pages) in wants.iter().zip(lost).filter(|(_, pages)| *pages != 0) {
            pool.allocator.lock().shun(want.stripe.reference.id);
            unwritable.extend(bits(pages).map(|page| addresses.address(want.block, page)));
        }
        self.old_pages
            .extend(unwritable.iter().map(|address| (*address, None)));
        Ok((blocks, unwritable))
    }

    /// Makes everything sealed and written durable. After an error the pool has stopped.
    pub fn commit(mut self) -> Result<()> {
        self.begun = true;
        let result = self.write_out();
        self.begun = false;
        result.inspect_err(|error| self.pool.members.fail(error.to_string()))
    }

    fn write_out(&mut self) -> Result<()> {
        let pool = self.pool;
        let blocks = match self.prepared.take() {
            Some(blocks) => blocks,
            None => self.read_old_pages()?.0,
        };
        let emptied = pool.allocator.lock().finish(&mut self.records);
        pool.damage.lock().save(&mut self.records);
        if blocks.is_empty() && self.changes.is_empty() && self.records.is_empty() {
            pool.staged.write().clear();
            pool.allocator.lock().commit();
            return Ok(());
        }
        let (fresh, live): (Vec<_>, Vec<_>) = blocks.iter().partition(|want| self.is_fresh(want));
        pool.write_fresh(&self.writer, &self.fresh_stripes(&fresh))?;
        let differences = self.differences(&live);
        // This settles the frame's number, which the next step records.
        pool.exclude_faulted(&mut self.writer)?;
        self.note_touched(&blocks)?;
        let mut frame = self.writer.next_frame(pool.members.committed());
        frame.changes = self.take_changes();
        let metadata_bytes = frame.changes.as_bytes().len() as u64;
        let (records, mut shipped_bytes) = (std::mem::take(&mut self.records), 0);
        pool.commit_frame(
            &mut self.writer,
            |column| frame_for(pool, column, &frame, &differences, &mut shipped_bytes),
            || {
                pool.index.commit(records);
                pool.allocator.lock().commit();
                let mut suspects = pool.suspects.lock();
                emptied
                    .iter()
                    .for_each(|id| suspects.forget(id.0..id.0 + 1));
                drop(suspects);
                std::mem::take(&mut *pool.staged.write())
            },
        )?;
        pool.unprobed_bytes
            .fetch_add(metadata_bytes, Ordering::Relaxed);
        let data_bytes = differences.iter().map(|d| d.bytes.len() as u64).sum();
        let fresh_pages: u32 = fresh.iter().map(|want| want.pages.count_ones()).sum();
        pool.count_commit(
            data_bytes,
            shipped_bytes,
            u64::from(fresh_pages) * PAGE_BYTES as u64,
        );
        pool.after_commit();
        Ok(())
    }

    fn fresh_stripes(&self, blocks: &[Want]) -> Vec<FreshStripe> {
        let (staged, addresses) = (self.pool.staged.read(), self.pool.addresses);
        let pages_of = |want: &Want| {
            let (block, column) = (want.block, want.column);
            let staged = &staged;
            let page = move |page| {
                (
                    column,
                    page,
                    staged[&addresses.address(block, page)].clone(),
                )
            };
            bits(want.pages).map(page)
        };
        let stripes = blocks.chunk_by(|left, right| left.stripe == right.stripe);
        stripes
            .map(|blocks| FreshStripe {
                stripe: blocks[0].stripe,
                pages: blocks.iter().flat_map(pages_of).collect(),
            })
            .collect()
    }

    fn differences(&mut self, blocks: &[Want]) -> Vec<Difference> {
        let (staged, addresses) = (self.pool.staged.read(), self.pool.addresses);
        let old_pages = std::mem::take(&mut self.old_pages);
        let difference = |want: &Want| {
            let mut bytes = Vec::with_capacity(want.pages.count_ones() as usize * PAGE_BYTES);
            let mut want = *want;
            for page in bits(want.pages) {
                let (address, start) = (addresses.address(want.block, page), bytes.len());
                match &old_pages[&address] {
                    Some(old) => bytes.extend_from_slice(old),
                    None => want.pages &= !(1 << page),
                }
                xor_into(&mut bytes[start..], &*staged[&address]);
            }
            (want.pages != 0).then_some(Difference { want, bytes })
        };
        blocks.iter().filter_map(difference).collect()
    }

    /// Records what changes, for backends that turn out to have missed this transaction.
    fn note_touched(&mut self, blocks: &[Want]) -> Result<()> {
        let (pool, txn) = (self.pool, self.writer.head.next());
        let mut groups = BTreeMap::<GroupId, Written>::new();
        for want in blocks {
            let (group, place) = pool.geometry.group_of(want.stripe.reference.id);
            let written = groups.entry(group).or_default();
            written.add(place, want.block.index, !self.is_fresh(want));
        }
        let absent_since = pool.absent_since();
        for (group, written) in groups {
            let mut history = History::get(&pool.index, group)?;
            history.note(txn, &written, &absent_since);
            history.save(group, &mut self.records);
        }
        Ok(())
    }

    fn take_changes(&mut self) -> mubfs_backends::Changes {
        let mut builder = ChangesBuilder::default();
        // The pool's keys sort before all others.
        for (key, value) in self
            .records
            .iter()
            .chain(&std::mem::take(&mut self.changes))
        {
            builder.push((key, value.as_deref()));
        }
        builder.take()
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.begun {
            self.pool
                .members
                .fail("a transaction could not be completed".to_owned());
        }
    }
}

/// `common` with one column's part of the updates. Counts what is shipped to others than the owner.
fn frame_for(
    pool: &Pool,
    column: Column,
    common: &Frame,
    differences: &[Difference],
    shipped_bytes: &mut u64,
) -> Frame {
    let mut frame = common.clone();
    // At 4+2 a column's part is between three eighths and a half of the data.
    let data_bytes: usize = differences.iter().map(|d| d.bytes.len()).sum();
    frame.payload.reserve(data_bytes / 2);
    for Difference { want, bytes } in differences {
        let start = frame.payload.len();
        let update = Update {
            stripe: want.stripe.reference,
            owner: want.column,
            mask: pool.geometry.planes_of(want.pages),
        };
        frame.push(&pool.geometry, column, update, bytes);
        if column != want.column {
            *shipped_bytes += (frame.payload.len() - start) as u64;
        }
    }
    frame
}
