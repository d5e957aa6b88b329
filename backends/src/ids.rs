//! A type for each kind of number that crosses the `Backend` trait.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, $format, self.0)
            }
        }
    };
}

number!(
    /// Identifies a pool, and never changes. Random.
    PoolId(u128), "{:032x}"
);
number!(
    /// Names one backend. A rebuilt backend gets a new one. Random.
    LabelId(u64), "{:016x}"
);
number!(
    /// Names an epoch. Random, so that two histories never share one.
    EpochId(u64), "{:016x}"
);
number!(
    /// Identifies one use of a stripe, from when it is written whole until it is freed. Random and
    /// never zero.
    Allocation(u64), "{:016x}"
);
number!(
    /// A transaction's number. A new pool stands at zero.
    TxnId(u64), "{}"
);
number!(
    /// A stripe's number in the pool.
    StripeId(u64), "{}"
);
number!(
    /// Consecutive stripes for which host space is taken and returned together.
    GroupId(u64), "{}"
);
number!(
    /// A position in every stripe, from zero.
    Column(u8), "{}"
);

/// One array of a pool: a shape, and a backend for each of its columns. A pool starts with array 0,
/// and each reshape makes one with a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ArrayId {
    /// The pool.
    pub pool: PoolId,
    /// Never used twice within it.
    pub number: u64,
}

impl TxnId {
    /// The transaction after this one.
    pub fn next(self) -> TxnId {
        TxnId(self.0.saturating_add(1))
    }
}

impl Column {
    /// The column as an index into per-column arrays.
    pub fn index(self) -> usize {
        self.0.into()
    }
}
number!(
    /// A segment file of the directory backend.
    SegmentId(u64), "{}"
);

/// A stripe, from one allocation until it is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct StripeRef {
    /// Where it is.
    pub id: StripeId,
    /// What its checksums are bound to.
    pub allocation: Allocation,
}
