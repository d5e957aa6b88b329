//! The steps that turn the old state into the new.
//!
//! The first pass goes through the old state, children before their directory, and takes away each entry that
//! the new one lacks. What is needed again is *parked* outside the tree. The second pass goes through the new
//! state, directories before their children, and adds what is missing. So no rename ever meets another, even
//! if they form a circle or turn a tree inside out.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::Comparison;
use super::plan::{ComparisonPlan, Visit, Visits};
use super::side::{Scope, check_depth};
use crate::fs::{Attributes, DirectoryEntry, FileKind, FsError, InodeNumber};

/// Each comes with a path: of the old state before `Turn`, and of the new one after it.
pub(crate) enum Step<'a> {
    /// With `is_implied`, a directory above it is removed too, with all that is left in it.
    Remove {
        kind: FileKind,
        is_implied: bool,
    },
    Park(InodeNumber),
    /// Parks a second link to a file, which keeps this name.
    ParkLink(InodeNumber),
    /// Removes a regular file whose name goes to another, as when a program saves a new version.
    Displace(InodeNumber),
    /// Ends the first pass.
    Turn,
    Unpark(InodeNumber, FileKind),
    /// With the file that it has displaced, if any.
    Create(&'a Attributes, Option<InodeNumber>),
    /// Another name for what an earlier step has put at the given path.
    Link(&'a Path, FileKind),
    /// Something other than a directory has changed. `old` is how it was.
    Update {
        old: &'a Attributes,
        new: &'a Attributes,
    },
    /// No later step changes anything in this directory. `old` is `None` if it was just created.
    Leave {
        old: Option<&'a Attributes>,
        new: &'a Attributes,
    },
}

struct Walk<'a, E> {
    comparison: &'a Comparison<'a>,
    plan: &'a ComparisonPlan,
    visit: &'a mut dyn FnMut(&Path, Step) -> Result<(), E>,
    parked: BTreeSet<InodeNumber>,
    updated: BTreeSet<InodeNumber>,
    replaced: BTreeSet<InodeNumber>,
    /// For each file with more names to come: its first path, and how many those may be.
    placed: HashMap<InodeNumber, (PathBuf, u32)>,
}

impl Comparison<'_> {
    /// Gives the steps, which for two snapshots are always the same.
    pub fn walk<E: From<FsError>>(
        &self,
        plan: &ComparisonPlan,
        visit: &mut dyn FnMut(&Path, Step) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut walk = Walk {
            comparison: self,
            plan,
            visit,
            parked: BTreeSet::new(),
            updated: BTreeSet::new(),
            replaced: plan.replaced.values().copied().collect(),
            placed: HashMap::new(),
        };
        let (top, is_shared) = (Path::new(""), self.shares(self.new.top)?);
        if let Some(old) = &self.old {
            walk.take_from(old, WalkedDirectory::new(top, old.top, is_shared, 0))?;
        }
        (walk.visit)(top, Step::Turn)?;
        walk.add_to(WalkedDirectory::new(top, self.new.top, is_shared, 0))?;
        Ok(self.check()?)
    }
}

/// A directory that is being visited.
#[derive(Clone, Copy)]
struct WalkedDirectory<'a> {
    path: &'a Path,
    directory: InodeNumber,
    is_shared: bool,
    depth: usize,
}

impl<'a> WalkedDirectory<'a> {
    fn new(path: &'a Path, directory: InodeNumber, is_shared: bool, depth: usize) -> Self {
        Self {
            path,
            directory,
            is_shared,
            depth,
        }
    }

    /// Visits the entries that matter, and says of each whether the other state has it too.
    fn visit_entries<E: From<FsError>>(
        self,
        scope: &Scope,
        visits: &Visits,
        mut visit: impl FnMut(&Path, &DirectoryEntry, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut visit =
            |entry: &DirectoryEntry, stays| visit(&self.path.join(&entry.name), entry, stays);
        if !self.is_shared {
            return scope.visit_entries((self.directory, self.depth), |entry| visit(&entry, false));
        }
        let mut own = visits.range((self.directory, 0)..=(self.directory, u64::MAX));
        own.try_for_each(|(_, Visit { entry, stays })| {
            check_depth(self.depth)?;
            visit(entry, *stays)
        })
    }
}

impl<E: From<FsError>> Walk<'_, E> {
    fn take_from(&mut self, old: &Scope, place: WalkedDirectory) -> Result<(), E> {
        let plan = self.plan;
        place.visit_entries(old, &plan.old, |path, entry, stays| {
            let (inode, kind) = (entry.inode, entry.kind);
            let is_needed = match kind {
                FileKind::Directory => self.comparison.shares(inode)?,
                _ => plan.arriving.contains(&inode) && self.parked.insert(inode),
            };
            if kind == FileKind::Directory {
                self.take_from(
                    old,
                    WalkedDirectory::new(path, inode, is_needed, place.depth + 1),
                )?;
            }
            let is_implied = !place.is_shared && place.depth > 0;
            match (stays, is_needed) {
                (false, false) if self.replaced.contains(&inode) => {
                    (self.visit)(path, Step::Displace(inode))
                }
                (false, false) => (self.visit)(path, Step::Remove { kind, is_implied }),
                (false, true) => (self.visit)(path, Step::Park(inode)),
                (true, true) if kind != FileKind::Directory => {
                    (self.visit)(path, Step::ParkLink(inode))
                }
                (true, _) => Ok(()),
            }
        })
    }

    fn add_to(&mut self, place: WalkedDirectory) -> Result<(), E> {
        let (comparison, plan) = (self.comparison, self.plan);
        place.visit_entries(&comparison.new, &plan.new, |path, entry, stays| {
            let Some(new) = attributes(&comparison.new, entry.inode)? else {
                return Ok(());
            };
            if new.kind != FileKind::Directory {
                let displaced = plan.replaced.get(&(place.directory, entry.position));
                return self.add_file(path, &new, stays, displaced.copied());
            }
            let is_shared = comparison.shares(new.inode)?;
            match (stays, is_shared) {
                (true, _) => {}
                (false, true) => (self.visit)(path, Step::Unpark(new.inode, new.kind))?,
                (false, false) => (self.visit)(path, Step::Create(&new, None))?,
            }
            self.add_to(WalkedDirectory::new(
                path,
                new.inode,
                is_shared,
                place.depth + 1,
            ))
        })?;
        let old = comparison.old.as_ref().filter(|_| place.is_shared);
        let old = old
            .map(|old| attributes(old, place.directory))
            .transpose()?
            .flatten();
        match attributes(&comparison.new, place.directory)? {
            Some(new) => (self.visit)(
                place.path,
                Step::Leave {
                    old: old.as_ref(),
                    new: &new,
                },
            ),
            None => Ok(()),
        }
    }

    fn add_file(
        &mut self,
        path: &Path,
        new: &Attributes,
        stays: bool,
        displaced: Option<InodeNumber>,
    ) -> Result<(), E> {
        let file = new.inode;
        if !stays {
            if let Some((first, left)) = self.placed.remove(&file) {
                (self.visit)(path, Step::Link(&first, new.kind))?;
                self.placed
                    .extend((left > 1).then(|| (file, (first, left - 1))));
                return Ok(());
            }
            if new.links > 1 {
                self.placed.insert(file, (path.to_owned(), new.links - 1));
            }
            if !self.parked.remove(&file) {
                return (self.visit)(path, Step::Create(new, displaced));
            }
            (self.visit)(path, Step::Unpark(file, new.kind))?;
        }
        if self.plan.changed.contains(&file)
            && self.updated.insert(file)
            && let Some(old) = &self.comparison.old
            && let Some(old) = attributes(old, file)?
        {
            (self.visit)(path, Step::Update { old: &old, new })?;
        }
        Ok(())
    }
}

/// Of an inode that a directory lists. `None` if it has just been removed from the live tree.
fn attributes(scope: &Scope, number: InodeNumber) -> Result<Option<Attributes>, FsError> {
    match scope.side.inode(number)? {
        None if !scope.side.is_live() => Err(FsError::Malformed("directory entry")),
        inode => Ok(inode.map(|own| own.attributes(number))),
    }
}
