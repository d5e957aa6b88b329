//! The record of an encrypted array's key slots. An array that has none is not encrypted.

use mubfs_backends::{ChangesBuilder, GroupId, Scan};
use mubfs_crypto::KeySlots;

use super::records::{Kind, key};
use crate::index::{ChangeSet, Index, after};
use crate::pool::error::Result;

pub(in crate::pool) fn record_key() -> Vec<u8> {
    key(Kind::KeySlots, GroupId(0))
}

pub(in crate::pool) fn get(index: &Index) -> Result<Option<KeySlots>> {
    let stored = index.get(&record_key())?;
    Ok(stored.as_deref().map(KeySlots::decode).transpose()?)
}

pub(in crate::pool) fn as_change(slots: &KeySlots) -> ChangeSet {
    ChangeSet::from([(record_key(), Some(slots.encode()))])
}

/// The first scan of a new array's metadata. With `is_last`, no other follows.
pub(in crate::pool) fn as_first_scan(slots: &KeySlots, is_last: bool) -> Scan {
    let mut entries = ChangesBuilder::default();
    entries.push((&record_key(), Some(&slots.encode())));
    Scan {
        entries: entries.take(),
        next: (!is_last).then(|| after(&record_key())),
    }
}
