//! The list of snapshots, which is held in memory whole.

use std::collections::{BTreeSet, HashMap};
use std::ops::{ControlFlow, Range};

use borsh::{BorshDeserialize, BorshSerialize};

use super::keys;
use super::keys::Table;
use super::life::{Generation, Life};
use super::numbers::{self, SnapshotSlot};
use super::timestamp::Timestamp;
use crate::fs::{FsError, InodeNumber, Result};
use crate::index::Index;

/// The first key of the table. The others have a generation in place of an inode number.
const HEADER: &[u8] = &[Table::Snapshot as u8];
/// Far more than can be reached, and far enough from overflow.
const MAX_COUNTER: u64 = 1 << 62;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct SnapshotRecord {
    pub generation: Generation,
    pub taken: Timestamp,
    /// Inodes from this number on were made after the snapshot.
    pub next_inode: InodeNumber,
    pub name: String,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(in crate::fs) struct CatalogHeader {
    /// The lowest generation that the next snapshot can have.
    pub present: Generation,
    pub holders: u64,
    /// The pages that only snapshots have, including snapshots that are deleted but not yet purged.
    pub kept_pages: u64,
    /// Whether there may be records that only deleted snapshots see.
    pub needs_purge: bool,
    /// The snapshot that the live tree is partly rolled back to.
    pub rollback: Option<Generation>,
}

#[derive(Clone)]
pub(in crate::fs) struct Catalog {
    header: CatalogHeader,
    /// Oldest first, which is also the order of `next_inode`.
    snapshots: Vec<SnapshotRecord>,
    by_name: HashMap<String, Generation>,
    by_slot: HashMap<SnapshotSlot, Generation>,
    held: BTreeSet<Generation>,
}

fn key(generation: Generation) -> [u8; 9] {
    Table::Snapshot.key(InodeNumber(generation.0))
}

fn hold_key(generation: Generation) -> Vec<u8> {
    [&key(generation)[..], &[0]].concat()
}

impl Catalog {
    pub fn empty() -> Self {
        Self {
            header: CatalogHeader {
                present: Generation::FIRST,
                holders: 0,
                kept_pages: 0,
                needs_purge: false,
                rollback: None,
            },
            snapshots: Vec::new(),
            by_name: HashMap::new(),
            by_slot: HashMap::new(),
            held: BTreeSet::new(),
        }
    }

    pub fn load(index: &Index) -> Result<Self> {
        let mut catalog = Self::empty();
        Table::Snapshot.visit(index, |key, value| {
            let last = catalog.snapshots.last().map(|own| own.generation);
            if key == HEADER {
                catalog.header = keys::decode(value, "list of snapshots")?;
            } else if let Some(held) = last.filter(|own| hold_key(*own) == key) {
                catalog.held.insert(held);
            } else {
                catalog.remember(keys::decode(value, "snapshot")?);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        (catalog.is_well_formed().then_some(catalog)).ok_or(FsError::Malformed("list of snapshots"))
    }

    fn is_well_formed(&self) -> bool {
        let (header, count) = (&self.header, self.snapshots.len());
        let is_before = |a: &SnapshotRecord, b: &SnapshotRecord| {
            a.generation < b.generation && a.next_inode <= b.next_inode
        };
        self.snapshots.is_sorted_by(is_before)
            && (self.by_name.len(), self.by_slot.len()) == (count, count)
            && (self.snapshots.last()).is_none_or(|newest| {
                newest.generation < header.present && newest.next_inode <= numbers::END_INODE
            })
            && header.present.0.max(header.holders).max(header.kept_pages) < MAX_COUNTER
            && header.rollback.is_none_or(|own| self.get(own).is_some())
    }

    fn remember(&mut self, snapshot: SnapshotRecord) {
        let generation = snapshot.generation;
        self.by_name.insert(snapshot.name.clone(), generation);
        self.by_slot
            .insert(SnapshotSlot::of(generation), generation);
        self.snapshots.push(snapshot);
    }

    pub fn header(&self) -> &CatalogHeader {
        &self.header
    }

    /// The header is stored only while there is a snapshot, or something left of one.
    pub fn update(&mut self, index: &Index, change: impl FnOnce(&mut CatalogHeader)) {
        change(&mut self.header);
        match self.snapshots.is_empty() && !self.header.needs_purge {
            true => index.delete(HEADER),
            false => index.put(HEADER, &keys::encode(&self.header)),
        }
    }

    /// Makes a snapshot of what the index holds now.
    pub fn add(&mut self, index: &Index, name: &str, taken: Timestamp, next_inode: InodeNumber) {
        let mut generation = self.header.present;
        while SnapshotSlot::of(generation) == SnapshotSlot::NONE
            || self.by_slot.contains_key(&SnapshotSlot::of(generation))
        {
            generation.0 += 1;
        }
        let snapshot = SnapshotRecord {
            generation,
            taken,
            next_inode,
            name: name.to_owned(),
        };
        index.put(&key(generation), &keys::encode(&snapshot));
        self.remember(snapshot);
        self.update(index, |header| header.present.0 = generation.0 + 1);
    }

    pub fn is_held(&self, generation: Generation) -> bool {
        self.held.contains(&generation)
    }

    pub fn set_held(&mut self, index: &Index, generation: Generation, is_held: bool) {
        if is_held && self.held.insert(generation) {
            index.put(&hold_key(generation), &[]);
        } else if !is_held && self.held.remove(&generation) {
            index.delete(&hold_key(generation));
        }
    }

    pub fn remove(&mut self, index: &Index, generation: Generation) {
        assert!(
            !self.is_held(generation),
            "a hold would outlast its snapshot"
        );
        self.snapshots.retain(|own| own.generation != generation);
        self.by_name.retain(|_, own| *own != generation);
        self.by_slot.remove(&SnapshotSlot::of(generation));
        index.delete(&key(generation));
        self.update(index, |header| header.needs_purge = true);
    }

    pub fn all(&self) -> &[SnapshotRecord] {
        &self.snapshots
    }

    /// The snapshots of `first` and later generations.
    pub fn since(&self, first: Generation) -> &[SnapshotRecord] {
        &self.snapshots[self.snapshots.partition_point(|own| own.generation < first)..]
    }

    pub fn get(&self, generation: Generation) -> Option<&SnapshotRecord> {
        (self.since(generation).first()).filter(|own| own.generation == generation)
    }

    pub fn named(&self, name: &str) -> Option<&SnapshotRecord> {
        self.get(*self.by_name.get(name)?)
    }

    pub fn in_slot(&self, slot: SnapshotSlot) -> Option<Generation> {
        self.by_slot.get(&slot).copied()
    }

    /// The newest snapshot, unless `inode` was made after it.
    pub fn newest_with(&self, inode: InodeNumber) -> Option<Generation> {
        let newest = self.snapshots.last()?;
        (inode < newest.next_inode).then_some(newest.generation)
    }

    /// The indexes in `snapshots` of those in `life` that were taken after `inode` was made.
    /// Adjacent ranges are merged.
    fn places(&self, inode: InodeNumber, life: &Life) -> Vec<Range<usize>> {
        let all = &self.snapshots;
        let oldest = all.partition_point(|own| own.next_inode <= inode);
        let mut places: Vec<Range<usize>> = Vec::new();
        for range in life.ranges() {
            let start = oldest.max(all.partition_point(|own| own.generation < *range.start()));
            let end = all.partition_point(|own| own.generation <= *range.end());
            match places.last_mut() {
                _ if start >= end => {}
                Some(last) if last.end == start => last.end = end,
                _ => places.push(start..end),
            }
        }
        places
    }

    /// The snapshots in `life` that were taken after `inode` was made.
    pub fn seeing(&self, inode: InodeNumber, life: &Life) -> impl Iterator<Item = &SnapshotRecord> {
        (self.places(inode, life).into_iter()).flat_map(|places| &self.snapshots[places])
    }

    /// `life` reduced to the snapshots that `seeing` returns. `None` if there are none.
    pub fn narrow(&self, inode: InodeNumber, life: &Life) -> Option<Life> {
        let at = |place: usize| self.snapshots[place].generation;
        let places = self.places(inode, life).into_iter();
        Life::of(places.map(|places| at(places.start)..=at(places.end - 1)))
    }
}
