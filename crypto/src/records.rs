//! Encrypting and authenticating records with AES-256-SIV, and hiding the names in their keys.
//!
//! SIV needs no nonce, so a record grows only by its tag and its padding.

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::{MasterKey, wiping_stack};

/// What authenticates a record.
pub const TAG_BYTES: usize = 16;
pub(crate) const SIV_KEY_BYTES: usize = 64;
/// Secret bytes are padded to a multiple of this, which hides the exact length of a name.
const PADDED_BYTES: usize = 16;
/// The first byte of the padding. The others are zeros.
const PADDING_MARK: u8 = 0x80;
const HIDDEN_NAME_BYTES: usize = 16;

/// An empty clear part is left out, since some implementations of SIV mishandle an empty string.
fn associated<'a>(key: &'a [u8], clear: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    [key]
        .into_iter()
        .chain((!clear.is_empty()).then_some(clear))
}

/// The cipher of a pool's records.
pub struct RecordCipher {
    siv: Mutex<Box<Aes256Siv>>,
    name_key: Zeroizing<Vec<u8>>,
}

impl RecordCipher {
    /// The cipher of the pool that has `master`.
    pub fn new(master: &MasterKey) -> RecordCipher {
        let key = master.derive("mubfs 1 record key", SIV_KEY_BYTES);
        let new =
            || Box::new(Aes256Siv::new_from_slice(&key).expect("the key has the cipher's length"));
        RecordCipher {
            siv: Mutex::new(wiping_stack(new)),
            name_key: master.derive("mubfs 1 name key", blake3::KEY_LEN),
        }
    }

    /// The stored form of a value: its `clear` part, a tag, and its `secret` part encrypted. The tag covers
    /// both parts and `key`.
    pub fn encrypt(&self, key: &[u8], clear: &[u8], secret: &[u8]) -> Vec<u8> {
        let mut stored = Vec::with_capacity(clear.len() + secret.len() + TAG_BYTES + PADDED_BYTES);
        stored.extend_from_slice(clear);
        stored.resize(clear.len() + TAG_BYTES, 0);
        if !secret.is_empty() {
            let end = stored.len() + (secret.len() + 1).next_multiple_of(PADDED_BYTES);
            stored.extend_from_slice(secret);
            stored.push(PADDING_MARK);
            stored.resize(end, 0);
        }
        let (tag, padded) = stored[clear.len()..].split_at_mut(TAG_BYTES);
        let made = self
            .siv
            .lock()
            .encrypt_inout_detached(associated(key, clear), padded.into());
        tag.copy_from_slice(&made.expect("two headers are not too many"));
        stored
    }

    /// The whole value, given the length of its clear part. `None` unless `encrypt` made `stored` for `key`.
    pub fn decrypt(&self, key: &[u8], mut stored: Vec<u8>, clear_bytes: usize) -> Option<Vec<u8>> {
        let (clear, rest) = stored.split_at_mut_checked(clear_bytes)?;
        let (tag, padded) = rest.split_first_chunk_mut::<TAG_BYTES>()?;
        (self.siv.lock().decrypt_inout_detached(
            associated(key, clear),
            padded.into(),
            (&*tag).into(),
        ))
        .ok()?;
        let secret_bytes = padded
            .iter()
            .rposition(|byte| *byte == PADDING_MARK)
            .unwrap_or(0);
        stored.drain(clear_bytes..clear_bytes + TAG_BYTES);
        stored.truncate(clear_bytes + secret_bytes);
        Some(stored)
    }

    /// What stands for a name in a key. `key` is the whole key with the name in clear, so that equal names in
    /// different directories differ.
    pub fn hide_name(&self, key: &[u8]) -> [u8; HIDDEN_NAME_BYTES] {
        let name_key = self
            .name_key
            .first_chunk()
            .expect("it was derived with this length");
        let hash = blake3::keyed_hash(name_key, key);
        *hash
            .as_bytes()
            .first_chunk()
            .expect("a hash is longer than that")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cipher(number: u8) -> RecordCipher {
        RecordCipher::new(&MasterKey::receive(&[number; 32][..]).unwrap())
    }

    #[test]
    fn a_value_comes_back_whatever_it_ends_with_and_its_length_shows_only_roughly() {
        let cipher = cipher(1);
        for (length, byte) in (0..40).flat_map(|length| [0, PADDING_MARK].map(|own| (length, own)))
        {
            let secret = vec![byte; length];
            let stored = cipher.encrypt(b"key", b"clear", &secret);
            assert_eq!((stored.len() - 5) % PADDED_BYTES, 0);
            assert_eq!(
                cipher.decrypt(b"key", stored, 5),
                Some([b"clear", &secret[..]].concat())
            );
        }
    }

    #[test]
    fn a_value_that_is_altered_cut_or_moved_is_refused() {
        let (cipher, other) = (cipher(1), cipher(2));
        for secret in [&b""[..], b"secret"] {
            let stored = cipher.encrypt(b"key", b"clear", secret);
            for place in 0..stored.len() {
                let mut altered = stored.clone();
                altered[place] ^= 1;
                assert_eq!(cipher.decrypt(b"key", altered, 5), None);
                assert_eq!(cipher.decrypt(b"key", stored[..place].to_vec(), 5), None);
            }
            assert_eq!(cipher.decrypt(b"kex", stored.clone(), 5), None);
            assert_eq!(other.decrypt(b"key", stored, 5), None);
        }
    }
}
