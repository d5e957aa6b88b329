//! The settings of a pool, which are those of its current array.

use super::Arrays;
use crate::pool::array::Array;
use crate::pool::error::Result;
use crate::pool::layout::SettingsRecord;

impl Arrays {
    /// Commits the settings with `change`, and with the backends that are now offline.
    pub(in crate::pool) fn change_settings(
        &self,
        change: impl FnOnce(&mut SettingsRecord),
    ) -> Result<()> {
        let _no_hand_over = self.changing_records.lock();
        let mut record = self.current().settings();
        change(&mut record);
        self.current().store_settings(record)
    }
}

/// Gives `successor` the settings of `former`. Its backends are all new, so none is offline.
pub(super) fn pass_on_settings(former: &Array, successor: &Array) -> Result<()> {
    let (own, offline) = (former.settings(), Vec::new());
    match own.settings() == successor.settings().settings() {
        true => Ok(()),
        false => successor.store_settings(SettingsRecord { offline, ..own }),
    }
}
