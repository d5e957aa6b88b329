//! An array's copy of the pool's settings.

use mubfs_backends::Extension;

use super::Array;
use crate::pool::error::Result;
use crate::pool::layout::SettingsRecord;
use crate::pool::members::Members;
use crate::text::printable;

/// Keeps the backends that `record` lists as offline out of use. One that recovery has made a member all the
/// same was either never taken out, because of a crash, or does not know what the others have done since.
pub(super) fn note_offline(record: &SettingsRecord, members: &Members) {
    let lacks_some = members.live().len() < members.epoch.read().seats().len();
    for label in &record.offline {
        match members.find(*label) {
            None => members.set_offline(*label, true),
            Some(member) if lacks_some => log::warn!(
                "{} was taken offline, and lacks whatever the other backends have been given since; \
                 unless those are gone for good, unmount the pool before anything is written, and mount it with them",
                printable(member.site.name())
            ),
            Some(_) => {}
        }
    }
}

impl Array {
    /// Stores that the backends in use are not offline, if the record says otherwise.
    pub(super) fn forget_ended_offline(&self) -> Result<()> {
        let stored = self.settings.lock().offline.clone();
        match stored
            .iter()
            .any(|label| self.members.find(*label).is_some())
        {
            true => self.store_settings(self.settings()),
            false => Ok(()),
        }
    }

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
