//! Moving intact blocks out of stripes that are beyond repair.
//!
//! Such a block still reads, but no parity protects it. Its stripe cannot be encoded anew in
//! place, since a crash or an absent backend would leave old parity that passes its checksums.

use std::collections::BTreeSet;

use super::DamagedFiles;
use crate::fs::records::tags::overlaps;
use crate::fs::records::{ExtentOwner, Extents};
use crate::fs::{FsError, Result};
use crate::pool::{Control, Operation, PageAddress, PageRange, Purpose};

/// The results of earlier evacuations.
#[derive(Default)]
pub(super) struct Evacuated {
    /// The array that the addresses belong to.
    array: u64,
    /// The stripes that have been evacuated, and now hold only lost pages. Each read of such a page
    /// reports its stripe again, which must not cause another evacuation.
    done: BTreeSet<PageAddress>,
    /// The stripes whose evacuation failed, and has to be repeated.
    left: Vec<PageRange>,
}

impl DamagedFiles {
    pub fn evacuate(&self) -> Result<()> {
        match self.evacuate_new(true) {
            Err(FsError::Full) => {
                log::warn!("there is no space to move data out of damaged stripes");
                self.committer.flush()
            }
            outcome => outcome,
        }
    }

    /// Evacuates the stripes that background work, such as a rebuild, has found to be beyond repair.
    pub fn evacuate_if_due(&self) -> Result<()> {
        let has_lost_pages = self.pool.has_lost_pages();
        let mut evacuated = self.evacuated.lock();
        if !has_lost_pages {
            // Those stripes may be used again, and break again.
            evacuated.done.clear();
        }
        let has_left = !evacuated.left.is_empty();
        drop(evacuated);
        match (has_left || self.pool.has_settled_broken_stripes()) && self.pool.check().is_ok() {
            true => self.evacuate_new(false),
            false => Ok(()),
        }
    }

    fn evacuate_new(&self, also_done: bool) -> Result<()> {
        let control = Control::default();
        let _under_way = self.pool.begin_operation(Operation::Evacuate, &control)?;
        let array = self.pool.arrays().number();
        let mut broken = self.pool.take_broken_stripes()?;
        let mut evacuated = self.evacuated.lock();
        if evacuated.array != array {
            *evacuated = Evacuated::default();
            evacuated.array = array;
        }
        broken.retain(|stripe| also_done || !evacuated.done.contains(&stripe.start));
        broken.append(&mut evacuated.left);
        drop(evacuated);
        broken.sort_by_key(|stripe| stripe.start);
        broken.dedup();
        if broken.is_empty() {
            return Ok(());
        }
        let outcome = self.evacuate_stripes(&broken, &control);
        let mut evacuated = self.evacuated.lock();
        match outcome {
            Ok(()) => evacuated
                .done
                .extend(broken.iter().map(|stripe| stripe.start)),
            Err(_) => evacuated.left = broken,
        }
        outcome
    }

    fn evacuate_stripes(&self, broken: &[PageRange], control: &Control) -> Result<()> {
        let lost = self.pool.damaged();
        for owner in self.owners_in(broken)?.into_keys() {
            (self.reclaimer).with_room(|| self.evacuate_owner(owner, broken, &lost, control))?;
        }
        self.committer.flush()
    }

    fn evacuate_owner(
        &self,
        owner: ExtentOwner,
        broken: &[PageRange],
        lost: &[PageRange],
        control: &Control,
    ) -> Result<()> {
        let (extents, block_pages) = (Extents::of(&self.pool, owner), self.pool.block_pages());
        (owner.file()).map_or(Ok(()), |file| self.data.defragment_readable(file))?;
        let mut page = 0;
        while let Some(extent) = extents.first_from(page)? {
            let start = page.max(extent.first_page).next_multiple_of(block_pages);
            let blocks = (start..extent.end_page()).step_by(block_pages as _);
            for block in blocks.filter_map(|first| extent.clip(first..first + block_pages)) {
                if overlaps(broken, block.range) && !overlaps(lost, block.range) {
                    control.check()?;
                    let reserve = |pages| self.committer.reserve(pages, Purpose::NewData);
                    self.data.move_block(owner, block, reserve)?;
                }
            }
            page = extent.end_page().next_multiple_of(block_pages);
        }
        Ok(())
    }
}
