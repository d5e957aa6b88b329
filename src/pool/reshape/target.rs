//! Choosing the backends and the shape that a reshape leads to.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use mubfs_backends::{Column, Contents, DiskSpace, Geometry, PAGE_BYTES, Shape, Site};
use mubfs_crypto::Keyring;

use super::Arrays;
use crate::pool::array::Array;
use crate::pool::error::{Result, at};
use crate::pool::layout::Chosen;
use crate::pool::members::{
    check_apart, disk_has_gone, divide_disks, inspect_all, is_vacant, occupied,
};
use crate::pool::open::sharing_warnings;
use crate::pool::{BackendState, CreateOptions, Plan, PoolError, ReshapeOptions, plan};
use crate::text::printable;

/// What a reshape leads to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReshapePlan {
    /// False if the pool has this shape already, or is on its way to it.
    pub is_new: bool,
    /// The pool's settings afterwards.
    pub shape: Shape,
    /// Its backends afterwards, by column.
    pub backends: Vec<OsString>,
    /// The backends that it can then do without.
    pub leaving: Vec<OsString>,
    /// The file data that then fits.
    pub usable_bytes: u64,
    /// What is then free of that.
    pub free_bytes: u64,
    /// The data to move.
    pub moving_bytes: u64,
    /// Warnings for the user.
    pub warnings: Vec<String>,
}

/// A new array, which may or may not have room for the data.
pub(crate) struct ReshapeTarget {
    /// By column. The kept ones come first.
    pub(super) sites: Vec<Arc<dyn Site>>,
    pub(super) added: Vec<Arc<dyn Site>>,
    /// The space of the whole filesystem that each site is on.
    pub(super) spaces: Vec<DiskSpace>,
    /// For each present column, the new one on its site.
    pub(super) columns: Vec<Option<Column>>,
    pub(super) leaving: Vec<OsString>,
    pub(super) plan: Plan,
    pub(super) chosen: Chosen,
    pub(super) is_log_given: bool,
    /// Its keys, if it is encrypted.
    pub(super) keyring: Option<Keyring>,
    pub(super) warnings: Vec<String>,
}

impl ReshapeTarget {
    pub fn block_pages(&self) -> u64 {
        u64::from(self.plan.shape.block_bytes) / PAGE_BYTES as u64
    }
}

impl Arrays {
    /// The present shape, or that of the reshape under way, if it already satisfies `options`.
    pub fn plan_if_met(&self, options: &ReshapeOptions) -> Result<Option<ReshapePlan>> {
        let (array, present) = (self.current(), self.present_plan());
        array.members.check_writes()?;
        let is_seated = |name: &OsStr| present.backends.iter().any(|own| own == name);
        let (known, added): (Vec<_>, Vec<_>) =
            (options.add.iter().cloned()).partition(|site| is_seated(site.name()));
        if let Some(site) = known
            .iter()
            .find(|s| options.remove.iter().any(|n| n == s.name()))
        {
            let name = printable(site.name());
            return Err(PoolError::GivenTwice { name });
        }
        let is_known = |name: &&OsString| is_seated(name) || present.leaving.contains(name);
        if let Some(name) = options.remove.iter().find(|name| !is_known(name)) {
            let name = printable(name);
            return Err(PoolError::NotInPool { name });
        }
        if self.has_keys(options.settings.keyring.as_ref())?
            && added.is_empty()
            && !options.remove.iter().any(|name| is_seated(name))
            && is_met(&options.settings, &present.shape)
        {
            // A mount after a crash may not have been given the added backends, so take their sites
            // from here.
            for site in known {
                array.members.add_site(array.members.own_part(&site)?);
            }
            return Ok(Some(present));
        }
        Ok(None)
    }

    /// Returns to the hosts the space that was allocated ahead for writes, which would otherwise
    /// count as used.
    pub fn settle_space(&self) -> Result<()> {
        let array = self.current();
        if array.members.is_writable() {
            array.allocator.release_spare(true);
        }
        array.members.check_writes()
    }

    /// The array that `options` lead to. Writes nothing.
    pub fn aim(&self, options: &ReshapeOptions) -> Result<ReshapeTarget> {
        let (mut added, seated) = (options.add.clone(), self.present_plan().backends);
        added.retain(|site| seated.iter().all(|name| name != site.name()));
        let keyring = self.next_keyring(options.settings.keyring.as_ref())?;
        target(self.current(), added, keyring, options)
    }

    fn present_plan(&self) -> ReshapePlan {
        let (array, status) = (self.current(), self.status());
        let names = |is_leaving| {
            let backends = status.backends.iter().filter(|b| b.leaving == is_leaving);
            Vec::from_iter(backends.map(|backend| OsString::from_vec(backend.path.clone())))
        };
        let space = array.allocator.space();
        ReshapePlan {
            is_new: false,
            shape: *array.geometry.shape(),
            backends: names(false),
            leaving: names(true),
            usable_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            moving_bytes: array.allocator.unmoved_pages() * PAGE_BYTES as u64,
            warnings: Vec::new(),
        }
    }
}

/// Whether `shape` has all the settings that are given.
fn is_met(settings: &CreateOptions, shape: &Shape) -> bool {
    (settings.parity).is_none_or(|parity| parity == usize::from(shape.parity))
        && (settings.code).is_none_or(|code| code == shape.code)
        && (settings.block_bytes).is_none_or(|bytes| bytes == u64::from(shape.block_bytes))
}

fn target(
    array: &Array,
    added: Vec<Arc<dyn Site>>,
    keyring: Option<Keyring>,
    options: &ReshapeOptions,
) -> Result<ReshapeTarget> {
    let (members, runner) = (&array.members, &array.members.runner);
    members.probe_all();
    let (mut sites, mut columns, mut leaving) = (Vec::new(), Vec::new(), Vec::new());
    for seat in members.statuses() {
        let name = OsStr::from_bytes(&seat.path);
        let supplier = members.supplier(Column(seat.index as u8));
        let is_removed = options.remove.iter().any(|own| own == name);
        match supplier.filter(|_| seat.state == BackendState::Online) {
            // A second seat in a column belongs to a replacement.
            _ if seat.index < columns.len() => return Err(not_online(name)),
            _ if is_removed => leaving.push(name.to_owned()),
            Some(member) => sites.push(member.site.clone()),
            None => return Err(not_online(name)),
        }
        columns.push((!is_removed).then(|| Column(sites.len() as u8 - 1)));
    }
    let live = members.live().into_iter().map(|member| member.site.clone());
    let involved = Vec::from_iter(live.chain(added.iter().cloned()));
    check_apart(&involved)?;
    let kept = sites.len();
    sites.extend(added.iter().cloned());
    let found = inspect_all(runner, &sites)?;
    if let Some((site, _)) =
        (sites[..kept].iter().zip(&found)).find(|(_, own)| !is_kept(array, own.contents))
    {
        return Err(not_online(site.name()));
    }
    let listings = runner.run_on_sites(&involved, |site| site.arrays());
    for (site, listing) in involved.iter().zip(listings) {
        let listing = listing.map_err(at(&**site))?;
        if let Some(place) = added.iter().position(|own| Arc::ptr_eq(own, site)) {
            let contents = found[kept + place].contents;
            if !is_vacant(contents) && !is_abandoned(array, contents, &listing) {
                return Err(occupied(&**site, contents));
            }
        }
    }
    let spaces = Vec::from_iter(found.iter().map(|found| found.space));
    let held = array.allocator.held_by_device();
    let once_empty = |space: &DiskSpace| DiskSpace {
        free_bytes: (space.free_bytes).saturating_add(*held.get(&space.device).unwrap_or(&0)),
        ..*space
    };
    let shares = divide_disks(&Vec::from_iter(spaces.iter().map(once_empty)));
    let disk_bytes = Vec::from_iter(shares.iter().map(|share| share.free_bytes));
    let (plan, chosen) = choose_shape(array, &disk_bytes, &options.settings)?;
    Ok(ReshapeTarget {
        warnings: sharing_warnings(&sites, &found),
        is_log_given: options.settings.log_bytes.is_some(),
        keyring,
        sites,
        added,
        spaces,
        columns,
        leaving,
        plan,
        chosen,
    })
}

impl ReshapeTarget {
    /// Fails unless each site is still on the disk that it was checked on, and has its backend if it
    /// had one. Where a disk has been unmounted, the path leads to the bare mount point.
    pub(super) fn check_sites(&self, former: &Array) -> Result<()> {
        let parts = self.sites.iter().map(|site| former.members.own_part(site));
        let found = inspect_all(&former.members.runner, &parts.collect::<Result<Vec<_>>>()?)?;
        let kept = self.sites.len() - self.added.len();
        let has_changed = |place: &usize| {
            found[*place].space.device != self.spaces[*place].device
                || (*place < kept && !is_kept(former, found[*place].contents))
        };
        match (0..found.len()).find(has_changed) {
            Some(place) => Err(disk_has_gone(&*self.sites[place])),
            None => Ok(()),
        }
    }
}

/// Whether a site still holds a backend of `array`, however damaged.
fn is_kept(array: &Array, contents: Contents) -> bool {
    match contents {
        Contents::Labelled(label) => array.members.epoch.read().seat(label.id).is_some(),
        other => other == Contents::Wreck,
    }
}

pub(super) fn not_online(name: &OsStr) -> PoolError {
    let name = printable(name);
    PoolError::NotOnline { name }
}

/// Whether a site holds only what `array`'s last attempt at a reshape put there.
fn is_abandoned(array: &Array, contents: Contents, listing: &[(u64, Contents)]) -> bool {
    let lineage = array.lineage().unwrap_or_default();
    let Some(attempt) = lineage.attempt() else {
        return false;
    };
    let is_its = |(number, contents): &(u64, Contents)| match contents {
        Contents::Labelled(label) => {
            *number == attempt.number && attempt.labels.contains(&label.id)
        }
        Contents::Foreign => false,
        _ => [0, attempt.number].contains(number),
    };
    contents != Contents::Foreign && listing.iter().all(is_its)
}

/// Keeps as much of what was chosen by hand as the new backends allow.
fn choose_shape(
    array: &Array,
    disk_bytes: &[u64],
    given: &CreateOptions,
) -> Result<(Plan, Chosen)> {
    let shape = array.geometry.shape();
    let chosen = array.lineage().and_then(|lineage| lineage.chosen);
    let chosen = chosen.unwrap_or_else(|| non_default_settings(shape));
    let keeping = |code: bool, block_bytes: bool| {
        let settings = CreateOptions {
            parity: given.parity.or(Some(shape.parity.into())),
            code: given.code.or(code.then_some(shape.code)),
            block_bytes: (given.block_bytes).or(block_bytes.then_some(shape.block_bytes.into())),
            checksum: shape.checksum,
            ..given.clone()
        };
        let chosen = Chosen {
            code: settings.code.is_some(),
            block_bytes: settings.block_bytes.is_some(),
        };
        plan(disk_bytes, &settings).map(|plan| (plan, chosen))
    };
    keeping(chosen.code, chosen.block_bytes)
        .or_else(|_| keeping(false, chosen.block_bytes))
        .or_else(|_| keeping(chosen.code, false))
        .or_else(|_| keeping(false, false))
}

/// The settings in which `shape` is not what `create` would have picked.
fn non_default_settings(shape: &Shape) -> Chosen {
    let (columns, parity) = (shape.columns.into(), shape.parity.into());
    let settings = CreateOptions {
        parity: Some(parity),
        block_bytes: Some(shape.block_bytes.into()),
        ..CreateOptions::default()
    };
    let usual = plan(&vec![1 << 40; columns], &settings);
    Chosen {
        code: usual.is_ok_and(|usual| usual.shape.code != shape.code),
        block_bytes: Geometry::block_sizes(shape.code, columns, parity)[0]
            != shape.block_bytes as usize,
    }
}
