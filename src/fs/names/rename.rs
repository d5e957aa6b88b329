//! Renaming, which is atomic in all its forms.

use std::ffi::OsStr;

use super::Namespace;
use super::directory::{find_entry, find_inode, set_entry};
use super::links::{check_link_limit, check_removable, drop_link, make_named};
use crate::fs::records::{Entry, Inode, Location};
use crate::fs::state::State;
use crate::fs::{FileKind, FsError, InodeNumber, NewNode, Owner, RenameMode, Result};

/// A name that is taken, and what it stands for.
struct Named<'a> {
    location: Location<'a>,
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

impl Namespace {
    pub fn rename(
        &self,
        directory: InodeNumber,
        name: &OsStr,
        new_directory: InodeNumber,
        new_name: &OsStr,
        mode: RenameMode,
        whiteout: Option<Owner>,
    ) -> Result<()> {
        if whiteout.is_some() && mode == RenameMode::Exchange {
            return Err(FsError::Invalid(
                "an exchange leaves no name for a whiteout",
            ));
        }
        let from = Location::new(directory, name)?;
        let to = Location::new(new_directory, new_name)?;
        let oldest = |state: &mut State| {
            let source = find_inode(state, from)?.ok_or(FsError::NotFound)?;
            let inodes = [Some(source), find_inode(state, to)?];
            Ok(inodes
                .into_iter()
                .flatten()
                .chain([directory, new_directory])
                .min())
        };
        let rename = |state: &mut State| {
            let source = find_named(state, from)?.ok_or(FsError::NotFound)?;
            let target = find_named(state, to)?;
            match (&target, mode) {
                (None, RenameMode::Exchange) => return Err(FsError::NotFound),
                (Some(_), RenameMode::NoReplace) => return Err(FsError::Exists),
                (Some(target), _) if target.entry.inode == source.entry.inode => return Ok(()),
                _ => check_can_move(state, &source, new_directory)?,
            }
            match target {
                Some(target) if mode == RenameMode::Exchange => exchange(state, source, target),
                target => replace(state, source, to, target),
            }?;
            whiteout.map_or(Ok(()), |owner| {
                state.irrevocably(|state| make_whiteout(state, from, owner))
            })
        };
        match whiteout.is_some() || new_name.len() > name.len() {
            true => self.committer.grow(rename),
            false => self.committer.alter(oldest, rename),
        }
    }
}

/// The character device 0:0, which tells overlayfs that a name has been deleted.
fn make_whiteout(state: &mut State, location: Location, owner: Owner) -> Result<()> {
    let node = NewNode {
        owner,
        ..NewNode::new(FileKind::CharacterDevice, 0)
    };
    let (number, inode) = make_named(state, location, node)?;
    state.inodes.put(number, inode);
    Ok(())
}

fn find_named<'a>(state: &mut State, location: Location<'a>) -> Result<Option<Named<'a>>> {
    let Some(entry) = find_entry(state, location)? else {
        return Ok(None);
    };
    let inode = state.inode(entry.inode)?;
    Ok(Some(Named {
        location,
        entry,
        inode,
    }))
}

/// Checks that moving `named` into `directory` makes no cycle.
fn check_can_move(state: &mut State, named: &Named, mut directory: InodeNumber) -> Result<()> {
    if named.inode.kind != FileKind::Directory || named.location.directory == directory {
        return Ok(());
    }
    check_link_limit(state, directory)?;
    for _ in 0..state.inodes.count() {
        if directory == named.entry.inode {
            return Err(FsError::Invalid("a directory cannot move into itself"));
        }
        if directory == InodeNumber::ROOT {
            return Ok(());
        }
        directory = state.inode(directory)?.directory_fields()?.parent;
    }
    Err(FsError::Malformed("chain of parent directories"))
}

fn exchange(state: &mut State, first: Named, second: Named) -> Result<()> {
    check_can_move(state, &second, first.location.directory)?;
    state.irrevocably(|state| {
        for (here, other) in [(&first, &second), (&second, &first)] {
            set_entry(
                state,
                here.location,
                Some(here.as_old()),
                Some(other.as_new()),
            )?;
            store_moved(state, other, here.location.directory);
        }
        Ok(())
    })
}

fn replace(state: &mut State, source: Named, to: Location, target: Option<Named>) -> Result<()> {
    if let Some(target) = &target {
        check_removable(&target.inode, source.inode.kind == FileKind::Directory)?;
    }
    state.irrevocably(|state| {
        set_entry(state, source.location, Some(source.as_old()), None)?;
        set_entry(
            state,
            to,
            target.as_ref().map(Named::as_old),
            Some(source.as_new()),
        )?;
        store_moved(state, &source, to.directory);
        match target {
            Some(target) => drop_link(state, target.entry.inode, target.inode),
            None => Ok(()),
        }
    })
}

fn store_moved(state: &mut State, named: &Named, parent: InodeNumber) {
    let mut inode = named.inode.clone();
    if let Some(fields) = &mut inode.directory {
        fields.parent = parent;
    }
    inode.changed = state.now();
    state.inodes.put(named.entry.inode, inode);
}
