//! Which snapshots see the pages that a file has now.
//!
//! This goes by a page's place in the file, so moving it in the pool changes nothing here. A page with no
//! record is seen by every snapshot that was taken after the file was made. Like an extent, a record is
//! keyed by where it ends.

use std::ops::Range;

use super::extents::END_PAGE;
use super::keys;
use super::keys::Table;
use super::life::{Generation, Life};
use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;

/// Pages of a file that have one life.
#[derive(Clone)]
pub(in crate::fs) struct Span {
    pub pages: Range<u64>,
    pub life: Life,
}

impl Span {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let end = keys::number_of(key)?;
        let (count, life): (u64, Life) = keys::decode(value, "life")?;
        if !(1..=end).contains(&count) || end > END_PAGE {
            return Err(FsError::Malformed("life"));
        }
        let pages = end - count..end;
        Ok(Self { pages, life })
    }

    /// The part within `pages`.
    pub fn clip(&self, pages: &Range<u64>) -> Option<Self> {
        let pages = self.pages.start.max(pages.start)..self.pages.end.min(pages.end);
        let life = &self.life;
        (!pages.is_empty()).then(|| Self {
            pages,
            life: life.clone(),
        })
    }
}

/// The lives of one file's pages.
pub(in crate::fs) struct Lives<'a> {
    index: &'a Index,
    file: InodeNumber,
}

impl<'a> Lives<'a> {
    pub fn of(index: &'a Index, file: InodeNumber) -> Self {
        Self { index, file }
    }

    /// The longest span that starts at the first of `pages` and lies within them.
    pub fn first_span(&self, pages: Range<u64>) -> Result<Span> {
        let (end, life) = match self.first_from(pages.start)? {
            Some(stored) if stored.pages.start <= pages.start => (stored.pages.end, stored.life),
            next => (
                next.map_or(pages.end, |next| next.pages.start),
                Life::since(Generation::FIRST),
            ),
        };
        let pages = pages.start..pages.end.min(end);
        Ok(Span { pages, life })
    }

    /// Spans that make up `pages`, in order.
    pub fn spans(&self, mut pages: Range<u64>) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        while !pages.is_empty() {
            let span = self.first_span(pages.clone())?;
            pages.start = span.pages.end;
            spans.push(span);
        }
        Ok(spans)
    }

    pub fn set(&self, mut new: Span) -> Result<()> {
        let (mut page, mut others) = (new.pages.start.saturating_sub(1), Vec::new());
        while page <= new.pages.end
            && let Some(old) = self.first_from(page)?
            && old.pages.start <= new.pages.end
        {
            page = old.pages.end;
            others.push(old);
        }
        let sides = [0..new.pages.start, new.pages.end..END_PAGE];
        for old in others {
            if old.life == new.life {
                new.pages = new.pages.start.min(old.pages.start)..new.pages.end.max(old.pages.end);
                self.index.delete(&self.key(old.pages.end));
            } else if old.clip(&(sides[0].end..sides[1].start)).is_some() {
                self.index.delete(&self.key(old.pages.end));
                (sides.iter().filter_map(|side| old.clip(side))).for_each(|rest| self.put(&rest));
            }
        }
        self.put(&new);
        Ok(())
    }

    fn first_from(&self, page: u64) -> Result<Option<Span>> {
        let (from, until) = (self.key(page.saturating_add(1)), self.key(u64::MAX));
        let found = self.index.scan(&from, &until, 1)?.pop();
        (found.map(|(key, value)| Span::decode(&key, &value))).transpose()
    }

    fn put(&self, Span { pages, life }: &Span) {
        let value = keys::encode(&(pages.end - pages.start, life));
        self.index.put(&self.key(pages.end), &value);
    }

    fn key(&self, end_page: u64) -> Vec<u8> {
        Table::Life.numbered_key(self.file, end_page)
    }
}
