//! A batch of cells from one area of one group, with their checksum entries.
//!
//! An entry holds a checksum, the stripe's allocation and a stamp: the last transaction that the
//! cell's bytes include. It never straddles a sector, so the three change together.

use std::io;
use std::ops::Range;

use crate::checksum::{Checksum, Digest, KeyedHasher};
use crate::directory::files::{Progress, is_read_error};
use crate::disk::{Advice, File};
use crate::error::Result;
use crate::layout::{Area, CellPlace, ENTRY_BYTES, Layout};
use crate::{Allocation, PAGE_BYTES, StripeRef, TxnId, bits};

/// Spans this close together are prefetched as one.
const PREFETCH_GAP_BYTES: u64 = 4096;

/// Written over the start of an outdated cell. No cell is shorter than this.
const INVALID_PREFIX: &[u8] = b"mubfs: void cell";

/// Writes bytes at an offset of the segment.
pub type Write<'a> = &'a dyn Fn(u64, &[u8]) -> Result<()>;

/// An entry of all zeros is empty, and matches no cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    checksum: Checksum,
    pub allocation: Allocation,
    pub stamp: TxnId,
}

impl Entry {
    fn decode(bytes: &[u8]) -> Entry {
        let words = bytes.as_chunks().0;
        // No stripe has this allocation. The entry is empty, or was the segment's trailer.
        if words[2] == [0; 8] {
            return Entry::default();
        }
        Entry {
            checksum: bytes.as_chunks().0[0],
            allocation: Allocation(u64::from_le_bytes(words[2])),
            stamp: TxnId(u64::from_le_bytes(words[3])),
        }
    }

    fn encode(&self, bytes: &mut [u8]) {
        bytes[..16].copy_from_slice(&self.checksum);
        bytes[16..24].copy_from_slice(&self.allocation.0.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.stamp.0.to_le_bytes());
    }
}

/// Why an update could not be added.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    Damaged,
    Unreadable,
}

pub struct Cell {
    pub stripe: StripeRef,
    pub page: usize,
    pub place: CellPlace,
    /// Where it starts in the batch's buffer.
    start: usize,
    pub entry: Entry,
    /// Whether the bytes in the buffer match the entry.
    pub intact: bool,
    /// Whether reading the cell, its entry or one of its updates failed. The cell is then not `intact`,
    /// but its stored bytes may well be good.
    pub unreadable: bool,
    /// Whether the bytes in the buffer are to be written.
    pub changed: bool,
}

impl Cell {
    pub fn note(&mut self, flaw: Flaw) {
        self.intact = false;
        self.unreadable |= flaw == Flaw::Unreadable;
    }

    /// Overwrites the start of the cell, which must have host space. Call this when emptying its entry:
    /// if that one write were lost, the outdated bytes would otherwise still match their checksum.
    pub fn invalidate(&self, write: Write) -> Result<()> {
        write(self.place.file_offset, INVALID_PREFIX)
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.place.bytes
    }

    fn checksum(&self, hasher: &KeyedHasher, digest: &Digest) -> Checksum {
        let mut bound = [0; 64];
        bound[..32].copy_from_slice(digest);
        let numbers = [
            self.stripe.id.0,
            self.place.file_offset,
            self.entry.allocation.0,
            self.entry.stamp.0,
        ];
        bound[32..].copy_from_slice(numbers.map(u64::to_le_bytes).as_flattened());
        hasher.checksum(&bound)
    }

    pub fn matches(&self, hasher: &KeyedHasher, bytes: &[u8]) -> bool {
        self.checksum(hasher, &hasher.digests(&[bytes])[0]) == self.entry.checksum
    }
}

/// Cells that are read or written by one call, with any small gaps between them.
struct CellSpan {
    cells: Range<usize>,
    /// Whether the gaps in the buffer hold what the file does.
    whole: bool,
}

pub struct Cells {
    pub area: Area,
    pub cells: Vec<Cell>,
    spans: Vec<CellSpan>,
    gap_bytes: u64,
    /// The stored entries from the first cell's to the last's.
    entries: Vec<u8>,
    entries_offset: u64,
    /// False if the file ended before the entries of a loaded batch did.
    pub entries_exist: bool,
    /// Whether some of `entries` could not be read, and so must not be written back.
    has_unread_entries: bool,
}

impl Cells {
    /// With no gaps allowed, the buffer holds the cells back to back.
    pub fn new(area: Area, gap_bytes: u64) -> Cells {
        Cells {
            area,
            cells: Vec::new(),
            spans: Vec::new(),
            gap_bytes,
            entries: Vec::new(),
            entries_offset: 0,
            entries_exist: true,
            has_unread_entries: false,
        }
    }

    /// Adds the cells of `pages`, and returns where they are in `cells`.
    pub fn push(&mut self, layout: &Layout, stripe: StripeRef, pages: u64) -> Range<usize> {
        let first = self.cells.len();
        for page in bits(pages) {
            for place in layout.places(stripe.id, self.area, page) {
                let gap = self.cells.last().and_then(|last| {
                    let end = last.place.file_offset + last.place.bytes as u64;
                    (place.file_offset.checked_sub(end)).filter(|gap| *gap <= self.gap_bytes)
                });
                let index = self.cells.len();
                match self.spans.last_mut().filter(|_| gap.is_some()) {
                    Some(span) => span.cells.end += 1,
                    None => self.spans.push(CellSpan {
                        cells: index..index + 1,
                        whole: true,
                    }),
                }
                self.cells.push(Cell {
                    stripe,
                    page,
                    place,
                    start: self.buffer_bytes() + gap.unwrap_or(0) as usize,
                    entry: Entry::default(),
                    intact: false,
                    unreadable: false,
                    changed: false,
                });
            }
        }
        first..self.cells.len()
    }

    pub fn buffer_bytes(&self) -> usize {
        self.cells.last().map_or(0, |cell| cell.range().end)
    }

    /// Where neighbouring cells start in the file, and where they lie in the buffer.
    fn locate(cells: &[Cell]) -> (u64, Range<usize>) {
        let (first, last) = (&cells[0], &cells[cells.len() - 1]);
        (first.place.file_offset, first.start..last.range().end)
    }

    fn entries_range(&self) -> Option<Range<u64>> {
        let offsets = || self.cells.iter().map(|cell| cell.place.entry_offset);
        Some(offsets().min()?..offsets().max()? + ENTRY_BYTES as u64)
    }

    /// Starts all the reads that loading `batches` of one segment takes, in the order of their offsets.
    pub fn prefetch<'a>(batches: impl IntoIterator<Item = &'a Cells>, file: &dyn File) {
        let mut ranges = Vec::new();
        for batch in batches {
            ranges.extend(batch.entries_range());
            for span in &batch.spans {
                let (offset, range) = Cells::locate(&batch.cells[span.cells.clone()]);
                ranges.push(offset..offset + range.len() as u64);
            }
        }
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let is_near = next.start <= last.end + PREFETCH_GAP_BYTES;
            if is_near {
                last.end = last.end.max(next.end);
            }
            is_near
        });
        (ranges.into_iter()).for_each(|range| file.advise(Advice::Prefetch(range)));
    }

    /// Reads and verifies the cells, and returns the bytes read. What cannot be read is not intact.
    pub fn load(
        &mut self,
        file: &dyn File,
        hasher: &KeyedHasher,
        progress: &Progress,
        buffer: &mut [u8],
    ) -> u64 {
        let read = |offset, bytes: &mut [u8]| {
            let outcome = file.read(offset, bytes);
            progress.advance();
            outcome
        };
        let Some(range) = self.entries_range() else {
            return 0;
        };
        self.entries = vec![0; (range.end - range.start) as usize];
        self.entries_offset = range.start;
        let outcome = read(range.start, &mut self.entries);
        if outcome.is_err() {
            self.entries.fill(0);
            (self.entries_exist, self.has_unread_entries) = [is_read_error(&outcome); 2].into();
            if !self.entries_exist || !self.load_entries_by_page(read) {
                return 0;
            }
        }
        for cell in &mut self.cells {
            let start = (cell.place.entry_offset - range.start) as usize;
            cell.entry = Entry::decode(&self.entries[start..start + ENTRY_BYTES]);
        }
        for span in &mut self.spans {
            let cells = &mut self.cells[span.cells.clone()];
            let (offset, range) = Cells::locate(cells);
            span.whole = read(offset, &mut buffer[range]).is_ok();
            for cell in cells.iter_mut().filter(|_| !span.whole) {
                let outcome = read(cell.place.file_offset, &mut buffer[cell.range()]);
                cell.unreadable |= is_read_error(&outcome);
            }
        }
        let contents: Vec<_> = self.cells.iter().map(|c| &buffer[c.range()]).collect();
        for (cell, digest) in self.cells.iter_mut().zip(hasher.digests(&contents)) {
            cell.intact = !cell.unreadable && cell.checksum(hasher, &digest) == cell.entry.checksum;
        }
        (self.entries.len() + self.buffer_bytes()) as u64
    }

    /// Rereads the entries page by page, so that a bad sector loses only those in it. False if all failed.
    fn load_entries_by_page(&mut self, read: impl Fn(u64, &mut [u8]) -> io::Result<()>) -> bool {
        let page_of = |offset: u64| offset / PAGE_BYTES as u64;
        let (first, mut unread_pages) = (self.entries_offset, Vec::new());
        let in_first_page = (self.entries.len()).min(PAGE_BYTES - first as usize % PAGE_BYTES);
        let (head, rest) = self.entries.split_at_mut(in_first_page);
        let (is_one_page, mut offset) = (rest.is_empty(), first);
        for part in [head].into_iter().chain(rest.chunks_mut(PAGE_BYTES)) {
            if is_one_page || read(offset, part).is_err() {
                part.fill(0);
                unread_pages.push(page_of(offset));
            }
            offset += part.len() as u64;
        }
        for cell in &mut self.cells {
            cell.unreadable = unread_pages.contains(&page_of(cell.place.entry_offset));
        }
        self.cells.iter().any(|cell| !cell.unreadable)
    }

    /// Writes the changed cells, each with a new checksum.
    fn store_contents(&mut self, write: Write, hasher: &KeyedHasher, buffer: &[u8]) -> Result<()> {
        let changed = self.cells.iter().filter(|cell| cell.changed);
        let contents: Vec<_> = changed.map(|cell| &buffer[cell.range()]).collect();
        let changed = self.cells.iter_mut().filter(|cell| cell.changed);
        for (cell, digest) in changed.zip(hasher.digests(&contents)) {
            cell.entry.checksum = cell.checksum(hasher, &digest);
        }
        for span in &self.spans {
            let together = |left: &Cell, right: &Cell| span.whole && left.changed && right.changed;
            for run in self.cells[span.cells.clone()].chunk_by(together) {
                if run[0].changed {
                    let (offset, range) = Cells::locate(run);
                    write(offset, &buffer[range])?;
                }
            }
        }
        Ok(())
    }

    /// Writes back a loaded batch. A cell that was read and is not intact loses its entry, since
    /// it has now missed a change. One that could not be read is left as it is.
    pub fn store(&mut self, write: Write, hasher: &KeyedHasher, buffer: &[u8]) -> Result<()> {
        self.store_contents(write, hasher, buffer)?;
        let mut dirty = !self.entries_exist;
        for cell in self.cells.iter().filter(|cell| !cell.unreadable) {
            let entry = match cell.intact {
                true => cell.entry,
                false => Entry::default(),
            };
            let start = (cell.place.entry_offset - self.entries_offset) as usize;
            let stored = &mut self.entries[start..start + ENTRY_BYTES];
            if Entry::decode(stored) == entry {
                continue;
            }
            if !cell.intact {
                cell.invalidate(write)?;
            }
            entry.encode(stored);
            match self.has_unread_entries {
                true => write(cell.place.entry_offset, stored)?,
                false => dirty = true,
            }
        }
        if dirty {
            write(self.entries_offset, &self.entries)?;
        }
        Ok(())
    }

    /// Writes a batch that was not loaded: `buffer` as of `stamp`, or else empty entries.
    pub fn overwrite(
        &mut self,
        write: Write,
        hasher: &KeyedHasher,
        contents: Option<(&[u8], TxnId)>,
    ) -> Result<()> {
        if let Some((buffer, stamp)) = contents {
            for cell in &mut self.cells {
                cell.changed = true;
                cell.entry.allocation = cell.stripe.allocation;
                cell.entry.stamp = stamp;
            }
            self.store_contents(write, hasher, buffer)?;
        }
        let adjacent = |left: &Cell, right: &Cell| {
            left.place.entry_offset + ENTRY_BYTES as u64 == right.place.entry_offset
        };
        for run in self.cells.chunk_by(adjacent) {
            let mut entries = vec![0; run.len() * ENTRY_BYTES];
            for (cell, bytes) in run.iter().zip(entries.chunks_mut(ENTRY_BYTES)) {
                cell.entry.encode(bytes);
            }
            write(run[0].place.entry_offset, &entries)?;
        }
        Ok(())
    }
}
