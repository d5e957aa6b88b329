//! The `View`, through which the filesystem reads pages.

use mubfs_backends::PAGE_BYTES;
use parking_lot::RwLockReadGuard;

use super::Reader;
use super::fetch::check_answer;
use super::pages::Intent;
use crate::pool::PoolError;
use crate::pool::error::Result;
use crate::pool::layout::{PageAddress, PageMask, PageRange};

/// The pool at one committed transaction. While a view lives no commit finishes, so no page is
/// reused and no backend folds past it.
pub struct View<'a> {
    reader: &'a Reader,
    _guard: RwLockReadGuard<'a, ()>,
    /// A view of the array that a reshape is emptying.
    former: Option<Box<View<'a>>>,
}

impl<'a> View<'a> {
    pub(super) fn new(reader: &'a Reader, _guard: RwLockReadGuard<'a, ()>) -> View<'a> {
        View {
            reader,
            _guard,
            former: None,
        }
    }

    pub(in crate::pool) fn with_former(mut self, former: Option<View<'a>>) -> View<'a> {
        self.former = former.map(Box::new);
        self
    }
}

impl View<'_> {
    /// Fills each buffer, a whole number of pages, from consecutive addresses. Pages written to
    /// the open transaction are seen.
    pub fn read(&self, reads: &mut [(PageAddress, &mut [u8])]) -> Result<()> {
        self.read_with(Intent::Read, reads)
    }

    /// Like `read`, for pages that are about to be changed or moved.
    pub(crate) fn read_to_change(&self, reads: &mut [(PageAddress, &mut [u8])]) -> Result<()> {
        self.read_with(Intent::Change, reads)
    }

    fn read_with(&self, intent: Intent, reads: &mut [(PageAddress, &mut [u8])]) -> Result<()> {
        if reads
            .iter()
            .all(|(start, _)| start.within_former().is_none())
        {
            return self.read_own(intent, reads);
        }
        let (mut own, mut older) = (Vec::new(), Vec::new());
        for (start, buffer) in reads {
            match start.within_former() {
                Some(start) => older.push((start, &mut **buffer)),
                None => own.push((*start, &mut **buffer)),
            }
        }
        let pages = older.iter().map(|(_, buffer)| buffer.len() / PAGE_BYTES);
        let all_lost = Err(PoolError::Unreadable(pages.sum::<usize>() as u64));
        let of_former =
            (self.former.as_ref()).map_or(all_lost, |view| view.read_own(intent, &mut older));
        match (of_former, self.read_own(intent, &mut own)) {
            (Err(PoolError::Unreadable(some)), Err(PoolError::Unreadable(more))) => {
                Err(PoolError::Unreadable(some + more))
            }
            (Err(PoolError::Unreadable(_)), Err(error)) => Err(error),
            (first, second) => first.and(second),
        }
    }

    fn read_own(&self, intent: Intent, reads: &mut [(PageAddress, &mut [u8])]) -> Result<()> {
        let reader = self.reader;
        reader.count_read(reads.iter().map(|(_, buffer)| buffer.len()).sum());
        reader.coding.check_unlocked()?;
        let (mut blocks, mut is_as_stored) = (Vec::new(), true);
        let staged = reader.staged.read();
        for (number, (start, buffer)) in reads.iter_mut().enumerate() {
            let buffer = buffer.as_chunks_mut::<PAGE_BYTES>().0;
            let (start, pages) = (*start, buffer.len() as u64);
            for (block, mut mask) in reader.addresses.blocks(PageRange { start, pages }) {
                for page in mask.iter().filter(|_| !staged.is_empty()) {
                    let address = reader.addresses.address(block, page);
                    if let Some(bytes) = staged.get(&address) {
                        buffer[(address.0 - start.0) as usize] = **bytes;
                        mask -= PageMask::page(page);
                        is_as_stored = reader.coding.is_plain();
                    }
                }
                blocks.extend((!mask.is_empty()).then_some((number, block, mask)));
            }
        }
        drop(staged);
        let requests = reader.locate(&blocks)?;
        let mut copy = |request: usize, page, bytes: &[u8]| {
            let (number, block, _) = blocks[request];
            let (start, buffer) = &mut reads[number];
            let offset = (reader.addresses.address(block, page).0 - start.0) as usize * PAGE_BYTES;
            buffer[offset..offset + PAGE_BYTES].copy_from_slice(bytes);
        };
        let at = reader.members.committed();
        let lost = reader
            .read_pages((at, intent), &requests, &mut copy)?
            .lacking;
        match lost.iter().map(|pages| pages.count() as u64).sum() {
            0 if is_as_stored => reader.remember(reads),
            0 => {}
            pages => return Err(PoolError::Unreadable(pages)),
        }
        for (request, (number, ..)) in requests.iter().zip(blocks) {
            let (start, buffer) = &mut reads[number];
            reader.decode_pages(request, *start, buffer);
        }
        Ok(())
    }

    /// Ends the view, and returns `range` as the view saw it. `None` unless the pages lie in one
    /// block, its backend has them intact and room for such a read, and no commit finishes meanwhile.
    ///
    /// This reads on the caller's thread, which saves two thread switches. Such a read has no
    /// timeout, so the view is dropped first: a hung disk then blocks this caller, but no commit.
    pub(crate) fn read_unqueued(mut self, range: PageRange) -> Option<Vec<u8>> {
        if let Some(start) = range.start.within_former() {
            let former = self.former.take()?;
            drop(self);
            return former.read_unqueued(PageRange { start, ..range });
        }
        let reader = self.reader;
        reader.coding.check_unlocked().ok()?;
        let mut blocks = reader.addresses.blocks(range);
        let (Some((block, pages)), None) = (blocks.next(), blocks.next()) else {
            return None;
        };
        let addresses = range.start..PageAddress(range.end());
        if reader.staged().range(addresses).next().is_some() {
            return None;
        }
        let request = reader.locate_committed(block, pages)?;
        let member = reader.members.quick_supplier(request.column)?;
        let _bypass = member.link.bypass(&*member.site)?;
        let (backend, at) = (member.link.backend().ok()?, reader.members.committed());
        drop(self);
        let lengths = (range.pages as usize * PAGE_BYTES, 0);
        let answer = member
            .timing(|| backend.read(at, &[request.read()]))
            .and_then(|pages| check_answer(pages, lengths));
        let mut pages = reader.members.accept(&member, answer)?;
        member.count_read(pages.data.len());
        // The view is gone, so a commit may have reused or changed the pages during the read.
        if reader.members.committed() != at {
            return None;
        }
        if pages.damaged.is_empty() {
            reader.count_read(pages.data.len());
            reader.remember(&[(range.start, &mut pages.data)]);
            reader.decode_pages(&request, range.start, &mut pages.data);
            return Some(pages.data);
        }
        // Record the damage now, since a failing disk may answer the caller's second read correctly.
        let stripe = request.stripe.id();
        reader.damage.count(&member, [stripe].into_iter());
        reader.damage.suspect(&member, stripe);
        None
    }
}
