//! Which parts of a file have no space on the disk.
//!
//! `SEEK_HOLE` cannot tell: it also reports space that is set aside and not yet written.

use std::fs::File;
use std::ops::Range;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const BATCH_EXTENTS: usize = 32;
/// `FS_IOC_FIEMAP`.
const MAP_EXTENTS: Opcode = opcode::read_write::<FiemapHeader>(b'f', 11);

/// `struct fiemap`.
#[derive(Default)]
#[repr(C)]
struct FiemapHeader {
    start: u64,
    length: u64,
    flags: u32,
    found: u32,
    capacity: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct FiemapExtent {
    start: u64,
    physical_start: u64,
    length: u64,
    rest: [u64; 4],
}

#[derive(Default)]
#[repr(C)]
struct ExtentMap {
    header: FiemapHeader,
    extents: [FiemapExtent; BATCH_EXTENTS],
}

/// The first few extents that overlap `range`.
pub(super) fn first_extents(file: &File, range: Range<u64>) -> Option<Vec<Range<u64>>> {
    let mut request = ExtentMap::default();
    request.header.start = range.start;
    request.header.length = range.end - range.start;
    request.header.capacity = BATCH_EXTENTS as u32;
    // SAFETY: the request is laid out as the kernel's, and has room for `capacity` extents.
    unsafe { ioctl(file, Updater::<MAP_EXTENTS, _>::new(&mut request)) }.ok()?;
    let found = request.extents.iter().take(request.header.found as usize);
    let span = |extent: &FiemapExtent| extent.start..extent.start.saturating_add(extent.length);
    Some(found.map(span).collect())
}

/// The holes in `range`, or `None` if the filesystem does not say.
pub(super) fn holes(file: &File, range: Range<u64>) -> Option<Vec<Range<u64>>> {
    let (mut holes, mut next) = (Vec::new(), range.start);
    while next < range.end {
        let before = next;
        for extent in first_extents(file, next..range.end)? {
            holes.push(next..extent.start.min(range.end));
            next = next.max(extent.end);
        }
        if next == before {
            holes.push(next..range.end);
            break;
        }
    }
    holes.retain(|hole| !hole.is_empty());
    Some(holes)
}
