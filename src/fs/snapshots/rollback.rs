//! Making the live tree equal to a snapshot.
//!
//! One transaction takes a snapshot of the present and notes the target. The rest is done while the
//! filesystem is being opened, so nothing else changes it meanwhile:
//!
//! 1. Files give up the pages that the target does not see. The new snapshot keeps them.
//! 2. They adopt the kept pages that it does see, with their extents.
//! 3. Every other record gets the target's value.
//! 4. The quotas of directories are set to count anew.
//!
//! No page is read or written, so neither damage nor a lack of free pages can stop this. Each step can be
//! repeated after a crash. Defragmenting the blocks that it leaves fragmented comes afterwards, and is optional.

use std::ffi::OsStr;
use std::ops::{ControlFlow, Range};

use super::browse::Past;
use super::{Snapshots, find};
use crate::fs::records::{
    END_PAGE, Extent, Extents, Generation, Holder, Inode, KeptPages, Lives, Preallocations,
    SnapshotRecord, Span, Table, VERSIONED, Version, chunk_end, keys,
};
use crate::fs::state::State;
use crate::fs::{FsError, InodeNumber, Result};
use crate::text::printable;

/// What a record may add to the metadata beside its own length, when it is restored.
const OVERHEAD_BYTES: u64 = 64;
/// What an extent adds when it goes to a holder.
const TRANSFERRED_BYTES: u64 = 200;

impl Snapshots {
    /// Commits the decision to roll back. The filesystem must then be closed with no further change.
    pub fn begin_rollback(&self, target: &OsStr, present: &OsStr) -> Result<()> {
        let target = find(&*self.state.lock()?, target)?.clone();
        let bytes = self.rollback_bytes(&target)?;
        self.pool.check_room_for_metadata(bytes)?;
        self.pool.set_aside_for_metadata(bytes)?;
        let taken = self.take(present, |state| {
            let note = Some(target.generation);
            (state.catalog).update(self.pool.index(), |header| header.rollback = note);
        });
        if self.noted_target().is_none() {
            self.pool.draw_metadata_room(u64::MAX);
        }
        taken
    }

    /// About how much a rollback adds to the metadata.
    fn rollback_bytes(&self, target: &SnapshotRecord) -> Result<u64> {
        let (index, mut bytes) = (self.pool.index(), 0);
        let added_bytes = index.codec().map_or(0, |codec| codec.most_added_bytes());
        let mut add = |key: &[u8], value: &[u8]| {
            bytes += (key.len() + value.len()) as u64 + OVERHEAD_BYTES + added_bytes;
        };
        Table::Version.visit_through(Table::Kept, index, |key, value| {
            if key[0] != Table::Version as u8
                || Version::decode(key, value)?.generation >= target.generation
            {
                add(key, value);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for table in VERSIONED {
            let (from, until) = (table.key(target.next_inode), table.key(Holder(0).number()));
            index.visit(from.to_vec(), &until, |key, _| -> Result<_> {
                add(key, &[]);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        self.visit_unseen(target, |_, _| {
            bytes += TRANSFERRED_BYTES + 2 * added_bytes;
            Ok(())
        })?;
        Ok(bytes)
    }

    fn noted_target(&self) -> Option<SnapshotRecord> {
        let catalog = &self.state.lock_even_if_failed().catalog;
        (catalog.header().rollback).and_then(|own| catalog.get(own).cloned())
    }

    /// Carries out the rollback that is noted, if the pool is writable, and says whether it has.
    pub fn finish_rollback(&self) -> Result<bool> {
        let Some(target) = self.noted_target() else {
            return Ok(false);
        };
        // The log of an encrypted pool has no names.
        let name = match self.pool.is_encrypted() {
            true => format!("of generation {}", target.generation.0),
            false => printable(&target.name),
        };
        if !self.pool.is_writable() {
            log::warn!(
                "the rollback to the snapshot {name} is unfinished; the next writable mount finishes it"
            );
            return Ok(false);
        }
        log::info!("rolling back to the snapshot {name}");
        self.carry_out(&target).map(|()| true).inspect_err(|_| {
            log::error!(
                "cannot finish the rollback to the snapshot {name}, which comes before any other change \
                 and needs some room on the disks; until then a read-only mount shows that snapshot"
            );
        })
    }

    fn carry_out(&self, target: &SnapshotRecord) -> Result<()> {
        // Set the space aside again, since opening the pool after a crash releases it.
        (self.pool).set_aside_for_metadata(self.rollback_bytes(target)?)?;
        self.give_up_pages(target)?;
        self.adopt_pages(target.generation)?;
        // The inodes that changed so far now have their versions.
        self.committer.flush()?;
        self.restore_records(target)?;
        while self.step(|state| Ok(state.quotas().start_one_over()))? {}
        self.pool.draw_metadata_room(u64::MAX);
        self.step(|state| {
            (state.catalog).update(self.pool.index(), |header| header.rollback = None);
            Ok(())
        })?;
        self.committer.flush()
    }

    fn step<T>(&self, step: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let (value, added_bytes) = self.committer.change(|state| {
            let before = state.metadata_bytes();
            let value = state.irrevocably(step)?;
            Ok((value, state.metadata_bytes().saturating_sub(before)))
        })?;
        self.pool.draw_metadata_room(added_bytes);
        Ok(value)
    }

    /// Visits the extents of the live tree. The visitor may change the one that it is given.
    fn visit_extents(
        &self,
        mut visit: impl FnMut(InodeNumber, Extent) -> Result<()>,
    ) -> Result<()> {
        let from = vec![Table::Extent as u8];
        let until = Table::Extent.key(Holder(0).number());
        self.pool.index().visit(from, &until, |key, value| {
            visit(keys::inode_of(key)?, Extent::decode(key, value)?).map(ControlFlow::Continue)
        })
    }

    /// Visits the live pages that `target` does not see, up to a chunk at a time.
    fn visit_unseen(
        &self,
        target: &SnapshotRecord,
        mut visit: impl FnMut(InodeNumber, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        self.visit_extents(|file, extent| {
            let mut page = extent.first_page;
            while page < extent.end_page() {
                let lives = Lives::of(self.pool.index(), file);
                let Span { mut pages, life } = lives.first_span(page..extent.end_page())?;
                if file >= target.next_inode || !life.contains(target.generation) {
                    pages.end = pages.end.min(chunk_end(page));
                    visit(file, pages.clone())?;
                }
                page = pages.end;
            }
            Ok(())
        })
    }

    fn give_up_pages(&self, target: &SnapshotRecord) -> Result<()> {
        self.visit_unseen(target, |file, pages| {
            self.end_preallocation(file)?;
            self.step(|state| {
                let kept = state.unshare(file, pages.clone(), Generation::LAST)?;
                state.change_pages(file.into(), |owned| owned.give_up(pages, &kept))
            })
        })
    }

    fn adopt_pages(&self, target: Generation) -> Result<()> {
        Table::Kept.visit(self.pool.index(), |key, value| {
            let mut kept = KeptPages::decode(key, value)?;
            if kept.span.life.contains(target) {
                self.end_preallocation(kept.file)?;
                while !kept.span.pages.is_empty() {
                    self.step(|state| adopt_first_extent(state, &mut kept, target))?;
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    fn restore_records(&self, target: &SnapshotRecord) -> Result<()> {
        let index = self.pool.index();
        for table in VERSIONED {
            let mut last = table.key(InodeNumber(0)).to_vec();
            let newer = table.key(target.next_inode);
            while let Some(key) = Version::next_key(index, &last, &newer)? {
                self.restore(&key, target.generation)?;
                last = key;
            }
            index.visit(newer.to_vec(), &table.end(), |key, _| {
                self.restore(key, target.generation)
                    .map(ControlFlow::Continue)
            })?;
        }
        Ok(())
    }

    fn restore(&self, key: &[u8], target: Generation) -> Result<()> {
        let past = Past::new(target, keys::inode_of(key)?);
        let value = past.value(&*self.state.lock()?, key)?;
        if value == self.pool.index().get(key)? {
            return Ok(());
        }
        if key[0] != Table::Inode as u8 {
            return self.step(|state| state.keeper().set(key, value.as_deref()));
        }
        if value.is_none() {
            self.end_preallocation(past.inode)?;
            return self.step(|state| match state.inode(past.inode)?.pages {
                0 => state.remove_inode(past.inode),
                _ => Err(FsError::Malformed("life")),
            });
        }
        self.step(|state| {
            let (live, mut restored) = (live_inode(state, past)?, past.load(state)?);
            (restored.pages, restored.preallocated) = (live.pages, live.preallocated);
            state.inodes.put(past.inode, restored);
            Ok(())
        })
    }

    /// Drops a file's preallocated ranges. Each block in them must have all of its pages or none,
    /// which a rollback could break.
    fn end_preallocation(&self, file: InodeNumber) -> Result<()> {
        let ranges = Preallocations::of(&self.pool, file);
        while let Some(range) = ranges.first_from(0)? {
            self.step(|state| {
                let mut inode = state.inode(file)?;
                state.release_unwritten(&mut inode, u64::MAX);
                ranges.cut(&range, range.clone());
                state.forget_preallocation(file, &mut inode)?;
                state.inodes.put(file, inode);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Defragments the blocks, as far as there is space.
    pub fn defragment_blocks(&self) -> Result<()> {
        let mut last = None;
        let outcome = self.visit_extents(|file, extent| {
            let is_fragmented = extent.fragmented_block(self.pool.block_pages()).is_some();
            match is_fragmented && last.replace(file) != Some(file) {
                true => (self.reclaimer).with_room(|| self.data.defragment_readable(file)),
                false => Ok(()),
            }
        });
        match outcome {
            Ok(()) | Err(FsError::Full) => self.committer.flush(),
            failure => failure,
        }
    }
}

/// The live inode of that number. If there is none, it is brought back with no pages.
fn live_inode(state: &mut State, past: Past) -> Result<Inode> {
    match state.inode(past.inode) {
        Err(FsError::NotFound) => {
            let mut inode = past.load(state)?;
            inode.pages = 0;
            state.inodes.revive(past.inode, inode.clone());
            Ok(inode)
        }
        found => found,
    }
}

/// Gives the file the first pages of `kept`, which loses them.
fn adopt_first_extent(state: &mut State, kept: &mut KeptPages, target: Generation) -> Result<()> {
    let (pool, file) = (state.pool.clone(), kept.file);
    let mut inode = live_inode(state, Past::new(target, file))?;
    let held = Extents::of(&pool, kept.holder);
    let wanted = kept.in_holder(&kept.span.pages);
    let extent = held.first_from(0)?;
    let extent =
        extent.filter(|own| own.first_page == wanted.start && own.end_page() <= wanted.end);
    let extent = extent.ok_or(FsError::Malformed("record of kept pages"))?;
    let (first_page, count) = (kept.span.pages.start, extent.range.pages);
    let pages = first_page..first_page + count;
    if !held.beside(file).overlapping(pages.clone())?.is_empty() {
        return Err(FsError::Malformed("life"));
    }
    held.cut(extent, 0..END_PAGE);
    let range = extent.range;
    (state.pages_of(file, &mut inode)).adopt(Extent { first_page, range })?;
    let life = (kept.span.life.clone()).and_since(state.catalog.header().present);
    Lives::of(pool.index(), file).set(Span { pages, life })?;
    kept.span.pages.start += count;
    match kept.span.pages.is_empty() {
        true => pool.index().delete(&kept.key()),
        false => kept.put(pool.index()),
    }
    state.catalog.update(pool.index(), |header| {
        header.kept_pages = header.kept_pages.saturating_sub(count);
    });
    state.inodes.put(file, inode);
    Ok(())
}
