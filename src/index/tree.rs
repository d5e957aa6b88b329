//! An ordered map in *sections*, of which only the list is always in memory.
//!
//! That list alone says which sections there are, and the digest of each one's branch. A node is looked
//! for in a cache and then in the store. So a node that the disk lost, changed or rolled back is a miss,
//! never an answer.
//!
//! A reader holds no lock while it waits for the disk. Its section may be replaced meanwhile, and the old
//! nodes' places be used again. It then meets a wrong digest, and starts over.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use mubfs_backends::{Change, Changes};
use parking_lot::Mutex;

use super::cache::Cache;
use super::change_bytes;
use super::database::Database;
use super::manifest::Listing;
use super::node::{Bound, Branch, BranchRef, LeafRef, place_of, take_below};
use super::store::{Generation, Store};
use super::tuning::Tuning;
use super::worker::Lane;

/// The branches get one part in this many of the cache.
const BRANCH_SHARE: usize = 6;
/// What a branch takes in memory for each leaf, with a bound of the usual length.
const LEAF_REF_BYTES: usize = size_of::<LeafRef>() + 48;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Section {
    /// `None` where only the backends know what it holds.
    pub branch: Option<BranchRef>,
    /// The database that was given its nodes.
    pub stored_in: Option<Generation>,
    /// The size of its entries, as last known.
    pub bytes: u64,
}

/// A section as it was at one moment, with its keys.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Span {
    pub bound: Bound,
    pub end: Option<Bound>,
    pub section: Section,
}

/// A leaf, and the key at which the next begins.
pub(super) struct FoundLeaf {
    pub entries: Changes,
    pub end: Option<Bound>,
}

pub(super) struct InMemory {
    /// By lower bound. The empty bound is always there, so every key has a section.
    pub sections: BTreeMap<Bound, Section>,
    pub branches: Cache<Branch>,
    pub leaves: Cache<Changes>,
}

pub(super) struct Tree {
    pub store: Arc<Store>,
    pub tuning: Tuning,
    /// Only the store's own lock is taken under this.
    pub memory: Mutex<InMemory>,
}

impl Span {
    /// The end of the leaf at `place` in its `branch`.
    pub fn end_of<'a>(&'a self, branch: &'a [LeafRef], place: usize) -> Option<&'a Bound> {
        (branch.get(place + 1).map(|next| &next.bound)).or(self.end.as_ref())
    }
}

impl InMemory {
    pub fn span_of(&self, key: &[u8]) -> Span {
        let mut earlier = self.sections.range::<[u8], _>((Unbounded, Included(key)));
        let (bound, section) = earlier.next_back().expect("the empty bound is there");
        let mut later = self.sections.range::<[u8], _>((Excluded(key), Unbounded));
        Span {
            bound: bound.clone(),
            end: later.next().map(|(end, _)| end.clone()),
            section: *section,
        }
    }

    pub fn keep_branch(&mut self, own: BranchRef, branch: Branch) {
        let bytes = branch.len() * LEAF_REF_BYTES;
        (self.branches).insert((own.number, own.digest), branch, bytes);
    }

    pub fn keep_leaf(&mut self, own: &LeafRef, entries: Changes) {
        (self.leaves).insert((own.slot, own.digest), entries, own.bytes as usize);
    }
}

impl Tree {
    /// A tree of which `listing` is in the database in use, and nothing else is known.
    pub fn new(store: &Arc<Store>, tuning: Tuning, listing: Listing) -> Tree {
        let section = |(bound, branch, bytes): (Bound, Option<BranchRef>, u64)| {
            let stored_in = branch.and(store.generation());
            let section = Section {
                branch,
                stored_in,
                bytes,
            };
            (bound, section)
        };
        let mut sections = BTreeMap::from_iter(listing.into_iter().map(section));
        sections.entry(Bound::default()).or_default();
        let tree = Tree {
            store: store.clone(),
            tuning,
            memory: Mutex::new(InMemory {
                sections,
                branches: Cache::new(usize::MAX),
                leaves: Cache::new(usize::MAX),
            }),
        };
        tree.limit_cache(tuning.cache_bytes);
        tree
    }

    /// Empties the caches and sets their budget, unless they are the only local copy.
    pub fn limit_cache(&self, bytes: usize) {
        if !self.store.is_in_memory() {
            let mut memory = self.memory.lock();
            memory.branches = Cache::new(bytes / BRANCH_SHARE);
            memory.leaves = Cache::new(bytes - bytes / BRANCH_SHARE);
        }
    }

    /// Forgets all sections and nodes.
    pub fn forget(&self) {
        let unknown = Tree::new(&self.store, self.tuning, Listing::new());
        *self.memory.lock() = unknown.memory.into_inner();
    }

    pub fn listing(&self) -> Listing {
        let (generation, memory) = (self.store.generation(), self.memory.lock());
        let listed = |(bound, own): (&Bound, &Section)| {
            let branch = own.branch.filter(|_| own.stored_in == generation);
            (bound.clone(), branch, own.bytes)
        };
        memory.sections.iter().map(listed).collect()
    }

    pub fn span_of(&self, key: &[u8]) -> Span {
        self.memory.lock().span_of(key)
    }

    /// Whether the database in use has the section.
    pub fn is_stored(&self, section: &Section) -> bool {
        section.stored_in.is_some() && section.stored_in == self.store.generation()
    }

    /// The bound of the first section from `from` on for which `is_stored` returns `wanted`.
    pub fn first_where_stored(&self, wanted: bool, from: &[u8]) -> Option<Bound> {
        let memory = self.memory.lock();
        let mut later = memory
            .sections
            .range::<[u8], _>((Included(from), Unbounded));
        let found = later.find(|(_, section)| self.is_stored(section) == wanted);
        found.map(|(bound, _)| bound.clone())
    }

    /// The section before the one at `bound`.
    pub fn section_before(&self, bound: &[u8]) -> Option<(Bound, Section)> {
        let memory = self.memory.lock();
        let mut earlier = memory
            .sections
            .range::<[u8], _>((Unbounded, Excluded(bound)));
        (earlier.next_back()).map(|(bound, section)| (bound.clone(), *section))
    }

    /// The leaf that `key` belongs in, if that takes no wait.
    pub fn cached(&self, key: &[u8]) -> Option<FoundLeaf> {
        let mut memory = self.memory.lock();
        let span = memory.span_of(key);
        let own = span.section.branch?;
        let branch = memory.branches.get((own.number, own.digest))?;
        found_in(&span, &branch, key, |leaf| {
            memory.leaves.get((leaf.slot, leaf.digest))
        })
    }

    /// The leaf that `key` belongs in, if the cache or the store has it.
    pub fn held(&self, key: &[u8]) -> Option<FoundLeaf> {
        if let Some(found) = self.cached(key) {
            return Some(found);
        }
        loop {
            let span = self.span_of(key);
            let found = (self.branch(&span))
                .and_then(|branch| found_in(&span, &branch, key, |leaf| self.leaf(&span, leaf)));
            if found.is_some() || self.span_of(key) == span {
                return found;
            }
        }
    }

    pub fn branch(&self, span: &Span) -> Option<Branch> {
        let own = span.section.branch?;
        if let Some(branch) = self.memory.lock().branches.get((own.number, own.digest)) {
            return Some(branch);
        }
        let branch = self.read(span, Lane::Reads, move |database| database.read_branch(own))?;
        self.memory.lock().keep_branch(own, branch.clone());
        Some(branch)
    }

    pub fn leaf(&self, span: &Span, leaf: &LeafRef) -> Option<Changes> {
        let entries = self
            .read_leaves(span, vec![leaf.clone()], Lane::Reads)?
            .pop()?;
        self.memory.lock().keep_leaf(leaf, entries.clone());
        Some(entries)
    }

    /// Some leaves of a section. Those that have to be read are not cached.
    pub fn read_leaves(
        &self,
        span: &Span,
        leaves: Vec<LeafRef>,
        lane: Lane,
    ) -> Option<Vec<Changes>> {
        let mut memory = self.memory.lock();
        let cached = Vec::from_iter(
            leaves
                .iter()
                .map(|own| memory.leaves.get((own.slot, own.digest))),
        );
        drop(memory);
        let missing = leaves
            .into_iter()
            .zip(&cached)
            .filter(|(_, own)| own.is_none());
        let missing = Vec::from_iter(missing.map(|(leaf, _)| leaf));
        let mut read = match missing.is_empty() {
            true => Vec::new(),
            false => self.read(span, lane, move |database| database.read_leaves(&missing))?,
        }
        .into_iter();
        (cached.into_iter().map(|own| own.or_else(|| read.next()))).collect()
    }

    /// All leaves of the section that `key` belongs in, and its end.
    pub fn whole_section(&self, key: &[u8]) -> Option<(Vec<Changes>, Option<Bound>)> {
        let span = self.span_of(key);
        let leaves = self.read_leaves(&span, self.branch(&span)?.to_vec(), Lane::Bulk)?;
        Some((leaves, span.end))
    }

    /// Reads nodes of a section. A wrong one ends the database, unless the section has been replaced.
    fn read<T: Send + 'static>(
        &self,
        span: &Span,
        lane: Lane,
        job: impl FnOnce(&Database) -> io::Result<Option<T>> + Send + 'static,
    ) -> Option<T> {
        let generation = span.section.stored_in?;
        let nodes = self.store.call((generation, lane), job)?;
        if nodes.is_none() && self.span_of(&span.bound).section == span.section {
            let cause = io::Error::other("it does not hold what was written");
            self.store.fail(generation, &cause);
        }
        nodes
    }

    /// The size of the entries with `from <= key < until`, without the sorted keys in `except`. It reads only
    /// the leaves at the ends and those with such keys. One that is not held locally counts in full.
    pub fn bytes_between(&self, from: &[u8], until: &[u8], except: &[Vec<u8>]) -> u64 {
        let (mut bytes, mut rest, mut next) = (0, except, Some(Bound::from(from)));
        while let Some(start) = next.filter(|start| **start < *until) {
            let span = self.span_of(&start);
            let except = take_below(&mut rest, span.end.as_deref(), Vec::as_slice);
            let ends_inside = span.end.as_deref().is_some_and(|end| end <= until);
            let is_whole = except.is_empty() && span.bound == start && ends_inside;
            let counted = (!is_whole).then(|| self.bytes_in(&span, (&start, until), except));
            (bytes, next) = (
                bytes + counted.flatten().unwrap_or(span.section.bytes),
                span.end,
            );
        }
        bytes
    }

    /// Like `bytes_between`, within one section. `None` if its branch is not held locally.
    fn bytes_in(
        &self,
        span: &Span,
        (from, until): (&[u8], &[u8]),
        except: &[Vec<u8>],
    ) -> Option<u64> {
        let is_counted = |(key, _): &Change<'_>| {
            (from..until).contains(key) && except.binary_search_by(|own| own[..].cmp(key)).is_err()
        };
        let (branch, mut rest, mut bytes) = (self.branch(span)?, except, 0);
        let (first, last) = (place_of(&branch, from), place_of(&branch, until));
        for (place, leaf) in branch.iter().enumerate().take(last + 1).skip(first) {
            let end = span.end_of(&branch, place).map(|end| &**end);
            let has_exceptions = !take_below(&mut rest, end, Vec::as_slice).is_empty();
            let is_partial = has_exceptions || place == first || place == last;
            bytes += match is_partial.then(|| self.leaf(span, leaf)).flatten() {
                Some(entries) => entries.iter().filter(is_counted).map(change_bytes).sum(),
                None => u64::from(leaf.bytes),
            };
        }
        Some(bytes)
    }
}

/// The leaf of `branch` that `key` belongs in, which `read` supplies.
fn found_in(
    span: &Span,
    branch: &[LeafRef],
    key: &[u8],
    read: impl FnOnce(&LeafRef) -> Option<Changes>,
) -> Option<FoundLeaf> {
    let place = place_of(branch, key);
    Some(FoundLeaf {
        entries: branch.get(place).map_or(Some(Changes::default()), read)?,
        end: span.end_of(branch, place).cloned(),
    })
}
