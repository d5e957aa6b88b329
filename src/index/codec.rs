//! The seam between the values that the index's user sees and those that are stored.
//!
//! A value is encoded as it is put, and decoded as it is read. So the recent changes, the local copy, the journal
//! and the frames all have only what the backends do.

use super::{Index, Result};

/// Is given every key, the pool's own too.
pub(crate) trait Codec: Send + Sync {
    fn encode(&self, key: &[u8], value: &[u8]) -> Vec<u8>;

    fn decode(&self, key: &[u8], stored: Vec<u8>) -> Result<Vec<u8>>;

    /// The start of the value, as far as it can be had without decoding. Tags are made from this.
    fn visible<'a>(&self, key: &[u8], stored: &'a [u8]) -> &'a [u8];

    /// The key to use in place of one that has a name in it.
    fn hide(&self, key: Vec<u8>) -> Vec<u8>;

    /// The most that encoding adds to a value.
    fn most_added_bytes(&self) -> u64;
}

impl Index {
    /// Call this before any of the user's keys is read, written or tagged.
    pub(crate) fn encode_with(&self, codec: Box<dyn Codec>) {
        self.codec.get_or_init(|| codec);
    }

    pub(crate) fn codec(&self) -> Option<&dyn Codec> {
        self.codec.get().map(Box::as_ref)
    }

    pub(super) fn decoded(&self, key: &[u8], stored: Vec<u8>) -> Result<Vec<u8>> {
        match self.codec() {
            Some(codec) => codec.decode(key, stored),
            None => Ok(stored),
        }
    }
}
