//! Metadata as a backend sees it: sorted batches of opaque keys, each set to a value or deleted.
//!
//! An entry is a `u16` key length, a `u32` value length (all ones for a deletion), the key and the
//! value. Entries hold whole values and not differences, so applying a batch twice is harmless.

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::BackendError;

const MAX_KEY_BYTES: usize = 512;
pub(crate) const MAX_VALUE_BYTES: usize = 128 << 10;

const HEADER_BYTES: usize = 6;
const DELETED: u32 = u32::MAX;

/// A key, and its new value unless it is deleted.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// A well-formed batch in strictly ascending key order. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize)]
pub struct Changes(Arc<[u8]>);

impl Changes {
    /// Checks bytes that came from a disk or a peer.
    pub fn parse(bytes: &[u8]) -> Result<Changes, BackendError> {
        let (mut rest, mut previous) = (bytes, None);
        while !rest.is_empty() {
            match split(rest) {
                Some(((key, _), used)) if previous < Some(key) => {
                    (rest, previous) = (&rest[used..], Some(key));
                }
                _ => return Err(BackendError::Damaged("a batch of metadata".to_owned())),
            }
        }
        Ok(Changes(bytes.into()))
    }

    /// The encoded entries.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries in key order.
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            let (change, next) = self.entry_at(offset)?;
            offset = next;
            Some(change)
        })
    }

    /// The entry that starts at `offset`, and the offset of the next.
    pub(crate) fn entry_at(&self, offset: usize) -> Option<(Change<'_>, usize)> {
        split(self.0.get(offset..)?).map(|(change, used)| (change, offset + used))
    }
}

impl BorshDeserialize for Changes {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        Changes::parse(&Vec::<u8>::deserialize_reader(reader)?).map_err(io::Error::other)
    }
}

fn split(bytes: &[u8]) -> Option<(Change<'_>, usize)> {
    let (key_bytes, rest) = bytes.split_first_chunk()?;
    let (value_bytes, rest) = rest.split_first_chunk()?;
    let (key, rest) = rest.split_at_checked(u16::from_le_bytes(*key_bytes).into())?;
    let value = match u32::from_le_bytes(*value_bytes) {
        DELETED => None,
        length => Some(rest.get(..length as usize)?),
    };
    let value_bytes = value.map_or(0, <[u8]>::len);
    (key.len() <= MAX_KEY_BYTES && value_bytes <= MAX_VALUE_BYTES)
        .then_some(((key, value), HEADER_BYTES + key.len() + value_bytes))
}

/// What `change` takes in a batch.
pub(crate) fn entry_bytes((key, value): Change<'_>) -> u64 {
    (HEADER_BYTES + key.len() + value.map_or(0, <[u8]>::len)) as u64
}

/// Collects entries, which the caller supplies in ascending key order.
#[derive(Debug, Default)]
pub struct ChangesBuilder(Vec<u8>);

impl ChangesBuilder {
    /// Adds an entry. Panics if the key is over 512 bytes or the value over 128 KiB.
    pub fn push(&mut self, (key, value): Change<'_>) {
        let contents = value.unwrap_or_default();
        assert!(key.len() <= MAX_KEY_BYTES && contents.len() <= MAX_VALUE_BYTES);
        let length = value.map_or(DELETED, |value| value.len() as u32);
        self.0.extend_from_slice(&(key.len() as u16).to_le_bytes());
        self.0.extend_from_slice(&length.to_le_bytes());
        self.0.extend_from_slice(key);
        self.0.extend_from_slice(contents);
    }

    /// The size of the batch so far.
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Hands over the batch and starts another.
    pub fn take(&mut self) -> Changes {
        let changes = Changes(self.0.as_slice().into());
        self.0.clear();
        changes
    }
}
