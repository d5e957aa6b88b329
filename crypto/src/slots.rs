//! The key slots, each of which holds the master key under one secret.

use std::collections::BTreeMap;
use std::fmt;

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::error::Result;
use crate::master::{MASTER_BYTES, derive_key, fill_randomly};
use crate::records::{SIV_KEY_BYTES, TAG_BYTES};
use crate::stretch::{Cost, stretch};
use crate::{KeyError, MasterKey, Secret, SecretKind, wiping_stack};

/// The most keys that a pool can have.
pub const MAX_SLOTS: u8 = 16;
const SALT_BYTES: usize = 16;
const ASSOCIATED: [&[u8]; 1] = [b"mubfs 1 key slot"];

/// Names a slot. It is below [`MAX_SLOTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct SlotNumber(pub u8);

impl fmt::Display for SlotNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct KeySlot {
    kind: SecretKind,
    cost: Cost,
    salt: [u8; SALT_BYTES],
    wrapped: [u8; TAG_BYTES + MASTER_BYTES],
}

impl KeySlot {
    fn new(
        master: &MasterKey,
        secret: &Secret,
        cost: Cost,
        salt: [u8; SALT_BYTES],
    ) -> Result<KeySlot> {
        secret.check_fit()?;
        let (kind, wrapped) = (secret.kind(), [0; TAG_BYTES + MASTER_BYTES]);
        let mut slot = KeySlot {
            kind,
            cost,
            salt,
            wrapped,
        };
        let wrapped =
            slot.with_cipher(secret, |cipher| cipher.encrypt(ASSOCIATED, master.bytes()))?;
        (slot.wrapped).copy_from_slice(&wrapped.expect("one header is not too many"));
        Ok(slot)
    }

    fn with_cipher<T>(&self, secret: &Secret, work: impl FnOnce(&mut Aes256Siv) -> T) -> Result<T> {
        let key = stretch(
            secret.bytes_for(self.kind),
            &self.salt,
            self.cost,
            SIV_KEY_BYTES,
        )?;
        Ok(wiping_stack(|| {
            work(&mut Aes256Siv::new_from_slice(&key).expect("the key has the cipher's length"))
        }))
    }

    /// `None` if it is for another secret.
    fn open(&self, secret: &Secret) -> Result<Option<MasterKey>> {
        self.with_cipher(secret, |cipher| {
            let bytes = Zeroizing::new(cipher.decrypt(ASSOCIATED, &self.wrapped).ok()?);
            MasterKey::receive(&bytes[..]).ok()
        })
    }
}

/// What every backend holds of a pool's keys. None of it is secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySlots {
    fingerprint: [u8; 32],
    /// Never empty.
    slots: BTreeMap<SlotNumber, KeySlot>,
}

impl KeySlots {
    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        borsh::to_vec(&(self.fingerprint, &self.slots)).expect("encoding to memory cannot fail")
    }

    /// The reverse of [`Self::encode`]. It checks the limits, so that no slot can take all memory or time.
    pub fn decode(bytes: &[u8]) -> Result<KeySlots> {
        let (fingerprint, slots): (_, BTreeMap<SlotNumber, KeySlot>) =
            borsh::from_slice(bytes).map_err(|_| KeyError::Altered("they cannot be decoded"))?;
        if slots
            .last_key_value()
            .is_none_or(|(last, _)| last.0 >= MAX_SLOTS)
        {
            return Err(KeyError::Altered("there are none, or too many"));
        }
        if !slots.values().all(|slot| slot.cost.is_allowed()) {
            return Err(KeyError::Altered(
                "one asks for more memory or time than is allowed",
            ));
        }
        Ok(KeySlots { fingerprint, slots })
    }

    /// The slots in use, in order.
    pub fn list(&self) -> impl Iterator<Item = (SlotNumber, SecretKind)> {
        self.slots.iter().map(|(number, slot)| (*number, slot.kind))
    }

    /// Whether these are the slots of `master`.
    pub fn are_for(&self, master: &MasterKey) -> bool {
        self.fingerprint == master.fingerprint()
    }

    /// Whether both are the slots of one master key.
    pub fn share_master_with(&self, other: &KeySlots) -> bool {
        self.fingerprint == other.fingerprint
    }

    /// The master key, and a slot that `secret` opens.
    pub fn open(&self, secret: &Secret) -> Result<(MasterKey, SlotNumber)> {
        let mut slots = Vec::from_iter(&self.slots);
        // Key files come first, since their slots take little time.
        slots.sort_by_key(|(_, slot)| slot.kind);
        for (number, slot) in slots {
            match slot.open(secret)? {
                Some(master) if self.are_for(&master) => return Ok((master, *number)),
                Some(_) => return Err(KeyError::Altered("one holds the key of another pool")),
                None => {}
            }
        }
        Err(KeyError::Wrong)
    }

    /// The slot that `add` would use: the `wanted` one, or else the first that is free.
    pub fn free_slot(&self, wanted: Option<SlotNumber>) -> Result<SlotNumber> {
        if let Some(number) = wanted.filter(|number| self.slots.contains_key(number)) {
            return Err(KeyError::SlotInUse(number));
        }
        let mut free = (0..MAX_SLOTS)
            .map(SlotNumber)
            .filter(|own| !self.slots.contains_key(own));
        (free.find(|own| wanted.is_none_or(|wanted| wanted == *own))).ok_or(KeyError::NoFreeSlot)
    }

    /// Lets `secret` open the pool too, and returns its slot.
    pub fn add(
        &mut self,
        master: &MasterKey,
        secret: &Secret,
        wanted: Option<SlotNumber>,
    ) -> Result<SlotNumber> {
        if !self.are_for(master) {
            return Err(KeyError::Wrong);
        }
        let (number, mut salt) = (self.free_slot(wanted)?, [0; SALT_BYTES]);
        fill_randomly(&mut salt)?;
        let slot = KeySlot::new(master, secret, Cost::usual(secret.kind()), salt)?;
        self.slots.insert(number, slot);
        Ok(number)
    }

    /// Empties a slot, unless it is the last.
    pub fn remove(&mut self, number: SlotNumber) -> Result<()> {
        match (self.slots.contains_key(&number), self.slots.len()) {
            (false, _) => Err(KeyError::EmptySlot(number)),
            (true, 1) => Err(KeyError::LastSlot),
            (true, _) => {
                self.slots.remove(&number);
                Ok(())
            }
        }
    }
}

/// A master key with its slots: all that is needed to encrypt a pool.
#[derive(Clone, Debug)]
pub struct Keyring {
    master: MasterKey,
    slots: KeySlots,
}

impl Keyring {
    /// A random master key, with `secret` in slot 0.
    pub fn generate(secret: &Secret) -> Result<Keyring> {
        let (master, mut salt) = (MasterKey::filled_by(fill_randomly)?, [0; SALT_BYTES]);
        fill_randomly(&mut salt)?;
        Keyring::with_first_slot(master, secret, Cost::usual(secret.kind()), salt)
    }

    /// Like [`Self::generate`], for simulations that must replay. Whoever guesses `seed` has the key.
    #[doc(hidden)]
    pub fn from_seed(seed: u64, secret: &Secret) -> Result<Keyring> {
        let bytes = derive_key("mubfs 1 simulated key", &seed.to_le_bytes(), MASTER_BYTES);
        let master = MasterKey::receive(&bytes[..]).expect("there are enough bytes");
        Keyring::with_first_slot(master, secret, Cost::LEAST, [0; SALT_BYTES])
    }

    fn with_first_slot(
        master: MasterKey,
        secret: &Secret,
        cost: Cost,
        salt: [u8; SALT_BYTES],
    ) -> Result<Keyring> {
        let slots = KeySlots {
            fingerprint: master.fingerprint(),
            slots: [(SlotNumber(0), KeySlot::new(&master, secret, cost, salt)?)].into(),
        };
        Ok(Keyring { master, slots })
    }

    /// Fails unless `slots` are those of `master`.
    pub fn new(master: MasterKey, slots: KeySlots) -> Result<Keyring> {
        match slots.are_for(&master) {
            true => Ok(Keyring { master, slots }),
            false => Err(KeyError::Wrong),
        }
    }

    /// The master key.
    pub fn master(&self) -> &MasterKey {
        &self.master
    }

    /// Its slots.
    pub fn slots(&self) -> &KeySlots {
        &self.slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(number: u8) -> Secret {
        Secret::read(SecretKind::KeyFile, &[number; 32][..]).unwrap()
    }

    #[test]
    fn each_key_opens_its_slot_until_it_is_removed_and_the_last_stays() {
        let Keyring { master, mut slots } = Keyring::generate(&file(0)).unwrap();
        for number in 1..MAX_SLOTS {
            assert_eq!(
                slots.add(&master, &file(number), None),
                Ok(SlotNumber(number))
            );
        }
        assert_eq!(
            slots.add(&master, &file(99), None),
            Err(KeyError::NoFreeSlot)
        );
        let mut slots = KeySlots::decode(&slots.encode()).unwrap();
        for number in 0..MAX_SLOTS - 1 {
            let (opened, slot) = slots.open(&file(number)).unwrap();
            assert_eq!((opened.bytes(), slot), (master.bytes(), SlotNumber(number)));
            slots.remove(slot).unwrap();
            assert_eq!(slots.remove(slot), Err(KeyError::EmptySlot(slot)));
        }
        assert_eq!(slots.open(&file(0)).unwrap_err(), KeyError::Wrong);
        assert_eq!(
            slots.remove(SlotNumber(MAX_SLOTS - 1)),
            Err(KeyError::LastSlot)
        );
    }

    #[test]
    fn no_altered_or_cut_record_yields_another_key() {
        let Keyring { master, slots } = Keyring::from_seed(1, &file(0)).unwrap();
        let bytes = slots.encode();
        for place in 0..bytes.len() {
            assert!(KeySlots::decode(&bytes[..place]).is_err());
            let mut altered = bytes.clone();
            altered[place] ^= 0x80;
            let opened = KeySlots::decode(&altered).and_then(|own| own.open(&file(0)));
            assert!(
                opened
                    .ok()
                    .is_none_or(|(own, _)| own.bytes() == master.bytes())
            );
        }
    }

    #[test]
    fn a_slot_past_a_limit_is_refused_before_any_work() {
        let is_taken = |memory_kib, passes, lanes| {
            let mut slots = Keyring::from_seed(1, &file(0)).unwrap().slots;
            (slots.slots.values_mut()).for_each(|slot| {
                slot.cost = Cost {
                    memory_kib,
                    passes,
                    lanes,
                }
            });
            KeySlots::decode(&slots.encode()).is_ok()
        };
        assert!(is_taken(1 << 20, 16, 16) && is_taken(8, 1, 1));
        assert!(!is_taken((1 << 20) + 1, 1, 1) && !is_taken(1024, 17, 1) && !is_taken(1024, 1, 17));
        assert!(
            !is_taken(15, 1, 2)
                && !is_taken(8, 0, 1)
                && !is_taken(8, 1, 0)
                && !is_taken(8, 1, u32::MAX)
        );
    }
}
