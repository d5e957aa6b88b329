//! A pool's master key, and the keys that are derived from it.

use std::fmt;
use std::io::{self, Read, Write};
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::error::Result;

pub(crate) const MASTER_BYTES: usize = 32;

/// The random key on which all of a pool's ciphers rest. Clones share one copy of it.
#[derive(Clone)]
pub struct MasterKey(Arc<Zeroizing<[u8; MASTER_BYTES]>>);

impl MasterKey {
    /// Has `fill` write the key where it will stay, so that no copy is left behind.
    pub(crate) fn filled_by<E>(
        fill: impl FnOnce(&mut [u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<MasterKey, E> {
        let mut bytes = Arc::new(Zeroizing::new([0; MASTER_BYTES]));
        fill(&mut Arc::make_mut(&mut bytes)[..])?;
        Ok(MasterKey(bytes))
    }

    /// Reads what [`Self::send`] has written. `source` must have no buffer, which would keep a copy.
    pub fn receive(mut source: impl Read) -> io::Result<MasterKey> {
        MasterKey::filled_by(|bytes| source.read_exact(bytes))
    }

    /// Writes the key in clear, for another process of the same user. `sink` must have no buffer.
    pub fn send(&self, mut sink: impl Write) -> io::Result<()> {
        sink.write_all(self.bytes())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0[..]
    }

    /// The key for the use that `context` names.
    pub(crate) fn derive(&self, context: &str, length: usize) -> Zeroizing<Vec<u8>> {
        derive_key(context, self.bytes(), length)
    }

    /// Tells this key from others, and gives nothing of it away.
    pub(crate) fn fingerprint(&self) -> [u8; 32] {
        let mut fingerprint = [0; 32];
        fingerprint.copy_from_slice(&self.derive("mubfs 1 key fingerprint", 32));
        fingerprint
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MasterKey")
    }
}

pub(crate) fn derive_key(context: &str, material: &[u8], length: usize) -> Zeroizing<Vec<u8>> {
    let mut key = Zeroizing::new(vec![0; length]);
    crate::wiping_stack(|| {
        let mut hasher = blake3::Hasher::new_derive_key(context);
        hasher.update(material).finalize_xof().fill(&mut key);
    });
    key
}

pub(crate) fn fill_randomly(bytes: &mut [u8]) -> Result<()> {
    openssl::rand::rand_priv_bytes(bytes).map_err(crate::error::system("get random numbers"))
}
