//! Keeping an array's backends in step with its record of the pool's reshapes.

use mubfs_backends::ArrayId;

use super::Array;
use super::loading::index_name;
use crate::pool::error::Result;
use crate::pool::layout::{Lineage, Stage};
use crate::pool::members::{Feature, Leftovers};

/// How many arrays back an index is looked for. An array's number is read from a disk, and may be huge.
const REMEMBERED_ARRAYS: usize = 1024;

impl Array {
    /// `None` for a later array that was never given its record.
    pub fn lineage(&self) -> Option<Lineage> {
        let stored = self.lineage.lock().clone();
        stored.or_else(|| (self.number == 0).then(Lineage::default))
    }

    /// Commits a new record. After an error, it may or may not be stored.
    pub fn store_lineage(&self, lineage: Lineage) -> Result<()> {
        self.patiently(|| self.writer.commit_records(lineage.as_change()))?;
        *self.lineage.lock() = Some(lineage);
        Ok(())
    }

    pub fn store_stage(&self, stage: Stage) -> Result<()> {
        let lineage = self.lineage().unwrap_or_default();
        self.store_lineage(Lineage { stage, ..lineage })
    }

    /// Makes the members' feature flags follow the records.
    pub(super) fn note_flags(&self) {
        if self.encryption.is_on() {
            self.members.note_feature(Feature::Encryption);
        }
        if let Some(lineage) = &*self.lineage.lock() {
            let lends_logs = lineage.attempt().is_some_and(|own| own.lends_logs);
            self.members.note_feature(Feature::Reshape { lends_logs });
        }
    }

    /// Erases the arrays that the record shows to be no longer needed. No reshape may be creating one meanwhile.
    pub fn erase_leftovers(&self) {
        let Some(lineage) = self.lineage.lock().clone() else {
            return;
        };
        let except = match &lineage.stage {
            Stage::HandedOver(_) | Stage::Standby(_) => return,
            Stage::TakingOver(takeover) => Some(takeover.from),
            Stage::Alone | Stage::Preparing(_) => None,
        };
        let through = lineage.last_number();
        self.members.set_leftovers(Leftovers { through, except });
        self.members.erase_leftovers(&self.members.live());
        // Such an index is left by a crash, or by a reshape that used another index directory. If the pool has
        // been encrypted since, it still has the names in clear.
        let (pool, earlier) = (
            self.id,
            (0..self.number)
                .rev()
                .take(REMEMBERED_ARRAYS)
                .filter(|own| Some(*own) != except),
        );
        let names = Vec::from_iter(earlier.map(|number| index_name(ArrayId { pool, number })));
        if !names.is_empty() {
            self.index.remove_others(names);
        }
    }

    /// Takes the space of the logs back, if it was freed for a reshape that has been abandoned.
    pub fn take_logs_back(&self) -> Result<()> {
        let Some(Stage::Preparing(mut attempt)) = self.lineage().map(|own| own.stage) else {
            return Ok(());
        };
        if std::mem::take(&mut attempt.lends_logs) {
            self.members.enable(Feature::Reshape { lends_logs: false });
            self.store_stage(Stage::Preparing(attempt))?;
            self.members.probe_all();
        }
        Ok(())
    }
}
