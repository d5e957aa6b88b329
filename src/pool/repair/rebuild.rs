//! Choosing where lost columns go, formatting those sites, and seeing the rebuild through.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Instant;

use mubfs_backends::{Behind, Column, Contents, Found, Label, LabelId, Seat, Site, Start};

use super::backoff::Backoff;
use super::error::{Result, at, refuse};
use super::member::Member;
use super::sites::{check_apart, inspect_all, is_vacant, occupied};
use super::{Control, Pool, PoolError, RebuildOptions, RepairTraffic, capacity, space};
use crate::text::printable;

/// A site that may be written.
struct Target {
    site: Arc<dyn Site>,
    found: Found,
    overwrites: Option<LabelId>,
}

impl Pool {
    /// Restores every lost backend for which there is a target, and waits until all members have
    /// caught up. Refuses if backends are lost and none can be restored.
    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        self.check_writable()?;
        let rest = self.resume_targets(options)?;
        // Holding this keeps the background from doing work that this call would not report.
        let mut repairing = self.wait_to_repair(&options.control)?;
        let before = self.stats().repair;
        self.probe_all();
        // Whoever names a new disk does not want the failing one tried again first.
        self.look_for_returns(rest.onto.is_empty())?;
        let mut targets = Vec::new();
        if options.onto.is_empty() || !rest.onto.is_empty() {
            targets = self.start_rebuild(&rest)?;
        }
        targets.extend(self.members.live());
        targets.retain(|member| !member.is_current());
        self.catch_up_fully(&mut repairing, &options.control)?;
        // One that left and came back meanwhile is another `Member` with the same label.
        let is_done = |label| self.members.find(label).is_some_and(|m| m.is_current());
        if let Some(member) = (targets.iter()).find(|m| !m.is_current() && !is_done(m.label)) {
            self.end_replacement()?;
            let absence = self
                .members
                .troubles
                .lock()
                .get(&member.label)
                .and_then(|t| t.absence.clone());
            let cause = absence.map_or("it got no metadata".to_owned(), |absence| absence.reason);
            return refuse(format!(
                "the rebuild of {} failed: {cause}",
                printable(member.site.name())
            ));
        }
        self.reconsider_damage();
        self.heal_suspects(&options.control)?;
        self.save_damage()?;
        Ok(self.stats().repair.since(&before))
    }

    /// Takes up the targets that an interrupted rebuild left, and returns `options` without them.
    fn resume_targets(&self, options: &RebuildOptions) -> Result<RebuildOptions> {
        let is_unfinished = |label: Label| {
            label.pool == self.id
                && self.members.epoch.read().seat(label.id).is_some()
                && (self.members.find(label.id)).is_none_or(|member| !member.is_current())
        };
        let found = inspect_all(self.members.runner, &options.onto)?;
        let mut rest = options.clone();
        for (place, found) in found.into_iter().enumerate().rev() {
            if matches!(found.contents, Contents::Labelled(label) if is_unfinished(label)) {
                self.members.add_site(rest.onto.remove(place));
                if place < rest.replace.len() {
                    rest.replace.remove(place);
                }
            }
        }
        Ok(rest)
    }

    pub(super) fn catch_up_fully(
        &self,
        repairing: &mut super::catch_up::Repairing,
        control: &Control,
    ) -> Result<()> {
        let (started, mut rebuilt_bytes) = (Instant::now(), 0);
        for member in self.members.live() {
            *member.import_retries.lock() = Backoff::default();
        }
        while let Some(bytes) = self.catch_up_step(repairing)? {
            rebuilt_bytes += bytes;
            control.pace(started, rebuilt_bytes)?;
        }
        Ok(())
    }

    /// Returns the targets, whether or not they managed to join.
    fn start_rebuild(&self, options: &RebuildOptions) -> Result<Vec<Arc<Member>>> {
        let _turn = self.admitting.lock();
        let (epoch, live) = (self.members.epoch.read().clone(), self.members.live());
        let mut lost = epoch.seats().to_vec();
        lost.retain(|seat| live.iter().all(|member| member.column != seat.column));
        lost.sort_by_key(|seat| seat.column);
        lost.dedup_by_key(|seat| seat.column);
        let mut targets = self.find_targets(options, &lost)?;
        let in_use = live.iter().map(|member| member.site.clone());
        check_apart(
            &in_use
                .chain(targets.iter().map(|t| t.site.clone()))
                .collect::<Vec<_>>(),
        )?;
        let mut pairs = self.pair_replacements(options, &mut targets)?;
        if !options.onto.is_empty() && targets.len() > lost.len() {
            return refuse(format!(
                "{} targets were given for {} lost backends; to replace one that works, use --replace",
                targets.len(),
                lost.len()
            ));
        }
        pairs.extend(self.pair_lost(lost.clone(), targets));
        if pairs.is_empty() && !lost.is_empty() && live.iter().all(|member| member.is_current()) {
            let (column, path) = (lost[0].column, printable(OsStr::from_bytes(&lost[0].path)));
            return refuse(format!(
                "there is nowhere to rebuild backend {column}, which was at {path}; \
                 name an empty directory with --onto"
            ));
        }
        self.check_sizes(&pairs)?;
        let newcomers = pairs
            .iter()
            .map(|(column, target)| self.format_target(*column, target));
        let newcomers = newcomers.collect::<Result<Vec<_>>>()?;
        self.admit(&newcomers).map(|()| newcomers)
    }

    /// `site` as a target, unless it holds something of value.
    fn as_target(&self, site: Arc<dyn Site>, found: Found) -> Result<Target> {
        let mut overwrites = None;
        match found.contents {
            Contents::Absent | Contents::Empty | Contents::Wreck => {}
            Contents::Labelled(label) if self.is_abandoned_target(&site, &label) => {
                overwrites = Some(label.id);
            }
            other => return Err(occupied(&*site, other)),
        }
        Ok(Target {
            site,
            found,
            overwrites,
        })
    }

    /// Whether a backend is one that an earlier rebuild formatted and never completed or seated.
    fn is_abandoned_target(&self, site: &Arc<dyn Site>, label: &Label) -> bool {
        let (site, seated) = (
            site.clone(),
            self.members.epoch.read().seat(label.id).is_some(),
        );
        let summary = || self.members.runner.run(move || site.open()?.summary());
        let is_blank = |behind: Behind| behind.since == Behind::default().since;
        label.pool == self.id && !seated && summary().is_ok_and(|s| s.behind.is_some_and(is_blank))
    }

    fn find_targets(&self, options: &RebuildOptions, lost: &[Seat]) -> Result<Vec<Target>> {
        if !options.onto.is_empty() {
            let found = inspect_all(self.members.runner, &options.onto)?;
            let sites = options.onto.iter().cloned().zip(found);
            return sites
                .map(|(site, found)| self.as_target(site, found))
                .collect();
        }
        let usable = |sites: Vec<Arc<dyn Site>>| -> Vec<Target> {
            let found = self.members.visit(&sites, |site| site.inspect());
            let sites = sites.into_iter().zip(found);
            sites
                .filter_map(|(site, found)| self.as_target(site, found.ok()?).ok())
                .collect()
        };
        let (named, live) = (self.members.sites.lock().clone(), self.members.live());
        let is_spare = |site: &Arc<dyn Site>| live.iter().all(|m| m.site.name() != site.name());
        let mut targets = usable(
            named
                .iter()
                .filter(|s| !lost.is_empty() && is_spare(s))
                .cloned()
                .collect(),
        );
        let remembered = (lost.iter())
            .filter(|seat| {
                targets.len() < lost.len() && !seat.others_moved && !seat.path.is_empty()
            })
            .filter_map(|seat| options.resolver.as_ref()?(OsStr::from_bytes(&seat.path)))
            .filter(|site| named.iter().all(|other| other.name() != site.name()));
        let mut fallbacks = usable(remembered.collect());
        fallbacks.retain(|t| is_vacant(t.found.contents));
        fallbacks.truncate(lost.len().saturating_sub(targets.len()));
        targets.extend(fallbacks);
        Ok(targets)
    }

    /// Takes the first targets for the backends that are to be replaced.
    fn pair_replacements(
        &self,
        options: &RebuildOptions,
        targets: &mut Vec<Target>,
    ) -> Result<Vec<(Column, Target)>> {
        if options.replace.len() > options.onto.len() {
            return refuse(
                "each backend to replace needs a target; name one with --onto".to_owned(),
            );
        }
        let (epoch, live) = (self.members.epoch.read().clone(), self.members.live());
        let mut pairs: Vec<(Column, Target)> = Vec::new();
        for (name, target) in options
            .replace
            .iter()
            .zip(targets.drain(..options.replace.len()))
        {
            let Some(old) = live.iter().find(|member| member.site.name() == name) else {
                return refuse(format!(
                    "{} is not a working backend of this pool",
                    printable(name)
                ));
            };
            let seats = epoch
                .seats()
                .iter()
                .filter(|seat| seat.column == old.column);
            if seats.count() > 1 || pairs.iter().any(|(column, _)| *column == old.column) {
                return refuse(format!("{} is already being replaced", printable(name)));
            }
            pairs.push((old.column, target));
        }
        Ok(pairs)
    }

    /// Puts each column back at its own path, and otherwise the fullest on the largest.
    fn pair_lost(&self, mut lost: Vec<Seat>, mut targets: Vec<Target>) -> Vec<(Column, Target)> {
        let mut pairs = Vec::new();
        lost.retain(|seat| {
            let own = targets
                .iter()
                .position(|t| t.site.name().as_bytes() == seat.path);
            pairs.extend(own.map(|place| (seat.column, targets.remove(place))));
            own.is_none()
        });
        lost.sort_by_key(|seat| Reverse(self.column_bytes(seat.column)));
        targets.sort_by_key(|target| Reverse(target.found.space.free_bytes));
        pairs.extend(lost.into_iter().map(|seat| seat.column).zip(targets));
        pairs
    }

    fn check_sizes(&self, pairs: &[(Column, Target)]) -> Result<()> {
        self.release_spare(true);
        let live = self.members.live();
        let metadata_bytes = live.iter().map(|m| m.health.lock().metadata_bytes).min();
        let shape = self.geometry.shape();
        let fixed_bytes = capacity::fixed_bytes(shape) - capacity::headroom_bytes(shape);
        let spaces: Vec<_> = pairs.iter().map(|(_, target)| target.found.space).collect();
        for ((column, target), space) in pairs.iter().zip(space::divide_disks(&spaces)) {
            let needed = (fixed_bytes + self.column_bytes(*column))
                .saturating_add(metadata_bytes.unwrap_or(0));
            // What is there now will be erased first.
            let available = if is_vacant(target.found.contents) {
                space.free_bytes
            } else {
                space.total_bytes
            };
            if available < needed {
                return Err(PoolError::Refused(format!(
                    "{} is too small: backend {column} needs {} MiB and {} MiB are free",
                    printable(target.site.name()),
                    needed.div_ceil(1 << 20),
                    available >> 20
                )));
            }
        }
        Ok(())
    }

    fn format_target(&self, column: Column, target: &Target) -> Result<Arc<Member>> {
        let label = Label {
            pool: self.id,
            id: LabelId(self.members.draw()),
            column,
            shape: *self.geometry.shape(),
        };
        // Under the writer's lock the epoch is a committed one, as the target's mark will claim.
        let epoch = (self.writer.lock(), self.members.epoch.read().clone()).1;
        self.check()?;
        let start = Start {
            epoch,
            new_pool: false,
            overwrites: target.overwrites,
        };
        let (site, runner) = (target.site.clone(), self.members.runner);
        let formatted = runner.run(move || site.format(&label, &start));
        let backend = formatted.map_err(at(&*target.site))?;
        self.members.add_site(target.site.clone());
        Ok(Member::new(
            &label,
            target.site.clone(),
            backend,
            Some(Behind::default()),
            runner,
        ))
    }
}
