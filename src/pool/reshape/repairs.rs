//! Rebuilding and scrubbing a pool, whether it has one array or two.
//!
//! A lost disk held a column of each array. The current array chooses the replacement, and the
//! former array then rebuilds its column on the same site.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{Column, Seat, Site};

use super::Arrays;
use crate::pool::alloc::capacity;
use crate::pool::array::Array;
use crate::pool::error::Result;
use crate::pool::{Control, PoolError, RebuildOptions, RepairTraffic, ScrubReport};
use crate::text::printable;

type Places = Vec<(Column, Arc<dyn Site>)>;

impl Arrays {
    /// Scrubs each array that is in use, also one that a reshape makes meanwhile.
    pub fn scrub(&self, control: &Control) -> Result<ScrubReport> {
        let (mut total, mut done) = (ScrubReport::default(), Vec::new());
        while let Some(array) = self.in_use().find(|array| !done.contains(&array.number)) {
            done.push(array.number);
            let scrubbed = array.repair.scrub(control).map(|more| {
                total.count(more.checked_bytes, more.repaired_bytes);
                total.earlier_bytes += more.earlier_bytes;
                total.finished_unix_seconds = more.finished_unix_seconds;
            });
            self.unless_emptied(array, scrubbed)?;
        }
        Ok(total)
    }

    pub fn rebuild(&self, options: &RebuildOptions) -> Result<RepairTraffic> {
        let (current, former) = self.both();
        let Some(former) = former else {
            return rebuild(current, options);
        };
        let before = self.stats().repair;
        let columns = current
            .lineage()
            .and_then(|own| Some(own.takeover()?.columns.clone()));
        let columns = columns.unwrap_or_default();
        former.members.probe_all();
        let (outcome, mut places) =
            rebuild_or_pass_on(current, options, lost_alone(former, &columns));
        // Notice any disk that has been unmounted meanwhile, or the former array would be rebuilt
        // on its bare mount point.
        current.members.probe_all();
        places.extend(places_beside(current, former, &columns));
        let own = |(column, site): (Column, _)| Ok((column, former.members.own_part(&site)?));
        let followed = (places.into_iter().map(own).collect::<Result<_>>())
            .and_then(|places| follow(current, former, places, options));
        if !self.is_moving() {
            // The move has ended meanwhile, so a backend of the former array may have been
            // formatted after that array was erased.
            current.erase_leftovers();
        }
        outcome.and(self.unless_emptied(former, followed))?;
        Ok(self.stats().repair.since(&before))
    }
}

fn rebuild(array: &Array, options: &RebuildOptions) -> Result<RepairTraffic> {
    let mut options = options.clone();
    for site in &mut options.onto {
        *site = array.members.own_part(site)?;
    }
    if let Some(resolver) = options.resolver.take() {
        let members = array.members.clone();
        let own = move |name: &OsStr| members.own_part(&resolver(name)?).ok();
        options.resolver = Some(Arc::new(own));
    }
    array.repair.rebuild(&options)
}

/// Rebuilds `former`, unless that would take the space which the move needs to go on.
fn follow(current: &Array, former: &Array, places: Places, options: &RebuildOptions) -> Result<()> {
    let live = current.members.live();
    let is_shared = |name: &str| live.iter().any(|own| printable(own.site.name()) == name);
    let group_bytes = [current, former].map(|array| array.geometry.group_bytes(true));
    let margin_bytes =
        capacity::headroom_bytes(current.geometry.shape()) + 2 * group_bytes.iter().sum::<u64>();
    let spare_bytes =
        |site: &dyn Site| margin_bytes * u64::from(is_shared(&printable(site.name())));
    match former.repair.rebuild_at(places, spare_bytes, options) {
        Err(PoolError::TargetTooSmall { name, .. }) if is_shared(&name) => {
            Err(PoolError::NoRoomForBothShapes { name })
        }
        outcome => outcome,
    }
}

/// The lost backends of `former` that have no column in the current array.
fn lost_alone(former: &Array, columns: &[Option<Column>]) -> Vec<Seat> {
    let mut seats = former.members.epoch.read().seats().to_vec();
    let live = former.members.live();
    seats.retain(|seat| {
        columns.get(seat.column.index()) == Some(&None)
            && live.iter().all(|member| member.column != seat.column)
    });
    seats
}

/// Rebuilds `current`, and returns the targets that it passes on to the `lost` backends of the
/// former array: those at their old paths, and those that `current` does not need.
fn rebuild_or_pass_on(
    current: &Array,
    options: &RebuildOptions,
    mut lost: Vec<Seat>,
) -> (Result<()>, Places) {
    let (mut own, mut places) = (options.clone(), Places::new());
    lost.retain(|seat| {
        let mut onto = own.onto.iter().enumerate().skip(own.replace.len());
        let found = onto.find(|(_, site)| site.name().as_bytes() == seat.path);
        let place = found.map(|(place, _)| place);
        places.extend(place.map(|place| (seat.column, own.onto.remove(place))));
        place.is_none()
    });
    loop {
        if own.onto.is_empty() && !options.onto.is_empty() {
            return (Ok(()), places);
        }
        match rebuild(current, &own) {
            Err(PoolError::TooManyTargets { .. }) if !lost.is_empty() => {
                places.extend(lost.pop().map(|seat| seat.column).zip(own.onto.pop()));
            }
            outcome => return (outcome.map(drop), places),
        }
    }
}

/// The columns of `former` whose counterparts in `current` are on a site where `former` has no
/// member, each with that site.
fn places_beside(current: &Array, former: &Array, columns: &[Option<Column>]) -> Places {
    let (newer, older) = (current.members.live(), former.members.live());
    let place = |(column, counterpart): (u8, &Option<Column>)| {
        let mut sites =
            (newer.iter()).filter_map(|m| (Some(m.column) == *counterpart).then_some(&m.site));
        let is_shared = |site: &Arc<dyn Site>| older.iter().any(|m| m.site.name() == site.name());
        let site = sites
            .clone()
            .next_back()
            .filter(|_| !sites.any(is_shared))?;
        Some((Column(column), site.clone()))
    };
    (0..).zip(columns).filter_map(place).collect()
}
