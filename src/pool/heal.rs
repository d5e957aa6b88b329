//! Verifying stripes against their checksums and their parity, and healing them.
//!
//! A scrub does this for all stripes. Healing on read does it for those where damage was met.

use mubfs_backends::{Column, StripeId, TxnId};
use mubfs_code::{Code, ColumnRef};

use super::address::{BlockId, Run, Stripe};
use super::error::Result;
use super::gather::{Decoded, Gathered};
use super::records::{self, GroupRecord};
use super::restore::Repairs;
use super::{Control, Pool};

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
                    self.members.count_damage(member, 1);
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
