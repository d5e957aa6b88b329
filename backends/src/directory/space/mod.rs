//! Returning host space, and what the pool is told is free.
//!
//! A host that cannot punch holes takes space back only from the end of a file. Other groups stay
//! in their segments, and count as free because they can be used again.
//!
//! Nothing is locked under its one lock, `corrections`.

mod reserve;
mod rewrite;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::directory::files::Context;
use crate::directory::log::Log;
use crate::directory::parity::ParityRuns;
use crate::directory::segments::{Segment, Segments};
use crate::error::{During, Result};
use crate::{BackendError, DiskSpace, GroupId};

/// A host's count of free space may lag by half a minute. This is more than a pool writes in that time.
const NEARLY_FULL_BYTES: u64 = 32 << 30;

/// How the space that the pool can use differs from the host's free space.
#[derive(Default)]
struct Corrections {
    /// Groups that hold nothing, but keep their space because the host cannot punch holes.
    retained: RangeSet<u64>,
    /// The holes in groups in use that could not be allocated because the disk was full.
    unallocated_bytes: u64,
}

pub struct HostSpace {
    pub cx: Arc<Context>,
    pub segments: Arc<Segments>,
    pub log: Arc<Log>,
    pub runs: Arc<ParityRuns>,
    /// Whether all files were found or made safe to overwrite on a full disk.
    reserved: AtomicBool,
    corrections: Mutex<Corrections>,
}

impl HostSpace {
    pub fn new(runs: &Arc<ParityRuns>) -> HostSpace {
        HostSpace {
            cx: runs.cx.clone(),
            segments: runs.superblock.segments.clone(),
            log: runs.log.clone(),
            runs: runs.clone(),
            reserved: AtomicBool::default(),
            corrections: Mutex::default(),
        }
    }

    pub fn is_reserved(&self) -> bool {
        self.reserved.load(Ordering::Relaxed)
    }

    /// Notes that `groups` are in use or gone. Returns whether some of them were retained.
    pub fn end_retention(&self, groups: Range<GroupId>) -> bool {
        let retained = &mut self.corrections.lock().retained;
        let numbers = groups.start.0..groups.end.0;
        let was_retained = retained.overlaps(&numbers);
        retained.remove(numbers);
        was_retained
    }

    /// The free space that parity runs must not take, so that the metadata can grow and be merged.
    pub fn spared_bytes(&self) -> u64 {
        let unallocated_bytes = self.corrections.lock().unallocated_bytes;
        (4 * self.cx.shape.ballast_bytes() + unallocated_bytes)
            .saturating_add(self.log.all_metadata_bytes())
    }

    pub fn host(&self) -> Result<DiskSpace> {
        self.cx.disk.space().during("measure the disk")
    }

    /// The host's space as the pool should count it. Parity runs can be swept, so count as free.
    pub fn usable(&self) -> Result<DiskSpace> {
        let mut space = self.host()?;
        space.free_bytes = space.free_bytes.saturating_add(self.runs.held_bytes());
        let has_metadata_room = self.has_metadata_room(space);
        let corrections = self.corrections.lock();
        // Metadata cannot use retained groups, so they count as free only while it has room of its own.
        if has_metadata_room {
            let groups = corrections.retained.iter().map(|run| run.end - run.start);
            let bytes = groups.sum::<u64>() * self.cx.geometry.group_bytes(true);
            space.free_bytes = space.free_bytes.saturating_add(bytes);
        }
        space.free_bytes = space
            .free_bytes
            .saturating_sub(corrections.unallocated_bytes);
        Ok(space)
    }

    /// Whether the disk has room to merge the metadata, and a margin. That is less than the pool leaves
    /// free when it adds groups, and more than the level at which it stops the metadata from growing.
    pub fn has_metadata_room(&self, host: DiskSpace) -> bool {
        let margin = self.cx.shape.ballast_bytes() * 3 / 2;
        host.free_bytes
            .saturating_sub(self.log.all_metadata_bytes())
            >= margin
    }

    /// The pool counts retained groups as free space. Fails if it has therefore allocated new groups in
    /// the room that the metadata needs.
    pub fn check_metadata_room(&self) -> Result<()> {
        let retains = !self.corrections.lock().retained.is_empty();
        match retains && !self.has_metadata_room(self.host()?) {
            true => Err(BackendError::Full),
            false => Ok(()),
        }
    }

    /// Returns the space of some of a segment's groups.
    pub fn free_groups(&self, segment: &Segment, groups: Range<GroupId>) -> io::Result<()> {
        let start = self.cx.layout.group_range(groups.start).start;
        let end = self.cx.layout.group_range(GroupId(groups.end.0 - 1)).end;
        // The trailer lies where the next group would.
        let length = segment.file.length();
        let end_of_groups = length.map(|bytes| self.cx.layout.end_of_groups(bytes));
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
        self.end_retention(groups);
        segment.file.set_length(start)
    }

    /// Whether the disk has so much room that what a crash has left on it can be in nobody's way.
    pub fn is_ample(&self) -> bool {
        let needed_bytes = self.spared_bytes().saturating_add(self.cx.shape.log_bytes);
        (self.host()).is_ok_and(|space| space.free_bytes / 2 >= needed_bytes)
    }

    /// Makes the host update its count of free space. That can be slow, so it is done only on a nearly
    /// full disk.
    pub fn update_free_space(&self) {
        if (self.host()).is_ok_and(|space| space.free_bytes < NEARLY_FULL_BYTES) {
            self.cx.files.directory().update_free_space();
        }
    }
}
