//! Applies one buffer-sized change to a file's contents.
//!
//! An edit is planned under the state lock. If the plan needs reservations or old pages, they are
//! fetched outside the lock and the edit is planned again, since a commit may have run meanwhile.
//!
//! Mapped bytes past the end of a file are kept zero, so extending a file writes nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::file_lock::FileLock;
use super::plan::{BlockPlan, Fetched, Missing, find_missing, is_stream, plan_edit};
use super::{FileData, keep};
use crate::fs::records::{Inode, extents};
use crate::fs::state::{BlockKey, BufferedBlock, Destination, State, zero_page};
use crate::fs::{FsError, InodeNumber, PAGE_BYTES_U64, Result};
use crate::pool::{PAGE_BYTES, Page, PoolError, Urgency};

/// What an edit puts in its range.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    Data(&'a [u8]),
    /// Zeros in the pages that exist; holes stay holes.
    ZerosExceptHoles,
    /// Zeros in the holes; the pages that exist stay as they are.
    OnlyHoles,
    /// Nothing, but the pages that exist are no longer shared with snapshots.
    Unchanged,
}

pub(super) struct Edit<'a> {
    pub bytes: Range<u64>,
    pub fill: Fill<'a>,
    /// By page of the file: current contents that the caller has already read.
    pub old_pages: &'a BTreeMap<u64, Page>,
}

impl Edit<'_> {
    /// The bytes of `page` that the edit overwrites, as offsets in the file.
    pub fn overwritten(&self, page: u64) -> Range<u64> {
        let start = page * PAGE_BYTES_U64;
        match self.fill {
            Fill::OnlyHoles | Fill::Unchanged => start..start,
            _ => self.bytes.start.max(start)..self.bytes.end.min(start + PAGE_BYTES_U64),
        }
    }

    /// Whether the edit leaves any existing byte of `page` unchanged, in a file of `size_bytes`.
    pub fn keeps_part_of(&self, page: u64, size_bytes: u64) -> bool {
        let start = page * PAGE_BYTES_U64;
        let end = size_bytes.min(start + PAGE_BYTES_U64);
        let overwritten = self.overwritten(page);
        start < end && (overwritten.start > start || overwritten.end < end)
    }

    /// Whether it puts data in all of `page`.
    pub fn replaces(&self, page: u64, size_bytes: u64) -> bool {
        matches!(self.fill, Fill::Data(_)) && !self.keeps_part_of(page, size_bytes)
    }

    /// The pages whose old contents it leaves to the snapshots.
    pub fn changed_pages(&self) -> Range<u64> {
        let start = self.bytes.start / PAGE_BYTES_U64;
        match self.fill {
            Fill::OnlyHoles => start..start,
            _ => start..self.bytes.end.div_ceil(PAGE_BYTES_U64),
        }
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

impl FileData {
    /// Applies `edit`, then runs `finish` on the file's inode as part of the same atomic change.
    pub(super) fn edit<T>(
        &self,
        lock: &FileLock,
        edit: &Edit,
        finish: impl FnOnce(&mut State, Inode) -> Result<T>,
    ) -> Result<T> {
        let mut fetched = Fetched {
            new_pages: edit.whole_pages(),
            old_pages: edit.old_pages.clone(),
            reservations: BTreeMap::new(),
            copies: BTreeMap::new(),
        };
        let (mut added_pages, mut must_move) = (0, false);
        loop {
            let mut state = self.committer.admit(added_pages)?;
            let mut inode = state.file(lock.file)?;
            let mut plans = plan_edit(&state, lock.file, &inode, edit)?;
            if state.is_shared(lock.file) {
                keep::mark_shared(&state, &inode, edit, must_move, &mut plans)?;
            }
            added_pages = plans.iter().map(|plan| plan.added_pages(edit)).sum();
            let missing = find_missing(&state, &plans, edit, inode.size_bytes, &fetched);
            if !missing.is_empty() {
                drop(state);
                let may_move = !must_move && plans.iter().any(|plan| !plan.copies().is_empty());
                match self.fetch(lock.file, missing, &mut fetched) {
                    Err(FsError::Pool(PoolError::Unreadable(_))) if may_move => must_move = true,
                    outcome => outcome?,
                }
            } else if state.admits(added_pages) {
                let (is_stream, buffered_pages) = (is_stream(&state, &plans), state.buffer.pages());
                let value = state.irrevocably(|state| {
                    for plan in &plans {
                        let stored_pages = vacate(state, plan, &mut fetched)?;
                        apply(state, plan, edit, &mut fetched);
                        inode.pages += plan.new_pages - stored_pages;
                        if plan.is_preallocated {
                            state.release_unwritten(&mut inode, plan.new_pages);
                        }
                    }
                    keep::make_private(state, &plans)?;
                    finish(state, inode)
                })?;
                if !is_stream && plans.iter().any(BlockPlan::is_in_place) {
                    let added = state.buffer.pages().saturating_sub(buffered_pages);
                    state.buffer.scattered_pages += added;
                }
                self.committer.note_change(&mut state);
                drop(state);
                if self.paces_writers {
                    let in_place = plans.iter().filter(|plan| plan.is_in_place());
                    self.pool
                        .pace(in_place.map(|plan| plan.added_pages(edit)).sum());
                }
                return Ok(value);
            }
        }
    }

    fn fetch(&self, file: InodeNumber, missing: Missing, fetched: &mut Fetched) -> Result<()> {
        if !(missing.copies.is_empty() && missing.reservations.is_empty()) {
            self.check_room_to_keep(file)?;
        }
        let reserve = |pages| (self.committer).retry_when_full(|| Ok(self.pool.reserve(pages)?));
        for (first_page, pages) in missing.reservations {
            fetched.reservations.insert(first_page, reserve(pages)?);
        }
        for (first_page, pages) in missing.copies {
            fetched.copies.insert(first_page, reserve(pages)?);
        }
        for first_page in missing.preallocated {
            let reservation = self
                .committer
                .retry_when_full(|| Ok(self.pool.reserve_preallocated()?))?;
            fetched.reservations.insert(first_page, reservation);
        }
        for (first_page, pages) in missing.unmoved {
            let reserve = || Ok((self.pool.arrays()).reserve_for_move(pages, Urgency::OutOfTurn)?);
            let reservation = self.committer.retry_when_full(reserve)?;
            fetched.reservations.insert(first_page, reservation);
        }
        if !missing.old_pages.is_empty() {
            let contents = self.read_pages(file, &missing.old_pages)?;
            let pages = missing.old_pages.into_iter().zip(contents);
            fetched.old_pages.extend(pages);
        }
        Ok(())
    }
}

/// Keeps what snapshots see of a block, and unmaps it if it moves. Returns the pages that it had.
fn vacate(state: &mut State, plan: &BlockPlan, fetched: &mut Fetched) -> Result<u64> {
    let BlockKey { file, first_page } = plan.key;
    let pages = first_page..first_page + plan.old_pages;
    if plan.is_unmoved || plan.is_fragmented {
        state.make_holes_private(file, pages.clone())?;
    }
    let kept_pages = keep::keep_old_pages(state, plan, fetched)?;
    Ok(match plan.leaves_stored_pages() {
        true if plan.is_unmoved => kept_pages + state.forget_unmoved(file, pages)?,
        true => kept_pages + extents::unmap(&state.pool, file, pages)?,
        false => plan.old_pages,
    })
}

fn apply(state: &mut State, plan: &BlockPlan, edit: &Edit, fetched: &mut Fetched) {
    let Some(mut block) = take_block(state, plan, fetched) else {
        return;
    };
    for (slot, page) in block.pages.iter_mut().zip(plan.key.first_page..) {
        if let Some(new) = fetched.new_pages.remove(&page) {
            *slot = Some(new);
            continue;
        }
        if slot.is_none() {
            *slot = fetched.old_pages.remove(&page);
        }
        if !edit.overwritten(page).is_empty() {
            edit.patch(page, slot.get_or_insert_with(zero_page));
        }
    }
    state.buffer.insert(plan.key, block);
}

/// Takes a block out of the buffer, or starts one, with the planned destination and length.
fn take_block(state: &mut State, plan: &BlockPlan, fetched: &mut Fetched) -> Option<BufferedBlock> {
    let (mut destination, mut pages) = match state.buffer.remove(plan.key) {
        Some(block) => (Some(block.destination), block.pages),
        None => (plan.address.map(Destination::Mapped), Vec::new()),
    };
    if plan.needs_reservation {
        let reservation = fetched.reservations.remove(&plan.key.first_page);
        let reservation = reservation.expect("the reservation was fetched");
        assert!(
            reservation.pages() >= plan.new_pages,
            "a block outgrew its reservation"
        );
        destination = Some(Destination::Reserved(reservation));
    }
    pages.resize(plan.new_pages as usize, None);
    destination.map(|destination| BufferedBlock { destination, pages })
}
