//! What can be asked of an open pool about its keys.
//!
//! A command opens and makes slots itself, so no passphrase reaches a daemon. The one secret that does is the
//! master key of a pool that is to be encrypted. It follows its order as plain bytes, since JSON leaves copies.

use mubfs::pool::Pool;
use mubfs_crypto::{KeyError, KeySlots, Keyring, MasterKey};
use serde::{Deserialize, Serialize};

use crate::common::failure::Result;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EncodedSlots(Vec<u8>);

impl EncodedSlots {
    pub fn of(slots: &KeySlots) -> EncodedSlots {
        EncodedSlots(slots.encode())
    }

    pub fn decode(&self) -> Result<KeySlots> {
        Ok(KeySlots::decode(&self.0)?)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum KeyRequest {
    Show,
    Replace {
        seen: EncodedSlots,
        new: EncodedSlots,
    },
}

/// The keys that a reshape is to encrypt a pool with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewKeys {
    slots: EncodedSlots,
    #[serde(skip)]
    pub master: Option<MasterKey>,
}

impl NewKeys {
    pub fn of(keyring: &Keyring) -> NewKeys {
        NewKeys {
            slots: EncodedSlots::of(keyring.slots()),
            master: Some(keyring.master().clone()),
        }
    }

    pub fn keyring(&self) -> Result<Keyring> {
        let master = self.master.clone().ok_or(KeyError::Needed)?;
        Ok(Keyring::new(master, self.slots.decode()?)?)
    }
}

/// The slots as they then are, if the pool is encrypted.
pub fn answer(pool: &Pool, request: &KeyRequest) -> Result<Option<EncodedSlots>> {
    if let KeyRequest::Replace { seen, new } = request {
        pool.replace_key_slots(&seen.decode()?, &new.decode()?)?;
    }
    Ok(pool.key_slots()?.as_ref().map(EncodedSlots::of))
}
