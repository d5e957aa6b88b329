//! Verifying stripes against their checksums and their parity, and healing them.
//!
//! A scrub does this for all stripes. Healing on read does it for those where damage was met.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{BackendError, Column, Geometry, LabelId, PAGE_BYTES, StripeId, TxnId};
use mubfs_code::{Code, ColumnRef};

use super::heal::Healer;
use super::writes::Repairs;
use crate::pool::damage::single;
use crate::pool::error::Result;
use crate::pool::layout::{CellMask, GroupRecord, PageMask, Stripe};
use crate::pool::members::{Member, count_columns};
use crate::pool::read::{Decoded, FetchedColumn, Gathered, Solved};

/// For each member that answered for a stripe, whether its column is sound if the repairs succeed.
type Outcomes = Vec<(LabelId, bool)>;

/// A stripe decoded from `known`, with its parity, if that agrees with all of `known`.
fn consistent<'a>(
    code: &Code,
    stripe: &Stripe,
    known: &[Option<ColumnRef<'a>>],
) -> Option<(Decoded<'a>, Vec<u8>)> {
    let decoded = Decoded::new(code, known.to_vec(), stripe.data_columns.columns())?;
    let parity = decoded.encode(code);
    let mut columns = known.iter().zip(parity.chunks(code.parity_bytes()));
    let agrees = columns.all(|(known, parity)| known.is_none_or(|known| known.parity == parity));
    agrees.then_some((decoded, parity))
}

/// The correct contents of the stripe. A column can pass its checksums and still be out of date, if
/// its disk lost the write of a page together with that of its checksum. With k + 2 columns,
/// leaving out each in turn shows which one that is.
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

/// The cells of `found` that are not as in `right`.
fn differing(geometry: &Geometry, found: ColumnRef, right: ColumnRef) -> CellMask {
    let compare = |found: &[u8], right: &[u8], cell_bytes: usize| {
        let cells = found.chunks(cell_bytes).zip(right.chunks(cell_bytes));
        PageMask(cells.rfold(0, |mask, (found, right)| {
            mask << 1 | u64::from(found != right)
        }))
    };
    CellMask {
        data: compare(found.data, right.data, PAGE_BYTES),
        parity: compare(found.parity, right.parity, geometry.page_parity_bytes()),
    }
}

impl Healer {
    /// Verifies and heals stripes, under the caller's view. Returns the bytes checked and repaired.
    pub(super) fn check_stripes(&self, at: TxnId, stripes: &[Stripe]) -> Result<(u64, u64)> {
        let ids = || stripes.iter().map(|stripe| stripe.id());
        ids().for_each(|id| self.parts.damage.suspects().begin_check(id));
        let put_back = |id: StripeId| self.parts.damage.suspects().ask_for_check(single(id));
        (self.check_and_heal(at, stripes)).inspect_err(|_| ids().for_each(put_back))
    }

    fn check_and_heal(&self, at: TxnId, stripes: &[Stripe]) -> Result<(u64, u64)> {
        let ids = || stripes.iter().map(|stripe| stripe.id());
        let gathered = self.parts.reader.gather(at, stripes, usize::MAX)?;
        let (mut repairs, mut outcomes) = (Repairs::new(&self.parts.geometry, at), Vec::new());
        let code = self.parts.geometry.code();
        let resolve = |number| resolve(code, &stripes[number], &gathered.intact(number));
        let resolved = (self.parts.members.runner).spread_stripes(stripes.len(), resolve);
        for (number, (stripe, right)) in stripes.iter().zip(resolved).enumerate() {
            outcomes.push(self.check_stripe((&gathered, number), stripe, right, &mut repairs)?);
        }
        let checked_bytes = gathered.replies.iter().map(|s| s.downloaded_bytes()).sum();
        let members = &self.parts.members;
        let written = repairs.send().wait(members)?;
        if !written.by_member.is_empty() {
            // A backend may find more damage while it repairs. Collect its reports before marking
            // these stripes sound.
            (written.by_member.iter()).for_each(|(own, _)| members.finish_probe(own));
            members.probe_all();
        }
        for (id, mut outcomes) in ids().zip(outcomes) {
            for (label, is_sound) in &mut outcomes {
                *is_sound &= !written.failed.contains(&(*label, id));
            }
            self.parts.damage.suspects().end_check(id, &outcomes);
        }
        (written.by_member.iter())
            .for_each(|(member, bytes)| members.count_healing(member, *bytes));
        self.give_up_on(written.unreliable);
        self.healed_bytes
            .fetch_add(written.bytes, Ordering::Relaxed);
        Ok((checked_bytes, written.bytes))
    }

    fn check_stripe(
        &self,
        (gathered, number): (&Gathered, usize),
        stripe: &Stripe,
        resolved: Option<(Decoded, Vec<u8>)>,
        repairs: &mut Repairs,
    ) -> Result<Outcomes> {
        let geometry = &*self.parts.geometry;
        let (code, all) = (geometry.code(), PageMask::all(geometry));
        let answers = || gathered.answers(number).filter(|fetched| !fetched.is_due);
        // A column that catching up will rewrite needs no healing. Catching up reports what it
        // cannot restore.
        let mut outcomes: Outcomes = (self.parts.members.live().iter())
            .filter(|member| answers().all(|fetched| fetched.member.label != member.label))
            .filter(|member| !member.is_current())
            .map(|member| (member.label, true))
            .collect();
        if let Some((decoded, parity)) = resolved {
            for fetched in answers() {
                let right = decoded.column(code, &parity, fetched.member.column);
                self.heal_column(&fetched, stripe, right, repairs);
                outcomes.push((fetched.member.label, true));
            }
            self.note_lost_pages(stripe, |_| PageMask::NONE)?;
            return Ok(outcomes);
        }
        let mut solved = Solved::new(geometry, stripe, gathered.answers(number));
        if gathered.count_intact(number) >= code.needed() || !solved.recover(geometry) {
            // Intact cells disagree, and any of them may be the wrong one.
            outcomes.extend(answers().map(|fetched| (fetched.member.label, false)));
            return self.note_lost_pages(stripe, |_| all).map(|()| outcomes);
        }
        for fetched in answers() {
            let member = fetched.member;
            let known = &solved.columns[member.column.index()];
            let recovered = fetched.unusable - known.lost;
            repairs.patch(member, stripe, known.column(), recovered, CellMask::NONE);
            outcomes.push((member.label, recovered == fetched.unusable));
        }
        let lost = |column: Column| solved.columns[column.index()].lost.data;
        self.note_lost_pages(stripe, lost).map(|()| outcomes)
    }

    /// Rewrites only the cells that are wrong, so that a crash meanwhile can tear no good one.
    fn heal_column(
        &self,
        fetched: &FetchedColumn,
        stripe: &Stripe,
        right: ColumnRef,
        repairs: &mut Repairs,
    ) {
        let (geometry, member) = (&*self.parts.geometry, fetched.member);
        let wrong = fetched.unusable | differing(geometry, fetched.column, right);
        let wrong = wrong & stripe.cells(geometry, member.column);
        if fetched.is_intact() && !wrong.is_empty() {
            self.parts.members.count_damage(member, 1);
        }
        repairs.patch(member, stripe, right, wrong, CellMask::NONE);
    }

    /// Faults a member that cannot read back its repairs, but only if all other columns are current
    /// and undamaged. Otherwise the pool may need what the member can still supply, so it stays,
    /// with its damage listed.
    fn give_up_on(&self, unreliable: Vec<(Arc<Member>, BackendError)>) {
        let (members, damage) = (&self.parts.members, &self.parts.damage);
        for (member, error) in unreliable {
            let is_sound =
                |label| label != member.label && damage.suspects().count(label) == (0, 0);
            let others = members.current().into_iter().filter(|m| is_sound(m.label));
            let sound_columns = count_columns(others.map(|other| other.column));
            if sound_columns + 1 >= self.parts.geometry.code().columns() {
                damage.save_suspects();
                let cause = format!("its disk does not keep repairs: {error}");
                members.fault(&member, BackendError::Io(cause));
            }
        }
    }

    /// Lists the used pages of a stripe that are among the `lost` ones of their columns.
    fn note_lost_pages(&self, stripe: &Stripe, lost: impl Fn(Column) -> PageMask) -> Result<()> {
        let is_whole = stripe
            .data_columns
            .columns()
            .all(|column| lost(column).is_empty());
        let mut damage = self.parts.damage.lost();
        match is_whole {
            true => damage.note_whole(*stripe),
            false => damage.note_broken(*stripe),
        }
        if is_whole && damage.is_empty() {
            return Ok(());
        }
        drop(damage);
        let geometry = &*self.parts.geometry;
        let (group, _) = geometry.group_of(stripe.id());
        let record = GroupRecord::require(&self.parts.index, geometry, group)?;
        for (block, column) in stripe.blocks(geometry) {
            let lost = lost(column) & record.used(geometry, block.index);
            self.parts.damage.lost().set(block, lost);
        }
        Ok(())
    }
}
