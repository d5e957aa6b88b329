//! An array's copy of the pool's settings.

use mubfs_backends::Extension;

use super::Array;
use crate::pool::error::Result;
use crate::pool::layout::SettingsRecord;

impl Array {
    /// Never waits for the index.
    pub fn settings(&self) -> SettingsRecord {
        SettingsRecord {
            offline: self.members.offline_labels(),
            ..self.settings.lock().clone()
        }
    }

    /// Commits `record`, unless it is stored already. After an error, it may or may not be stored.
    pub fn store_settings(&self, mut record: SettingsRecord) -> Result<()> {
        record.check()?;
        self.members.check_writable()?;
        if *self.settings.lock() == record {
            return Ok(());
        }
        record.revision = record.revision.saturating_add(1);
        self.allow(Extension::Settings)?;
        self.patiently(|| self.writer.commit_records(record.as_change()))?;
        *self.settings.lock() = record;
        Ok(())
    }
}
