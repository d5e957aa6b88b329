//! Returning host space, and what the pool is told is free.
//!
//! A host that cannot punch holes takes space back only from the end of a file. Other groups stay
//! in their segments, and count as free because they can be used again.

use std::io;
use std::ops::Range;

use rangemap::RangeSet;

use super::DirectoryBackend;
use super::segments::Segment;
use crate::error::{During, Result};
use crate::{BackendError, DiskSpace, GroupId};

/// More than a pool writes in the half minute by which a host's count of free space may lag.
const NEARLY_FULL_BYTES: u64 = 32 << 30;

/// How the space that the pool can use differs from the host's free space.
#[derive(Default)]
pub(super) struct Corrections {
    /// Groups that hold nothing, and whose space the host would not take back.
    retained: RangeSet<u64>,
    /// What the files should have set aside, and the disk had no room for.
    pub owed_bytes: u64,
}

impl Corrections {
    /// Notes that `groups` are in use or gone. Returns whether some of them were retained.
    pub fn end_retention(&mut self, groups: Range<GroupId>) -> bool {
        let numbers = groups.start.0..groups.end.0;
        let was_retained = self.retained.overlaps(&numbers);
        self.retained.remove(numbers);
        was_retained
    }

    fn retained_groups(&self) -> u64 {
        self.retained.iter().map(|run| run.end - run.start).sum()
    }
}

impl DirectoryBackend {
    pub(super) fn host_space(&self) -> Result<DiskSpace> {
        self.disk.space().during("measure the disk")
    }

    /// The host's space as the pool should count it. Parity runs give way, and so count as free.
    pub(super) fn usable_space(&self) -> Result<DiskSpace> {
        let mut space = self.host_space()?;
        space.free_bytes = space.free_bytes.saturating_add(self.runs.held_bytes());
        let has_metadata_room = self.has_metadata_room(space);
        let corrections = self.corrections.lock();
        // Retained groups are no use to the metadata, so they must not hide its lack of room.
        if has_metadata_room {
            let bytes = corrections.retained_groups() * self.geometry.group_bytes(true);
            space.free_bytes = space.free_bytes.saturating_add(bytes);
        }
        space.free_bytes = space.free_bytes.saturating_sub(corrections.owed_bytes);
        Ok(space)
    }

    /// The margin lies between what the pool leaves free beside its groups, and the point at which
    /// it lets the metadata grow no more.
    pub(super) fn has_metadata_room(&self, host: DiskSpace) -> bool {
        let margin = self.label.shape.ballast_bytes() * 3 / 2;
        host.free_bytes.saturating_sub(self.all_metadata_bytes()) >= margin
    }

    /// Fails if the pool, counting on retained groups, has taken the metadata's room for others.
    pub(super) fn check_metadata_room(&self) -> Result<()> {
        let retains = !self.corrections.lock().retained.is_empty();
        match retains && !self.has_metadata_room(self.host_space()?) {
            true => Err(BackendError::Full),
            false => Ok(()),
        }
    }

    /// Returns the space of some of a segment's groups.
    pub(super) fn free_groups(&self, segment: &Segment, groups: Range<GroupId>) -> io::Result<()> {
        let start = self.layout.group_range(groups.start).start;
        let end = self.layout.group_range(GroupId(groups.end.0 - 1)).end;
        // The trailer lies where the next group would.
        let length = segment.file.length();
        let end_of_groups = length.map(|bytes| self.layout.end_of_groups(bytes));
        let end = end.min(*end_of_groups.as_ref().unwrap_or(&end));
        if end <= start {
            return Ok(());
        }
        match segment.file.punch(start..end) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
            other => return other,
        }
        if end < end_of_groups? {
            (self.corrections.lock().retained).insert(groups.start.0..groups.end.0);
            return Ok(());
        }
        self.corrections.lock().end_retention(groups);
        segment.file.set_length(start)
    }

    /// Makes the next probe exact if the disk is nearly full. That can be slow, so a disk with
    /// plenty of room is left to take its time.
    pub(super) fn update_free_space(&self) {
        if (self.host_space()).is_ok_and(|space| space.free_bytes < NEARLY_FULL_BYTES) {
            self.files.directory().update_free_space();
        }
    }
}
