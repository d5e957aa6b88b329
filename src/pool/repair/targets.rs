//! Choosing where the lost columns go.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{Behind, Column, Contents, Found, Label, LabelId, Seat, Site};

use super::Repair;
use crate::pool::alloc::capacity;
use crate::pool::error::{Result, at};
use crate::pool::members::{divide_disks, inspect_all, is_vacant, locate_all, occupied};
use crate::pool::{PoolError, RebuildOptions, RebuildTarget, Resolver};
use crate::text::printable;

/// A site that may be written.
pub(super) struct TargetSite {
    pub site: Arc<dyn Site>,
    pub found: Found,
    pub overwrites: Option<LabelId>,
}

/// Whether a backend's remembered path can be trusted. If other backends have moved since it left,
/// the path may now lead somewhere else.
pub(super) fn has_usable_path(seat: &Seat) -> bool {
    !seat.others_moved && !seat.path.is_empty()
}

impl Repair {
    /// `site` as a target, unless it holds something of value.
    fn as_target(&self, site: Arc<dyn Site>, found: Found) -> Result<TargetSite> {
        let mut overwrites = None;
        match found.contents {
            Contents::Absent | Contents::Empty | Contents::Wreck => {}
            Contents::Labelled(label) if self.is_abandoned_target(&site, &label) => {
                overwrites = Some(label.id);
            }
            other => return Err(occupied(&*site, other)),
        }
        Ok(TargetSite {
            site,
            found,
            overwrites,
        })
    }

    /// Whether a backend was formatted by an earlier rebuild, was never completed, and is not part
    /// of the pool.
    fn is_abandoned_target(&self, site: &Arc<dyn Site>, label: &Label) -> bool {
        let members = &self.parts.members;
        let seated = members.epoch.read().seat(label.id).is_some();
        let summary = || (members.runner).run_on_site(site, |site| site.open()?.summary());
        let is_blank = |behind: Behind| behind.since == Behind::default().since;
        label.pool == self.id && !seated && summary().is_ok_and(|s| s.behind.is_some_and(is_blank))
    }

    pub(super) fn find_targets(
        &self,
        options: &RebuildOptions,
        lost: &[Seat],
    ) -> Result<Vec<TargetSite>> {
        if !options.onto.is_empty() {
            let found = inspect_all(&self.parts.members.runner, &options.onto)?;
            let sites = options.onto.iter().cloned().zip(found);
            return sites
                .map(|(site, found)| self.as_target(site, found))
                .collect();
        }
        let usable = |sites: Vec<Arc<dyn Site>>| -> Vec<TargetSite> {
            let found = self.parts.members.visit(&sites, |site| site.inspect());
            let sites = sites.into_iter().zip(found);
            sites
                .filter_map(|(site, found)| self.as_target(site, found.ok()?).ok())
                .collect()
        };
        let (named, live) = (self.parts.members.sites(), self.parts.members.live());
        let is_unused = |site: &Arc<dyn Site>| live.iter().all(|m| m.site.name() != site.name());
        let unused = named.iter().filter(|s| !lost.is_empty() && is_unused(s));
        let mut targets = usable(unused.cloned().collect());
        let remembered = (lost.iter())
            .filter(|seat| targets.len() < lost.len() && has_usable_path(seat))
            .filter_map(|seat| options.resolver.as_ref()?(OsStr::from_bytes(&seat.path)))
            .filter(|site| named.iter().all(|other| other.name() != site.name()));
        let mut fallbacks = usable(remembered.collect());
        fallbacks.retain(|t| is_vacant(t.found.contents));
        fallbacks.truncate(lost.len().saturating_sub(targets.len()));
        targets.extend(fallbacks);
        Ok(targets)
    }

    /// Adds the sites of backends that the user did not name, if they are still at their remembered paths.
    pub(super) fn recall_unnamed(&self, resolver: &Resolver) {
        let members = &self.parts.members;
        let (seats, named) = (members.epoch.read().seats().to_vec(), members.sites());
        for seat in seats.iter().filter(|seat| has_usable_path(seat)) {
            let path = OsStr::from_bytes(&seat.path);
            if members.find(seat.label).is_none()
                && named.iter().all(|site| site.name() != path)
                && let Some(site) = resolver(path)
                && let Some(Ok(found)) = members
                    .visit(std::slice::from_ref(&site), |site| site.inspect())
                    .pop()
                && matches!(found.contents, Contents::Labelled(label) if label.id == seat.label)
            {
                members.add_site(site);
            }
        }
    }

    pub(super) fn describe_targets(&self, pairs: &[(Column, TargetSite)]) -> Vec<RebuildTarget> {
        let seats = self.parts.members.epoch.read().seats().to_vec();
        let live = self.parts.members.live();
        let in_use = live
            .iter()
            .map(|member| (member.column, &member.site, member.health.lock().space));
        let new = pairs
            .iter()
            .map(|(column, target)| (*column, &target.site, target.found.space));
        let all = Vec::from_iter(in_use.chain(new));
        let sites = Vec::from_iter(pairs.iter().map(|(_, target)| target.site.clone()));
        let places = locate_all(&self.parts.members.runner, &sites);
        let describe = |((column, target), whereabouts): (&(Column, TargetSite), _)| {
            let TargetSite { site, found, .. } = target;
            let sharers = all
                .iter()
                .filter(|own| own.0 != *column && own.2.device == found.space.device);
            // A seat records the disk's size divided by the number of backends on it. That number
            // is unknown, so try each.
            let is_share = |seat: &Seat| {
                (1..=64).any(|count| found.space.total_bytes / count == seat.disk_bytes)
            };
            RebuildTarget {
                name: site.name().to_owned(),
                index: column.index(),
                whereabouts,
                is_like_former: seats
                    .iter()
                    .any(|seat| seat.column == *column && is_share(seat)),
                shares_disk_with: sharers.map(|own| own.1.name().to_owned()).collect(),
            }
        };
        pairs.iter().zip(places).map(describe).collect()
    }

    /// Those of `places` that hold nothing of value.
    pub(super) fn vacant_targets(
        &self,
        places: Vec<(Column, Arc<dyn Site>)>,
    ) -> Result<Vec<(Column, TargetSite)>> {
        let sites = Vec::from_iter(places.iter().map(|(_, site)| site.clone()));
        let found = self.parts.members.visit(&sites, |site| site.inspect());
        let mut pairs = Vec::new();
        for ((column, site), found) in places.into_iter().zip(found) {
            let found = found.map_err(at(&*site))?;
            pairs.extend(self.as_target(site, found).map(|target| (column, target)));
        }
        Ok(pairs)
    }

    /// Takes the first targets for the backends that are to be replaced.
    pub(super) fn pair_replacements(
        &self,
        options: &RebuildOptions,
        targets: &mut Vec<TargetSite>,
    ) -> Result<Vec<(Column, TargetSite)>> {
        if options.replace.len() > options.onto.len() {
            return Err(PoolError::ReplacementWithoutTarget);
        }
        let epoch = self.parts.members.epoch.read().clone();
        let live = self.parts.members.live();
        let mut pairs: Vec<(Column, TargetSite)> = Vec::new();
        let first_targets = targets.drain(..options.replace.len());
        for (path, target) in options.replace.iter().zip(first_targets) {
            let name = printable(path);
            let Some(old) = live.iter().find(|member| member.site.name() == path) else {
                return Err(PoolError::NotInUse { name });
            };
            let seats = epoch.seats().iter().filter(|own| own.column == old.column);
            if seats.count() > 1 || pairs.iter().any(|(column, _)| *column == old.column) {
                return Err(PoolError::AlreadyBeingReplaced { name });
            }
            pairs.push((old.column, target));
        }
        Ok(pairs)
    }

    /// Gives each lost column the target at its old path, if there is one. Of the rest, the fullest
    /// column gets the target with the most free space, and those that are offline come last.
    pub(super) fn pair_lost(
        &self,
        mut lost: Vec<Seat>,
        mut targets: Vec<TargetSite>,
    ) -> Vec<(Column, TargetSite)> {
        let mut pairs = Vec::new();
        lost.retain(|seat| {
            let own = targets
                .iter()
                .position(|t| t.site.name().as_bytes() == seat.path);
            pairs.extend(own.map(|place| (seat.column, targets.remove(place))));
            own.is_none()
        });
        lost.sort_by_key(|seat| {
            let bytes = self.parts.allocator.column_bytes(seat.column);
            (self.parts.members.is_offline(seat.label), Reverse(bytes))
        });
        targets.sort_by_key(|target| Reverse(target.found.space.free_bytes));
        pairs.extend(lost.into_iter().map(|seat| seat.column).zip(targets));
        pairs
    }

    /// Fails unless each target can hold its column, and then has its `spare_bytes` left.
    pub(super) fn check_sizes(
        &self,
        pairs: &[(Column, TargetSite)],
        spare_bytes: impl Fn(&dyn Site) -> u64,
    ) -> Result<()> {
        self.parts.allocator.release_spare(true);
        let live = self.parts.members.live();
        let metadata_bytes = live.iter().map(|m| m.health.lock().metadata_bytes).min();
        let shape = self.parts.geometry.shape();
        let fixed_bytes = capacity::fixed_bytes(shape) - capacity::headroom_bytes(shape);
        // A new backend is formatted with a whole log. If the array lends its logs, groups can then
        // use that space.
        let lent_bytes = shape.log_bytes * u64::from(self.parts.members.lends_logs());
        let spaces: Vec<_> = pairs.iter().map(|(_, target)| target.found.space).collect();
        for ((column, target), space) in pairs.iter().zip(divide_disks(&spaces)) {
            let needed = (fixed_bytes
                + (self.parts.allocator.column_bytes(*column)).saturating_sub(lent_bytes))
            .saturating_add(metadata_bytes.unwrap_or(0))
            .saturating_add(spare_bytes(&*target.site));
            // A target that is not empty is erased first, so more than its free space is available.
            let available = if is_vacant(target.found.contents) {
                space.free_bytes
            } else {
                space.total_bytes
            };
            if available < needed {
                return Err(PoolError::TargetTooSmall {
                    name: printable(target.site.name()),
                    column: column.index(),
                    needed_bytes: needed,
                    free_bytes: available,
                });
            }
        }
        Ok(())
    }
}
