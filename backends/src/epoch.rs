//! The backends that belong to a pool, and the history of its epochs.
//!
//! Within an epoch a transaction number is used once. So two backends that agree on the epoch of
//! a transaction agree on it and on all before it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::{Result, require};
use crate::{Column, EpochId, LabelId, Shape, TxnId};

/// Older epochs are forgotten; a backend that was away for longer is rebuilt in full.
const MAX_HISTORY: usize = 256;
/// A column has two seats while its backend is being replaced.
pub(crate) const SEATS_PER_COLUMN: usize = 2;

/// A backend that the pool knows. A column has two while one replaces the other.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seat {
    /// The backend.
    pub label: LabelId,
    /// The column it stores.
    pub column: Column,
    /// Whether it receives this epoch's frames.
    pub member: bool,
    /// Where it was last seen. Shown to users and offered to a rebuild, but never opened unasked.
    pub path: Vec<u8>,
    /// Whether other backends' paths have changed since it left, so that `path` may now lead to another
    /// disk.
    pub others_moved: bool,
    /// The last transaction known to be committed while it was a member.
    pub last_seen: TxnId,
    /// Its share of its disk's size. While it is away, this is used in place of its free space.
    pub disk_bytes: u64,
}

impl Seat {
    /// The seat of a new member, of which nothing else is known yet.
    pub fn new(label: LabelId, column: Column) -> Seat {
        Seat {
            label,
            column,
            member: true,
            path: Vec::new(),
            others_moved: false,
            last_seen: TxnId(0),
            disk_bytes: 0,
        }
    }
}

/// A span of transactions with one writer and one set of members.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Epoch {
    id: EpochId,
    first: TxnId,
    /// Earlier epochs with their first transactions, oldest first.
    history: Vec<(EpochId, TxnId)>,
    seats: Vec<Seat>,
}

impl Epoch {
    /// The epoch of a new pool.
    pub fn initial(id: EpochId, seats: Vec<Seat>) -> Epoch {
        Epoch {
            id,
            first: TxnId(0),
            history: Vec::new(),
            seats,
        }
    }

    /// The epoch that takes over from this one at `first`.
    pub fn successor(&self, id: EpochId, first: TxnId, seats: Vec<Seat>) -> Epoch {
        let forgotten = (self.history.len() + 1).saturating_sub(MAX_HISTORY);
        Epoch {
            id,
            first,
            history: self.starts().skip(forgotten).collect(),
            seats,
        }
    }

    /// Its name.
    pub fn id(&self) -> EpochId {
        self.id
    }

    /// The transaction that started it.
    pub fn first(&self) -> TxnId {
        self.first
    }

    /// The backends that the pool knows, members or not.
    pub fn seats(&self) -> &[Seat] {
        &self.seats
    }

    /// The seat of one backend.
    pub fn seat(&self, label: LabelId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.label == label)
    }

    /// Checks an epoch that came from a disk or a peer.
    pub fn check(&self, shape: &Shape) -> Result<()> {
        let filled = |column| self.seats.iter().any(|seat| seat.column.0 == column);
        require(
            self.history.len() <= MAX_HISTORY
                && self
                    .starts()
                    .is_sorted_by(|earlier, later| earlier.1 < later.1)
                && self.seats.len() <= SEATS_PER_COLUMN * usize::from(shape.columns)
                && self.seats.iter().all(|seat| seat.column.0 < shape.columns)
                && (0..shape.columns).all(filled),
            "an epoch record is inconsistent",
        )
    }

    fn starts(&self) -> impl DoubleEndedIterator<Item = (EpochId, TxnId)> {
        self.history.iter().copied().chain([(self.id, self.first)])
    }
}

/// All transactions up to `head`, which lies in `epoch`.
#[derive(Clone, Copy, Debug)]
pub struct Chain<'a> {
    /// The epoch of the last transaction.
    pub epoch: &'a Epoch,
    /// The last transaction.
    pub head: TxnId,
}

impl Chain<'_> {
    /// The last transaction that both chains hold, if they remember a common epoch.
    pub fn common(self, other: Chain<'_>) -> Option<TxnId> {
        self.ends().find_map(|(id, end)| {
            let (_, other_end) = other.ends().find(|(other_id, _)| *other_id == id)?;
            Some(end.min(other_end))
        })
    }

    /// The earliest transaction whose epoch is remembered.
    pub fn oldest_remembered(self) -> TxnId {
        self.epoch.starts().next().unwrap_or_default().1
    }

    /// Each epoch with its last transaction, newest first.
    fn ends(self) -> impl Iterator<Item = (EpochId, TxnId)> {
        self.epoch
            .starts()
            .rev()
            .scan(self.head, |end, (id, first)| {
                let last = std::mem::replace(end, TxnId(first.0.saturating_sub(1)));
                Some((id, last))
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(epoch: &Epoch, head: u64) -> Chain<'_> {
        Chain {
            epoch,
            head: TxnId(head),
        }
    }

    #[test]
    fn chains_agree_up_to_their_fork() {
        let root = Epoch::initial(EpochId(1), Vec::new());
        let left = root.successor(EpochId(2), TxnId(5), Vec::new());
        let right = root.successor(EpochId(3), TxnId(7), Vec::new());
        assert_eq!(chain(&left, 9).common(chain(&right, 9)), Some(TxnId(4)));
        assert_eq!(chain(&root, 3).common(chain(&right, 9)), Some(TxnId(3)));
        assert_eq!(chain(&left, 9).common(chain(&left, 6)), Some(TxnId(6)));
    }

    #[test]
    fn history_is_bounded() {
        let root = Epoch::initial(EpochId(0), Vec::new());
        let last = (1..=300).fold(root.clone(), |epoch, number| {
            epoch.successor(EpochId(number), TxnId(number), Vec::new())
        });
        assert_eq!(chain(&last, 300).common(chain(&root, 0)), None);
        assert_eq!(chain(&last, 300).oldest_remembered(), TxnId(44));
    }
}
