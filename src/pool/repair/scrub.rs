//! A scrub: checking all that the backends store, a batch of groups at a time.
//!
//! It stores how far it has come after its first batch, every minute, and when it is interrupted. The
//! next one goes on from there, however late that is. A scrub starts over if a backend is in use that
//! its earlier part did not cover.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{GroupId, LabelId};

use super::Repair;
use super::courtesy::Courtesy;
use crate::index::ChangeSet;
use crate::pool::error::Result;
use crate::pool::layout::{GroupRecord, Kind, records};
use crate::pool::members::Lane;
use crate::pool::{Control, PoolError, Progress, ScrubReport, Task};

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// An unfinished scrub that began longer ago than this is finished, and then followed by a whole new one.
const POSITION_SECONDS: u64 = 30 * 24 * 60 * 60;

/// How far the scrubs since the last finished one have come.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
struct ScrubPosition {
    begun_unix_seconds: u64,
    next: GroupId,
    checked_bytes: u64,
    repaired_bytes: u64,
    /// The backends on which every group before `next` was checked.
    covered: BTreeSet<LabelId>,
}

impl Repair {
    /// Verifies all metadata, pages and parity on the backends in use, and heals what it can.
    /// What it cannot heal is then in `damaged`.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        self.parts.members.check_writable()?;
        let Some(_scrubbing) = self.scrubbing.try_lock() else {
            return Err(PoolError::ScrubRunning);
        };
        let mut overdue = ScrubReport::default();
        let position = match self.scrub_position()? {
            Some(old) if !self.is_recent(&old) => {
                overdue = self.finish_scrub(old, control)?;
                None
            }
            recent => recent,
        };
        let mut report =
            self.finish_scrub(position.unwrap_or_else(|| self.first_position()), control)?;
        report.count(overdue.checked_bytes, overdue.repaired_bytes);
        Ok(report)
    }

    /// Checks all that lies after `earlier`, and records the scrub as finished.
    fn finish_scrub(&self, mut earlier: ScrubPosition, control: &Control) -> Result<ScrubReport> {
        let scrubbed = self.scrub_everything(&mut earlier, control);
        *self.scrub_progress.lock() = None;
        let mut report = scrubbed?;
        report.finished_unix_seconds = self.unix_seconds();
        let mut whole = report;
        whole.count(earlier.checked_bytes, earlier.repaired_bytes);
        report.earlier_bytes = earlier.checked_bytes;
        self.parts.writer.save_damage()?;
        let mut changes = self.position_change(None)?;
        changes.extend(records::change(Kind::LastScrub, &whole));
        self.parts.writer.commit_records(changes)?;
        *self.last_scrub.lock() = Some(whole);
        self.scrubs.fetch_add(1, Ordering::Relaxed);
        Ok(report)
    }

    /// Makes the next scrub start from the beginning.
    pub fn forget_scrub_position(&self) -> Result<()> {
        let _scrubbing = self.scrubbing.try_lock().ok_or(PoolError::ScrubRunning)?;
        self.parts
            .writer
            .commit_records(self.position_change(None)?)
    }

    /// Zero for a pool opened with a seed, which writes the same bytes whenever it runs.
    fn unix_seconds(&self) -> u64 {
        let now = SystemTime::UNIX_EPOCH.elapsed().ok();
        (now.filter(|_| self.parts.members.is_threaded())).map_or(0, |elapsed| elapsed.as_secs())
    }

    /// Whether a scrub has begun and not ended.
    pub fn has_unfinished_scrub(&self) -> Result<bool> {
        Ok(self.scrub_position()?.is_some())
    }

    fn scrub_position(&self) -> Result<Option<ScrubPosition>> {
        let stored =
            records::get::<ScrubPosition>(&self.parts.index, Kind::ScrubPosition, GroupId(0))?;
        let last = self.last_scrub().unwrap_or_default();
        // An older release finishes a scrub without removing the record.
        Ok(stored.filter(|own| own.begun_unix_seconds >= last.finished_unix_seconds))
    }

    fn is_recent(&self, position: &ScrubPosition) -> bool {
        let age = self.unix_seconds().checked_sub(position.begun_unix_seconds);
        age.is_some_and(|seconds| seconds <= POSITION_SECONDS)
    }

    fn first_position(&self) -> ScrubPosition {
        ScrubPosition {
            begun_unix_seconds: self.unix_seconds(),
            covered: self.current_backends(),
            ..ScrubPosition::default()
        }
    }

    fn current_backends(&self) -> BTreeSet<LabelId> {
        let current = self.parts.members.current();
        current.iter().map(|member| member.label).collect()
    }

    /// Resets `earlier` if a backend is in use that it does not cover, and says whether it did.
    fn start_over_if_due(&self, earlier: &mut ScrubPosition) -> bool {
        let is_due = !self.current_backends().is_subset(&earlier.covered);
        if is_due {
            *earlier = self.first_position();
        }
        is_due
    }

    fn position_change(&self, position: Option<ScrubPosition>) -> Result<ChangeSet> {
        let key = records::key(Kind::ScrubPosition, GroupId(0));
        let value = position.map(|own| records::encode(&own));
        let differs = self.parts.index.get(&key)? != value;
        Ok(ChangeSet::from_iter(differs.then_some((key, value))))
    }

    /// Saves the damage first, since a scrub that resumes here would not find it again.
    fn save_position(
        &self,
        earlier: &ScrubPosition,
        next: GroupId,
        report: &ScrubReport,
    ) -> Result<()> {
        self.parts.writer.save_damage()?;
        let position = ScrubPosition {
            next,
            checked_bytes: earlier.checked_bytes.saturating_add(report.checked_bytes),
            repaired_bytes: earlier.repaired_bytes.saturating_add(report.repaired_bytes),
            ..earlier.clone()
        };
        self.parts
            .writer
            .commit_records(self.position_change(Some(position))?)
    }

    /// If a backend returns during the scrub, makes a second pass for it. There is never a third,
    /// so that a backend which keeps leaving cannot make the scrub endless.
    fn scrub_everything(
        &self,
        earlier: &mut ScrubPosition,
        control: &Control,
    ) -> Result<ScrubReport> {
        let first = self.scrub_once(earlier, control)?;
        if !self.start_over_if_due(earlier) {
            return Ok(first);
        }
        let mut second = self.scrub_once(earlier, control)?;
        second.count(first.checked_bytes, first.repaired_bytes);
        Ok(second)
    }

    fn scrub_once(&self, earlier: &mut ScrubPosition, control: &Control) -> Result<ScrubReport> {
        let (geometry, members) = (&*self.parts.geometry, &self.parts.members);
        let mut report = self.scrub_backends(control)?;
        self.start_over_if_due(earlier);
        members.probe_all();
        let (started, mut from, mut saved) = (Instant::now(), earlier.next, Instant::now());
        let group_stripes = geometry.shape().group_stripes as usize;
        let step_groups = self.parts.reader.batch_stripes().div_ceil(group_stripes);
        let groups = self.parts.allocator.count_groups();
        let group_bytes = geometry.group_bytes(true) * members.live().len() as u64;
        let done_groups = self.parts.allocator.count_groups_below(from);
        for step in 0.. {
            *self.scrub_progress.lock() = Some(Progress {
                task: Task::Scrub,
                done_bytes: groups.min(done_groups + step * step_groups as u64) * group_bytes,
                total_bytes: groups * group_bytes,
            });
            let (courtesy, view) = (Courtesy::begin(&self.parts), self.parts.reader.long_view());
            let mut stripes = Vec::new();
            for (group, record) in
                records::scan::<GroupRecord>(&self.parts.index, Kind::Group, from, step_groups)?
            {
                let record = record.checked(geometry, group)?;
                stripes.extend(record.stripes(geometry, group).map(|(_, stripe)| stripe));
                from = GroupId(group.0 + 1);
            }
            if stripes.is_empty() {
                break;
            }
            let (checked, repaired) = self.healer.check_stripes(members.committed(), &stripes)?;
            drop(view);
            courtesy.give_way();
            earlier.covered = &earlier.covered & &self.current_backends();
            report.count(checked, repaired);
            let paced = control.pace(started, report.checked_bytes);
            if paced.is_err()
                || (members.is_threaded() && (step == 0 || saved.elapsed() >= SAVE_INTERVAL))
            {
                self.save_position(earlier, from, &report)?;
                saved = Instant::now();
            }
            paced?;
        }
        members.probe_all();
        self.healer.finish(control)?;
        Ok(report)
    }

    /// Readmits the backends that have returned, folds the logs, and verifies all files except the
    /// segments.
    fn scrub_backends(&self, control: &Control) -> Result<ScrubReport> {
        let mut turn = self.catch_up.take_turn(control)?;
        let (members, before) = (&self.parts.members, self.catch_up.traffic());
        members.probe_all();
        self.admission.look_for_returns(true)?;
        self.catch_up.finish(&mut turn, control)?;
        members.fold_all()?;
        let (mut report, mut lacking) = (ScrubReport::default(), Vec::new());
        for (member, audit) in members.require(&members.live(), Lane::Fold, |_| |b| b.audit()) {
            report.count(audit.checked_bytes, audit.repaired_bytes);
            if audit.needs_metadata {
                members.count_damage(&member, 1);
                member.health.lock().needs_metadata = true;
                lacking.push(member);
            }
        }
        self.catch_up.import_metadata(lacking)?;
        let repaired = self.catch_up.traffic().since(&before);
        report.count(0, repaired.rebuilt_bytes + repaired.metadata_bytes);
        Ok(report)
    }
}
