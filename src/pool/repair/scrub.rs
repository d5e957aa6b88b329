//! A scrub: checking all that the backends store, a batch of groups at a time.

use std::time::{Instant, SystemTime};

use mubfs_backends::GroupId;

use super::error::{Result, refuse};
use super::link::{Lane, Runner};
use super::records::{self, GroupRecord, Kind};
use super::{Control, Pool, Progress, ScrubReport, Task};

impl Pool {
    /// Verifies all metadata, pages and parity on the backends in use, and heals what it can.
    /// What it cannot heal is then in `damaged`.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        self.check_writable()?;
        let Some(_turn) = self.scrubbing.try_lock() else {
            return refuse(
                "a scrub is already running; `mubfs status` shows its progress".to_owned(),
            );
        };
        let scrubbed = self.scrub_everything(control);
        self.activity.lock().scrub = None;
        let mut report = scrubbed?;
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
        // A pool opened with a seed writes the same bytes whenever it runs.
        if let Runner::Threads(_) = self.members.runner {
            report.finished_unix_seconds = now.map_or(0, |elapsed| elapsed.as_secs());
        }
        self.save_damage()?;
        let mut transaction = self.begin()?;
        let key = records::key(Kind::LastScrub, GroupId(0));
        transaction
            .records
            .insert(key, Some(records::encode(&report)));
        transaction.commit().map(|()| report)
    }

    fn scrub_everything(&self, control: &Control) -> Result<ScrubReport> {
        let mut report = self.scrub_backends(control)?;
        self.probe_all();
        let (started, mut from) = (Instant::now(), GroupId(0));
        let step_groups = self
            .batch_stripes()
            .div_ceil(self.geometry.shape().group_stripes as usize);
        let groups = self.allocator.lock().offers.count();
        let group_bytes = self.geometry.group_bytes(true) * self.members.live().len() as u64;
        for step in 0.. {
            self.activity.lock().scrub = Some(Progress {
                task: Task::Scrub,
                done_bytes: groups.min(step * step_groups as u64) * group_bytes,
                total_bytes: groups * group_bytes,
            });
            let view = self.view();
            let mut stripes = Vec::new();
            for (group, record) in
                records::scan::<GroupRecord>(&self.index, Kind::Group, from, step_groups)?
            {
                let record = record.checked(&self.geometry, group)?;
                stripes.extend(
                    record
                        .stripes(&self.geometry, group)
                        .map(|(_, stripe)| stripe),
                );
                from = GroupId(group.0 + 1);
            }
            if stripes.is_empty() {
                break;
            }
            let (checked_bytes, repaired_bytes) =
                self.check_stripes(self.members.committed(), &stripes)?;
            drop(view);
            report.checked_bytes += checked_bytes;
            report.repaired_bytes += repaired_bytes;
            control.pace(started, report.checked_bytes)?;
        }
        self.probe_all();
        self.heal_suspects(control)?;
        Ok(report)
    }

    /// Brings back what has returned, empties the logs, and verifies all but the segments.
    fn scrub_backends(&self, control: &Control) -> Result<ScrubReport> {
        let mut repairing = self.wait_to_repair(control)?;
        let before = self.stats().repair;
        self.probe_all();
        self.look_for_returns(true)?;
        self.catch_up_fully(&mut repairing, control)?;
        self.fold_all()?;
        let (mut report, mut lacking) = (ScrubReport::default(), Vec::new());
        let audits = self
            .members
            .require(&self.members.live(), Lane::Fold, |_| |b| b.audit());
        for (member, audit) in audits {
            report.checked_bytes = report.checked_bytes.saturating_add(audit.checked_bytes);
            report.repaired_bytes = report.repaired_bytes.saturating_add(audit.repaired_bytes);
            if audit.needs_metadata {
                self.members
                    .trouble(member.label, |trouble| trouble.checksum_errors += 1);
                member.health.lock().needs_metadata = true;
                lacking.push(member);
            }
        }
        self.import_metadata(lacking)?;
        let repaired = self.stats().repair.since(&before);
        report.repaired_bytes += repaired.rebuilt_bytes + repaired.metadata_bytes;
        Ok(report)
    }
}
