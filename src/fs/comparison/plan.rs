//! Finding what has changed, and the directories that lead to it.
//!
//! Every change to a file or to a directory's entries also changes its inode's record. So the inodes to look at
//! are those with a version between the two generations, and the index has a tag for that. A directory that
//! only one state has is not recorded here. The walk lists it, so a first backup needs no memory for its files.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Comparison;
use super::side::Scope;
use crate::fs::records::{Inode, tags};
use crate::fs::{DirectoryEntry, FileKind, InodeNumber, Result};

pub(super) struct Visit {
    pub entry: DirectoryEntry,
    /// Whether the other state has the same entry.
    pub stays: bool,
}

/// The entries to visit in the directories that both states share, by directory and position.
pub(super) type Visits = BTreeMap<(InodeNumber, u64), Visit>;

/// Directories, each with a position in its listing.
type EntryPlaces = BTreeSet<(InodeNumber, u64)>;

/// By inode: directories and the entries that name it there.
type NamesByInode = BTreeMap<InodeNumber, Vec<(InodeNumber, DirectoryEntry)>>;

/// *File* here means anything but a directory.
#[derive(Default)]
pub(crate) struct ComparisonPlan {
    pub(super) old: Visits,
    pub(super) new: Visits,
    /// The files that both states have, and that differ.
    pub changed: BTreeSet<InodeNumber>,
    /// The files of the old state that get a new name.
    pub arriving: BTreeSet<InodeNumber>,
    /// The regular files whose only name goes to another regular file, by that entry of the new state.
    pub replaced: BTreeMap<(InodeNumber, u64), InodeNumber>,
}

/// Access times and the count of pages are left out, since a snapshot does not freeze them.
fn differ(old: &Inode, new: &Inode) -> bool {
    let mut old = old.clone();
    (old.accessed, old.pages, old.preallocated) = (new.accessed, new.pages, new.preallocated);
    old.encode() != new.encode()
}

fn add(visits: &mut Visits, directory: InodeNumber, entry: &DirectoryEntry, stays: bool) {
    let entry = entry.clone();
    (visits.entry((directory, entry.position))).or_insert(Visit { entry, stays });
}

impl ComparisonPlan {
    pub(super) fn new(
        comparison: &Comparison,
        again: &BTreeSet<InodeNumber>,
    ) -> Result<ComparisonPlan> {
        let (mut plan, new) = (ComparisonPlan::default(), &comparison.new);
        let Some(old) = &comparison.old else {
            return Ok(plan);
        };
        let mut directories = BTreeSet::new();
        for number in candidates(comparison, old)?.union(again) {
            let (Some(before), Some(after)) = (old.side.inode(*number)?, new.side.inode(*number)?)
            else {
                continue;
            };
            if after.kind != FileKind::Directory {
                (plan.changed)
                    .extend((differ(&before, &after) || again.contains(number)).then_some(*number));
            } else if differ(&before, &after) && comparison.shares(*number)? {
                plan.compare_entries(old, new, *number)?;
                directories.insert(*number);
            }
        }
        plan.find_arriving(comparison, old)?;
        plan.add_staying_names(comparison, old, &mut directories)?;
        add_ancestors(comparison, old, &directories, &mut plan.old)?;
        add_ancestors(comparison, new, &directories, &mut plan.new)?;
        Ok(plan)
    }

    fn compare_entries(&mut self, old: &Scope, new: &Scope, directory: InodeNumber) -> Result<()> {
        let (mut gone, mut come, mut position) = (HashMap::new(), Vec::new(), 0);
        while let Some(next) = old.side.next_changed(directory, position)? {
            position = next;
            let [before, after] = [old, new].map(|scope| {
                let entry = scope.side.entry(directory, position);
                entry.map(|own| own.filter(|own| scope.has_entry(directory, own)))
            });
            gone.extend(before?.map(|own| (own.name.clone(), own)));
            come.extend(after?);
        }
        // An entry that was removed and made again has another position, which is no change.
        for entry in come {
            let before = gone.get(&entry.name);
            if before.is_some_and(|own: &DirectoryEntry| own.inode == entry.inode) {
                gone.remove(&entry.name);
                continue;
            }
            if let Some(before) = before.filter(|own| [own.kind, entry.kind] == [FileKind::File; 2])
                && old
                    .side
                    .inode(before.inode)?
                    .is_some_and(|own| own.links == 1)
            {
                self.replaced
                    .insert((directory, entry.position), before.inode);
            }
            add(&mut self.new, directory, &entry, false);
        }
        (gone.values()).for_each(|entry| add(&mut self.old, directory, entry, false));
        Ok(())
    }

    fn find_arriving(&mut self, comparison: &Comparison, old: &Scope) -> Result<()> {
        let mut search = ArrivalSearch {
            comparison,
            old,
            found: BTreeSet::new(),
        };
        if !comparison.shares(comparison.new.top)? {
            search.look_into(comparison.new.top, 0)?;
        }
        (self.new.values()).try_for_each(|visit| search.look_at(&visit.entry, 0))?;
        self.arriving = search.found;
        (self.replaced).retain(|_, file| !self.arriving.contains(file));
        Ok(())
    }

    /// Adds a name that both states have for each file that has changed, so that it is found there. Does the
    /// same for each that gets a new name and loses none, so that the new name can be a link to it.
    fn add_staying_names(
        &mut self,
        comparison: &Comparison,
        old: &Scope,
        directories: &mut BTreeSet<InodeNumber>,
    ) -> Result<()> {
        let mut to_link = BTreeSet::new();
        for file in &self.arriving {
            let inode = comparison.new.side.inode(*file)?;
            to_link.extend(inode.is_some_and(|own| own.links > 1).then_some(*file));
        }
        (self.old.values()).for_each(|visit| _ = to_link.remove(&visit.entry.inode));
        let wanted = BTreeSet::from_iter(self.changed.union(&to_link).copied());
        let places = places_of(comparison, &wanted)?;
        let old_names = names_in(old, &places, &wanted)?;
        for (file, new_names) in names_in(&comparison.new, &places, &wanted)? {
            let before = old_names.get(&file).into_iter().flatten();
            let before =
                HashMap::<_, _>::from_iter(before.map(|(own, entry)| ((*own, &entry.name), entry)));
            for (directory, entry) in &new_names {
                if let Some(old_entry) = before.get(&(*directory, &entry.name))
                    && comparison.shares(*directory)?
                {
                    if self.changed.contains(&file) {
                        add(&mut self.new, *directory, entry, true);
                    }
                    if to_link.contains(&file) {
                        add(&mut self.old, *directory, old_entry, true);
                    }
                    directories.insert(*directory);
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Looks for files of the old state under the entries that only the new one has.
struct ArrivalSearch<'a> {
    comparison: &'a Comparison<'a>,
    old: &'a Scope<'a>,
    found: BTreeSet<InodeNumber>,
}

impl ArrivalSearch<'_> {
    fn look_at(&mut self, entry: &DirectoryEntry, depth: usize) -> Result<()> {
        if entry.kind != FileKind::Directory {
            (self.found).extend(self.old.side.inode(entry.inode)?.map(|_| entry.inode));
        } else if !self.comparison.shares(entry.inode)? {
            self.look_into(entry.inode, depth + 1)?;
        }
        Ok(())
    }

    fn look_into(&mut self, directory: InodeNumber, depth: usize) -> Result<()> {
        let new = &self.comparison.new;
        new.visit_entries((directory, depth), |entry| self.look_at(&entry, depth))
    }
}

fn candidates(comparison: &Comparison, old: &Scope) -> Result<BTreeSet<InodeNumber>> {
    let (one, other) = (old.side.generation(), comparison.new.side.generation());
    let (_view, mut found) = (comparison.pool.view(), BTreeSet::new());
    let generations = one.min(other)..one.max(other);
    tags::inodes_changed_in(comparison.pool.index(), generations, |own| {
        _ = found.insert(own)
    })?;
    Ok(found)
}

/// Every place at which the live tree or a snapshot lists one of `inodes`.
fn places_of(comparison: &Comparison, inodes: &BTreeSet<InodeNumber>) -> Result<EntryPlaces> {
    let mut places = EntryPlaces::new();
    let mut note =
        |directory, entry: DirectoryEntry| _ = places.insert((directory, entry.position));
    let _view = comparison.pool.view();
    // The live entries come first. One that is removed meanwhile becomes a version, so a search finds it.
    tags::names_of(comparison.pool.index(), inodes, &mut note)?;
    tags::former_names_of(comparison.pool.index(), inodes, note)?;
    Ok(places)
}

/// The names that `inodes` have at those `places` in one state, in an order that does not depend on later changes.
fn names_in(
    scope: &Scope,
    places: &EntryPlaces,
    inodes: &BTreeSet<InodeNumber>,
) -> Result<NamesByInode> {
    let mut names = NamesByInode::new();
    for &(directory, position) in places {
        if let Some(entry) = scope.side.entry(directory, position)?
            && inodes.contains(&entry.inode)
            && scope.has_entry(directory, &entry)
        {
            names
                .entry(entry.inode)
                .or_default()
                .push((directory, entry));
        }
    }
    Ok(names)
}

/// Adds the entries that lead from the top to `directories`.
fn add_ancestors(
    comparison: &Comparison,
    scope: &Scope,
    directories: &BTreeSet<InodeNumber>,
    visits: &mut Visits,
) -> Result<()> {
    let mut all = BTreeSet::new();
    for directory in directories {
        let mut next = Some(*directory);
        while let Some(own) = next.filter(|own| *own != scope.top && all.insert(*own)) {
            next = scope.parent(own)?;
        }
    }
    let places = places_of(comparison, &all)?;
    for (directory, entry) in names_in(scope, &places, &all)?.values().flatten() {
        add(visits, *directory, entry, true);
    }
    Ok(())
}
