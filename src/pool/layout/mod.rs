//! Where pages lie, and the records in which the pool keeps track of them.
//!
//! A page address names a block of a group, and the group's record names the stripe and column of
//! that block. Records are read from the index, where they are always as of the last commit. This
//! folder holds no state and no lock.

mod address;
mod history;
pub(super) mod key_slots;
mod lineage;
mod mask;
pub(super) mod records;
mod settings;

pub(super) use self::address::{Addresses, BlockId, DataColumns, Stripe};
pub use self::address::{Page, PageAddress, PageRange};
pub(super) use self::history::{ChangedStripes, GroupHistory, Written};
pub(super) use self::lineage::{Attempt, Chosen, Lineage, Stage, Takeover};
pub(super) use self::mask::{CellMask, PageMask};
pub(super) use self::records::{GroupRecord, Kind, inconsistent};
pub use self::settings::Settings;
pub(super) use self::settings::SettingsRecord;
