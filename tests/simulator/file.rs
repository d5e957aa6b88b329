//! One simulated file: what the disk holds, under a page cache that behaves as Linux's does.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use kit::{PAGE, ZEROS, pieces};
use mubfs::pool::{PAGE_BYTES, Page};

pub const SECTOR_BYTES: usize = 512;

/// What becomes of a disk's unsynced changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    Dropped,
    /// Each page, name and length is any version that it had since the last sync.
    Reordered,
    /// Like `Reordered`, and the sectors of one page may be of different versions.
    Torn,
}

impl Fate {
    pub fn draw(rng: &mut Rng) -> Fate {
        use Fate::*;
        [Kept, Dropped, Reordered, Torn, Torn][rng.usize(..5)]
    }

    /// One of `versions`, of which the first is the synced one.
    pub fn choose<T: Clone>(self, versions: &[T], rng: &mut Rng) -> T {
        versions[match self {
            Fate::Kept => versions.len() - 1,
            Fate::Dropped => 0,
            Fate::Reordered | Fate::Torn => rng.usize(..versions.len()),
        }]
        .clone()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    /// The next sync writes the page.
    Due,
    /// The next sync only claims to.
    Feigned,
    /// The page counts as clean, whatever the disk holds.
    Done,
}

#[derive(Clone)]
struct Cached {
    /// The stored version, then each later one. `None` is a hole.
    versions: Vec<Option<Page>>,
    flush: Flush,
}

#[derive(Clone, Default)]
pub struct SimulatedFile {
    stored: BTreeMap<u64, Page>,
    stored_bytes: u64,
    cache: BTreeMap<u64, Cached>,
    pub bytes: u64,
    /// The pages that take space.
    pub pages: u64,
    /// The pages that were stored as a mix of versions, and not written since.
    pub torn: BTreeSet<u64>,
    /// Whether the file reports that it is copied on write. Overwriting it takes no space either way.
    pub copies_on_write: bool,
}

impl SimulatedFile {
    fn page(&self, number: u64) -> Option<&Page> {
        match self.cache.get(&number) {
            Some(cached) => cached.versions.last()?.as_ref(),
            None => self.stored.get(&number),
        }
    }

    fn set(&mut self, number: u64, page: Option<Page>, flush: Flush) {
        self.torn.remove(&number);
        self.pages += u64::from(page.is_some());
        self.pages -= u64::from(self.page(number).is_some());
        let cached = self.cache.entry(number).or_insert_with(|| Cached {
            versions: vec![self.stored.get(&number).cloned()],
            flush,
        });
        cached.versions.push(page);
        cached.flush = flush;
    }

    pub fn read(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        if end > self.bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (number, part) in pieces(offset..end) {
            let target = buffer.split_off_mut(..part.len()).unwrap();
            target.copy_from_slice(&self.page(number).unwrap_or(&ZEROS)[part]);
        }
        Ok(())
    }

    /// How much of `range`, from its start, can be filled with `free_pages` more.
    pub fn fitting(&self, range: Range<u64>, free_pages: u64) -> Range<u64> {
        let mut holes = pieces(range.clone()).filter(|(number, _)| self.page(*number).is_none());
        let refused = holes.nth(free_pages as usize);
        range.start..refused.map_or(range.end, |(number, _)| range.start.max(number * PAGE))
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8], flush: Flush) {
        let end = offset + bytes.len() as u64;
        for (number, part) in pieces(offset..end).filter(|(_, part)| !part.is_empty()) {
            let mut page = self.page(number).unwrap_or(&ZEROS).clone();
            let source = bytes.split_off(..part.len()).unwrap();
            Arc::make_mut(&mut page)[part].copy_from_slice(source);
            self.set(number, Some(page), flush);
            self.bytes = self.bytes.max(end);
        }
    }

    pub fn allocate(&mut self, range: Range<u64>) {
        for (number, _) in pieces(range.clone()).filter(|(_, part)| !part.is_empty()) {
            if self.page(number).is_none() {
                self.set(number, Some(ZEROS.clone()), Flush::Due);
            }
            self.bytes = self.bytes.max(range.end);
        }
    }

    pub fn punch(&mut self, range: Range<u64>) {
        for number in range.start.div_ceil(PAGE)..range.end.min(self.bytes) / PAGE {
            if self.page(number).is_some() {
                self.set(number, None, Flush::Due);
            }
        }
    }

    pub fn set_length(&mut self, bytes: u64) {
        self.punch(bytes..self.bytes);
        self.bytes = bytes;
    }

    pub fn is_allocated(&self, range: Range<u64>) -> bool {
        range.end <= self.bytes && self.fitting(range.clone(), 0) == range
    }

    /// What `cp --sparse=always` would make of the file.
    pub fn sparse_copy(&self) -> SimulatedFile {
        let mut copy = self.copy(u64::MAX);
        copy.stored.retain(|_, page| *page != *ZEROS);
        copy.pages = copy.stored.len() as u64;
        copy
    }

    /// Writes the dirty pages back as `fate` has it, and marks them clean. Returns whether one
    /// was torn.
    fn write_back(&mut self, fate: Fate, rng: &mut Rng) -> bool {
        let mut any_torn = false;
        for (number, cached) in &mut self.cache {
            let mut page = fate.choose(&cached.versions, rng);
            if cached.flush == Flush::Due {
                if let Some(page) = page.as_mut().filter(|_| fate == Fate::Torn) {
                    tear(Arc::make_mut(page), &cached.versions, rng);
                    if cached.versions.iter().flatten().all(|whole| whole != page) {
                        self.torn.insert(*number);
                        any_torn = true;
                    }
                }
                match page {
                    Some(page) => self.stored.insert(*number, page),
                    None => self.stored.remove(number),
                };
            }
            let visible = cached.versions.pop().flatten();
            cached.versions = vec![self.stored.get(number).cloned(), visible];
            cached.flush = Flush::Done;
        }
        any_torn
    }

    /// With any fate but `Kept`, this is a sync that fails.
    pub fn sync(&mut self, fate: Fate, rng: &mut Rng) {
        self.write_back(fate, rng);
        self.stored_bytes = self.bytes;
        (self.cache).retain(|_, cached| cached.versions[0] != cached.versions[1]);
    }

    /// Returns whether a page was torn.
    pub fn lose_power(&mut self, fate: Fate, rng: &mut Rng) -> bool {
        let any_torn = self.write_back(fate, rng);
        self.truncate_stored(fate.choose(&[self.stored_bytes, self.bytes], rng));
        any_torn
    }

    fn truncate_stored(&mut self, bytes: u64) {
        self.cache.clear();
        self.stored.split_off(&bytes.div_ceil(PAGE));
        if let Some(last) = self.stored.get_mut(&(bytes / PAGE)) {
            Arc::make_mut(last)[(bytes % PAGE) as usize..].fill(0);
        }
        (self.bytes, self.stored_bytes) = (bytes, bytes);
        self.pages = self.stored.len() as u64;
    }

    /// Lets the next sync write the pages that it would only have claimed to.
    pub fn stop_feigning(&mut self) {
        let cache = self.cache.values_mut();
        for cached in cache.filter(|cached| cached.flush == Flush::Feigned) {
            cached.flush = Flush::Due;
        }
    }

    pub fn evict(&mut self) {
        self.evict_range(0..u64::MAX);
    }

    pub fn evict_range(&mut self, range: Range<u64>) {
        let pages = range.start.div_ceil(PAGE)..range.end / PAGE;
        self.cache.retain(|number, cached| {
            let is_evicted = cached.flush == Flush::Done && pages.contains(number);
            if is_evicted {
                self.pages += u64::from(cached.versions[0].is_some());
                self.pages -= u64::from(cached.versions[1].is_some());
            }
            !is_evicted
        });
    }

    /// What `cp` and `sync` would make of the first `bytes` of the file.
    pub fn copy(&self, bytes: u64) -> SimulatedFile {
        let numbers = self.stored.keys().chain(self.cache.keys());
        let pages = numbers.filter_map(|number| Some((*number, self.page(*number)?.clone())));
        let mut copy = SimulatedFile {
            stored: pages.collect(),
            ..SimulatedFile::default()
        };
        copy.truncate_stored(bytes.min(self.bytes));
        copy
    }

    /// The offsets of the stored sectors that are not all zeros.
    pub fn written_sectors(&self) -> Vec<u64> {
        let mut offsets = Vec::new();
        for (number, page) in &self.stored {
            let sectors = (0..).step_by(SECTOR_BYTES).zip(page.chunks(SECTOR_BYTES));
            let written = sectors.filter(|(_, sector)| **sector != ZEROS[..SECTOR_BYTES]);
            offsets.extend(written.map(|(start, _): (u64, _)| number * PAGE + start));
        }
        offsets
    }

    /// Flips bits of a stored byte, behind the cache's back.
    pub fn rot(&mut self, offset: u64, bits: u8) {
        if let Some(page) = self.stored.get_mut(&(offset / PAGE)) {
            Arc::make_mut(page)[(offset % PAGE) as usize] ^= bits;
            if let Some(cached) = self.cache.get_mut(&(offset / PAGE)) {
                cached.versions[0] = Some(page.clone());
            }
        }
    }
}

fn tear(page: &mut [u8; PAGE_BYTES], versions: &[Option<Page>], rng: &mut Rng) {
    for start in (0..PAGE_BYTES).step_by(SECTOR_BYTES) {
        let version = versions[rng.usize(..versions.len())].as_ref();
        let sector = start..start + SECTOR_BYTES;
        page[sector.clone()].copy_from_slice(&version.unwrap_or(&ZEROS)[sector]);
    }
}
