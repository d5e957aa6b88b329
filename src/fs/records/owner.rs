//! Who an extent belongs to.

use super::keys;
use crate::fs::{InodeNumber, Result};

/// Set in the number that a holder has in keys, where a file has its inode number.
const HOLDER_BIT: u64 = 1 << 63;

/// An owner of extents that has no inode. It holds old pages of a file, which only snapshots still see.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fs) struct Holder(pub u64);

/// Ordered as their keys are.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fs) enum ExtentOwner {
    File(InodeNumber),
    Holder(Holder),
}

impl ExtentOwner {
    /// The owner that has `number` in keys.
    pub fn numbered(number: InodeNumber) -> Self {
        match number.0 & HOLDER_BIT {
            0 => Self::File(number),
            _ => Self::Holder(Holder(number.0 & !HOLDER_BIT)),
        }
    }

    /// The owner of the extent with this key.
    pub fn of_key(key: &[u8]) -> Result<Self> {
        keys::inode_of(key).map(Self::numbered)
    }

    /// Its number in keys.
    pub fn number(self) -> InodeNumber {
        match self {
            Self::File(file) => file,
            Self::Holder(holder) => holder.number(),
        }
    }

    pub fn holder(self) -> Option<Holder> {
        match self {
            Self::File(_) => None,
            Self::Holder(holder) => Some(holder),
        }
    }

    pub fn file(self) -> Option<InodeNumber> {
        match self {
            Self::File(file) => Some(file),
            Self::Holder(_) => None,
        }
    }
}

impl Holder {
    /// Its number in keys. Even that of holder 0 is above every inode number.
    pub fn number(self) -> InodeNumber {
        InodeNumber(HOLDER_BIT | self.0)
    }
}

impl From<InodeNumber> for ExtentOwner {
    fn from(file: InodeNumber) -> Self {
        Self::File(file)
    }
}

impl From<Holder> for ExtentOwner {
    fn from(holder: Holder) -> Self {
        Self::Holder(holder)
    }
}

impl std::fmt::Display for ExtentOwner {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(file) => write!(formatter, "inode {}", file.0),
            Self::Holder(_) => write!(formatter, "a snapshot"),
        }
    }
}
