//! Where a block is, and the one way to change which pages a file or a holder has.
//!
//! A block *moves* by giving up its stored pages and entering the write buffer with a reservation. The
//! next commit writes it, switches its extent and frees the old pages, all at once. So a crash leaves it
//! whole in one place or the other.

use std::ops::Range;

use super::{BlockKey, BufferedBlock, Destination, State};
use crate::fs::records::{Extent, ExtentOwner, Extents, Inode, Span};
use crate::fs::{InodeNumber, Result};
use crate::pool::{Page, PageAddress, Reservation};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) enum BlockState {
    /// It has no pages.
    Hole,
    /// It has no pages yet, but `fallocate` has preallocated all of them. Only code that changes a
    /// block tells this from a hole.
    Preallocated,
    /// It is in the write buffer only, with a reservation for this many pages.
    Reserved(u64),
    /// One extent maps it to this address, where it can be overwritten.
    Mapped(PageAddress),
    /// A rollback has put it together from several ranges of the pool. It must move to be written.
    Fragmented,
    /// It lies in the array that a reshape is emptying. It must move to be written.
    Unmoved,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs) struct Block {
    pub state: BlockState,
    /// How many pages it has, counting from its first.
    pub pages: u64,
}

impl Block {
    /// Whether extents map any of its pages.
    pub fn is_stored(self) -> bool {
        use BlockState::*;
        matches!(self.state, Mapped(_) | Fragmented | Unmoved)
    }

    pub fn is_mapped(self) -> bool {
        matches!(self.state, BlockState::Mapped(_))
    }

    /// How many pages it can be written with, unless it gets a new reservation.
    pub fn capacity_pages(self) -> u64 {
        match self.state {
            BlockState::Reserved(pages) => pages,
            BlockState::Mapped(_) => self.pages,
            _ => 0,
        }
    }
}

impl State {
    pub fn block(&self, key: BlockKey) -> Result<Block> {
        let pages = key.first_page..key.first_page + self.pool.block_pages();
        self.block_among(key, &Extents::of(&self.pool, key.owner).overlapping(pages)?)
    }

    /// Like `block`, given ordinary `extents` that include its own. A buffered block needs none.
    pub fn block_among(&self, key: BlockKey, extents: &[Extent]) -> Result<Block> {
        let block_pages = self.pool.block_pages();
        let whole = key.first_page..key.first_page + block_pages;
        let (state, pages) = if let Some(buffered) = self.buffer.get(key) {
            let state = match &buffered.destination {
                Destination::Mapped(address) => BlockState::Mapped(*address),
                Destination::Reserved(reservation) => BlockState::Reserved(reservation.pages()),
            };
            (state, buffered.pages.len() as u64)
        } else if let Some(last) = (extents.iter().rev()).find_map(|own| own.clip(whole.clone())) {
            // If a block has several parts, the last starts in its middle.
            let state = match last.is_fragment(block_pages) {
                true => BlockState::Fragmented,
                false => BlockState::Mapped(last.range.start),
            };
            (state, last.end_page() - key.first_page)
        } else {
            let unmoved = self.unmoved_block(key)?;
            unmoved.map_or((BlockState::Hole, 0), |own| {
                (BlockState::Unmoved, own.pages)
            })
        };
        Ok(Block { state, pages })
    }

    /// For changing the pages of a file. The caller stores its `inode` afterwards.
    pub fn pages_of<'a>(&'a mut self, file: InodeNumber, inode: &'a mut Inode) -> OwnedPages<'a> {
        let (state, owner, inode) = (self, file.into(), Some(inode));
        OwnedPages {
            state,
            owner,
            inode,
        }
    }

    /// Changes the pages of any owner. An error stops the filesystem.
    pub fn change_pages<T>(
        &mut self,
        owner: ExtentOwner,
        change: impl FnOnce(&mut OwnedPages) -> Result<T>,
    ) -> Result<T> {
        self.irrevocably(|state| {
            let mut inode = owner.file().map(|file| state.inode(file)).transpose()?;
            let old_pages = inode.as_ref().map(|inode| inode.pages);
            let value = change(&mut OwnedPages {
                state,
                owner,
                inode: inode.as_mut(),
            })?;
            if let Some(inode) = inode.filter(|inode| Some(inode.pages) != old_pages) {
                state.inodes.put(owner.number(), inode);
            }
            Ok(value)
        })
    }

    /// Moves a stored block whose `contents` have been read. Nothing that a user sees of it changes.
    pub fn move_block(
        &mut self,
        key: BlockKey,
        contents: Vec<Page>,
        reservation: Reservation,
    ) -> Result<()> {
        let pages = key.first_page..key.first_page + contents.len() as u64;
        let mut contents = contents.into_iter().map(Some);
        self.change_pages(key.owner, |owned| {
            owned.move_blocks(pages, &[], [reservation], |slots| {
                *slots = contents.by_ref().collect()
            })
        })
    }
}

/// The pages of one owner. Every change to which it has goes through here, so that a file's inode
/// counts just those that extents map or the write buffer has reserved.
pub(in crate::fs) struct OwnedPages<'a> {
    state: &'a mut State,
    owner: ExtentOwner,
    inode: Option<&'a mut Inode>,
}

impl OwnedPages<'_> {
    fn count(&mut self, gained: u64, lost: u64) {
        if let Some(inode) = &mut self.inode {
            inode.pages = inode.pages.saturating_add(gained).saturating_sub(lost);
        }
    }

    /// Removes the stored `pages` from the owner. Those in the `kept` spans go to holders, for
    /// snapshots, and the rest are freed.
    pub fn give_up(&mut self, pages: Range<u64>, kept: &[Span]) -> Result<()> {
        let mut lost = 0;
        for span in kept {
            lost += self.state.transfer(self.owner.number(), span)?;
        }
        for part in Extents::of(&self.state.pool, self.owner).take(pages.clone())? {
            self.state.pool.free(part.range)?;
            lost += part.range.pages;
        }
        lost += self.state.forget_unmoved(self.owner, pages)?;
        self.count(0, lost);
        Ok(())
    }

    /// Maps pages that were a hole to stored ones.
    pub fn adopt(&mut self, extent: Extent) -> Result<()> {
        self.count(extent.range.pages, 0);
        Extents::of(&self.state.pool, self.owner).insert(extent)
    }

    /// Drops `pages`, which must end on a block boundary, from the write buffer.
    pub fn discard_buffered(&mut self, pages: Range<u64>) {
        let block_pages = self.state.pool.block_pages();
        let lost = self.state.buffer.discard(self.owner, pages, block_pages);
        self.count(0, lost);
    }

    /// Lets `fill` change a block's slots in the write buffer. With no `destination`, the block keeps
    /// the one that it has there, and nothing is done if it has none.
    pub fn write_block(
        &mut self,
        first_page: u64,
        destination: Option<Destination>,
        fill: impl FnOnce(&mut Vec<Option<Page>>),
    ) {
        let key = BlockKey::new(self.owner, first_page);
        let old = self.state.buffer.remove(key);
        let lost = old.as_ref().map_or(0, BufferedBlock::reserved_pages);
        let (old_destination, pages) = old.map(|old| (old.destination, old.pages)).unzip();
        let Some(destination) = destination.or(old_destination) else {
            return;
        };
        let pages = pages.unwrap_or_default();
        let mut block = BufferedBlock { destination, pages };
        fill(&mut block.pages);
        self.count(block.reserved_pages(), lost);
        self.state.buffer.insert(key, block);
    }

    /// Moves the consecutive blocks whose stored pages are `pages`, each to one of `reservations`. The
    /// `kept` spans stay where they are, with holders. `fill` gets each block's slots in turn, and must
    /// leave none empty that is not to be zeros.
    pub fn move_blocks(
        &mut self,
        pages: Range<u64>,
        kept: &[Span],
        reservations: impl IntoIterator<Item = Reservation>,
        mut fill: impl FnMut(&mut Vec<Option<Page>>),
    ) -> Result<()> {
        if let ExtentOwner::File(file) = self.owner {
            self.state.make_holes_private(file, pages.clone())?;
        }
        self.give_up(pages.clone(), kept)?;
        let mut reservations = reservations.into_iter();
        for first_page in pages.step_by(self.state.pool.block_pages() as usize) {
            let reservation = reservations.next().expect("each block has a reservation");
            let destination = Destination::Reserved(reservation);
            self.write_block(first_page, Some(destination), &mut fill);
        }
        Ok(())
    }
}
