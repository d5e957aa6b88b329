//! A scrub: checking all that the backends store, a batch of groups at a time.

use std::time::{Instant, SystemTime};

use mubfs_backends::GroupId;

use super::Repair;
use crate::index::ChangeSet;
use crate::pool::error::Result;
use crate::pool::layout::{GroupRecord, Kind, records};
use crate::pool::members::Lane;
use crate::pool::{Control, PoolError, Progress, ScrubReport, Task};

impl Repair {
    /// Verifies all metadata, pages and parity on the backends in use, and heals what it can.
    /// What it cannot heal is then in `damaged`.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        self.parts.members.check_writable()?;
        let Some(_scrubbing) = self.scrubbing.try_lock() else {
            return Err(PoolError::ScrubRunning);
        };
        let scrubbed = self.scrub_everything(control);
        *self.scrub_progress.lock() = None;
        let mut report = scrubbed?;
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
        // A pool opened with a seed writes the same bytes whenever it runs.
        if self.parts.members.is_threaded() {
            report.finished_unix_seconds = now.map_or(0, |elapsed| elapsed.as_secs());
        }
        self.parts.writer.save_damage()?;
        let key = records::key(Kind::LastScrub, GroupId(0));
        let record = ChangeSet::from([(key, Some(records::encode(&report)))]);
        self.parts.writer.commit_records(record)?;
        *self.last_scrub.lock() = Some(report);
        Ok(report)
    }

    fn scrub_everything(&self, control: &Control) -> Result<ScrubReport> {
        let mut report = self.scrub_backends(control)?;
        self.parts.members.probe_all();
        let (started, mut from) = (Instant::now(), GroupId(0));
        let step_groups = self
            .parts
            .reader
            .batch_stripes()
            .div_ceil(self.parts.geometry.shape().group_stripes as usize);
        let groups = self.parts.allocator.count_groups();
        let group_bytes =
            self.parts.geometry.group_bytes(true) * self.parts.members.live().len() as u64;
        for step in 0.. {
            *self.scrub_progress.lock() = Some(Progress {
                task: Task::Scrub,
                done_bytes: groups.min(step * step_groups as u64) * group_bytes,
                total_bytes: groups * group_bytes,
            });
            let view = self.parts.reader.view();
            let mut stripes = Vec::new();
            for (group, record) in
                records::scan::<GroupRecord>(&self.parts.index, Kind::Group, from, step_groups)?
            {
                let record = record.checked(&self.parts.geometry, group)?;
                stripes.extend(
                    record
                        .stripes(&self.parts.geometry, group)
                        .map(|(_, stripe)| stripe),
                );
                from = GroupId(group.0 + 1);
            }
            if stripes.is_empty() {
                break;
            }
            let (checked_bytes, repaired_bytes) = self
                .healer
                .check_stripes(self.parts.members.committed(), &stripes)?;
            drop(view);
            report.checked_bytes += checked_bytes;
            report.repaired_bytes += repaired_bytes;
            control.pace(started, report.checked_bytes)?;
        }
        self.parts.members.probe_all();
        self.healer.finish(control)?;
        Ok(report)
    }

    /// Brings back what has returned, empties the logs, and verifies all but the segments.
    fn scrub_backends(&self, control: &Control) -> Result<ScrubReport> {
        let mut turn = self.catch_up.take_turn(control)?;
        let before = self.catch_up.traffic();
        self.parts.members.probe_all();
        self.admission.look_for_returns(true)?;
        self.catch_up.finish(&mut turn, control)?;
        self.parts.members.fold_all()?;
        let (mut report, mut lacking) = (ScrubReport::default(), Vec::new());
        let audits = self
            .parts
            .members
            .require(&self.parts.members.live(), Lane::Fold, |_| |b| b.audit());
        for (member, audit) in audits {
            report.checked_bytes = report.checked_bytes.saturating_add(audit.checked_bytes);
            report.repaired_bytes = report.repaired_bytes.saturating_add(audit.repaired_bytes);
            if audit.needs_metadata {
                self.parts.members.count_damage(&member, 1);
                member.health.lock().needs_metadata = true;
                lacking.push(member);
            }
        }
        self.catch_up.import_metadata(lacking)?;
        let repaired = self.catch_up.traffic().since(&before);
        report.repaired_bytes += repaired.rebuilt_bytes + repaired.metadata_bytes;
        Ok(report)
    }
}
