//! What an index needs from the backends.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{Changes, EpochId, Scan, TxnId};

use super::Result;

/// Names one state of the metadata. A transaction's number alone would not, since a dropped one's is used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Position {
    pub epoch: EpochId,
    pub txn: TxnId,
}

/// The changes that led to a position from the one before it.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Commit {
    pub position: Position,
    pub changes: Changes,
}

/// The backends. Only `scan` is called once the index is open.
pub(crate) trait Source: Send + Sync {
    /// The committed metadata from a key on.
    fn scan(&self, from: &[u8]) -> Result<Scan>;

    /// The last committed transaction.
    fn head(&self) -> Position;

    /// Whether `position` is the head, or is known to have led to it.
    fn has_passed(&self, position: Position) -> bool;

    /// Each transaction after `txn`, if the backends still have them all in their logs.
    fn commits_after(&self, txn: TxnId) -> Option<Vec<Commit>>;
}
