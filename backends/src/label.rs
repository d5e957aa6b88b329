//! A backend's identity, and the settings that are fixed when its pool is created.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Column, LabelId, PoolId};

/// The on-disk format that this release reads and writes.
pub const FORMAT_VERSION: u32 = 1;

/// A superblock lists every segment. This many take 14 of the 16 MiB that it may have.
const MAX_SEGMENTS: u64 = 7 << 17;

/// How pages and their parity are checksummed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Algorithm {
    /// BLAKE3, cut to 128 bits.
    #[default]
    Blake3,
    /// CRC-64/NVME.
    Crc64,
}

/// Which MR-MUB code a pool uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum CodeKind {
    /// One plane; any number of parities.
    Base,
    /// Two or more parities, with repair from halves of k + 1 survivors.
    Coupled,
}

/// The settings that all backends of a pool share. `Geometry::new` checks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Shape {
    /// n, the number of columns.
    pub columns: u8,
    /// r, the number of columns that may be lost.
    pub parity: u8,
    /// The erasure code.
    pub code: CodeKind,
    /// The checksum of pages and parity.
    pub checksum: Algorithm,
    /// The data in one column of one stripe.
    pub block_bytes: u32,
    /// Stripes in a group.
    pub group_stripes: u32,
    /// Groups in a segment file.
    pub segment_groups: u32,
    /// The size of each backend's log.
    pub log_bytes: u64,
}

impl Shape {
    /// The space that each backend holds back, to fold its log even when its disk is full.
    pub fn ballast_bytes(&self) -> u64 {
        (self.log_bytes / 8).min(4 << 20)
    }

    /// The most groups that may have host space.
    #[doc(hidden)]
    pub fn max_groups(&self) -> u64 {
        MAX_SEGMENTS * u64::from(self.segment_groups)
    }

    /// Whether this is the coupled code with more than two parities, which release 0.1 lacks.
    pub(crate) fn has_wide_coupling(&self) -> bool {
        self.code == CodeKind::Coupled && self.parity > 2
    }
}

/// A backend's identity, which does not depend on its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Label {
    /// The pool it belongs to.
    pub pool: PoolId,
    /// Tells this backend from others that held or will hold its column.
    pub id: LabelId,
    /// The column it stores.
    pub column: Column,
    /// The pool's settings.
    pub shape: Shape,
}
