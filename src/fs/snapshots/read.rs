//! Reading a file in a snapshot, and finding its holes.

use std::ops::{ControlFlow, Range};

use super::browse::Node;
use super::{Snapshots, existing};
use crate::fs::data::{Portion, gather};
use crate::fs::records::{Generation, Inode, KeptPages, Lives, Span, chunk_end};
use crate::fs::state::{Source, State};
use crate::fs::tree::Sought;
use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;
use crate::pool::PAGE_BYTES;

/// A regular file in a snapshot.
pub(super) struct PastFile {
    generation: Generation,
    number: InodeNumber,
    inode: Inode,
}

/// Where the pages of a range in one chunk are, as far as that is known.
pub(super) struct Located {
    pages: Range<u64>,
    sources: Vec<Option<Source>>,
}

impl Located {
    fn places(&self, part: &Range<u64>) -> Range<usize> {
        (part.start - self.pages.start) as usize..(part.end - self.pages.start) as usize
    }

    /// Takes the sources of `part`, for those of its pages that have none yet.
    fn fill(&mut self, part: &Range<u64>, found: Vec<Source>) {
        let places = self.places(part);
        for (own, source) in self.sources[places].iter_mut().zip(found) {
            own.get_or_insert(source);
        }
    }
}

impl PastFile {
    /// Finds those of `pages` that the snapshot shares with the live file. They lie in one chunk.
    pub(super) fn locate_shared(&self, state: &State, pages: Range<u64>) -> Result<Located> {
        existing(state, self.generation)?;
        let spans = Lives::of(state.pool.index(), self.number).spans(pages.clone())?;
        let sources = vec![None; (pages.end - pages.start) as usize];
        let mut located = Located { pages, sources };
        for span in (spans.iter()).filter(|span| span.life.contains(self.generation)) {
            let found = state.locate(self.number.into(), None, span.pages.clone())?;
            located.fill(&span.pages, found);
        }
        Ok(located)
    }

    /// The records of the pages that are not `located`. This may go through all that later snapshots keep in
    /// the chunk, so it must not hold the state lock. It needs none: a record stays while a snapshot sees it.
    fn search_kept(&self, index: &Index, located: &Located) -> Result<Vec<KeptPages>> {
        let mut is_missing = Vec::from_iter(located.sources.iter().map(Option::is_none));
        let (mut records, start) = (Vec::new(), (self.number, located.pages.start));
        KeptPages::visit_chunk(index, start, self.generation, |kept| {
            if let Some(part) = kept.span.clip(&located.pages) {
                is_missing[located.places(&part.pages)].fill(false);
                records.push(kept);
                if !is_missing.contains(&true) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(records)
    }
}

impl Snapshots {
    pub(super) fn past_file(&self, number: InodeNumber) -> Result<PastFile> {
        let state = self.state.lock()?;
        let Node::Past(past) = self.node(&state, number)? else {
            return Err(FsError::IsDirectory);
        };
        Ok(PastFile {
            generation: past.generation,
            number: past.inode,
            inode: past.load(&state)?.regular()?,
        })
    }

    /// The caller holds a view, which keeps a reshape from closing the index.
    fn locate(&self, file: &PastFile, mut pages: Range<u64>) -> Result<Vec<Source>> {
        let mut sources = Vec::new();
        while !pages.is_empty() {
            let end = pages.end.min(chunk_end(pages.start));
            let shared = file.locate_shared(&*self.state.lock()?, pages.start..end)?;
            sources.extend(self.locate_rest(file, shared)?);
            pages.start = end;
        }
        Ok(sources)
    }

    /// Adds the kept pages to those that are `located`. The others are holes.
    pub(super) fn locate_rest(&self, file: &PastFile, mut located: Located) -> Result<Vec<Source>> {
        if located.sources.iter().any(Option::is_none) {
            let records = file.search_kept(self.pool.index(), &located)?;
            let state = self.state.lock()?;
            existing(&state, file.generation)?;
            for kept in records {
                if let Some(Span { pages, .. }) = kept.span.clip(&located.pages) {
                    let found = state.locate(kept.holder.into(), None, kept.in_holder(&pages))?;
                    located.fill(&pages, found);
                }
            }
        }
        let is_freed =
            |page| (file.inode.freeing.as_ref()).is_some_and(|hole| hole.contains(&page));
        let sources = located.pages.zip(located.sources);
        let sources = sources.map(|(page, source)| source.filter(|_| !is_freed(page)));
        Ok(Vec::from_iter(
            sources.map(|own| own.unwrap_or(Source::Zeros)),
        ))
    }

    pub(super) fn read_past(&self, file: &PastFile, offset: u64, length: usize) -> Result<Vec<u8>> {
        let portion = Portion::of(&file.inode, offset, length);
        let pages = (self.pool).patiently(|| self.read_pages(file, portion.pages()))?;
        Ok(portion.trim(pages))
    }

    /// A view also shows the writes of the open transaction, so a page that the snapshot shares
    /// with the live file may be overwritten during the read. Its old contents have then been
    /// copied to a holder, so each page whose place has changed is read again.
    fn read_pages(&self, file: &PastFile, pages: Range<u64>) -> Result<Vec<u8>> {
        let view = self.pool.view();
        let mut sources = self.locate(file, pages.clone())?;
        let mut data = gather(&view, &sources)?;
        loop {
            let (now, mut is_stable) = (self.locate(file, pages.clone())?, true);
            let places = sources.iter_mut().zip(now);
            for ((source, now), bytes) in places.zip(data.chunks_mut(PAGE_BYTES)) {
                if source.has_moved_to(&now) {
                    bytes.copy_from_slice(&gather(&view, std::slice::from_ref(&now))?);
                    (*source, is_stable) = (now, false);
                }
            }
            if is_stable {
                return Ok(data);
            }
        }
    }

    pub(super) fn first_past_page(
        &self,
        file: &PastFile,
        mut pages: Range<u64>,
        sought: Sought,
    ) -> Result<Option<u64>> {
        // Most seeks end soon, so the steps start small.
        let mut step_pages = 8;
        while !pages.is_empty() {
            let _view = self.pool.view();
            let state = self.state.lock()?;
            existing(&state, file.generation)?;
            if sought == Sought::Data {
                let live = (state.next_data(file.number, pages.start)?).map(|data| data.start);
                let kept = KeptPages::next_chunk(self.pool.index(), file.number, pages.start)?;
                match live.into_iter().chain(kept).min() {
                    Some(next) if next < pages.end => pages.start = pages.start.max(next),
                    _ => break,
                }
            }
            drop(state);
            let end = chunk_end(pages.start).min(pages.start.saturating_add(step_pages));
            let sources = self.locate(file, pages.start..end.min(pages.end))?;
            let is_sought = |source| matches!(source, &Source::Zeros) == (sought == Sought::Hole);
            if let Some(step) = sources.iter().position(is_sought) {
                return Ok(Some(pages.start + step as u64));
            }
            (pages.start, step_pages) = (end, step_pages.saturating_mul(2));
        }
        Ok(None)
    }
}
