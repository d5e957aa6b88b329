//! The space that snapshots hold.

use std::collections::HashMap;
use std::ops::ControlFlow;

use crate::fs::Result;
use crate::fs::records::{Catalog, Generation, Holder, KeptPages, Life, Table, Version, keys};
use crate::index::{Index, change_bytes};

/// The record of an extent. A holder has at least one.
const EXTENT_BYTES: u64 = 39;

/// What one snapshot has and no other.
#[derive(Clone, Copy, Default)]
pub(super) struct Unique {
    pub pages: u64,
    /// The size of its records on one backend.
    pub record_bytes: u64,
}

/// The size of all records that exist only for snapshots, on one backend.
pub(super) fn record_bytes(index: &Index) -> Option<u64> {
    let of_holders =
        |table: Table| index.bytes_between(&table.key(Holder(0).number()), &table.end());
    let own = index.bytes_between(&[Table::Version as u8], &Table::Life.end())?;
    Some(own + of_holders(Table::Extent)? + of_holders(Table::Unmoved)?)
}

/// Scans the versions and the records of kept pages.
pub(super) fn unique(index: &Index, catalog: &Catalog) -> Result<HashMap<Generation, Unique>> {
    let mut found = HashMap::<_, Unique>::new();
    let mut count = |inode, life: &Life, pages, record_bytes| {
        let mut seeing = catalog.seeing(inode, life);
        if let (Some(only), None) = (seeing.next(), seeing.next()) {
            let unique = found.entry(only.generation).or_default();
            unique.pages += pages;
            unique.record_bytes += record_bytes;
        }
    };
    let mut previous = None;
    Table::Version.visit_through(Table::Kept, index, |key, value| {
        let bytes = change_bytes((key, Some(value)));
        if key[0] == Table::Kept as u8 {
            let kept = KeptPages::decode(key, value)?;
            let bytes = bytes + EXTENT_BYTES;
            count(kept.file, &kept.span.life, kept.count(), bytes);
        } else {
            let version = Version::decode(key, value)?;
            if let Some(life) = version.life(previous.as_ref()) {
                count(keys::inode_of(version.key)?, &life, 0, bytes);
            }
            previous = Some((version.key.to_vec(), version.generation));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(found)
}
