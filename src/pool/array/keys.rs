//! Whether an array is encrypted, and its key slots.

use mubfs_crypto::{KeyError, KeySlots, MasterKey, PageCipher};

use super::Array;
use crate::index::Index;
use crate::pool::error::Result;
use crate::pool::layout::key_slots;
use crate::pool::read::PageCoding;

/// An array is encrypted or not for all of its life.
#[derive(Clone)]
pub(crate) enum Encryption {
    None,
    Unlocked(MasterKey),
    /// It was opened without its key.
    Locked,
}

impl Encryption {
    /// That of the array with `index`. `master` is the pool's key, if it has one and that is known.
    pub(super) fn load(index: &Index, master: Option<&MasterKey>) -> Result<Encryption> {
        match (key_slots::get(index)?, master) {
            (None, _) => Ok(Encryption::None),
            (Some(_), None) => Ok(Encryption::Locked),
            (Some(slots), Some(master)) if slots.are_for(master) => {
                Ok(Encryption::Unlocked(master.clone()))
            }
            (Some(_), Some(_)) => Err(KeyError::Altered("they are of another pool").into()),
        }
    }

    pub(super) fn page_coding(&self) -> Result<PageCoding> {
        Ok(match self {
            Encryption::None => PageCoding::Plain,
            Encryption::Unlocked(master) => PageCoding::Encrypted(PageCipher::new(master)?),
            Encryption::Locked => PageCoding::Locked,
        })
    }

    pub fn is_on(&self) -> bool {
        !matches!(self, Encryption::None)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Encryption::Locked)
    }

    pub fn master(&self) -> Option<&MasterKey> {
        match self {
            Encryption::Unlocked(master) => Some(master),
            _ => None,
        }
    }
}

impl Array {
    pub fn key_slots(&self) -> Result<Option<KeySlots>> {
        match self.encryption.is_on() {
            true => key_slots::get(&self.index),
            false => Ok(None),
        }
    }

    /// Commits other slots for the same master key. After an error, they may or may not be stored.
    pub fn store_key_slots(&self, slots: &KeySlots) -> Result<()> {
        self.patiently(|| self.writer.commit_records(key_slots::as_change(slots)))
    }
}
