//! The root of a checkpoint: all that is needed to use the local copy again.

use std::io;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};

use super::node::{Bound, BranchRef};
use super::sealed;
use super::slots::SavedSlots;
use super::source::Position;

/// Each section's bound, its branch if that is stored, and the size of its entries.
pub(super) type Listing = Vec<(Bound, Option<BranchRef>, u64)>;

/// How much of the derived tree has been made.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct Derived {
    /// The records from this key on have no tags yet. `None` if all have.
    pub untagged: Option<Vec<u8>>,
    pub has_notes: bool,
}

impl Derived {
    pub const NOTHING: Derived = Derived {
        untagged: Some(Vec::new()),
        has_notes: false,
    };

    pub fn has_tagged(&self, key: &[u8]) -> bool {
        self.untagged.as_deref().is_none_or(|first| key < first)
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Manifest {
    /// The trees have every change up to here.
    pub base: Position,
    /// They have none from after here. What was read from the backends may be newer than `base`.
    pub newest: Position,
    pub records: Listing,
    pub derived_records: Listing,
    pub derived: Derived,
    pub slots: SavedSlots,
}

/// The first byte of a note's key in the derived tree.
pub(super) const NOTE: u8 = 0;

impl Manifest {
    /// The branches under which the notes lie, if all notes are stored.
    pub fn branches_of_notes(&self) -> Option<Vec<BranchRef>> {
        let sections = self.derived_records.iter();
        let sections = sections.take_while(|(bound, ..)| bound[..] < [NOTE + 1][..]);
        (self.derived.has_notes).then(|| sections.map(|(_, branch, _)| *branch).collect())?
    }

    pub fn write(&self, path: &Path, name: &str) -> io::Result<()> {
        sealed::replace_file(path, &sealed::seal(name, self)?).map(drop)
    }

    /// Reads the manifest at `path`, if it is intact and was written for the array called `name`.
    pub fn read(path: &Path, name: &str) -> Option<Manifest> {
        sealed::unseal(name, &mut &sealed::read_file(path)?[..])
    }
}
