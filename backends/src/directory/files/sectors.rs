//! Telling a bad sector from a failing disk, and writing over it.
//!
//! The host reads a sector before it writes a part of it, so only a write of the whole page succeeds on
//! a bad one. That destroys whatever else the page held. It is therefore done only once the page is
//! known to be lost, and not for a read error that may be transient.

use std::io;
use std::ops::Range;

use super::allocate::chunks;
use super::{Files, SUPERBLOCKS, is_read_error};
use crate::PAGE_BYTES;
use crate::disk::{Advice, File};
use crate::geometry::PAGE;

/// How many other places of a file are read, to see whether an error belongs to one sector.
const SAMPLE_PAGES: u64 = 32;

impl Files {
    fn can_read(&self, file: &dyn File, offset: u64) -> bool {
        let outcome = file.read(offset, &mut [0]);
        self.advance();
        !is_read_error(&outcome)
    }

    /// Whether the disk itself, and not its cache, answers a read.
    fn disk_answers(&self) -> bool {
        let mut copies = SUPERBLOCKS.iter().filter_map(|name| self.open(name).ok()?);
        copies.any(|copy| {
            copy.advise(Advice::Evict);
            self.can_read(&*copy, 0)
        })
    }

    /// Whether the page around `offset` fails every read, while most of the file can be read and no
    /// error in it is transient.
    pub fn is_bad_sector(&self, file: &dyn File, offset: u64) -> bool {
        let Ok(pages) = file.length().map(|bytes| bytes.div_ceil(PAGE)) else {
            return false;
        };
        if self.can_read(file, offset) || !self.disk_answers() {
            return false;
        }
        let spread = (0..SAMPLE_PAGES).map(|number| number * pages / SAMPLE_PAGES);
        let others = Vec::from_iter(spread.filter(|page| *page != offset / PAGE));
        let mut failures = 0;
        for page in &others {
            if !self.can_read(file, page * PAGE) {
                failures += 1;
                if 2 * failures > others.len() || self.can_read(file, page * PAGE) {
                    return false;
                }
            }
        }
        !self.can_read(file, offset)
    }

    /// Widens a range whose write has failed to the whole of the bad sectors that it starts or ends
    /// in. `None` if there are none, so that the failure has another cause.
    pub fn widen_to_bad_sectors(&self, file: &dyn File, range: Range<u64>) -> Option<Range<u64>> {
        let whole = range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE);
        if whole.end - whole.start == PAGE {
            return (whole != range && self.is_bad_sector(file, range.start)).then_some(whole);
        }
        let widen = |edge: u64, wider: u64| match edge != wider && self.is_bad_sector(file, edge) {
            true => wider,
            false => edge,
        };
        let widened = widen(range.start, whole.start)..widen(range.end, whole.end);
        (widened != range).then_some(widened)
    }

    /// Writes zeros over the bad sectors in `range`, which starts on a page, so that what they held
    /// reads as damage. Returns whether there were any. Nothing else may write there meanwhile.
    pub fn zero_bad_sectors(&self, file: &dyn File, range: Range<u64>) -> io::Result<bool> {
        let mut found = false;
        for (start, length) in chunks(range.start..range.end.min(file.length()?)) {
            if is_read_error(&file.read(start, &mut vec![0; length])) {
                for offset in (start..start + length as u64).step_by(PAGE_BYTES) {
                    if self.can_read(file, offset) {
                        continue;
                    }
                    if !self.is_bad_sector(file, offset) {
                        return Ok(found);
                    }
                    file.write(offset, &[0; PAGE_BYTES])?;
                    found = true;
                }
            }
            self.advance();
        }
        Ok(found)
    }
}
