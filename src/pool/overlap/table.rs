//! The table of which long operations may overlap.
//!
//! A new operation takes a variant, a row, and a cell in every other row, and calls `Pool::begin_operation`.
//! It also takes a row and a column in `docs/operations.md`, and an entry in `tests/overlap/operations.rs`.

use self::Operation::*;
use self::Rule::*;

/// In the order of the table's columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Scrub,
    Rebuild,
    Replace,
    /// From the check of a reshape until its hand-over.
    Reshape,
    /// The rest of a reshape, in which the data moves. It goes on across mounts and is never
    /// requested, so it has no row.
    Move,
    Rebalance,
    /// Moving intact blocks out of stripes that are beyond repair.
    Evacuate,
    /// Zeroing or punching a range of a file.
    Zero,
    Snapshot,
    /// Deleting snapshots.
    Delete,
    Rollback,
    Unmount,
}

const COLUMNS: usize = Unmount as usize + 1;

/// What an operation does about one that came before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    /// Both run.
    Go,
    /// It waits until the other has ended.
    Wait,
    /// It interrupts the other, and waits until that has ended.
    Stop,
    /// It is refused.
    No,
}

/// A row for the operation that is asked for, and a column for the one that is under way.
///
/// - A reshape has chosen its backends when it begins, so a rebuild would change only the array that
///   it is about to leave. Once the data moves, a rebuild changes both.
/// - A rebalance needs every backend and the size of its disk. Redundancy comes first, so a rebuild stops it.
/// - Zeroing first makes its range private, so that it cannot run out of space halfway. A snapshot
///   would share the range again.
/// - A rollback rewrites the extents with nobody else looking, and knows those of one array only.
#[rustfmt::skip]
const TABLE: [(Operation, [Rule; COLUMNS]); COLUMNS - 1] = [
    //           Scrub Rebuild Replace Reshape Move  Rebalance Evacuate Zero  Snapshot Delete Rollback Unmount
    (Scrub,     [No,   Wait,   Wait,   Go,     Go,   Go,       Go,      Go,   Go,      Go,    No,      No  ]),
    (Rebuild,   [Go,   Go,     Go,     No,     Go,   Stop,     Go,      Go,   Go,      Go,    No,      No  ]),
    (Replace,   [Go,   Go,     Go,     No,     Go,   Stop,     Go,      Go,   Go,      Go,    No,      No  ]),
    (Reshape,   [Go,   No,     No,     No,     No,   No,       Go,      Go,   Go,      Go,    No,      No  ]),
    (Rebalance, [Go,   No,     No,     No,     No,   No,       Go,      Go,   Go,      Go,    No,      No  ]),
    (Evacuate,  [Go,   Go,     Go,     Go,     Go,   Go,       Wait,    Go,   Go,      Go,    No,      No  ]),
    (Zero,      [Go,   Go,     Go,     Go,     Go,   Go,       Go,      Go,   Wait,    Go,    No,      No  ]),
    (Snapshot,  [Go,   Go,     Go,     Go,     Go,   Go,       Go,      Wait, Go,      Go,    No,      No  ]),
    (Delete,    [Go,   Go,     Go,     Go,     Go,   Go,       Go,      Go,   Go,      Go,    No,      No  ]),
    (Rollback,  [No,   No,     No,     No,     No,   No,       No,      No,   No,      No,    No,      No  ]),
    (Unmount,   [Stop, Stop,   Stop,   Stop,   Stop, Stop,     Stop,    Wait, Wait,    Wait,  Wait,    Wait]),
];

impl Operation {
    pub(super) fn rule_for(self, earlier: Operation) -> Rule {
        let row = TABLE.iter().find(|(own, _)| *own == self);
        row.expect("nobody asks for a move").1[earlier as usize]
    }

    /// What a refusal calls it.
    pub(super) fn noun(self) -> &'static str {
        match self {
            Scrub => "a scrub",
            Rebuild => "a rebuild",
            Replace => "the replacement of a backend",
            Reshape => "a reshape",
            Move => "a reshape's move",
            Rebalance => "a rebalance",
            Evacuate => "a move out of damaged stripes",
            Zero => "the zeroing of a file",
            Snapshot => "a snapshot",
            Delete => "the deletion of a snapshot",
            Rollback => "a rollback",
            Unmount => "an unmount",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_the_same_table() {
        let manual = include_str!("../../../docs/operations.md");
        for (operation, rules) in TABLE {
            let cells = rules.map(|rule| match rule {
                Go => "yes",
                Wait => "waits",
                Stop => "stops it",
                No => "no",
            });
            let row = format!("\n| {operation:?} | {} |\n", cells.join(" | "));
            assert!(manual.contains(&row), "the manual lacks{row}");
        }
    }

    #[test]
    fn a_pair_that_must_not_overlap_is_kept_apart_in_either_order() {
        // A scrub waits only so as to check the new backend too.
        let operations = TABLE.map(|(operation, _)| operation);
        for one in operations.into_iter().filter(|own| *own != Scrub) {
            for other in operations.into_iter().filter(|own| *own != Scrub) {
                let both = [one.rule_for(other), other.rule_for(one)];
                assert_eq!(both[0] == Go, both[1] == Go, "{one:?} and {other:?}");
            }
        }
    }
}
