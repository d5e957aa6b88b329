//! Verifying stripes against their checksums and their parity, and healing them.
//!
//! A scrub does this for all stripes. Healing on read does it for those where damage was met.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{BackendError, Column, Damage, LabelId, PAGE_BYTES, StripeId, TxnId};
use mubfs_code::{Code, ColumnRef};

use super::address::{BlockId, Run, Stripe};
use super::backoff::Backoff;
use super::error::Result;
use super::gather::{Decoded, Fetched, Gathered, whole_column};
use super::link::Lane;
use super::member::{Member, count_columns};
use super::records::{self, GroupRecord, Kind};
use super::restore::Repairs;
use super::solve::Solved;
use super::suspects::stripes_of;
use super::{Control, Pool};

/// For each member that answered for a stripe, whether its column is sound once the repairs stick.
type Outcomes = Vec<(LabelId, bool)>;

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
    /// Verifies and heals stripes, under the caller's view. Returns the bytes checked and repaired.
    pub(super) fn check_stripes(&self, at: TxnId, stripes: &[Stripe]) -> Result<(u64, u64)> {
        let ids = || stripes.iter().map(|stripe| stripe.reference.id);
        ids().for_each(|id| self.suspects.lock().begin_check(id));
        let put_back = |id: StripeId| self.suspects.lock().ask_for_check(id.0..id.0 + 1);
        (self.check_and_heal(at, stripes)).inspect_err(|_| ids().for_each(put_back))
    }

    fn check_and_heal(&self, at: TxnId, stripes: &[Stripe]) -> Result<(u64, u64)> {
        let ids = || stripes.iter().map(|stripe| stripe.reference.id);
        let gathered = self.gather(at, stripes, usize::MAX)?;
        let (mut repairs, mut outcomes) = (Repairs::new(at), Vec::new());
        for (number, stripe) in stripes.iter().enumerate() {
            outcomes.push(self.check_stripe((&gathered, number), stripe, &mut repairs)?);
        }
        let checked_bytes = gathered.supplies.iter().map(|s| s.downloaded_bytes()).sum();
        let written = self.write_repairs(repairs)?;
        for (id, mut outcomes) in ids().zip(outcomes) {
            for (label, is_sound) in &mut outcomes {
                *is_sound &= !written.failed.contains(&(*label, id));
            }
            self.suspects.lock().end_check(id, &outcomes);
        }
        self.give_up_on(written.unreliable);
        self.activity.lock().stats.healed_bytes += written.bytes;
        Ok((checked_bytes, written.bytes))
    }

    fn check_stripe(
        &self,
        (gathered, number): (&Gathered, usize),
        stripe: &Stripe,
        repairs: &mut Repairs,
    ) -> Result<Outcomes> {
        let (code, all) = (self.geometry.code(), self.geometry.all_pages());
        let answers = || gathered.answers(number).filter(|fetched| !fetched.is_due);
        // What catching up will rewrite needs no healing. It reports what it cannot restore.
        let mut outcomes: Outcomes = (self.members.live().iter())
            .filter(|member| answers().all(|fetched| fetched.member.label != member.label))
            .filter(|member| !member.is_current())
            .map(|member| (member.label, true))
            .collect();
        if let Some((decoded, parity)) = resolve(code, stripe, &gathered.intact(number)) {
            for fetched in answers() {
                let right = decoded.column(code, &parity, fetched.member.column);
                self.heal_column(&fetched, stripe, right, repairs);
                outcomes.push((fetched.member.label, true));
            }
            return self.note_lost_pages(stripe, |_| 0).map(|()| outcomes);
        }
        let mut solved = Solved::new(&self.geometry, stripe, gathered.answers(number));
        if gathered.count_intact(number) >= code.needed() || !solved.recover(&self.geometry) {
            // Intact cells disagree, and any of them may be the wrong one.
            outcomes.extend(answers().map(|fetched| (fetched.member.label, false)));
            return self.note_lost_pages(stripe, |_| all).map(|()| outcomes);
        }
        for fetched in answers() {
            let known = &solved.columns[fetched.member.column.index()];
            let recovered = Damage {
                data: fetched.unusable.data & !known.lost.data,
                parity: fetched.unusable.parity & !known.lost.parity,
            };
            repairs.patch(
                &self.geometry,
                fetched.member,
                stripe,
                known.column(),
                (recovered, Damage::default()),
            );
            outcomes.push((fetched.member.label, recovered == fetched.unusable));
        }
        let lost = |column: Column| solved.columns[column.index()].lost.data;
        self.note_lost_pages(stripe, lost).map(|()| outcomes)
    }

    /// Rewrites only the cells that are wrong, so that a crash meanwhile can tear no good one.
    fn heal_column(
        &self,
        fetched: &Fetched,
        stripe: &Stripe,
        right: ColumnRef,
        repairs: &mut Repairs,
    ) {
        let differing = |found: &[u8], right: &[u8], cell_bytes: usize| {
            let cells = found.chunks(cell_bytes).zip(right.chunks(cell_bytes));
            cells.rfold(0, |mask, (found, right)| {
                mask << 1 | u64::from(found != right)
            })
        };
        let (found, whole) = (
            fetched.column,
            whole_column(&self.geometry, stripe, fetched.member.column),
        );
        let wrong = Damage {
            data: whole.data
                & (fetched.unusable.data | differing(found.data, right.data, PAGE_BYTES)),
            parity: fetched.unusable.parity
                | differing(
                    found.parity,
                    right.parity,
                    self.geometry.page_parity_bytes(),
                ),
        };
        if fetched.is_intact() && wrong != Damage::default() {
            self.members.count_damage(fetched.member, 1);
        }
        repairs.patch(
            &self.geometry,
            fetched.member,
            stripe,
            right,
            (wrong, Damage::default()),
        );
    }

    /// Faults a member that cannot read back its repairs, if all the others are there and sound.
    /// If not, what it can still supply is worth more, and its damage stays listed.
    fn give_up_on(&self, unreliable: Vec<(Arc<Member>, BackendError)>) {
        for (member, error) in unreliable {
            let is_sound =
                |label| label != member.label && self.suspects.lock().count(label) == (0, 0);
            let others = self
                .members
                .current()
                .into_iter()
                .filter(|other| is_sound(other.label));
            if count_columns(others.map(|other| other.column)) + 1 >= self.geometry.code().columns()
            {
                self.save_suspects();
                let cause = format!("its disk does not keep repairs: {error}");
                self.members.fault(&member, BackendError::Io(cause));
            }
        }
    }

    /// Lists the used pages of a stripe that are among the `lost` ones of their columns.
    fn note_lost_pages(&self, stripe: &Stripe, lost: impl Fn(Column) -> u64) -> Result<()> {
        let is_whole = stripe.bearers.columns().all(|column| lost(column) == 0);
        let mut damage = self.damage.lock();
        match is_whole {
            true => damage.note_whole(*stripe),
            false => damage.note_broken(*stripe),
        }
        if is_whole && damage.is_empty() {
            return Ok(());
        }
        drop(damage);
        let (group, place) = self.geometry.group_of(stripe.reference.id);
        let record = GroupRecord::get(&self.index, &self.geometry, group)?;
        let record = record.ok_or_else(|| records::inconsistent(group))?;
        for (index, column) in (place * stripe.bearers.width()..).zip(stripe.bearers.columns()) {
            let lost = lost(column) & record.used(&self.geometry, index);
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

    pub(super) fn suspect_stripe(&self, member: &Member, stripe: StripeId) {
        self.suspects.lock().add_stripe(member.label, stripe);
    }

    /// Has all known damage checked again, since a member has caught up and may help to heal it.
    pub(super) fn reconsider_damage(&self) {
        let (epoch, damage) = (self.members.epoch.read().clone(), self.damage.lock());
        let mut suspects = self.suspects.lock();
        suspects.retain(|label| epoch.seat(label).is_some());
        suspects.reconsider();
        for block in damage.lost_blocks() {
            suspects.ask_for_check(stripes_of(&self.geometry, block.group));
        }
    }

    /// Checks the stripes of one group that are due for it. False if there are none.
    pub(super) fn heal_step(&self) -> Result<bool> {
        let Some(due) = self.suspects.lock().first_due() else {
            return Ok(false);
        };
        self.save_suspects();
        let _view = self.view();
        let first = self.geometry.group_of(StripeId(due.start)).0;
        let next = records::scan::<GroupRecord>(&self.index, Kind::Group, first, 1)?.pop();
        let Some((group, record)) = next else {
            self.suspects.lock().forget(due);
            return Ok(true);
        };
        let (record, all) = (
            record.checked(&self.geometry, group)?,
            stripes_of(&self.geometry, group),
        );
        let (mut suspects, mut stripes) = (self.suspects.lock(), Vec::new());
        suspects.forget(due.start..all.start);
        for (place, id) in all.enumerate() {
            match record.stripe(&self.geometry, group, place) {
                Some(stripe) => stripes.extend(suspects.is_due(StripeId(id)).then_some(stripe)),
                None => suspects.forget(id..id + 1),
            }
        }
        drop(suspects);
        self.check_stripes(self.members.committed(), &stripes)?;
        Ok(true)
    }

    /// Tries a few of the stripes that could not be healed, less and less often. If one heals, the
    /// trouble may have passed for all, and this returns true.
    pub(super) fn retry_stuck(&self) -> Result<bool> {
        let mut suspects = self.suspects.lock();
        if !suspects.retries.is_over(self.members.runner) {
            return Ok(false);
        }
        let sample = suspects.sample_stuck(&mut self.members.rng.lock());
        if sample.is_empty() {
            return Ok(false);
        }
        suspects.retries.fail();
        drop(suspects);
        let (view, mut stripes) = (self.view(), Vec::new());
        for id in &sample {
            let (group, place) = self.geometry.group_of(*id);
            let record = GroupRecord::get(&self.index, &self.geometry, group)?;
            stripes.extend(record.and_then(|record| record.stripe(&self.geometry, group, place)));
        }
        self.check_stripes(self.members.committed(), &stripes)?;
        drop(view);
        let mut suspects = self.suspects.lock();
        let any_healed = sample.iter().any(|id| !suspects.is_stuck(*id));
        if any_healed {
            suspects.retries = Backoff::default();
            suspects.reconsider();
        }
        Ok(any_healed)
    }

    pub(super) fn heal_suspects(&self, control: &Control) -> Result<()> {
        while self.heal_step()? {
            control.check()?;
        }
        Ok(())
    }

    /// Has each member store the groups in which it awaits healing.
    pub(super) fn save_suspects(&self) {
        let _turn = self.saving.lock();
        for member in self.members.live() {
            let mut suspects = self.suspects.lock();
            let Some(groups) = suspects.take_unsaved(member.label, &self.geometry) else {
                continue;
            };
            let reports = member.reports.load(Ordering::Relaxed);
            drop(suspects);
            let saved = member.call(Lane::Write, move |b| b.remember_suspects(&groups, reports));
            self.members.accept(&member, saved);
        }
    }

    /// Stores all that is known of damage, so that it outlives the mount.
    pub(super) fn save_damage(&self) -> Result<()> {
        self.check_writable()?;
        self.save_suspects();
        while !self.damage.lock().is_saved() {
            self.begin()?.commit()?;
        }
        Ok(())
    }
}
