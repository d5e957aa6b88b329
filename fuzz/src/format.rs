//! As much of the format on disk as it takes to make checksums right.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use kit::MemoryDisk;
use mubfs_backends::{Behind, Epoch, FORMAT_VERSION, Label, TxnId};

pub const SUPERBLOCKS: [&str; 2] = ["superblock.0", "superblock.1"];
pub const HAS_DEFERRAL: u64 = 1;
const SUPERBLOCK_HEADER_BYTES: usize = 24;

pub type Checksum = [u8; 16];

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Superblock {
    pub label: Label,
    coefficients: [u8; 32],
    sequence: u64,
    pub epoch: Epoch,
    pub folded: TxnId,
    pub log_offset: u64,
    pub log_checksum: Checksum,
    pub folding: Option<TxnId>,
    pub mark: TxnId,
    pub behind: Option<Behind>,
    has_metadata: bool,
    pub runs: Vec<Run>,
    generations: BTreeMap<u64, u64>,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Run {
    pub number: u64,
    pub bytes: u64,
    pub table_bytes: u32,
    pub table_checksum: Checksum,
}

impl Run {
    pub fn name(&self) -> String {
        format!("metadata.{:08}", self.number)
    }
}

impl Superblock {
    pub fn load(disk: &MemoryDisk) -> Superblock {
        let file = disk.get(SUPERBLOCKS[0]);
        Superblock::deserialize(&mut &file[SUPERBLOCK_HEADER_BYTES..]).unwrap()
    }
}

pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).unwrap()
}

pub fn superblock_file(body: &[u8]) -> Vec<u8> {
    flagged_superblock_file(0, body)
}

pub fn flagged_superblock_file(features: u64, body: &[u8]) -> Vec<u8> {
    let mut file = encode(&(b"mubfs-sb", FORMAT_VERSION, features, body));
    file.extend(blake3::hash(&file).as_bytes());
    file
}

pub fn store_superblock(disk: &MemoryDisk, file: &[u8]) {
    SUPERBLOCKS.iter().for_each(|name| disk.put(name, file));
}

pub fn seal(label: &Label, bytes: &[u8]) -> Checksum {
    let identity = encode(&(label.pool, label.id, label.column));
    let key = blake3::derive_key("mubfs 1 backend checksums", &identity);
    blake3::keyed_hash(&key, bytes).as_bytes().as_chunks().0[0]
}
