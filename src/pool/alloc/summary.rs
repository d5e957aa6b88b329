//! The free space of each region as a note in the local index, so that a mount need not read every group's record.
//!
//! A note follows from the committed records alone. So it leaves out reservations, and groups that hold nothing.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Change, Geometry, GroupId};
use parking_lot::Mutex;

use super::free_space::{FreeSpaceMap, Region, SavedRegion, region_of};
use super::group::{FreeSpace, Group};
use super::table::PageTable;
use crate::index::{ChangeSet, Index};
use crate::pool::error::Result;
use crate::pool::layout::{GroupRecord, Kind, records};

#[derive(BorshSerialize)]
struct Note {
    region: SavedRegion,
    /// The groups with empty stripes, whose records a mount has to change.
    dirty: Vec<GroupId>,
}

/// What a mount learns from the groups' records.
pub(super) struct GroupSummary {
    pub free_space: FreeSpaceMap,
    /// The groups with a stripe that stayed in use only for a reservation. None outlives a mount.
    pub dirty: BTreeSet<GroupId>,
}

/// A record's free space, and whether it has an empty stripe.
fn judge(record: GroupRecord, geometry: &Geometry) -> (FreeSpace, bool) {
    if record.is_full() {
        return (FreeSpace::none(record.data_columns), false);
    }
    let group = Group::new(record);
    (
        group.free_space(geometry),
        !group.empty_stripes(geometry).is_empty(),
    )
}

impl GroupSummary {
    pub fn from_records(index: &Index, geometry: &Geometry) -> Result<GroupSummary> {
        let mut summary = GroupSummary {
            free_space: FreeSpaceMap::new(geometry.shape().group_stripes),
            dirty: BTreeSet::new(),
        };
        records::for_each(index, Kind::Group, |id, record: GroupRecord| {
            summary.set(id, record.checked(geometry, id)?, geometry);
            Ok(())
        })?;
        Ok(summary)
    }

    /// `None` if the index has no notes that can be used.
    pub fn from_notes(index: &Index, geometry: &Geometry) -> Result<Option<GroupSummary>> {
        let (mut restoring, mut dirty) = (FreeSpaceMap::restoring(), BTreeSet::new());
        let has_notes = index.visit_notes(|key, value| {
            let rest = restoring.add(u64::from_be_bytes(key.try_into().ok()?), &value)?;
            dirty.extend(Vec::<GroupId>::try_from_slice(rest).ok()?);
            Some(())
        });
        if !has_notes {
            return Ok(None);
        }
        let free_space = restoring.finish(geometry.shape().group_stripes);
        let mut summary = GroupSummary { free_space, dirty };
        let changed = index.recent_keys(&[Kind::Group as u8], &[Kind::Group as u8 + 1]);
        for id in changed
            .iter()
            .filter_map(|key| records::group_in(Kind::Group, key))
        {
            summary.dirty.remove(&id);
            match GroupRecord::get(index, geometry, id)? {
                Some(record) => summary.set(id, record, geometry),
                None => summary.free_space.remove(id),
            }
        }
        // The mount is about to give these groups back to the hosts, so check in the records that they are
        // unused.
        for unused in summary.free_space.unused() {
            let first = records::scan::<GroupRecord>(index, Kind::Group, unused.start, 1)?.pop();
            if let Some((id, _)) = first.filter(|(id, _)| *id < unused.end) {
                log::warn!("the index has no note on group {id}, so every group's record is read");
                index.forget_notes();
                return Ok(None);
            }
        }
        Ok(Some(summary))
    }

    fn set(&mut self, id: GroupId, record: GroupRecord, geometry: &Geometry) {
        let (free, is_dirty) = judge(record, geometry);
        self.free_space.set(id, free);
        self.dirty.extend(is_dirty.then_some(id));
    }
}

/// Has `index` keep notes on `table`.
pub(super) fn keep_notes(index: &Arc<Index>, table: &Arc<Mutex<PageTable>>) {
    let (own, table): (Weak<Index>, _) = (Arc::downgrade(index), Arc::downgrade(table));
    index.take_notes_from(Box::new(move |changes| {
        notes(&*own.upgrade()?, &*table.upgrade()?, changes).ok()
    }));
}

/// The notes on the regions that `changes` concern, or on all.
fn notes(
    index: &Index,
    table: &Mutex<PageTable>,
    changes: Option<&[Change<'_>]>,
) -> Result<ChangeSet> {
    let regions: BTreeSet<u64> = match changes {
        Some(changes) => (changes
            .iter()
            .filter_map(|(key, _)| records::group_in(Kind::Group, key)))
        .map(|group| region_of(group).0)
        .collect(),
        None => table.lock().free_space.region_numbers().collect(),
    };
    let entry = |number: u64| Ok((number.to_be_bytes().to_vec(), note(index, table, number)?));
    regions.into_iter().map(entry).collect()
}

/// `None` if no group of the region has a record.
fn note(index: &Index, table: &Mutex<PageTable>, number: u64) -> Result<Option<Vec<u8>>> {
    let table = table.lock();
    let (geometry, mut region) = (table.geometry.clone(), table.free_space.in_use(number));
    // The others are as their committed records say.
    let open = Vec::from_iter(table.open.range(Region::groups(number)).map(|(id, _)| *id));
    drop(table);
    let mut dirty = Vec::new();
    for id in open {
        let judged = GroupRecord::get(index, &geometry, id)?.map(|own| judge(own, &geometry));
        region.set(region_of(id).1, judged.map(|(free, _)| free));
        dirty.extend(judged.is_some_and(|(_, is_dirty)| is_dirty).then_some(id));
    }
    let saved = FreeSpaceMap::save(&region, geometry.shape().group_stripes);
    Ok(saved.map(|region| records::encode(&Note { region, dirty })))
}
