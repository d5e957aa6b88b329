//! Applying an edit to the write buffer.
//!
//! An edit is planned under the state lock. If the plan needs reservations or old pages, they are
//! fetched outside the lock and the edit is planned again, since a commit may have run meanwhile.
//!
//! Mapped bytes past the end of a file are kept zero, so extending a file writes nothing.

use std::collections::BTreeMap;

use super::edit::Edit;
use super::file_lock::FileLock;
use super::plan::{BlockPlan, Fetched, Missing, find_missing, is_stream, plan_edit};
use super::{FileData, keep};
use crate::fs::records::Inode;
use crate::fs::state::{BlockState, Destination, State, zero_page};
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::{Page, PoolError, Purpose};

impl FileData {
    /// Applies `edit`, then runs `finish` on the file's inode as part of the same atomic change.
    pub(super) fn edit<T>(
        &self,
        lock: &FileLock,
        edit: &Edit,
        finish: impl FnOnce(&mut State, Inode) -> Result<T>,
    ) -> Result<T> {
        let mut fetched = Fetched {
            new_pages: edit.whole_pages(&self.pool),
            old_pages: edit.old_pages.clone(),
            reservations: BTreeMap::new(),
            copies: BTreeMap::new(),
        };
        let (mut added_pages, mut must_move) = (0, false);
        loop {
            let mut state = self.committer.admit(added_pages)?;
            let mut inode = state.file(lock.file)?;
            let mut plans = plan_edit(
                &state,
                (lock.file, &inode),
                self.blocks_around(&edit.bytes),
                edit,
            )?;
            if state.is_shared(lock.file) {
                keep::mark_shared(&state, (lock.file, &inode), edit, must_move, &mut plans)?;
            }
            let gained_pages = plans.iter().map(BlockPlan::gained_pages).sum();
            (state.quotas()).check_growth(lock.file, &inode, gained_pages)?;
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
                        apply(state, (lock.file, &mut inode), plan, edit, &mut fetched)?;
                    }
                    keep::make_private(state, lock.file, &plans)?;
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
        let is_new = |(_, _, purpose): &(u64, u64, Purpose)| *purpose == Purpose::NewData;
        if !missing.copies.is_empty() || missing.reservations.iter().any(is_new) {
            self.check_room_to_keep(file)?;
        }
        for (first_page, pages, purpose) in missing.reservations {
            let reservation = self.committer.reserve(pages, purpose)?;
            fetched.reservations.insert(first_page, reservation);
        }
        for (first_page, pages) in missing.copies {
            let reservation = self.committer.reserve(pages, Purpose::NewData)?;
            fetched.copies.insert(first_page, reservation);
        }
        if !missing.old_pages.is_empty() {
            let contents = self.read_pages(file, &missing.old_pages)?;
            let pages = missing.old_pages.into_iter().zip(contents);
            fetched.old_pages.extend(pages);
        }
        Ok(())
    }
}

/// Puts one block of an edit in the write buffer, and keeps what snapshots see of it.
fn apply(
    state: &mut State,
    (file, inode): (InodeNumber, &mut Inode),
    plan: &BlockPlan,
    edit: &Edit,
    fetched: &mut Fetched,
) -> Result<()> {
    let first_page = plan.key.first_page;
    keep::copy_out(state, file, plan, fetched);
    if plan.old.state == BlockState::Preallocated {
        state.release_unwritten(inode, plan.new_pages);
    }
    let reservation = (plan.needs_reservation).then(|| fetched.reservations.remove(&first_page));
    let reservation = reservation.map(|own| own.expect("the reservation was fetched"));
    let mut fill = |slots: &mut Vec<Option<Page>>| {
        slots.resize(plan.new_pages as usize, None);
        for (slot, page) in slots.iter_mut().zip(first_page..) {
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
    };
    let mut owned = state.pages_of(file, inode);
    let destination = match plan.old.state {
        _ if plan.moves() => {
            return owned.move_blocks(plan.old_range(), &plan.shared.spans, reservation, fill);
        }
        BlockState::Mapped(address) => Some(Destination::Mapped(address)),
        _ => reservation.map(Destination::Reserved),
    };
    owned.write_block(first_page, destination, &mut fill);
    Ok(())
}
