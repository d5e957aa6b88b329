//! The inode numbers that snapshots show.
//!
//! Bit 62 marks an inode as a snapshot shows it. Such numbers are never stored. They differ from the live
//! ones, so that neither the kernel nor `cp` takes two versions for one file.

use super::life::Generation;
use crate::fs::InodeNumber;

const SHOWN: u64 = 1 << 62;
const INODE_BITS: u32 = 44;
const SLOTS: u64 = SHOWN >> INODE_BITS;

/// Past every inode that a snapshot can show.
pub(in crate::fs) const END_INODE: InodeNumber = InodeNumber(1 << INODE_BITS);

/// The low bits of a generation. No two snapshots have the same at one time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::fs) struct SnapshotSlot(u64);

impl SnapshotSlot {
    /// The slot of `.mubfs` and `.mubfs/snapshots`, which belong to no snapshot.
    pub const NONE: Self = Self(0);

    pub fn of(generation: Generation) -> Self {
        Self(generation.0 % SLOTS)
    }

    pub const fn show(self, inode: InodeNumber) -> InodeNumber {
        InodeNumber(SHOWN | self.0 << INODE_BITS | inode.0)
    }

    /// The reverse of `show`. `None` for any other number.
    pub fn split(number: InodeNumber) -> Option<(Self, InodeNumber)> {
        let (slot, inode) = ((number.0 >> INODE_BITS) % SLOTS, number.0 % END_INODE.0);
        (number.0 / SHOWN == 1).then_some((Self(slot), InodeNumber(inode)))
    }
}
