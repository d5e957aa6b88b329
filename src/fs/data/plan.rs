//! Works out what an edit does to each block, and what must be fetched before it is applied.

use std::collections::BTreeMap;

use super::edit::{Edit, Fill};
use super::keep::{self, Shared};
use crate::fs::records::{Extent, Extents, Inode, Preallocations, Span};
use crate::fs::state::{BlockKey, Destination, State};
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{Page, PageAddress, Reservation};

/// What has been fetched for an edit outside the lock.
pub(super) struct Fetched {
    /// By page of the file: the edit's own whole pages.
    pub new_pages: BTreeMap<u64, Page>,
    /// By page of the file: stored pages that it must merge with or move.
    pub old_pages: BTreeMap<u64, Page>,
    /// By the first page of a block.
    pub reservations: BTreeMap<u64, Reservation>,
    /// By the first of the pages that are copied out for snapshots.
    pub copies: BTreeMap<u64, Reservation>,
}

/// What a plan still lacks.
#[derive(Default)]
pub(super) struct Missing {
    pub old_pages: Vec<u64>,
    /// The first page of a block, and the pages to reserve for it.
    pub reservations: Vec<(u64, u64)>,
    /// The first pages of the blocks to reserve from the preallocated space.
    pub preallocated: Vec<u64>,
    /// Like `reservations`, for blocks that a reshape has yet to move.
    pub unmoved: Vec<(u64, u64)>,
    /// The same for pages that are copied out.
    pub copies: Vec<(u64, u64)>,
}

impl Missing {
    pub fn is_empty(&self) -> bool {
        (self.old_pages.is_empty() && self.reservations.is_empty())
            && (self.preallocated.is_empty() && self.unmoved.is_empty() && self.copies.is_empty())
    }
}

/// What an edit does to one block.
pub(super) struct BlockPlan {
    pub key: BlockKey,
    /// Where an extent maps the block.
    pub address: Option<PageAddress>,
    pub old_pages: u64,
    pub new_pages: u64,
    /// Whether the block outgrows its mapped range or its reservation.
    pub needs_reservation: bool,
    /// Whether this is the first write to a preallocated block.
    pub is_preallocated: bool,
    /// Whether it leaves the array that a reshape is emptying.
    pub is_unmoved: bool,
    pub is_fragmented: bool,
    pub shared: Shared,
}

impl BlockPlan {
    pub fn is_in_place(&self) -> bool {
        self.address.is_some() && !self.needs_reservation
    }

    /// Whether extents map any of its pages.
    fn is_stored(&self) -> bool {
        self.address.is_some() || self.is_unmoved || self.is_fragmented
    }

    pub fn leaves_stored_pages(&self) -> bool {
        self.needs_reservation && self.is_stored()
    }

    /// The pages that are copied out for snapshots.
    pub fn copies(&self) -> &[Span] {
        match self.leaves_stored_pages() {
            true => &[],
            false => &self.shared.spans,
        }
    }

    /// The pages that the edit may add to the write buffer for this block.
    pub fn added_pages(&self, edit: &Edit) -> u64 {
        let copies = self
            .copies()
            .iter()
            .map(|own| own.pages.end - own.pages.start);
        copies.sum::<u64>() + self.written_pages(edit)
    }

    fn written_pages(&self, edit: &Edit) -> u64 {
        if self.needs_reservation {
            return self.new_pages;
        }
        let pages = self.key.first_page..self.key.first_page + self.new_pages;
        let written = pages.filter(|page| !edit.overwritten(*page).is_empty());
        written.count() as u64 + (self.new_pages - self.old_pages)
    }
}

pub(super) fn plan_edit(
    state: &State,
    file: InodeNumber,
    inode: &Inode,
    edit: &Edit,
) -> Result<Vec<BlockPlan>> {
    if edit.bytes.is_empty() {
        return Ok(Vec::new());
    }
    let block_pages = state.pool.block_pages();
    let block_bytes = block_pages * PAGE_BYTES_U64;
    let pages = edit.bytes.start / block_bytes * block_pages
        ..edit.bytes.end.div_ceil(block_bytes) * block_pages;
    let keys = pages.clone().step_by(block_pages as usize);
    let keys = keys.map(|first_page| BlockKey { file, first_page });
    let is_buffered = |key| state.buffer.get(key).is_some();
    let extents = if inode.pages == 0 || keys.clone().all(is_buffered) {
        Vec::new()
    } else {
        Extents::of(&state.pool, file).overlapping(pages)?
    };
    let plan = |key| plan_block(state, key, &extents, inode.size_bytes, edit);
    let mut plans = keys.map(plan).collect::<Result<Vec<_>>>()?;
    if inode.unwritten_pages() > 0 {
        mark_preallocated(state, file, &mut plans)?;
    }
    Ok(plans)
}

/// Finds the new blocks that are preallocated. They are taken whole, so that they never have to move.
fn mark_preallocated(state: &State, file: InodeNumber, plans: &mut [BlockPlan]) -> Result<()> {
    let (ranges, mut range) = (Preallocations::of(&state.pool, file), 0..0);
    for plan in (plans.iter_mut()).filter(|plan| plan.needs_reservation && plan.old_pages == 0) {
        if range.end <= plan.key.first_page {
            match ranges.first_from(plan.key.first_page)? {
                Some(next) => range = next,
                None => break,
            }
        }
        if range.contains(&plan.key.first_page) {
            (plan.is_preallocated, plan.new_pages) = (true, state.pool.block_pages());
        }
    }
    Ok(())
}

fn plan_block(
    state: &State,
    key: BlockKey,
    extents: &[Extent],
    size_bytes: u64,
    edit: &Edit,
) -> Result<BlockPlan> {
    let block_pages = state.pool.block_pages();
    let (address, old_pages, capacity_pages) = block_shape(state, key, extents);
    let unmoved = match old_pages {
        0 => state.unmoved_block(key)?,
        _ => None,
    };
    let old_pages = unmoved.as_ref().map_or(old_pages, |block| block.pages);
    let pages_until = |end_byte: u64| {
        let end_page = end_byte.div_ceil(PAGE_BYTES_U64);
        end_page.saturating_sub(key.first_page).min(block_pages)
    };
    let new_pages = if matches!(edit.fill, Fill::ZerosExceptHoles | Fill::Unchanged)
        || pages_until(edit.bytes.end) <= old_pages
    {
        old_pages
    } else {
        // A mapped block has to move to grow; doubling it makes such moves rare.
        let doubled = address.map_or(0, |_| block_pages.min(old_pages * 2));
        pages_until(size_bytes.max(edit.bytes.end)).max(doubled)
    };
    Ok(BlockPlan {
        key,
        address,
        old_pages,
        new_pages,
        needs_reservation: new_pages > capacity_pages,
        is_preallocated: false,
        is_unmoved: unmoved.is_some(),
        is_fragmented: unmoved.is_none() && capacity_pages < old_pages,
        shared: Shared::default(),
    })
}

/// Where a block is mapped, how many pages it has, and how many it can have without moving.
fn block_shape(
    state: &State,
    key: BlockKey,
    extents: &[Extent],
) -> (Option<PageAddress>, u64, u64) {
    if let Some(block) = state.buffer.get(key) {
        let pages = block.pages.len() as u64;
        return match &block.destination {
            Destination::Mapped(address) => (Some(*address), pages, pages),
            Destination::Reserved(reservation) => (None, pages, reservation.pages()),
        };
    }
    let pages = key.first_page..key.first_page + state.pool.block_pages();
    // If a block has several parts, the last starts in its middle.
    match extents
        .iter()
        .rev()
        .find_map(|extent| extent.clip(pages.clone()))
    {
        Some(last) if last.is_fragment(state.pool.block_pages()) => {
            (None, last.end_page() - key.first_page, 0)
        }
        Some(Extent { range, .. }) => (Some(range.start), range.pages, range.pages),
        None => (None, 0, 0),
    }
}

/// Whether an edit is or continues a long write, most of which will go to fresh stripes.
pub(super) fn is_stream(state: &State, plans: &[BlockPlan]) -> bool {
    let block_pages = state.pool.block_pages();
    let block_before = plans.first().and_then(|BlockPlan { key, .. }| {
        let first_page = key.first_page.checked_sub(block_pages)?;
        state.buffer.get(BlockKey { first_page, ..*key })
    });
    plans.len() >= 2 * usize::from(state.pool.shape().columns)
        || block_before.is_some_and(|block| block.pages_to_write() == block_pages)
}

pub(super) fn find_missing(
    state: &State,
    plans: &[BlockPlan],
    edit: &Edit,
    size_bytes: u64,
    have: &Fetched,
) -> Missing {
    let mut missing = Missing::default();
    for plan in plans {
        let first_page = plan.key.first_page;
        let reservation = have.reservations.get(&first_page);
        if plan.needs_reservation
            && reservation.is_none_or(|reservation| reservation.pages() < plan.new_pages)
        {
            match (plan.is_preallocated, plan.is_unmoved) {
                (true, _) => missing.preallocated.push(first_page),
                (_, true) => missing.unmoved.push((first_page, plan.new_pages)),
                _ => missing.reservations.push((first_page, plan.new_pages)),
            }
        }
        keep::find_missing(state, plan, have, &mut missing);
        if !plan.is_stored() {
            continue;
        }
        let buffered = state.buffer.get(plan.key);
        for (slot, page) in (first_page..first_page + plan.old_pages).enumerate() {
            if (plan.needs_reservation || !edit.overwritten(page).is_empty())
                && edit.keeps_part_of(page, size_bytes)
                && buffered.is_none_or(|block| block.pages[slot].is_none())
                && !have.old_pages.contains_key(&page)
            {
                missing.old_pages.push(page);
            }
        }
    }
    missing.old_pages.sort_unstable();
    missing.old_pages.dedup();
    missing
}
