//! The operations of a [`Pool`] on its encryption.

use mubfs_crypto::KeySlots;

use super::error::Result;
use super::{Encryption, Pool};

impl Pool {
    /// Whether all that is written from now on is encrypted. While a reshape converts the pool, the data that
    /// has yet to move is not.
    pub fn is_encrypted(&self) -> bool {
        self.encryption().is_on()
    }

    /// Whether it is encrypted, and was opened with [`Unlock::Skip`](super::Unlock::Skip).
    pub fn is_locked(&self) -> bool {
        self.encryption().is_locked()
    }

    pub(crate) fn check_unlocked(&self) -> Result<()> {
        self.current().reader.coding.check_unlocked()
    }

    pub(crate) fn encryption(&self) -> &Encryption {
        &self.current().encryption
    }

    /// `None` unless it is encrypted.
    pub fn key_slots(&self) -> Result<Option<KeySlots>> {
        self.current().key_slots()
    }

    /// Commits `new` slots, unless the present ones are no longer those that the caller has `seen`.
    /// This needs no key, and rewrites no data.
    pub fn replace_key_slots(&self, seen: &KeySlots, new: &KeySlots) -> Result<()> {
        self.arrays.replace_key_slots(seen, new)
    }
}
