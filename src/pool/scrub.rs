//! Verifying stripes against their checksums and their parity, and healing them.
//!
//! A scrub does this for all stripes. Healing on read does it for those where damage was met.

use std::time::{Instant, SystemTime};

use mubfs_backends::{Column, GroupId, StripeId, TxnId};
use mubfs_code::{Code, ColumnRef};

use super::address::{BlockId, Run, Stripe};
use super::error::{Result, refuse};
use super::gather::{Decoded, Gathered};
use super::link::{Lane, Runner};
use super::records::{self, GroupRecord, Kind};
use super::restore::Repairs;
use super::{Control, Pool, Progress, ScrubReport, Task};

/// A stripe decoded from `known`, with its parity, if that agrees with all of `known`.
fn consistent<'a>(
    code: &Code,
    stripe: &Stripe,
    known: &[Option<ColumnRef<'a>>],
) -> Option<(Decoded<'a>, Vec<u8>)> {
    let decoded = Decoded::new(code, known.to_vec(), stripe.bearers.columns())?;
    let parity = decoded.encode(code);
    let mut columns = known.iter().zip(parity.chunks(code.parity_bytes()));
    let agrees = columns.all(|(known, parity)| known.is_none_or(|known| known.parity == parity));
    agrees.then_some((decoded, parity))
}

/// The stripe as it should be. A column that passed its checksums can still be out of date, if its
/// disk dropped a page together with its entry; two spare columns are enough to tell which.
fn resolve<'a>(
    code: &Code,
    stripe: &Stripe,
    known: &[Option<ColumnRef<'a>>],
) -> Option<(Decoded<'a>, Vec<u8>)> {
    consistent(code, stripe, known).or_else(|| {
        let can_tell = known.iter().flatten().count() >= code.needed() + 2;
        let mut suspects = (0..known.len()).filter(|column| can_tell && known[*column].is_some());
        suspects.find_map(|suspect| {
            let mut others = known.to_vec();
            others[suspect] = None;
            consistent(code, stripe, &others)
        })
    })
}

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
        self.import_metadata(lacking, &mut repairing)?;
        let repaired = self.stats().repair.since(&before);
        report.repaired_bytes += repaired.rebuilt_bytes + repaired.metadata_bytes;
        Ok(report)
    }

    /// Verifies and heals stripes, under the caller's view. Returns the bytes checked and repaired.
    pub(super) fn check_stripes(&self, at: TxnId, stripes: &[Stripe]) -> Result<(u64, u64)> {
        let code = self.geometry.code();
        let gathered = self.gather(at, stripes, &self.members.current(), usize::MAX)?;
        let mut repairs = Repairs::new(at);
        for (number, stripe) in stripes.iter().enumerate() {
            let Some((decoded, parity)) = resolve(code, stripe, &gathered.intact(number)) else {
                self.note_lost_pages(stripe, Some((&gathered, number)))?;
                self.damage.lock().note_broken(*stripe);
                continue;
            };
            self.note_lost_pages(stripe, None)?;
            for (supply, read) in gathered.answers(number) {
                let (member, found) = (&supply.member, supply.part(read));
                let right = decoded.column(code, &parity, member.column);
                let differs = found.data != right.data || found.parity != right.parity;
                if supply.damage(read).is_some() {
                    repairs.add(member, stripe, right);
                } else if differs {
                    self.members
                        .trouble(member.label, |trouble| trouble.checksum_errors += 1);
                    repairs.add(member, stripe, right);
                }
            }
        }
        let checked_bytes = gathered.supplies.iter().map(|s| s.downloaded_bytes()).sum();
        let repaired_bytes = repairs.bytes();
        self.write_repairs(repairs, true)?;
        self.activity.lock().stats.healed_bytes += repaired_bytes;
        Ok((checked_bytes, repaired_bytes))
    }

    /// Lists the used pages of a stripe that cannot be trusted, given what was found of it. With
    /// `None`, it is whole.
    fn note_lost_pages(&self, stripe: &Stripe, found: Option<(&Gathered, usize)>) -> Result<()> {
        if found.is_none() && self.damage.lock().is_empty() {
            return Ok(());
        }
        let (group, place) = self.geometry.group_of(stripe.reference.id);
        let record = GroupRecord::get(&self.index, &self.geometry, group)?;
        let record = record.ok_or_else(|| records::inconsistent(group))?;
        let untrusted = |column: Column| {
            let Some((gathered, number)) = found else {
                return 0;
            };
            // Enough intact columns that disagree: any of them may be the wrong one.
            if gathered.intact(number).iter().flatten().count() >= self.geometry.code().needed() {
                return u64::MAX;
            }
            let answers = gathered
                .answers(number)
                .filter(|(s, _)| s.member.column == column);
            answers.fold(u64::MAX, |lost, (s, read)| {
                lost & s.damage(read).map_or(0, |d| d.data)
            })
        };
        for (index, column) in (place * stripe.bearers.width()..).zip(stripe.bearers.columns()) {
            let lost = untrusted(column) & record.used(&self.geometry, index);
            self.damage.lock().set(BlockId { group, index }, lost);
        }
        Ok(())
    }

    /// The addresses of the stripes found undecodable since the last call, in order. Nothing more
    /// is placed in them, and what can still be read there should be moved.
    pub(crate) fn take_broken_stripes(&self) -> Result<Vec<Run>> {
        let (broken, mut runs) = (self.damage.lock().take_broken(), Vec::new());
        for stripe in broken {
            let (group, place) = self.geometry.group_of(stripe.reference.id);
            let width = stripe.bearers.width();
            // Rooms may be counting on the stripe's free blocks.
            self.provision(width as i64)?;
            let _view = self.view();
            let record = GroupRecord::get(&self.index, &self.geometry, group)?;
            let is_live =
                record.and_then(|r| r.stripe(&self.geometry, group, place)) == Some(stripe);
            let mut allocator = self.allocator.lock();
            if is_live && allocator.spare_blocks() >= width as i64 {
                let index = place * width;
                allocator.shun_around(&self.index, BlockId { group, index })?;
                runs.push(Run {
                    start: self.addresses.address(BlockId { group, index }, 0),
                    pages: width as u64 * self.block_pages(),
                });
            }
        }
        Ok(runs)
    }

    pub(super) fn suspect_stripe(&self, stripe: StripeId) {
        let (group, place) = self.geometry.group_of(stripe);
        self.damage.lock().suspect(group, 1 << place);
    }

    /// Heals the suspect stripes of one group. False if there are none.
    pub(super) fn heal_step(&self) -> Result<bool> {
        let Some((group, mask)) = self.damage.lock().take_suspect() else {
            return Ok(false);
        };
        let _view = self.view();
        if let Some(record) = GroupRecord::get(&self.index, &self.geometry, group)? {
            let stripes = record.stripes(&self.geometry, group);
            let suspects = stripes.filter_map(|(place, s)| (mask >> place & 1 == 1).then_some(s));
            self.check_stripes(self.members.committed(), &suspects.collect::<Vec<_>>())?;
        }
        Ok(true)
    }

    pub(super) fn heal_suspects(&self, control: &Control) -> Result<()> {
        while self.heal_step()? {
            control.check()?;
        }
        Ok(())
    }

    /// Commits the list of lost pages, so that it outlives the mount.
    pub(super) fn save_damage(&self) -> Result<()> {
        while !self.damage.lock().is_saved() {
            self.begin()?.commit()?;
        }
        Ok(())
    }
}
