//! Which parts of the tree's records an encrypted pool hides.
//!
//! Numbers that only say how the tree is laid out stay in clear, so that damaged files can be found with no key.
//! They are authenticated like the rest. `docs/format-encryption.md` has the same table.

use std::ops::Range;

use mubfs_crypto::{KeyError, MasterKey, RecordCipher, TAG_BYTES};

use super::keys::{self, HEADER, PREFIX_BYTES, Table};
use super::versions::Version;
use crate::index::{Codec, IndexError};

const WHOLE: usize = usize::MAX;
/// A listing starts with the number of its inode.
const INODE_NUMBER_BYTES: usize = 8;
/// A tag, and the longest padding.
const MOST_ADDED_BYTES: u64 = 2 * TAG_BYTES as u64;

/// How many bytes at the start of a value stay in clear. `None` for the records of the pool and its events, which
/// are written without the key too, and so are stored as they are.
fn clear_bytes(key: &[u8]) -> Option<usize> {
    let is_in = |tables: &[Table]| {
        tables
            .iter()
            .any(|table| key.first() == Some(&(*table as u8)))
    };
    if key < HEADER || is_in(&[Table::Event, Table::Errors]) {
        None
    } else if is_in(&[Table::Version]) {
        // One byte says whether there was a record, and its value follows.
        let inner = key
            .get(1..)
            .filter(|inner| inner.first() != Some(&(Table::Version as u8)));
        Some(inner.and_then(clear_bytes).unwrap_or(0).saturating_add(1))
    } else if is_in(&[Table::Listing]) {
        Some(INODE_NUMBER_BYTES)
    } else if key == HEADER || key == [Table::Snapshot as u8] || is_in(&LAYOUT_TABLES) {
        Some(WHOLE)
    } else {
        Some(0)
    }
}

const LAYOUT_TABLES: [Table; 7] = [
    Table::Name,
    Table::Extent,
    Table::Orphan,
    Table::Preallocation,
    Table::Unmoved,
    Table::Kept,
    Table::Life,
];

/// Their keys end in a name, or in a user's id.
const NAMED_TABLES: [u8; 3] = [
    Table::Name as u8,
    Table::UserLimit as u8,
    Table::UserSum as u8,
];

/// The ranges of the keys that have names in them, which `Codec::hide` changes.
pub(in crate::fs) fn named_keys() -> impl Iterator<Item = Range<Vec<u8>>> {
    let (names, versions) = (Table::Name as u8, Table::Version as u8);
    let tables = NAMED_TABLES.map(|table| vec![table]..vec![table + 1]);
    (tables.into_iter()).chain([vec![versions, names]..vec![versions, names + 1]])
}

/// The one of those that `key` lies in.
pub(in crate::fs) fn named_keys_around(key: &[u8]) -> Option<Range<Vec<u8>>> {
    named_keys().find(|keys| key.starts_with(&keys.start))
}

/// The records of an encrypted pool. Without the key it reads what is in clear, unchecked, and writes nothing.
pub(in crate::fs) struct EncryptedRecords(Option<RecordCipher>);

impl EncryptedRecords {
    pub fn new(master: Option<&MasterKey>) -> Self {
        Self(master.map(RecordCipher::new))
    }

    fn cipher(&self) -> &RecordCipher {
        (self.0.as_ref()).expect("a locked filesystem refuses every operation on its tree")
    }
}

impl Codec for EncryptedRecords {
    fn encode(&self, key: &[u8], value: &[u8]) -> Vec<u8> {
        let Some(clear_bytes) = clear_bytes(key) else {
            return value.to_vec();
        };
        let (clear, secret) = value.split_at(clear_bytes.min(value.len()));
        self.cipher().encrypt(key, clear, secret)
    }

    fn decode(&self, key: &[u8], mut stored: Vec<u8>) -> Result<Vec<u8>, IndexError> {
        if clear_bytes(key).is_none() {
            return Ok(stored);
        }
        let visible_bytes = self.visible(key, &stored).len();
        match &self.0 {
            Some(cipher) => cipher
                .decrypt(key, stored, visible_bytes)
                .ok_or_else(|| altered(key)),
            None if stored.len() > visible_bytes + TAG_BYTES => {
                Err(IndexError::Key(KeyError::Needed))
            }
            None => {
                stored.truncate(visible_bytes);
                Ok(stored)
            }
        }
    }

    fn visible<'a>(&self, key: &[u8], stored: &'a [u8]) -> &'a [u8] {
        let most = stored.len().saturating_sub(TAG_BYTES);
        clear_bytes(key).map_or(stored, |bytes| &stored[..bytes.min(most)])
    }

    fn hide(&self, key: Vec<u8>) -> Vec<u8> {
        match Version::decode(&key, &[]) {
            Ok(version) if key[0] == Table::Version as u8 => {
                Version::key_of(&self.hide(version.key.to_vec()), version.generation)
            }
            _ if key.len() > PREFIX_BYTES && NAMED_TABLES.contains(&key[0]) => {
                [&key[..PREFIX_BYTES], &self.cipher().hide_name(&key)].concat()
            }
            _ => key,
        }
    }

    fn most_added_bytes(&self) -> u64 {
        MOST_ADDED_BYTES
    }
}

fn altered(key: &[u8]) -> IndexError {
    let own = key.strip_prefix(&[Table::Version as u8]).unwrap_or(key);
    IndexError::Altered(match keys::inode_of(own) {
        Ok(number) => format!("the record of kind {:#x} for number {}", key[0], number.0),
        Err(_) => format!("the record of kind {:#x}", key[0]),
    })
}
