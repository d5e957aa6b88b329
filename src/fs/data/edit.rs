//! Applies one buffer-sized change to a file's contents.
//!
//! An edit is planned under the state lock. If the plan needs room or old pages, they are fetched
//! outside the lock and the edit is planned again, since a commit may have run meanwhile.
//!
//! Every mapped byte past the end of a file is zero, so extending a file writes nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::{BlockKey, BufferedBlock, Home, zero_page};
use super::extents::{self, Extent, Extents};
use super::file_lock::FileLock;
use super::inodes::Inode;
use super::state::State;
use super::{Filesystem, InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{PAGE_BYTES, Page, PageAddress, Room};

/// What an edit puts in its range.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    Data(&'a [u8]),
    /// Zeros in the pages that exist; holes stay holes.
    ZerosExceptHoles,
    /// Zeros in the holes; the pages that exist stay as they are.
    OnlyHoles,
}

pub(super) struct Edit<'a> {
    pub(super) bytes: Range<u64>,
    pub(super) fill: Fill<'a>,
    /// By page of the file: current contents that the caller has already read.
    pub(super) old_pages: &'a BTreeMap<u64, Page>,
}

impl Edit<'_> {
    /// The bytes of `page` that the edit overwrites, as offsets in the file.
    fn overwritten(&self, page: u64) -> Range<u64> {
        let start = page * PAGE_BYTES_U64;
        match self.fill {
            Fill::OnlyHoles => start..start,
            _ => self.bytes.start.max(start)..self.bytes.end.min(start + PAGE_BYTES_U64),
        }
    }

    /// Whether any byte that `page` now has in a file of `size_bytes` outlives the edit.
    pub(super) fn keeps_part_of(&self, page: u64, size_bytes: u64) -> bool {
        let start = page * PAGE_BYTES_U64;
        let end = size_bytes.min(start + PAGE_BYTES_U64);
        let overwritten = self.overwritten(page);
        start < end && (overwritten.start > start || overwritten.end < end)
    }

    fn data(&self, bytes: Range<u64>) -> Option<&[u8]> {
        let Fill::Data(data) = self.fill else {
            return None;
        };
        let offset = |position| (position - self.bytes.start) as usize;
        Some(&data[offset(bytes.start)..offset(bytes.end)])
    }

    /// Copies the pages that the edit's data covers wholly, which needs no lock.
    fn whole_pages(&self) -> BTreeMap<u64, Page> {
        let pages = self.bytes.start.div_ceil(PAGE_BYTES_U64)..self.bytes.end / PAGE_BYTES_U64;
        let copy = |page| {
            let bytes: Arc<[u8]> = self.data(self.overwritten(page))?.into();
            Some((page, bytes.try_into().ok()?))
        };
        pages.map_while(copy).collect()
    }

    /// Writes the edit's part of `page` over `contents`.
    fn patch(&self, page: u64, contents: &mut Page) {
        let bytes = self.overwritten(page);
        let (start, length) = (bytes.start % PAGE_BYTES_U64, bytes.end - bytes.start);
        let within = start as usize..(start + length) as usize;
        match self.data(bytes) {
            Some(data) => Arc::make_mut(contents)[within].copy_from_slice(data),
            None if within.len() == PAGE_BYTES => *contents = zero_page(),
            None => Arc::make_mut(contents)[within].fill(0),
        }
    }
}

/// What has been fetched for an edit outside the lock.
struct Supplies {
    /// By page of the file: the edit's own whole pages.
    new_pages: BTreeMap<u64, Page>,
    /// By page of the file: stored pages that it must merge with or move.
    old_pages: BTreeMap<u64, Page>,
    /// By the first page of a block.
    rooms: BTreeMap<u64, Room>,
}

/// What a plan still lacks.
#[derive(Default)]
struct Needs {
    old_pages: Vec<u64>,
    /// The first page of a block, and the pages to reserve for it.
    rooms: Vec<(u64, u64)>,
}

/// What an edit does to one block.
struct BlockPlan {
    key: BlockKey,
    /// Where an extent maps the block.
    address: Option<PageAddress>,
    old_pages: u64,
    new_pages: u64,
    /// Whether the block outgrows its run or its room.
    needs_room: bool,
}

impl BlockPlan {
    fn is_in_place(&self) -> bool {
        self.address.is_some() && !self.needs_room
    }

    /// The pages that the edit may add to the write buffer for this block.
    fn added_pages(&self, edit: &Edit) -> u64 {
        if self.needs_room {
            return self.new_pages;
        }
        let pages = self.key.first_page..self.key.first_page + self.new_pages;
        let written = pages.filter(|page| !edit.overwritten(*page).is_empty());
        written.count() as u64 + (self.new_pages - self.old_pages)
    }
}

impl Filesystem {
    /// Applies `edit`, then runs `finish` on the file's inode as part of the same atomic change.
    pub(super) fn edit<T>(
        &self,
        lock: &FileLock,
        edit: &Edit,
        finish: impl FnOnce(&mut State, Inode) -> Result<T>,
    ) -> Result<T> {
        let mut supplies = Supplies {
            new_pages: edit.whole_pages(),
            old_pages: edit.old_pages.clone(),
            rooms: BTreeMap::new(),
        };
        let mut added_pages = 0;
        loop {
            let mut state = self.admit(added_pages)?;
            let mut inode = state.file(lock.file)?;
            let plans = state.plan(lock.file, &inode, edit)?;
            added_pages = plans.iter().map(|plan| plan.added_pages(edit)).sum();
            let needs = state.needs(&plans, edit, inode.size_bytes, &supplies);
            if !needs.old_pages.is_empty() || !needs.rooms.is_empty() {
                drop(state);
                self.fetch(lock.file, needs, &mut supplies)?;
            } else if state.admits(added_pages) {
                let (is_stream, buffered_pages) = (state.is_stream(&plans), state.buffer.pages());
                let value = state.irrevocably(|state| {
                    for plan in &plans {
                        state.apply(plan, edit, &mut supplies)?;
                        inode.pages += plan.new_pages - plan.old_pages;
                    }
                    finish(state, inode)
                })?;
                if !is_stream && plans.iter().any(BlockPlan::is_in_place) {
                    let added = state.buffer.pages().saturating_sub(buffered_pages);
                    state.buffer.scattered_pages += added;
                }
                self.note_change(&mut state);
                drop(state);
                if self.options.background {
                    let in_place = plans.iter().filter(|plan| plan.is_in_place());
                    self.pool
                        .pace(in_place.map(|plan| plan.added_pages(edit)).sum());
                }
                return Ok(value);
            }
        }
    }

    fn fetch(&self, file: InodeNumber, needs: Needs, supplies: &mut Supplies) -> Result<()> {
        for (first_page, pages) in needs.rooms {
            let room = self.retry_when_full(|| Ok(self.pool.reserve(pages)?))?;
            supplies.rooms.insert(first_page, room);
        }
        if !needs.old_pages.is_empty() {
            let contents = self.read_pages(file, &needs.old_pages)?;
            let pages = needs.old_pages.into_iter().zip(contents);
            supplies.old_pages.extend(pages);
        }
        Ok(())
    }
}

impl State {
    fn plan(&self, file: InodeNumber, inode: &Inode, edit: &Edit) -> Result<Vec<BlockPlan>> {
        if edit.bytes.is_empty() {
            return Ok(Vec::new());
        }
        let block_pages = self.pool.block_pages();
        let block_bytes = block_pages * PAGE_BYTES_U64;
        let pages = edit.bytes.start / block_bytes * block_pages
            ..edit.bytes.end.div_ceil(block_bytes) * block_pages;
        let keys = pages.clone().step_by(block_pages as usize);
        let keys = keys.map(|first_page| BlockKey { file, first_page });
        let is_buffered = |key| self.buffer.get(key).is_some();
        let extents = if inode.pages == 0 || keys.clone().all(is_buffered) {
            Vec::new()
        } else {
            Extents::of(&self.pool, file).overlapping(pages)?
        };
        let plan = |key| self.plan_block(key, &extents, inode.size_bytes, edit);
        Ok(keys.map(plan).collect())
    }

    fn plan_block(
        &self,
        key: BlockKey,
        extents: &[Extent],
        size_bytes: u64,
        edit: &Edit,
    ) -> BlockPlan {
        let block_pages = self.pool.block_pages();
        let (address, old_pages, capacity_pages) = self.block_shape(key, extents);
        let pages_until = |end_byte: u64| {
            let end_page = end_byte.div_ceil(PAGE_BYTES_U64);
            end_page.saturating_sub(key.first_page).min(block_pages)
        };
        let new_pages = if matches!(edit.fill, Fill::ZerosExceptHoles)
            || pages_until(edit.bytes.end) <= old_pages
        {
            old_pages
        } else {
            // A mapped run has to move to grow; doubling it keeps a growing file's moves few.
            let doubled = address.map_or(0, |_| block_pages.min(old_pages * 2));
            pages_until(size_bytes.max(edit.bytes.end)).max(doubled)
        };
        BlockPlan {
            key,
            address,
            old_pages,
            new_pages,
            needs_room: new_pages > capacity_pages,
        }
    }

    /// Where a block is mapped, how many pages it has, and how many it can have without moving.
    fn block_shape(&self, key: BlockKey, extents: &[Extent]) -> (Option<PageAddress>, u64, u64) {
        if let Some(block) = self.buffer.get(key) {
            let pages = block.pages.len() as u64;
            return match &block.home {
                Home::Mapped(address) => (Some(*address), pages, pages),
                Home::Reserved(room) => (None, pages, room.pages()),
            };
        }
        let pages = key.first_page..key.first_page + self.pool.block_pages();
        match extents.iter().find_map(|extent| extent.clip(pages.clone())) {
            Some(Extent { run, .. }) => (Some(run.start), run.pages, run.pages),
            None => (None, 0, 0),
        }
    }

    /// Whether an edit is or continues a long write, most of which will go to fresh stripes.
    fn is_stream(&self, plans: &[BlockPlan]) -> bool {
        let block_pages = self.pool.block_pages();
        let block_before = plans.first().and_then(|BlockPlan { key, .. }| {
            let first_page = key.first_page.checked_sub(block_pages)?;
            self.buffer.get(BlockKey { first_page, ..*key })
        });
        plans.len() >= 2 * usize::from(self.pool.shape().columns)
            || block_before.is_some_and(|block| block.pages_to_write() == block_pages)
    }

    fn needs(&self, plans: &[BlockPlan], edit: &Edit, size_bytes: u64, have: &Supplies) -> Needs {
        let mut needs = Needs::default();
        for plan in plans {
            let first_page = plan.key.first_page;
            let room = have.rooms.get(&first_page);
            if plan.needs_room && room.is_none_or(|room| room.pages() < plan.new_pages) {
                needs.rooms.push((first_page, plan.new_pages));
            }
            if plan.address.is_none() {
                continue;
            }
            let buffered = self.buffer.get(plan.key);
            for (slot, page) in (first_page..first_page + plan.old_pages).enumerate() {
                if (plan.needs_room || !edit.overwritten(page).is_empty())
                    && edit.keeps_part_of(page, size_bytes)
                    && buffered.is_none_or(|block| block.pages[slot].is_none())
                    && !have.old_pages.contains_key(&page)
                {
                    needs.old_pages.push(page);
                }
            }
        }
        needs
    }

    fn apply(&mut self, plan: &BlockPlan, edit: &Edit, supplies: &mut Supplies) -> Result<()> {
        let Some(mut block) = self.take_block(plan, supplies)? else {
            return Ok(());
        };
        for (slot, page) in block.pages.iter_mut().zip(plan.key.first_page..) {
            if let Some(new) = supplies.new_pages.remove(&page) {
                *slot = Some(new);
                continue;
            }
            if slot.is_none() {
                *slot = supplies.old_pages.remove(&page);
            }
            if !edit.overwritten(page).is_empty() {
                edit.patch(page, slot.get_or_insert_with(zero_page));
            }
        }
        self.buffer.insert(plan.key, block);
        Ok(())
    }

    /// Takes a block out of the buffer, or starts one, with the home and length that `plan` asks.
    fn take_block(
        &mut self,
        plan: &BlockPlan,
        supplies: &mut Supplies,
    ) -> Result<Option<BufferedBlock>> {
        let BlockKey { file, first_page } = plan.key;
        let (mut home, mut pages) = match self.buffer.remove(plan.key) {
            Some(block) => (Some(block.home), block.pages),
            None => (plan.address.map(Home::Mapped), Vec::new()),
        };
        if plan.needs_room {
            if plan.address.is_some() {
                extents::unmap(&self.pool, file, first_page..first_page + plan.old_pages)?;
            }
            let room = supplies.rooms.remove(&first_page);
            home = Some(Home::Reserved(room.expect("the room was fetched")));
        }
        pages.resize(plan.new_pages as usize, None);
        Ok(home.map(|home| BufferedBlock { home, pages }))
    }
}
