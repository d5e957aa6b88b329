//! Why a pool could not be unlocked, or its keys could not be changed.

use crate::{MAX_SLOTS, SlotNumber};

/// Why a pool could not be unlocked, or its keys could not be changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// No key was given.
    #[error("the pool is encrypted, and this needs its key")]
    Needed,
    /// The slots are intact, and the secret opens none.
    #[error("wrong key: it opens none of the pool's key slots")]
    Wrong,
    /// The secret could not be had.
    #[error("{0}")]
    Unavailable(String),
    /// The secret is not fit for a new slot.
    #[error("{0}")]
    Unfit(&'static str),
    /// The record of the slots cannot be decoded, is past a limit, or contradicts itself.
    #[error("the pool's key slots have been altered: {0}")]
    Altered(&'static str),
    /// All slots are in use.
    #[error("the pool has {MAX_SLOTS} keys, which is the most it can have")]
    NoFreeSlot,
    /// The slot is empty.
    #[error("there is no key in slot {0}")]
    EmptySlot(SlotNumber),
    /// The slot has a key already.
    #[error("there is a key in slot {0} already")]
    SlotInUse(SlotNumber),
    /// Without that slot, nothing would open the pool.
    #[error("this is the pool's last key, and cannot be removed")]
    LastSlot,
    /// The slots are not those that the caller had seen.
    #[error("the pool's keys were changed meanwhile; try again")]
    Changed,
    /// The pool has no keys.
    #[error("the pool is not encrypted")]
    NotEncrypted,
    /// The machine lacks the memory, the random numbers or a cipher.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was asked of it.
        action: &'static str,
        /// What it said.
        cause: String,
    },
}

pub(crate) type Result<T> = std::result::Result<T, KeyError>;

pub(crate) fn system<E: std::fmt::Display>(action: &'static str) -> impl Fn(E) -> KeyError {
    move |error| KeyError::System {
        action,
        cause: error.to_string(),
    }
}
