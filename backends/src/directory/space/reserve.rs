//! Making sure, before a backend is written, that overwriting its files will need no new space.
//!
//! A copy of a backend has holes where space was allocated but never written. On btrfs, a copy also
//! copies on write, as do the files of release 0.1. Whatever affects the segments affects the ballast
//! file too, so the segments are checked only if the ballast has holes or copies on write. The ballast
//! is restored last, so that work which a crash or a full disk cuts short resumes at the next mount.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::HostSpace;
use crate::directory::files::{BALLAST, is_zero};
use crate::disk::File;
use crate::error::{During, Result};
use crate::geometry::PAGE;
use crate::ids::SegmentId;
use crate::{BackendError, GroupId, PAGE_BYTES};

impl HostSpace {
    /// Sets `reserved` to whether this succeeded. The backend can be used either way.
    pub fn restore_reservations(&self) {
        let is_sound = |ballast: &dyn File| {
            ballast.is_allocated(0..self.cx.shape.ballast_bytes()) && !ballast.copies_on_write()
        };
        if matches!(self.cx.files.open(BALLAST), Ok(Some(ballast)) if is_sound(&*ballast)) {
            return self.reserved.store(true, Ordering::Relaxed);
        }
        let restored = self.reserve_all();
        if let Err(error) = &restored {
            log::warn!(
                "backend {} cannot set aside all the space for its files: {error}; \
                 if it is full, delete some files and mount the pool again",
                self.cx.column
            );
        }
        self.reserved.store(restored.is_ok(), Ordering::Relaxed);
    }

    /// The free space that trimming needs. If the whole ballast does not fit, the file holds this much.
    pub fn working_bytes(&self) -> u64 {
        self.cx.shape.ballast_bytes() / 4
    }

    /// Restores the ballast to its full size if the disk has room. While some files still lack their
    /// space, it is left a page short, so that the next mount tries again.
    pub fn restore_ballast(&self) -> Result<()> {
        let shortfall = u64::from(!self.is_reserved()) * PAGE_BYTES as u64;
        let whole_bytes = self.cx.shape.ballast_bytes() - shortfall;
        if let Some(ballast) = self.cx.files.open(BALLAST)? {
            let held_bytes = ballast.length().unwrap_or(whole_bytes);
            if held_bytes > self.working_bytes()
                || self.host()?.free_bytes + held_bytes < whole_bytes
            {
                return Ok(());
            }
        }
        match self.try_ballast(whole_bytes)? {
            true => Ok(()),
            false => self.hold_working_room(),
        }
    }

    /// Keeps other programs from taking the working room, or as much of it as is left.
    pub fn hold_working_room(&self) -> Result<()> {
        let (mut pages, page) = (self.working_bytes() / PAGE_BYTES as u64, PAGE_BYTES as u64);
        if self.cx.files.open(BALLAST)?.is_none() {
            while pages > 0 && !self.try_ballast(pages * page)? {
                pages = pages * 3 / 4;
            }
        }
        Ok(())
    }

    /// False, with no ballast left, if the disk has no room for one of `bytes`.
    fn try_ballast(&self, bytes: u64) -> Result<bool> {
        match self.cx.files.make_ballast(bytes) {
            Err(BackendError::Full) => self.cx.files.remove(BALLAST).map(|()| false),
            other => other.map(|_| true),
        }
    }

    fn reserve_all(&self) -> Result<()> {
        self.cx.files.remove(BALLAST)?;
        let segments = self.segments.list()?;
        let mut outcome = self.stop_copying_on_write(&segments);
        if !segments.is_empty() && self.host_sets_space_aside()? {
            // No write succeeds without the log, so it is allocated first.
            self.log.ring.activate()?;
            for id in segments {
                outcome = outcome.and(self.reserve_segment(id));
            }
        }
        outcome
    }

    /// False on a host such as ZFS, which stores no zeros. Its files always have holes.
    fn host_sets_space_aside(&self) -> Result<bool> {
        let tried = (self.cx.files.make_ballast(PAGE)).map(|file| file.is_allocated(0..PAGE));
        self.cx.files.remove(BALLAST)?;
        Ok(tried.unwrap_or(true))
    }

    /// Fills the holes in a segment's groups. What does not fit is added to `unallocated_bytes`.
    fn reserve_segment(&self, id: SegmentId) -> Result<()> {
        self.cx.files.advance();
        let _guard = self.segments.write_lock(id);
        let Some(segment) = self.segments.open(id)? else {
            return Ok(());
        };
        let (file, mut outcome, mut changed) = (&*segment.file, Ok(()), false);
        for group in self.groups_in(id, file) {
            self.cx.files.advance();
            if file.is_allocated(self.cx.layout.group_range(group)) {
                continue;
            }
            for range in self.ranges_in_use(file, group) {
                changed = true;
                outcome = outcome.and(self.reserve_range(file, range));
            }
        }
        if changed {
            self.cx.files.sync(file, "a segment")?;
        }
        outcome
    }

    fn reserve_range(&self, file: &dyn File, range: Range<u64>) -> Result<()> {
        if file.is_allocated(range.clone()) {
            return Ok(());
        }
        let bytes = range.end - range.start;
        // Deleting files takes some room, which the ballast keeps.
        let needed_bytes = bytes + self.cx.shape.ballast_bytes();
        let reserved = match self.host()?.free_bytes >= needed_bytes {
            true => (self.cx.files.allocate(file, range)).during("allocate a group"),
            false => Err(BackendError::Full),
        };
        if reserved == Err(BackendError::Full) {
            self.corrections.lock().unallocated_bytes += bytes;
        }
        reserved
    }

    /// The groups that start within a segment's file.
    pub(super) fn groups_in(&self, id: SegmentId, file: &dyn File) -> Vec<GroupId> {
        let (all, length) = (self.cx.layout.groups_of(id), file.length().unwrap_or(0));
        let (groups, end) = (all.start.0..all.end.0, self.cx.layout.end_of_groups(length));
        let is_inside = |group: &GroupId| self.cx.layout.group_range(*group).start < end;
        groups.map(GroupId).take_while(is_inside).collect()
    }

    /// The parts of a group that need space, going by which of its cells have entries.
    pub(super) fn ranges_in_use(&self, file: &dyn File, group: GroupId) -> Vec<Range<u64>> {
        let [has_parity, has_data] = self.cx.layout.entry_ranges(group).map(|range| {
            let mut entries = vec![0; (range.end - range.start) as usize];
            file.read(range.start, &mut entries).is_ok() && !is_zero(&entries)
        });
        match has_parity || has_data {
            true => self.cx.layout.used_ranges(group, has_data),
            false => Vec::new(),
        }
    }

    /// Runs `write` with the ballast cut down to `bytes`, and then removes it, so that this much stays
    /// free.
    pub fn sparing<T>(&self, bytes: u64, write: impl FnOnce() -> Result<T>) -> Result<T> {
        let held = self.cx.files.make_ballast(bytes).map(drop);
        let outcome = held.and_then(|()| write());
        self.cx.files.remove(BALLAST)?;
        outcome
    }
}
