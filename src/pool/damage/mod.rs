//! What is known to be damaged.
//!
//! Reads and probes add *suspects*: stripes in which one backend's column is damaged. These wait in
//! a queue until `repair` checks them, and each member stores its own list meanwhile. Pages that
//! could not be recovered are *lost*. Their list is part of the metadata, and names files to users.
//!
//! Lock order: `saving`, `lost`, `suspects`, and then the allocator's. Only `saving` is held while a
//! backend is called.

mod lost;
mod suspects;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{Geometry, GroupId, StripeId};
use parking_lot::{Mutex, MutexGuard};

use self::lost::LostPages;
use self::suspects::{Suspects, groups_around};
pub(super) use self::suspects::{single, stripes_of};
use crate::index::Index;
use crate::pool::alloc::Allocator;
use crate::pool::error::Result;
use crate::pool::members::{DamageReport, Lane, Member, Members, count_columns};

pub(super) struct KnownDamage {
    geometry: Arc<Geometry>,
    members: Arc<Members>,
    allocator: Arc<Allocator>,
    /// Held while suspects are stored, so that an older list never overwrites a newer one.
    saving: Mutex<()>,
    lost: Mutex<LostPages>,
    suspects: Mutex<Suspects>,
}

impl KnownDamage {
    pub fn load(
        geometry: Arc<Geometry>,
        index: &Index,
        members: Arc<Members>,
        allocator: Arc<Allocator>,
    ) -> Result<KnownDamage> {
        let lost = LostPages::load(index, &geometry)?;
        (lost.blocks()).try_for_each(|block| allocator.quarantine(block))?;
        Ok(KnownDamage {
            geometry,
            members,
            allocator,
            saving: Mutex::default(),
            lost: Mutex::new(lost),
            suspects: Mutex::default(),
        })
    }

    pub fn lost(&self) -> MutexGuard<'_, LostPages> {
        self.lost.lock()
    }

    /// The suspects, with all that the members have reported so far.
    pub fn suspects(&self) -> MutexGuard<'_, Suspects> {
        let mut suspects = self.suspects.lock();
        while let Some(DamageReport { member, groups }) = self.members.take_report() {
            for group in groups
                .into_iter()
                .flat_map(|range| self.allocator.groups_in(range))
            {
                suspects.add(member.label, stripes_of(&self.geometry, group));
            }
            member.reports.fetch_add(1, Ordering::Relaxed);
            suspects.mark_unsaved(member.label);
        }
        suspects
    }

    pub fn suspect(&self, member: &Member, stripe: StripeId) {
        self.suspects().add(member.label, single(stripe));
    }

    /// Adds reads of these stripes to the checksum errors of `member`. Stripes that are already
    /// known to be beyond repair are not counted: they say nothing new about the disk, and a
    /// rebuild may have had to leave them unwritten.
    pub fn count(&self, member: &Member, stripes: impl Iterator<Item = StripeId>) {
        let is_known = |stripe: &StripeId| {
            let has_lost = self.lost().has_any_in(self.geometry.group_of(*stripe).0);
            let suspects = self.suspects();
            suspects.is_damaged(member.label, *stripe)
                && (has_lost || suspects.is_unhealed(*stripe))
        };
        let new_damage = stripes.filter(|stripe| !is_known(stripe));
        self.members.count_damage(member, new_damage.count());
    }

    /// Whether a stripe may be *fragile*: so damaged that it cannot be decoded without a backend
    /// that is away or behind. Updating it in place would put that backend's parity out of date,
    /// and the stripe beyond repair.
    pub fn may_be_fragile(&self, stripe: StripeId) -> bool {
        let (code, suspects) = (self.geometry.code(), self.suspects());
        if suspects.is_empty() {
            return false;
        }
        let current = self.members.current();
        let is_sound = |member: &&Arc<Member>| !suspects.is_damaged(member.label, stripe);
        count_columns(current.iter().map(|member| member.column)) < code.columns()
            && count_columns(current.iter().filter(is_sound).map(|m| m.column)) < code.needed()
    }

    /// The groups with a stripe that `may_be_fragile`.
    pub fn fragile_groups(&self) -> Vec<GroupId> {
        let mut pieces = self.suspects().pieces();
        pieces.retain(|piece| self.may_be_fragile(StripeId(piece.start)));
        let groups = |piece| (self.allocator).groups_in(groups_around(&self.geometry, piece));
        pieces.iter().flat_map(groups).collect()
    }

    /// Has all known damage checked again, since a member has caught up and may help to heal it.
    pub fn reconsider(&self) {
        let (epoch, lost) = (self.members.epoch.read().clone(), self.lost());
        let mut suspects = self.suspects();
        suspects.retain(|label| epoch.seat(label).is_some());
        suspects.reconsider();
        for block in lost.blocks() {
            suspects.ask_for_check(stripes_of(&self.geometry, block.group));
        }
    }

    /// Has each member store the groups in which it awaits healing.
    pub fn save_suspects(&self) {
        let _turn = self.saving.lock();
        for member in self.members.live() {
            let mut suspects = self.suspects();
            let Some(groups) = suspects.take_unsaved(member.label, &self.geometry) else {
                continue;
            };
            let reports = member.reports.load(Ordering::Relaxed);
            drop(suspects);
            let saved = member.call(Lane::Write, move |b| b.remember_suspects(&groups, reports));
            self.members.accept(&member, saved);
        }
    }
}
