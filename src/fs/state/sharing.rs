//! Keeping the pages that snapshots see, before the live tree changes or frees them.
//!
//! Old pages go to a holder in one of two ways. Those that are about to be freed or left behind are
//! *transferred* with their extents. Those that are about to be updated in place are *copied*. Either way
//! they then become *private*: only snapshots that are yet to be taken will see them.

use std::ops::{ControlFlow, Range};

use super::{BlockKey, BufferedBlock, Destination, State};
use crate::fs::records::{
    Extent, Extents, Generation, Holder, Inode, KeptPages, Life, Lives, Span, Table, Version,
    chunk_end,
};
use crate::fs::{InodeNumber, Result};
use crate::pool::{Page, Reservation};

/// The most unmoved extents that are remembered for the move. They take 2 MiB.
const MAX_UNMOVED: usize = 1 << 16;

#[derive(Default)]
pub(in crate::fs) struct KeptForSnapshots {
    /// The newest record of kept pages, which is extended if the next kept pages follow it.
    pub last_kept: Option<KeptPages>,
    /// The extents that holders have been given since changes were last staged. The open
    /// transaction may still be writing their pages.
    pub transferred: Vec<(Holder, Extent)>,
    /// The unmoved extents that holders have been given since the move last took them.
    transferred_unmoved: Vec<(Holder, Extent)>,
}

impl KeptForSnapshots {
    /// `None` if they were too many to remember.
    pub fn take_transferred_unmoved(&mut self) -> Option<Vec<(Holder, Extent)>> {
        Some(std::mem::take(&mut self.transferred_unmoved)).filter(|own| own.len() <= MAX_UNMOVED)
    }

    fn note_unmoved(&mut self, holder: Holder, extent: Extent) {
        if self.transferred_unmoved.len() <= MAX_UNMOVED {
            self.transferred_unmoved.push((holder, extent));
        }
    }
}

impl State {
    /// Whether any snapshot was taken after `inode` was made.
    pub fn is_shared(&self, inode: InodeNumber) -> bool {
        self.catalog.newest_with(inode).is_some()
    }

    /// The parts of `pages` that snapshots see, be they data or holes.
    pub fn shared_spans(&self, file: InodeNumber, pages: Range<u64>) -> Result<Vec<Span>> {
        if !self.is_shared(file) {
            return Ok(Vec::new());
        }
        let narrow = |Span { pages, life }| {
            let life = self.catalog.narrow(file, &life)?;
            Some(Span { pages, life })
        };
        let spans = Lives::of(self.pool.index(), file).spans(pages)?;
        Ok(spans.into_iter().filter_map(narrow).collect())
    }

    pub fn make_private(&self, file: InodeNumber, pages: Range<u64>) -> Result<()> {
        let life = Life::since(self.catalog.header().present);
        Lives::of(self.pool.index(), file).set(Span { pages, life })
    }

    /// Call this before a stored block moves, which fills its holes with zeros. Those new pages
    /// must not count as seen by snapshots, which had holes there.
    pub(super) fn make_holes_private(&self, file: InodeNumber, block: Range<u64>) -> Result<()> {
        if !self.is_shared(file) {
            return Ok(());
        }
        let mut page = block.start;
        for part in self.stored_extents(file.into(), block.clone())? {
            self.make_shared_private(file, page..part.first_page)?;
            page = part.end_page();
        }
        self.make_shared_private(file, page..block.end)
    }

    fn make_shared_private(&self, file: InodeNumber, pages: Range<u64>) -> Result<()> {
        (self.shared_spans(file, pages)?.into_iter())
            .try_for_each(|span| self.make_private(file, span.pages))
    }

    /// The parts of `pages` that snapshots up to `last` see, which it makes private. Call it before
    /// the file gives them up.
    pub fn unshare(
        &self,
        file: InodeNumber,
        pages: Range<u64>,
        last: Generation,
    ) -> Result<Vec<Span>> {
        let mut kept = Vec::new();
        for Span { pages, life } in self.shared_spans(file, pages)? {
            if let Some(life) = (life.until(last)).and_then(|own| self.catalog.narrow(file, &own)) {
                self.make_private(file, pages.clone())?;
                kept.push(Span { pages, life });
            }
        }
        Ok(kept)
    }

    /// Gives the mapped pages of `span` to holders, and returns how many they are.
    pub(super) fn transfer(&mut self, file: InodeNumber, span: &Span) -> Result<u64> {
        let (pool, mut count) = (self.pool.clone(), 0);
        let tables = [
            Some(Extents::of(&pool, file)),
            Extents::unmoved(&pool, file),
        ];
        for (extents, is_unmoved) in tables.into_iter().flatten().zip([false, true]) {
            for part in extents.take(span.pages.clone())? {
                let mut rest = Some(part);
                while let Some(next) = rest {
                    let (holder, extent) = self.hold_start(file, next, &span.life);
                    extents.beside(holder).insert(extent)?;
                    match is_unmoved {
                        true => self.sharing.note_unmoved(holder, extent),
                        false => self.sharing.transferred.push((holder, extent)),
                    }
                    rest = next.clip(next.first_page + extent.range.pages..next.end_page());
                }
                count += part.range.pages;
            }
        }
        Ok(count)
    }

    /// Records as much of `extent` as one holder can take without a fragmented block. Returns the
    /// holder, and the extent that it needs.
    fn hold_start(&mut self, file: InodeNumber, extent: Extent, life: &Life) -> (Holder, Extent) {
        let (first_page, mut range) = (extent.first_page, extent.range);
        let block_pages = self.pool.block_pages();
        let offset = range.start.0 % block_pages;
        range.pages = range.pages.min(chunk_end(first_page) - first_page);
        if offset > 0 {
            range.pages = range.pages.min(block_pages - offset);
        }
        let (pages, life) = (first_page..first_page + range.pages, life.clone());
        let span = Span { pages, life };
        let last = self.continued_by(file, &span);
        let last = last.filter(|last| offset == 0 && last.count().is_multiple_of(block_pages));
        let kept = self.record_kept(file, span, last);
        let first_page = first_page - kept.origin;
        (kept.holder, Extent { first_page, range })
    }

    /// Buffers the `contents` of `span`, which lies in one block, for a holder.
    pub fn keep_copy(
        &mut self,
        file: InodeNumber,
        span: Span,
        contents: Vec<Page>,
        reservation: Reservation,
    ) {
        let block_pages = self.pool.block_pages();
        let next_block =
            |holder: Holder, pages: u64| BlockKey::new(holder, pages - pages % block_pages);
        let has_space = |last: &KeptPages| {
            let used_pages = last.count() % block_pages;
            let block = self.buffer.get(next_block(last.holder, last.count()));
            used_pages == 0
                || matches!(block.map(|own| &own.destination), Some(Destination::Reserved(own))
                    if used_pages + contents.len() as u64 <= own.pages())
        };
        let last = self.continued_by(file, &span).filter(has_space);
        let held_pages = last.as_ref().map_or(0, KeptPages::count);
        let key = next_block(self.record_kept(file, span, last).holder, held_pages);
        let mut block = self.buffer.remove(key).unwrap_or(BufferedBlock {
            destination: Destination::Reserved(reservation),
            pages: Vec::new(),
        });
        block.pages.extend(contents.into_iter().map(Some));
        self.buffer.insert(key, block);
    }

    /// The newest record, if `span` could be added to it.
    fn continued_by(&self, file: InodeNumber, span: &Span) -> Option<KeptPages> {
        let continues = |last: &&KeptPages| {
            (last.file, last.span.pages.end, &last.span.life)
                == (file, span.pages.start, &span.life)
                && span.pages.end <= chunk_end(last.origin)
        };
        self.sharing.last_kept.as_ref().filter(continues).cloned()
    }

    /// Adds `span` to the record `last`, or makes one for it.
    fn record_kept(&mut self, file: InodeNumber, span: Span, last: Option<KeptPages>) -> KeptPages {
        let (Range { start, end }, is_new) = (span.pages.clone(), last.is_none());
        let mut kept = last.unwrap_or(KeptPages {
            file,
            span,
            holder: Holder(self.catalog.header().holders),
            origin: start,
        });
        kept.span.pages.end = end;
        kept.put(self.pool.index());
        self.catalog.update(self.pool.index(), |header| {
            header.holders += u64::from(is_new);
            header.kept_pages += end - start;
        });
        self.sharing.last_kept.insert(kept).clone()
    }

    /// Whether snapshots see any of `pages` that only the write buffer has, since their block is moving.
    pub fn buffers_shared(&self, file: InodeNumber, pages: &Range<u64>) -> Result<bool> {
        if !self.is_shared(file) {
            return Ok(false);
        }
        let first_block = pages.start - pages.start % self.pool.block_pages();
        for (key, block) in self.buffer.range(file.into(), first_block..pages.end) {
            let own = key.first_page.max(pages.start)..key.first_page + block.pages.len() as u64;
            if block.is_reserved() && !self.shared_spans(file, own)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The last generation in which `file` has a name. Later snapshots cannot reach it, and so do
    /// not need its pages.
    pub(super) fn last_named(&self, file: InodeNumber, inode: &Inode) -> Result<Generation> {
        let (index, key) = (self.pool.index(), Table::Inode.key(file));
        let is_named = |value: Option<&[u8]>| -> Result<bool> {
            let inode = value.map(Inode::decode).transpose()?;
            Ok(inode.is_some_and(|own| own.links > 0))
        };
        if inode.links > 0 || !self.is_shared(file) || is_named(index.get(&key)?.as_deref())? {
            return Ok(Generation::LAST);
        }
        let (mut last, versions) = (Generation(0), Version::keys_of(&key));
        index.visit(versions.start, &versions.end, |key, stored| -> Result<_> {
            let version = Version::decode(key, stored)?;
            if is_named(version.value()?)? {
                last = version.generation;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(last)
    }
}
