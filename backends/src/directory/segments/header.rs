//! The two places in which a segment states its generation.
//!
//! The header is the first page. Once cells have changed in place, a *trailer* in the page after the
//! last group repeats the generation, so that a bad sector under the header does not make the whole
//! file look like an older copy.
//!
//! When the file grows, that page becomes the entries of the next group. So the trailer has the form of
//! an entry with no allocation number, which matches no cell.

use std::io;

use super::{Segment, Segments};
use crate::PAGE_BYTES;
use crate::directory::files::is_read_error;
use crate::error::{During, Result};
use crate::ids::SegmentId;
use crate::layout::ENTRY_BYTES;

const MAGIC: &[u8; 8] = b"mubfs-sg";
pub const HEADER_BYTES: usize = 44;
/// The header is stored twice in its page, to survive a flipped bit.
const HEADER_OFFSETS: [usize; 2] = [0, PAGE_BYTES / 2];
/// The generation of a new file. While a segment is expected to have this one, no copy of it is older.
pub(super) const FIRST_GENERATION: u64 = 1;

impl Segments {
    fn header(&self, id: SegmentId, generation: u64) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..8].copy_from_slice(MAGIC);
        header[8..16].copy_from_slice(&id.0.to_le_bytes());
        header[16..24].copy_from_slice(&generation.to_le_bytes());
        header[24..28].copy_from_slice(&self.cx.shape.block_bytes.to_le_bytes());
        let checksum = self.cx.hasher.checksum(&header[..28]);
        header[28..].copy_from_slice(&checksum);
        header
    }

    fn trailer(&self, id: SegmentId, generation: u64) -> [u8; ENTRY_BYTES] {
        let mut trailer = [0; ENTRY_BYTES];
        trailer[..16].copy_from_slice(&self.header(id, generation)[28..]);
        trailer[24..].copy_from_slice(&generation.to_le_bytes());
        trailer
    }

    /// The highest generation that an intact copy of the header states, stopping at `enough`.
    pub fn read_header(&self, segment: &Segment, enough: u64) -> io::Result<Option<u64>> {
        let mut found = Ok(None);
        for offset in HEADER_OFFSETS {
            let mut header = [0; HEADER_BYTES];
            let read = segment.file.read(offset as u64, &mut header);
            let generation = u64::from_le_bytes(header.as_chunks().0[2]);
            if is_read_error(&read) {
                found = read.map(|()| None);
            } else if header == self.header(segment.id, generation) {
                if generation >= enough {
                    return Ok(Some(generation));
                }
                found = found.map(|_| Some(generation));
            }
        }
        found
    }

    pub fn write_header(&self, segment: &Segment, generation: u64) -> Result<()> {
        let mut page = [0; PAGE_BYTES];
        for offset in HEADER_OFFSETS {
            page[offset..][..HEADER_BYTES].copy_from_slice(&self.header(segment.id, generation));
        }
        let written = segment.file.write(0, &page);
        self.state.lock().bad_headers.remove(&segment.id);
        written.during("write a segment's header")
    }

    /// The generation in the trailer at `offset`, if one is there and intact.
    pub fn read_trailer(&self, segment: &Segment, offset: u64) -> io::Result<Option<u64>> {
        let mut trailer = [0; ENTRY_BYTES];
        let read = segment.file.read(offset, &mut trailer);
        if is_read_error(&read) {
            return read.map(|()| None);
        }
        let generation = u64::from_le_bytes(trailer.as_chunks().0[3]);
        Ok((trailer == self.trailer(segment.id, generation)).then_some(generation))
    }

    pub fn write_trailer(&self, segment: &Segment, offset: u64, generation: u64) -> io::Result<()> {
        let mut page = [0; PAGE_BYTES];
        page[..ENTRY_BYTES].copy_from_slice(&self.trailer(segment.id, generation));
        segment.file.write(offset, &page)
    }
}
