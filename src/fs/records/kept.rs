//! The pages that a file had, and that only snapshots still see.
//!
//! Each record has a *holder* of its own, whose extents map the pages from its page 0 on. So each page of
//! the pool is in just one extent, and whatever moves the blocks of files moves these too.

use std::ops::{ControlFlow, Range};

use super::extents::END_PAGE;
use super::keys;
use super::keys::Table;
use super::life::Generation;
use super::lives::Span;
use super::owner::{ExtentOwner, Holder};
use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;

/// A record lies within one *chunk* of its file, and a read searches only that chunk's records.
pub(in crate::fs) const CHUNK_PAGES: u64 = 1024;

#[derive(Clone)]
pub(in crate::fs) struct KeptPages {
    pub file: InodeNumber,
    pub span: Span,
    pub holder: Holder,
    /// The page of the file that is the holder's page 0.
    pub origin: u64,
}

/// The end of the chunk that `page` lies in.
pub(in crate::fs) fn chunk_end(page: u64) -> u64 {
    (page / CHUNK_PAGES + 1) * CHUNK_PAGES
}

fn key(file: InodeNumber, page: u64, last: Generation, holder: InodeNumber) -> Vec<u8> {
    let numbers = [page / CHUNK_PAGES, last.0, holder.0].map(u64::to_be_bytes);
    Table::Kept.named_key(file, numbers.as_flattened())
}

impl KeptPages {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let malformed = FsError::Malformed("record of kept pages");
        let (origin, pages, life): (u64, Range<u64>, _) =
            keys::decode(value, "record of kept pages")?;
        let holder = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
        let ExtentOwner::Holder(holder) = ExtentOwner::numbered(InodeNumber(holder)) else {
            return Err(malformed);
        };
        let kept = Self {
            file: keys::inode_of(key)?,
            span: Span { pages, life },
            holder,
            origin,
        };
        let Range { start, end } = kept.span.pages;
        let is_sound = (origin <= start && start < end && end <= END_PAGE)
            && end <= chunk_end(origin)
            && kept.key() == key;
        is_sound.then_some(kept).ok_or(malformed)
    }

    pub fn key(&self) -> Vec<u8> {
        let last = self.span.life.last();
        key(self.file, self.origin, last, self.holder.number())
    }

    pub fn count(&self) -> u64 {
        self.span.pages.end - self.span.pages.start
    }

    /// Where the holder has some `pages` of the file.
    pub fn in_holder(&self, pages: &Range<u64>) -> Range<u64> {
        pages.start - self.origin..pages.end - self.origin
    }

    pub fn put(&self, index: &Index) {
        let value = keys::encode(&(self.origin, &self.span.pages, &self.span.life));
        index.put(&self.key(), &value);
    }

    /// Visits the records that `generation` sees in the chunk of `page`.
    pub fn visit_chunk(
        index: &Index,
        (file, page): (InodeNumber, u64),
        generation: Generation,
        mut visitor: impl FnMut(Self) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let [from, until] =
            [generation, Generation::LAST].map(|last| key(file, page, last, InodeNumber(0)));
        index.visit(from, &until, |key, value| {
            let kept = Self::decode(key, value)?;
            match kept.span.life.contains(generation) {
                true => visitor(kept),
                false => Ok(ControlFlow::Continue(())),
            }
        })
    }

    /// The first page of the first chunk from that of `page` on which has any record.
    pub fn next_chunk(index: &Index, file: InodeNumber, page: u64) -> Result<Option<u64>> {
        let [from, until] = [page, u64::MAX].map(|at| key(file, at, Generation(0), InodeNumber(0)));
        let found = index.scan(&from, &until, 1)?.pop();
        let found = found.map(|(key, value)| Self::decode(&key, &value));
        Ok((found.transpose()?).map(|kept| chunk_end(kept.origin) - CHUNK_PAGES))
    }
}
