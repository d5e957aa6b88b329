//! Renaming, which is atomic in all its forms.

use std::ffi::OsStr;

use super::directory::{Entry, Slot};
use super::inodes::Inode;
use super::namespace::check_removable;
use super::state::State;
use super::{FileKind, Filesystem, FsError, InodeNumber, RenameMode, Result};

/// A name that is taken, and what it stands for.
struct Named<'a> {
    slot: Slot<'a>,
    entry: Entry,
    inode: Inode,
}

impl Named<'_> {
    fn as_old(&self) -> (Entry, FileKind) {
        (self.entry, self.inode.kind)
    }

    fn as_new(&self) -> (InodeNumber, FileKind) {
        (self.entry.inode, self.inode.kind)
    }
}

impl Filesystem {
    /// Moves `name` in `directory` to `new_name` in `new_directory`.
    pub fn rename(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        new_directory: InodeNumber,
        new_name: &OsStr,
        mode: RenameMode,
    ) -> Result<()> {
        let from = Slot::new(directory, name)?;
        let to = Slot::new(new_directory, new_name)?;
        self.change(|state| {
            let source = state.named(from)?.ok_or(FsError::NotFound)?;
            let target = state.named(to)?;
            match (&target, mode) {
                (None, RenameMode::Exchange) => return Err(FsError::NotFound),
                (Some(_), RenameMode::NoReplace) => return Err(FsError::Exists),
                (Some(target), _) if target.entry.inode == source.entry.inode => return Ok(()),
                _ => state.check_can_move(&source, new_directory)?,
            }
            match target {
                Some(target) if mode == RenameMode::Exchange => state.exchange(source, target),
                target => state.replace(source, to, target),
            }
        })
    }
}

impl State {
    fn named<'a>(&mut self, slot: Slot<'a>) -> Result<Option<Named<'a>>> {
        let Some(entry) = self.find(slot)? else {
            return Ok(None);
        };
        let inode = self.inode(entry.inode)?;
        Ok(Some(Named { slot, entry, inode }))
    }

    /// Checks that moving `named` into `directory` leaves a tree.
    fn check_can_move(&mut self, named: &Named, mut directory: InodeNumber) -> Result<()> {
        if named.inode.kind != FileKind::Directory || named.slot.directory == directory {
            return Ok(());
        }
        self.check_link_room(directory)?;
        for _ in 0..self.inodes.count() {
            if directory == named.entry.inode {
                return Err(FsError::Invalid("a directory cannot move into itself"));
            }
            if directory == InodeNumber::ROOT {
                return Ok(());
            }
            directory = self.inode(directory)?.directory_fields()?.parent;
        }
        Err(FsError::Malformed("chain of parent directories"))
    }

    fn exchange(&mut self, first: Named, second: Named) -> Result<()> {
        self.check_can_move(&second, first.slot.directory)?;
        self.irrevocably(|state| {
            for (here, other) in [(&first, &second), (&second, &first)] {
                state.set_entry(here.slot, Some(here.as_old()), Some(other.as_new()))?;
                state.store_moved(other, here.slot.directory);
            }
            Ok(())
        })
    }

    fn replace(&mut self, source: Named, to: Slot, target: Option<Named>) -> Result<()> {
        if let Some(target) = &target {
            check_removable(&target.inode, source.inode.kind == FileKind::Directory)?;
        }
        self.irrevocably(|state| {
            state.set_entry(source.slot, Some(source.as_old()), None)?;
            state.set_entry(
                to,
                target.as_ref().map(Named::as_old),
                Some(source.as_new()),
            )?;
            state.store_moved(&source, to.directory);
            match target {
                Some(target) => state.drop_link(target.entry.inode, target.inode),
                None => Ok(()),
            }
        })
    }

    fn store_moved(&mut self, named: &Named, parent: InodeNumber) {
        let mut inode = named.inode.clone();
        if let Some(fields) = &mut inode.directory {
            fields.parent = parent;
        }
        inode.changed = self.now();
        self.inodes.put(named.entry.inode, inode);
    }
}
