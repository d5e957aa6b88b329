//! The committed metadata as this machine has it: a tree of the backends' records, and one that is derived.
//!
//! The backends supply whichever section of the records the store lacks. They have nothing of the derived
//! tree, which starts empty with each database.
//!
//! Lock order: `writing`, then `derived`, then a tree's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mubfs_backends::Change;
use parking_lot::Mutex;

use super::Result;
use super::manifest::{Derived, Listing, Manifest};
use super::node::{Bound, Leaf};
use super::rewrite::OnChange;
use super::slots::{Retired, Slots};
use super::source::{Position, Source};
use super::store::{Generation, Store};
use super::tree::{FoundLeaf, Tree};
use super::tuning::Tuning;
use super::worker::Lane;

/// The derived tree's cache is the records' divided by this.
const DERIVED_SHARE: usize = 8;

struct Writing {
    /// The database that the rest is about.
    generation: Option<Generation>,
    slots: Slots,
    /// That database has all sections below this bound, or every section if there is none.
    unfilled: Option<Bound>,
}

pub(super) struct Replica {
    pub store: Arc<Store>,
    pub records: Tree,
    pub derived_records: Tree,
    source: Box<dyn Source>,
    /// Held by whoever changes a tree.
    writing: Mutex<Writing>,
    derived: Mutex<(Option<Generation>, Derived)>,
    is_closing: AtomicBool,
}

impl Replica {
    /// The replica that `manifest` describes, or one that has yet to be filled.
    pub fn new(
        store: Arc<Store>,
        manifest: Option<Manifest>,
        source: Box<dyn Source>,
        tuning: Tuning,
    ) -> Replica {
        let (mut listings, mut derived) = (<[Listing; 2]>::default(), (None, Derived::NOTHING));
        let mut writing = Writing {
            generation: None,
            slots: Slots::default(),
            unfilled: Some(Bound::default()),
        };
        if let (Some(mut manifest), Some(generation)) = (manifest, store.generation()) {
            let branches = std::mem::take(&mut manifest.slots.retired_branches);
            let retired = Retired {
                branches,
                slots: Vec::new(),
            };
            store.call((generation, Lane::Bulk), |database| {
                database.remove(retired)
            });
            listings = [manifest.records, manifest.derived_records];
            derived = (Some(generation), manifest.derived);
            (writing.generation, writing.slots) = (derived.0, Slots::restore(manifest.slots));
        }
        let smaller = Tuning {
            cache_bytes: tuning.cache_bytes / DERIVED_SHARE,
            ..tuning
        };
        let [records, derived_records] = listings;
        Replica {
            records: Tree::new(&store, tuning, records),
            derived_records: Tree::new(&store, smaller, derived_records),
            store,
            source,
            writing: Mutex::new(writing),
            derived: Mutex::new(derived),
            is_closing: AtomicBool::new(false),
        }
    }

    /// The leaf of the records that `key` belongs in.
    pub fn around(&self, key: &[u8]) -> Result<FoundLeaf> {
        self.records.held(key).map_or_else(|| self.fetch(key), Ok)
    }

    /// How much of the derived tree the database in use has.
    pub fn derived(&self) -> Derived {
        let (generation, derived) = &*self.derived.lock();
        match *generation == self.store.generation() {
            true => derived.clone(),
            false => Derived::NOTHING,
        }
    }

    pub fn change_derived(&self, change: impl FnOnce(&mut Derived)) {
        change(&mut self.derived.lock().1);
    }

    /// Has the work on the trees end soon. The last checkpoint stays as it is.
    pub fn begin_closing(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::Relaxed)
    }

    /// Applies sorted changes to one of the trees. False if closing has cut that short.
    pub fn apply(&self, tree: &Tree, mut changes: &[Change<'_>], on_change: OnChange<'_>) -> bool {
        while !changes.is_empty() && !self.is_closing() {
            tree.apply_to_one_section(&mut self.writing.lock().slots, &mut changes, on_change);
        }
        changes.is_empty()
    }

    /// Starts a database if there is none, and loads the next few MiB that it lacks. Says whether it did load.
    /// The caller keeps all changes to the derived tree out meanwhile.
    pub fn refill(&self) -> Result<bool> {
        let mut writing = self.writing.lock();
        self.store.tend();
        let generation = self.store.generation();
        if generation.is_none() {
            return Ok(false);
        }
        if writing.generation != generation {
            (writing.generation, writing.slots) = (generation, Slots::default());
            writing.unfilled = Some(Bound::default());
            *self.derived.lock() = (generation, Derived::NOTHING);
            self.derived_records.forget();
            (self.derived_records).fill(&mut writing.slots, (&Bound::default(), None), &[]);
        }
        let Some(from) = writing.unfilled.clone() else {
            return Ok(false);
        };
        let from = self.records.span_of(&from).bound;
        writing.unfilled = self.records.first_where_stored(false, &from);
        match writing.unfilled.clone() {
            Some(bound) => self.load(&mut writing.slots, &bound).map(|_| true),
            None => {
                self.store.note_complete();
                Ok(false)
            }
        }
    }

    /// Whether a database has all the records.
    pub fn is_filled(&self) -> bool {
        let writing = self.writing.lock();
        let is_in_use =
            writing.generation.is_some() && writing.generation == self.store.generation();
        is_in_use && writing.unfilled.is_none()
    }

    /// Makes the trees as they are now the ones that the next mount finds. They have every change up to
    /// `base`, and `newest` gives the last that they may have.
    pub fn checkpoint(&self, base: Position, newest: impl FnOnce() -> Position) {
        let mut writing = self.writing.lock();
        let Some(generation) = writing.generation.filter(|_| !self.is_closing()) else {
            return;
        };
        let (slots, retired) = writing.slots.save();
        if self.store.is_in_memory() {
            return;
        }
        let manifest = Manifest {
            base,
            newest: newest(),
            records: self.records.listing(),
            derived_records: self.derived_records.listing(),
            derived: self.derived(),
            slots,
        };
        self.store.call((generation, Lane::Bulk), move |database| {
            database.checkpoint(&manifest)?;
            database.remove(retired)
        });
    }

    /// Reads the section that `key` belongs in from the backends, with its neighbours.
    fn fetch(&self, key: &[u8]) -> Result<FoundLeaf> {
        let mut writing = self.writing.lock();
        self.store.check_open()?;
        // Whoever had the lock before may have fetched it.
        if let Some(found) = self.records.held(key) {
            return Ok(found);
        }
        let bound = self.records.span_of(key).bound;
        // Starting a section early keeps a backward walk from fetching for each.
        let before = self.records.section_before(&bound);
        let before = before.filter(|(_, section)| !self.records.is_stored(section));
        let mut from = before.map_or(bound, |(bound, _)| bound);
        loop {
            match self.load(&mut writing.slots, &from)? {
                (_, Some(end)) if *end <= *key => from = end,
                (leaves, end) => {
                    let after = leaves.partition_point(|leaf| *leaf.bound <= *key);
                    let own = leaves[..after].last();
                    return Ok(FoundLeaf {
                        entries: own.map(|leaf| leaf.entries.clone()).unwrap_or_default(),
                        end: leaves.get(after).map(|next| next.bound.clone()).or(end),
                    });
                }
            }
        }
    }

    /// Replaces the sections from the bound `from` on with one scan of the backends, as far as the first that
    /// is stored. Returns the new leaves, and the bound at which they end. After an error nothing has changed.
    fn load(&self, slots: &mut Slots, from: &Bound) -> Result<(Vec<Leaf>, Option<Bound>)> {
        let scan = self.source.scan(from)?;
        // The section that a scan ends in would have to be forgotten, so it is left as it is if it is known.
        let scan_end = scan.next.map(|next| match self.records.span_of(&next) {
            last if last.bound > *from && last.section.branch.is_some() => last.bound,
            _ => next.into(),
        });
        let stored = self.records.first_where_stored(true, from);
        let end = scan_end.into_iter().chain(stored).min();
        let is_inside = |key: &[u8]| **from <= *key && end.as_deref().is_none_or(|end| key < end);
        let entries =
            (scan.entries.iter()).filter(|(key, value)| value.is_some() && is_inside(key));
        let leaves = (self.records).fill(slots, (from, end.as_ref()), &Vec::from_iter(entries));
        Ok((leaves, end))
    }
}
