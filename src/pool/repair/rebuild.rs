//! A rebuild: formatting the targets, admitting them, and waiting until they have caught up.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{Behind, Column, Contents, Label, LabelId, Seat, Site, Start};

use super::ahead::warm_helpers;
use super::catch_up::Turn;
use super::targets::TargetSite;
use super::{Parts, Repair};
use crate::pool::error::{Result, at};
use crate::pool::members::{Member, check_apart, disk_has_gone, inspect_all, locate_all};
use crate::pool::{PoolError, RebuildOptions, RepairTraffic};
use crate::text::printable;

impl Repair {
    /// Restores every lost backend for which there is a target, and waits until all members have
    /// caught up. Refuses if backends are lost and none can be restored.
    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        self.parts.members.check_writable()?;
        let rest = self.resume_targets(options)?;
        // Holding this keeps the background from doing work that this call would not report.
        let mut turn = self.catch_up.take_turn(&options.control)?;
        let before = self.catch_up.traffic();
        self.parts.members.probe_all();
        if let Some(resolver) = &options.resolver
            && options.onto.is_empty()
        {
            self.recall_unnamed(&**resolver);
        }
        // A user who names a new disk does not want the failing one to be readmitted first.
        self.admission.look_for_returns(rest.onto.is_empty())?;
        let mut targets = Vec::new();
        if options.onto.is_empty() || !rest.onto.is_empty() {
            targets = self.start_rebuild(&rest)?;
        }
        self.finish_rebuild(targets, &mut turn, options)?;
        Ok(self.catch_up.traffic().since(&before))
    }

    /// Like `rebuild`, but gives each of these columns a backend at its site, unless it has one there.
    /// Each site must have its `spare_bytes` left over.
    pub fn rebuild_at(
        &self,
        mut places: Vec<(Column, Arc<dyn Site>)>,
        spare_bytes: impl Fn(&dyn Site) -> u64,
        options: &RebuildOptions,
    ) -> Result<()> {
        let (members, control) = (&self.parts.members, &options.control);
        members.check_writable()?;
        let mut turn = self.catch_up.take_turn(control)?;
        members.probe_all();
        (places.iter()).for_each(|(_, site)| members.add_site(site.clone()));
        self.admission.look_for_returns(true)?;
        let admitting = self.admission.take_turn();
        let (live, replaced) = (members.live(), self.parts.writer.being_replaced());
        places.retain(|(column, site)| {
            live.iter().all(|member| member.site.name() != site.name())
                && (live.iter().all(|member| member.column != *column)
                    || replaced.iter().all(|seat| seat.column != *column))
        });
        let pairs = self.vacant_targets(places)?;
        self.check_sizes(&pairs, spare_bytes)?;
        let targets = self.admit_targets(&pairs, options)?;
        drop(admitting);
        let options = RebuildOptions {
            control: control.clone(),
            ..RebuildOptions::default()
        };
        self.finish_rebuild(targets, &mut turn, &options)
    }

    fn finish_rebuild(
        &self,
        mut targets: Vec<Arc<Member>>,
        turn: &mut Turn,
        options: &RebuildOptions,
    ) -> Result<()> {
        let members = &self.parts.members;
        targets.extend(members.live());
        targets.retain(|member| !member.is_current());
        self.catch_up.finish(turn, &options.control)?;
        // One that left and came back meanwhile is another `Member` with the same label.
        let is_done = |label| members.find(label).is_some_and(|m| m.is_current());
        if let Some(member) = (targets.iter()).find(|m| !m.is_current() && !is_done(m.label)) {
            if !self.parts.writer.being_replaced().is_empty() {
                // A new epoch removes a replacement that has been lost.
                self.parts.writer.lock_chain().change_epoch()?;
            }
            let absence = members.absence(member.label);
            let cause = absence.map_or("it got no metadata".to_owned(), |absence| absence.reason);
            let name = printable(member.site.name());
            let message = format!("the rebuild of {name} failed: {cause}");
            return Err(PoolError::Refused(message));
        }
        self.heal_after_rebuild(options)
    }

    /// Fails if a backend that was to be replaced has to stay.
    fn heal_after_rebuild(&self, options: &RebuildOptions) -> Result<()> {
        let Parts { damage, writer, .. } = &*self.parts;
        damage.reconsider();
        self.healer.finish(&options.control)?;
        writer.save_damage()?;
        writer.end_replacements()?;
        let staying = writer.being_replaced();
        let is_named = |name: &&OsString| staying.iter().any(|seat| seat.path == name.as_bytes());
        match options.replace.iter().find(is_named) {
            Some(name) => Err(PoolError::ReplacementUnfinished {
                name: printable(name),
            }),
            None => Ok(()),
        }
    }

    /// Resumes the targets that an interrupted rebuild left unfinished, and returns `options` without them.
    fn resume_targets(&self, options: &RebuildOptions) -> Result<RebuildOptions> {
        let is_unfinished = |label: Label| {
            label.pool == self.id
                && self.parts.members.epoch.read().seat(label.id).is_some()
                && (self.parts.members.find(label.id)).is_none_or(|member| !member.is_current())
        };
        let found = inspect_all(&self.parts.members.runner, &options.onto)?;
        let mut rest = options.clone();
        for (place, found) in found.into_iter().enumerate().rev() {
            if matches!(found.contents, Contents::Labelled(label) if is_unfinished(label)) {
                self.parts.members.add_site(rest.onto.remove(place));
                if place < rest.replace.len() {
                    rest.replace.remove(place);
                }
            }
        }
        Ok(rest)
    }

    /// Returns the targets, whether or not they managed to join.
    fn start_rebuild(&self, options: &RebuildOptions) -> Result<Vec<Arc<Member>>> {
        let _turn = self.admission.take_turn();
        let epoch = self.parts.members.epoch.read().clone();
        let live = self.parts.members.live();
        let mut lost = epoch.seats().to_vec();
        lost.retain(|seat| live.iter().all(|member| member.column != seat.column));
        lost.retain(|seat| options.only.is_none_or(|column| column == seat.column));
        lost.sort_by_key(|seat| seat.column);
        lost.dedup_by_key(|seat| seat.column);
        let mut targets = self.find_targets(options, &lost)?;
        let in_use = live.iter().map(|member| member.site.clone());
        let all = in_use.chain(targets.iter().map(|target| target.site.clone()));
        check_apart(&Vec::from_iter(all))?;
        let mut pairs = self.pair_replacements(options, &mut targets)?;
        if !options.onto.is_empty() && targets.len() > lost.len() {
            return Err(PoolError::TooManyTargets {
                targets: targets.len(),
                lost: lost.len(),
            });
        }
        pairs.extend(self.pair_lost(lost.clone(), targets));
        if pairs.is_empty() && !lost.is_empty() && live.iter().all(|member| member.is_current()) {
            return Err(self.lack_of_targets(&lost));
        }
        self.check_sizes(&pairs, |_| 0)?;
        if let Some(review) = &options.review {
            (self.describe_targets(&pairs).iter().try_for_each(&**review))
                .map_err(PoolError::Refused)?;
        }
        self.admit_targets(&pairs, options)
    }

    /// Why nothing can be done about the `lost` backends. One that is expected back needs no target.
    fn lack_of_targets(&self, lost: &[Seat]) -> PoolError {
        let members = &self.parts.members;
        let path = |seat: &Seat| printable(OsStr::from_bytes(&seat.path));
        let is_remote = |seat: &Seat| {
            (members.sites().iter())
                .any(|own| own.is_remote() && own.name().as_bytes() == seat.path)
        };
        let mut causes = Vec::new();
        for seat in lost {
            let cause = match members.absence(seat.label) {
                _ if members.is_offline(seat.label) => {
                    "is offline; bring it online, or mount an empty disk in its place".to_owned()
                }
                Some(absence) if absence.is_silent && is_remote(seat) => format!(
                    "cannot be reached: {}; once its host is back, it only has to catch up",
                    absence.reason
                ),
                _ => {
                    let (column, path) = (seat.column.index(), path(seat));
                    return PoolError::NoTarget { column, path };
                }
            };
            causes.push(format!("backend {} ({}) {cause}", seat.column, path(seat)));
        }
        PoolError::Refused(causes.join("; "))
    }

    /// Whether a lost backend has to keep its seat while `target` is rebuilt in its place, so that it can still return.
    /// It may be merely away, and be needed for damage on the others. A user who names a target has given it up,
    /// unless such damage is known.
    fn keeps_lost(&self, target: &dyn Site, options: &RebuildOptions) -> bool {
        let statuses = self.parts.members.statuses();
        statuses
            .iter()
            .all(|own| own.path != target.name().as_bytes())
            && (options.only.is_some() || !self.parts.damage.fragile_groups().is_empty())
    }

    fn admit_targets(
        &self,
        pairs: &[(Column, TargetSite)],
        options: &RebuildOptions,
    ) -> Result<Vec<Arc<Member>>> {
        if let [(column, _)] = pairs {
            warm_helpers(&self.parts, *column)?;
        }
        let newcomers = pairs
            .iter()
            .map(|(column, target)| self.format_target(*column, target));
        let newcomers = newcomers.collect::<Result<Vec<_>>>()?;
        for member in &newcomers {
            let keeps = self.keeps_lost(&*member.site, options);
            member.keeps_predecessor.store(keeps, Ordering::Relaxed);
        }
        self.admission.admit(&newcomers).map(|()| newcomers)
    }

    fn format_target(&self, column: Column, target: &TargetSite) -> Result<Arc<Member>> {
        let label = Label {
            pool: self.id,
            id: LabelId(self.parts.members.draw()),
            column,
            shape: *self.parts.geometry.shape(),
        };
        // The target will record this epoch as committed, which is certain only under the chain's lock.
        let epoch = self.parts.writer.lock_chain().epoch();
        self.parts.members.check_writes()?;
        let start = Start {
            epoch,
            new_pool: false,
            overwrites: target.overwrites,
        };
        let runner = &self.parts.members.runner;
        let device = target.found.space.device;
        let formatted = runner.run_on_site(&target.site, move |site| {
            let backend = site.format(&label, &start)?;
            match site.inspect()?.space.device == device {
                true => Ok(Some(backend)),
                false => backend.erase().map(|()| None),
            }
        });
        let backend = formatted.map_err(at(&*target.site))?;
        let backend = backend.ok_or_else(|| disk_has_gone(&*target.site))?;
        let (site, behind) = (target.site.clone(), Some(Behind::default()));
        self.parts.members.add_site(site.clone());
        let whereabouts = locate_all(runner, std::slice::from_ref(&site)).remove(0);
        let member = Member::new(&label, site, backend, behind, runner);
        member.note_whereabouts(whereabouts);
        Ok(member)
    }
}
