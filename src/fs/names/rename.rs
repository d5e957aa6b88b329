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
    /// Makes `location`, which is now `old`, stand for this inode.
    fn put_at(&self, state: &mut State, location: Location, old: Option<&Named>) -> Result<()> {
        let old = old.map(|old| (old.entry, old.inode.kind));
        let (number, mut inode) = (self.entry.inode, self.inode.clone());
        set_entry(state, location, old, Some((number, inode.kind)))?;
        if let Some(fields) = &mut inode.directory {
            fields.parent = location.directory;
        }
        inode.changed = state.now();
        state.inodes.put(number, inode);
        Ok(())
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
            let changed = [source, directory, new_directory];
            Ok(changed.into_iter().chain(find_inode(state, to)?).min())
        };
        let rename = |state: &mut State| {
            let source = find_named(state, from)?.ok_or(FsError::NotFound)?;
            let target = find_named(state, to)?;
            state.quotas().check_move(directory, new_directory)?;
            for named in [&source].into_iter().chain(&target) {
                state.quotas().count_ahead(named.entry.inode, directory)?;
            }
            if let Some(owner) = whiteout {
                state.quotas().check_new_inode(directory, owner.user)?;
            }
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
        second.put_at(state, first.location, Some(&first))?;
        first.put_at(state, second.location, Some(&second))
    })
}

fn replace(state: &mut State, source: Named, to: Location, target: Option<Named>) -> Result<()> {
    let mut handover = None;
    if let Some(target) = &target {
        check_removable(&target.inode, source.inode.kind == FileKind::Directory)?;
        handover = (state.quotas()).plan_unlink(target.entry.inode, to.directory)?;
    }
    state.irrevocably(|state| {
        let old = (source.entry, source.inode.kind);
        set_entry(state, source.location, Some(old), None)?;
        source.put_at(state, to, target.as_ref())?;
        state.quotas().hand_over(handover)?;
        match target {
            Some(target) => drop_link(state, target.entry.inode, target.inode),
            None => Ok(()),
        }
    })
}
