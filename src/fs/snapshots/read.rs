//! Reading a file in a snapshot, and finding its holes.

use std::ops::{ControlFlow, Range};

use super::browse::Node;
use super::{Snapshots, existing};
use crate::fs::data::{Portion, gather};
use crate::fs::records::{Generation, Inode, KeptPages, Lives, chunk_end};
use crate::fs::state::{Source, State};
use crate::fs::tree::Sought;
use crate::fs::{FsError, InodeNumber, Result};
use crate::pool::PAGE_BYTES;

/// A regular file in a snapshot.
pub(super) struct PastFile {
    generation: Generation,
    number: InodeNumber,
    inode: Inode,
}

impl PastFile {
    /// Where each of `pages` is, which lie in one chunk.
    fn locate(&self, state: &State, pages: Range<u64>) -> Result<Vec<Source>> {
        let (index, file, generation) = (state.pool.index(), self.number, self.generation);
        existing(state, generation)?;
        let mut sources = vec![Source::Zeros; (pages.end - pages.start) as usize];
        let mut missing_pages = pages.end - pages.start;
        // Says whether all pages are found.
        let mut take = |part: Range<u64>, found: Vec<Source>| {
            missing_pages = missing_pages.saturating_sub(part.end - part.start);
            for (page, source) in part.zip(found) {
                if !(self.inode.freeing.as_ref()).is_some_and(|hole| hole.contains(&page)) {
                    sources[(page - pages.start) as usize] = source;
                }
            }
            missing_pages == 0
        };
        let mut is_done = false;
        for span in Lives::of(index, file).spans(pages.clone())? {
            if span.life.contains(generation) {
                let found = state.locate(file.into(), None, span.pages.clone())?;
                is_done = take(span.pages, found);
            }
        }
        if !is_done {
            KeptPages::visit_chunk(index, (file, pages.start), generation, |kept| {
                if let Some(part) = kept.span.clip(&pages) {
                    let found =
                        state.locate(kept.holder.into(), None, kept.in_holder(&part.pages))?;
                    if take(part.pages, found) {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(sources)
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

    fn locate(&self, file: &PastFile, mut pages: Range<u64>) -> Result<Vec<Source>> {
        let mut sources = Vec::new();
        while !pages.is_empty() {
            let end = pages.end.min(chunk_end(pages.start));
            sources.extend(file.locate(&*self.state.lock()?, pages.start..end)?);
            pages.start = end;
        }
        Ok(sources)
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
            let end = chunk_end(pages.start).min(pages.start.saturating_add(step_pages));
            let sources = file.locate(&state, pages.start..end.min(pages.end))?;
            let is_sought = |source| matches!(source, &Source::Zeros) == (sought == Sought::Hole);
            if let Some(step) = sources.iter().position(is_sought) {
                return Ok(Some(pages.start + step as u64));
            }
            (pages.start, step_pages) = (end, step_pages.saturating_mul(2));
        }
        Ok(None)
    }
}
