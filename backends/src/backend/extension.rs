//! Kinds of records in the metadata that a backend must announce, though it does not read them itself.

use borsh::{BorshDeserialize, BorshSerialize};

/// Something in the metadata that earlier releases would ignore. Each has a feature flag, so that they refuse it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Extension {
    /// Snapshots that must not be deleted.
    Holds,
    /// Limits on the space of users and directories, and what each uses.
    Quotas,
    /// The pool's name, mount options and spares, and which backends are offline.
    Settings,
}

impl Extension {
    /// Every one that this release knows.
    pub const ALL: &[Extension] = &[Extension::Holds, Extension::Quotas, Extension::Settings];

    /// What a message calls it.
    pub fn title(self) -> &'static str {
        match self {
            Extension::Holds => "held snapshots",
            Extension::Quotas => "quotas",
            Extension::Settings => "stored settings",
        }
    }
}
