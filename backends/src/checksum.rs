//! Checksums that are bound to one backend.
//!
//! A cell's checksum is a keyed hash of its content's digest, its address, its allocation number and
//! its stamp. The digest is a separate step so that many cells can be hashed at once in vector lanes.

use blake3::IncrementCounter;
use blake3::platform::Platform;

use crate::{Algorithm, Label};

pub(crate) type Digest = [u8; 32];
pub(crate) type Checksum = [u8; 16];

/// Makes checksums that no other pool, column or backend would.
pub(crate) struct KeyedHasher {
    key: [u8; 32],
    algorithm: Algorithm,
}

impl KeyedHasher {
    pub fn new(label: &Label) -> KeyedHasher {
        let mut identity = label.pool.0.to_le_bytes().to_vec();
        identity.extend(label.id.0.to_le_bytes());
        identity.push(label.column.0);
        KeyedHasher {
            key: blake3::derive_key("mubfs 1 backend checksums", &identity),
            algorithm: label.shape.checksum,
        }
    }

    pub fn checksum(&self, bytes: &[u8]) -> Checksum {
        let mut checksum = Checksum::default();
        checksum.copy_from_slice(&blake3::keyed_hash(&self.key, bytes).as_bytes()[..16]);
        checksum
    }

    /// The digests of cells, by the pool's algorithm.
    pub fn digests(&self, cells: &[&[u8]]) -> Vec<Digest> {
        let crc64 = |cell: &&[u8]| {
            let mut digest = Digest::default();
            digest[..8].copy_from_slice(&crc_fast::crc64_nvme(cell).to_le_bytes());
            digest
        };
        match self.algorithm {
            Algorithm::Crc64 => cells.iter().map(crc64).collect(),
            Algorithm::Blake3 => {
                let mut digests = Vec::with_capacity(cells.len());
                for batch in cells.chunks(LANES) {
                    hash_side_by_side(batch, &mut digests);
                }
                digests
            }
        }
    }
}

/// The widest that any of BLAKE3's vector paths is.
const LANES: usize = 16;
const CHUNK_BYTES: usize = 1024;
const IV: [u32; 8] = [
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const PARENT: u8 = 4;
const ROOT: u8 = 8;

/// Appends `blake3::hash` of each cell. One page has too few chunks to fill the vector lanes, so
/// equal cells of 1, 2 or 4 chunks take a lane each.
fn hash_side_by_side(cells: &[&[u8]], digests: &mut Vec<Digest>) {
    let bytes = cells[0].len();
    let suitable = matches!(bytes, 1024 | 2048 | 4096) && cells.len() >= 4;
    if !suitable || cells.iter().any(|cell| cell.len() != bytes) {
        digests.extend(cells.iter().map(|cell| *blake3::hash(cell).as_bytes()));
    } else {
        digests.extend(&subtrees(cells, 0, bytes / CHUNK_BYTES, ROOT)[..cells.len()]);
    }
}

/// For each cell, the value of the subtree over `chunks` chunks from `first` on.
fn subtrees(cells: &[&[u8]], first: usize, chunks: usize, root: u8) -> [Digest; LANES] {
    let mut values = [Digest::default(); LANES];
    let out = values[..cells.len()].as_flattened_mut();
    let (platform, fixed) = (Platform::detect(), IncrementCounter::No);
    if chunks == 1 {
        let inputs: [&[u8; CHUNK_BYTES]; LANES] =
            std::array::from_fn(|lane| &cells[lane % cells.len()].as_chunks().0[first]);
        let (inputs, counter) = (&inputs[..cells.len()], first as u64);
        let end = CHUNK_END | root;
        platform.hash_many(inputs, &IV, counter, fixed, 0, CHUNK_START, end, out);
    } else {
        let left = subtrees(cells, first, chunks / 2, 0);
        let right = subtrees(cells, first + chunks / 2, chunks / 2, 0);
        let pairs: [[Digest; 2]; LANES] = std::array::from_fn(|lane| [left[lane], right[lane]]);
        let inputs: [&[u8; 64]; LANES] =
            std::array::from_fn(|lane| &pairs[lane].as_flattened().as_chunks().0[0]);
        platform.hash_many(
            &inputs[..cells.len()],
            &IV,
            0,
            fixed,
            PARENT | root,
            0,
            0,
            out,
        );
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn side_by_side_hashing_is_plain_blake3() {
        let mut bytes = vec![0; LANES * 4096];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for size in [256, 1024, 1376, 2048, 4096] {
            for count in 1..=LANES {
                let cells: Vec<_> = bytes.chunks(size).take(count).collect();
                let mut digests = Vec::new();
                hash_side_by_side(&cells, &mut digests);
                let expected: Vec<_> = cells.iter().map(|c| *blake3::hash(c).as_bytes()).collect();
                assert_eq!(digests, expected, "{count} cells of {size}");
            }
        }
    }
}
