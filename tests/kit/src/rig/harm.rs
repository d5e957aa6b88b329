//! Losing, moving and damaging backends.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::Rig;
use crate::{PAGE_BYTES, delete_tree, flip_bit};

/// The data in a block, a stripe and a group of a default 4+2 pool.
pub const BLOCK_BYTES: usize = 8 * PAGE_BYTES;
pub const STRIPE_BYTES: usize = 6 * BLOCK_BYTES;
pub const GROUP_BYTES: usize = 16 * STRIPE_BYTES;

impl Rig {
    /// `rm -rf` of a backend, which may be gone already.
    pub fn lose(&self, index: usize) {
        if self.backends[index].exists() {
            delete_tree(&self.backends[index]);
        }
    }

    pub fn lose_index(&self) {
        delete_tree(&self.root.join("index"));
    }

    /// Renames a backend, until `bring_back`.
    pub fn take_away(&self, index: usize) {
        let backend = &self.backends[index];
        fs::rename(backend, backend.with_extension("away")).unwrap();
    }

    pub fn bring_back(&self, index: usize) {
        let backend = &self.backends[index];
        fs::rename(backend.with_extension("away"), backend).unwrap();
    }

    /// A backend's first segment.
    pub fn segment(&self, index: usize) -> PathBuf {
        self.backends[index].join("segment.00000000")
    }

    /// Writes over a part of a backend's first segment.
    pub fn deface(&self, index: usize, offset: u64, bytes: &[u8]) {
        let segment = File::options().write(true).open(self.segment(index));
        segment.unwrap().write_all_at(bytes, offset).unwrap();
    }

    /// Flips a bit in a data page of the first stripe, which follows the header and the entries.
    pub fn flip_data(&self, index: usize, plane: usize) {
        flip_bit(&self.segment(index), ((3 + plane) * PAGE_BYTES) as u64).unwrap();
    }

    /// Flips a bit in the first stripe's parity, which follows the group's blocks.
    pub fn flip_parity(&self, index: usize, plane: usize) {
        let offset = 3 * PAGE_BYTES + 16 * BLOCK_BYTES + plane * PAGE_BYTES / 2;
        flip_bit(&self.segment(index), offset as u64).unwrap();
    }
}
