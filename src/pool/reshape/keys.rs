//! The key slots of a pool, which are those of its current array.

use mubfs_crypto::{KeyError, KeySlots, Keyring};

use super::Arrays;
use crate::pool::array::Array;
use crate::pool::error::Result;

impl Arrays {
    pub fn replace_key_slots(&self, seen: &KeySlots, new: &KeySlots) -> Result<()> {
        let _no_hand_over = self.changing_records.lock();
        match self.current().key_slots()? {
            None => Err(KeyError::NotEncrypted.into()),
            Some(present) if present != *seen => Err(KeyError::Changed.into()),
            Some(_) if !new.share_master_with(seen) => Err(KeyError::Wrong.into()),
            Some(_) => self.current().store_key_slots(new),
        }
    }

    /// Whether the pool has the keys that a reshape is `given`, if any. Fails if it has others, since the user
    /// would then rely on a key that opens nothing.
    pub(super) fn has_keys(&self, given: Option<&Keyring>) -> Result<bool> {
        match (given, self.current().key_slots()?) {
            (None, _) => Ok(true),
            (Some(_), None) => Ok(false),
            (Some(given), Some(slots)) if slots.are_for(given.master()) => Ok(true),
            (Some(_), Some(_)) => Err(KeyError::Changed.into()),
        }
    }

    /// The keys of the next array: the pool's own, or else those that are `given`.
    pub(super) fn next_keyring(&self, given: Option<&Keyring>) -> Result<Option<Keyring>> {
        let Some(slots) = self.current().key_slots()? else {
            return Ok(given.cloned());
        };
        let master = self.current().encryption.master().ok_or(KeyError::Needed)?;
        Ok(Some(Keyring::new(master.clone(), slots)?))
    }
}

/// Gives `successor` the keys that were added or removed since it was made. Hold `changing_records`.
pub(super) fn pass_on_key_slots(former: &Array, successor: &Array) -> Result<()> {
    match former.key_slots()? {
        Some(slots) if successor.key_slots()?.as_ref() != Some(&slots) => {
            successor.store_key_slots(&slots)
        }
        _ => Ok(()),
    }
}
