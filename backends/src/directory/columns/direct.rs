//! Writing a whole group with one call, around the host's cache.
//!
//! Once the write has ended, the host drops what it has cached of the group, also what was prefetched meanwhile.

use std::cell::RefCell;
use std::io;

use memmap2::{Advice, MmapMut};

use super::Columns;
use crate::directory::segments::Segment;
use crate::error::Result;
use crate::{ColumnBatch, ColumnHead, GroupId, Holds};

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Memory for one group, in huge pages if the group is large. The disk then gets it as one piece and not as
/// hundreds, which a virtual disk takes three times as fast.
fn map_image(bytes: usize) -> io::Result<MmapMut> {
    if bytes < HUGE_PAGE_BYTES / 8 {
        return MmapMut::map_anon(bytes);
    }
    let memory = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE_BYTES))?;
    let _ = memory.advise(Advice::HugePage);
    Ok(memory)
}

impl Columns {
    /// False if `heads` are only a part of their group, or the host did not take the write. The ordinary way
    /// then deals with any error. The caller holds no segment's lock.
    pub(super) fn write_directly(
        &self,
        (segment, group): (&Segment, GroupId),
        (batch, heads): (&ColumnBatch, &[ColumnHead]),
        contents: [&[u8]; 2],
    ) -> Result<bool> {
        let ids =
            (0..self.cx.shape.group_stripes).map(|own| self.cx.geometry.stripe(group, own as _));
        let is_whole = heads.iter().map(|head| head.stripe.id).eq(ids)
            && heads.iter().all(|head| head.holds == Holds::Both);
        if !is_whole || segment.copies_on_write || !segment.file.takes_direct_writes() {
            return Ok(false);
        }
        let (range, mut memory) = (self.cx.layout.group_range(group), self.image.lock());
        let length = (range.end - range.start) as usize;
        *memory = memory.take().or_else(|| map_image(length).ok());
        let Some(memory) = memory.as_mut() else {
            return Ok(false);
        };
        let image = RefCell::new(&mut memory[..length]);
        let copy = |offset: u64, bytes: &[u8]| {
            let start = (offset - range.start) as usize;
            image.borrow_mut()[start..start + bytes.len()].copy_from_slice(bytes);
            Ok(())
        };
        self.write_cells(&copy, batch.stamp, heads, contents)?;
        let _changing = self.segments.fold_lock(segment.id);
        let _no_readers = self.segments.group_write_lock(group);
        Ok((segment.file.write_direct(range.start, image.into_inner())).is_ok())
    }
}
