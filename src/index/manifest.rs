//! The directory of leaves between mounts.
//!
//! The file holds the body's length, a root hash, and the body. The root also covers the pool and
//! the stamp, so the file is accepted only for the very state that it was written from.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};

use super::leaf::Digest;

const HEADER_BYTES: u64 = 8 + blake3::OUT_LEN as u64;

/// Each leaf's bound, its digest if sled was given the leaf, and its size.
pub(super) type Listing = Vec<(Vec<u8>, Option<Digest>, u32)>;

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Manifest {
    /// The fingerprint of sled's files at the close, which keeps sled from parsing files that were written
    /// since. Damage that leaves it unchanged is found as each leaf is read.
    pub files: (u64, u64),
    pub listing: Listing,
}

fn root(identity: &str, body: &[u8]) -> [u8; blake3::OUT_LEN] {
    let key = blake3::derive_key("mubfs index manifest 2", identity.as_bytes());
    blake3::keyed_hash(&key, body).into()
}

impl Manifest {
    pub fn write(&self, path: &Path, identity: &str) -> io::Result<()> {
        let body = borsh::to_vec(self)?;
        let length = (body.len() as u64).to_le_bytes();
        fs::write(path, [&length[..], &root(identity, &body), &body].concat())
    }

    /// Reads the manifest at `path`, if it is intact and was written for `identity`.
    pub fn read(path: &Path, identity: &str) -> Option<Manifest> {
        let mut file = fs::File::open(path).ok()?;
        let (length, stored_root) = <(u64, [u8; 32])>::deserialize_reader(&mut file).ok()?;
        // Neither a damaged length nor a file that has grown may decide how much is allocated.
        if length.checked_add(HEADER_BYTES)? != file.metadata().ok()?.len() {
            return None;
        }
        let mut body = Vec::new();
        file.take(length).read_to_end(&mut body).ok()?;
        (root(identity, &body) == stored_root).then(|| borsh::from_slice(&body).ok())?
    }
}
