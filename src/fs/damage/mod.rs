//! Data that is damaged beyond repair: which files it is in, and saving writes aimed at it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;

use super::buffer::{BlockKey, BufferedBlock, Home};
use super::extents::{self, Extent, Extents};
use super::keys::{self, Table};
use super::read::load_pages;
use super::staging::Staged;
use super::state::State;
use super::{Filesystem, FsError, InodeNumber, Result, directory};
use crate::pool::{Page, PageAddress, Room, Run, Transaction, View};

/// A name of an inode, and the directory that it is in.
type Names = BTreeMap<InodeNumber, (InodeNumber, OsString)>;

/// Whether `run` shares a page with any of the sorted `runs`.
pub(super) fn overlaps(runs: &[Run], Run { start, pages }: Run) -> bool {
    let next = runs.partition_point(|run| run.start.0 + run.pages <= start.0);
    (runs.get(next)).is_some_and(|run| run.start.0 < start.0 + pages)
}

impl Filesystem {
    /// One path, relative to the root, for each file with pages that the pool found
    /// unrecoverable. This scans the metadata, but only if there is such damage.
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        let damaged = self.pool.damaged();
        if damaged.is_empty() {
            return Ok(Vec::new());
        }
        let files = self.names_of(self.files_in(&damaged)?)?;
        let directories = self.names_of(self.ancestors_of(&files)?)?;
        let path = |(parent, name): &(InodeNumber, OsString)| {
            let above = |(parent, _): &&(InodeNumber, OsString)| directories.get(parent);
            let chain = std::iter::successors(directories.get(parent), above);
            let chain: Vec<_> = chain.take(directories.len()).collect();
            let names = chain.into_iter().rev().map(|(_, name)| name);
            names.chain([name]).collect()
        };
        let mut paths: Vec<PathBuf> = files.values().map(path).collect();
        paths.sort();
        Ok(paths)
    }

    pub(super) fn files_in(&self, damaged: &[Run]) -> Result<BTreeSet<InodeNumber>> {
        let mut files = BTreeSet::new();
        Table::Extent.visit(self.pool.index(), |key, value| {
            if overlaps(damaged, Extent::decode(key, value)?.run) {
                files.insert(keys::inode_of(key)?);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(files)
    }

    fn names_of(&self, mut wanted: BTreeSet<InodeNumber>) -> Result<Names> {
        let mut names = Names::new();
        Table::Listing.visit(self.pool.index(), |key, value| {
            if wanted.is_empty() {
                return Ok(ControlFlow::Break(()));
            }
            let entry = directory::decode_listed(key, value)?;
            if wanted.remove(&entry.inode) {
                names.insert(entry.inode, (keys::inode_of(key)?, entry.name));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(names)
    }

    fn ancestors_of(&self, files: &Names) -> Result<BTreeSet<InodeNumber>> {
        let mut ancestors = BTreeSet::new();
        for &(mut directory, _) in files.values() {
            while directory != InodeNumber::ROOT && ancestors.insert(directory) {
                // Not `lock`: a failed pool still has to name its damage.
                match self.state.lock().inode(directory) {
                    Err(FsError::NotFound) => break,
                    found => directory = found?.directory_fields()?.parent,
                }
            }
        }
        Ok(ancestors)
    }
}

impl State {
    /// Moves the blocks whose `refused` pages the pool cannot update to new places, within the
    /// same transaction: were a new block committed unwritten, it would show what its pages held
    /// before. Sealing again takes in the changes made meanwhile, so they are staged too.
    pub(super) fn rescue(
        &mut self,
        view: &View,
        transaction: &mut Transaction,
        mut staged: Vec<Staged>,
        mut refused: Vec<PageAddress>,
    ) -> Result<()> {
        while !refused.is_empty() {
            let refused_pages = BTreeSet::from_iter(refused);
            for block in staged {
                let Run { start, pages } = block.run;
                let mut hits = refused_pages.range(start..PageAddress(start.0 + pages));
                match hits.next().map(|_| self.rescue_block(view, &block)) {
                    Some(Err(error)) if block.is_new => return Err(error),
                    Some(Err(error)) => {
                        let file = block.key.file;
                        log::error!(
                            "a write to damaged data of inode {} is lost: {error}",
                            file.0
                        );
                        self.lost_writes.insert(file);
                    }
                    _ => {}
                }
            }
            self.check()?;
            staged = self.stage(transaction)?;
            refused = transaction.prepare()?;
        }
        Ok(())
    }

    /// Puts a block back in the write buffer, unless it has been freed or moved since. A block
    /// moves whole, so this fails if it has an unreadable page that was not overwritten.
    fn rescue_block(&mut self, view: &View, staged: &Staged) -> Result<()> {
        let BlockKey { file, first_page } = staged.key;
        let extent = Extents::of(&self.pool, file).first_from(first_page)?;
        let block = first_page..first_page + self.pool.block_pages();
        let extent = extent.and_then(|extent| extent.clip(block));
        let Some(extent) = extent.filter(|extent| extent.run.start == staged.run.start) else {
            return Ok(());
        };
        let inode = self.inode(file)?;
        if inode.is_freeing(first_page) {
            return Ok(());
        }
        // A new block takes no more of the transaction in one place than in another.
        if !staged.is_new && !self.has_room(extent.run.pages) {
            return Err(FsError::WriteLost);
        }
        let sources = self.locate(file, &inode, first_page..extent.end_page())?;
        let contents = load_pages(view, sources)?;
        let room = self.pool.reserve(extent.run.pages)?;
        self.move_block(staged.key, contents, room)
    }

    /// Unmaps a block, and buffers its `contents` for the next commit to place in `room`.
    pub(super) fn move_block(
        &mut self,
        key: BlockKey,
        contents: Vec<Page>,
        room: Room,
    ) -> Result<()> {
        let pages = key.first_page..key.first_page + contents.len() as u64;
        self.irrevocably(|state| extents::unmap(&state.pool, key.file, pages))?;
        let block = BufferedBlock {
            pages: contents.into_iter().map(Some).collect(),
            home: Home::Reserved(room),
        };
        self.buffer.remove(key);
        self.buffer.insert(key, block);
        Ok(())
    }
}
