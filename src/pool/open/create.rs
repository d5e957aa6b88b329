//! Making a pool: checking its sites, and formatting them.

use std::collections::BTreeMap;
use std::sync::Arc;

use mubfs_backends::{
    ArrayId, Backend, BackendError, CodeKind, Column, DiskSpace, Epoch, EpochId, Found, Label,
    LabelId, PoolId, Seat, Shape, Site, Start,
};

use super::import::Import;
use super::planning::{Plan, geometry, plan, plan_with};
use crate::pool::error::{Result, at};
use crate::pool::members::{
    Runner, check_apart, divide_disks, inspect_all, is_vacant, occupied, parts_for,
    remembered_path, runtime,
};
use crate::pool::{CreateOptions, OpenOptions, PoolError};
use crate::text::printable;

/// A warning for each filesystem that several of the sites are on.
pub(in crate::pool) fn sharing_warnings(sites: &[Arc<dyn Site>], found: &[Found]) -> Vec<String> {
    let mut devices = BTreeMap::<_, Vec<_>>::new();
    for (site, found) in sites.iter().zip(found) {
        let names = devices.entry(found.space.device).or_default();
        names.push(printable(site.name()));
    }
    let shared = devices.into_values().filter(|names| names.len() > 1);
    shared
        .map(|names| names.join(", ") + " share a device, and would be lost together")
        .collect()
}

/// Makes a pool on empty or missing directories. Returns warnings for the user.
pub(in crate::pool) fn create(
    sites: &[Arc<dyn Site>],
    options: &CreateOptions,
) -> Result<Vec<String>> {
    plan(&vec![0; sites.len()], options)?;
    check_apart(sites)?;
    let (runner, mut rng) = runtime(options.seed, OpenOptions::default().timeout)?;
    let found = inspect_all(&runner, sites)?;
    for (site, found) in sites.iter().zip(&found) {
        if !is_vacant(found.contents) {
            return Err(occupied(&**site, found.contents));
        }
    }
    let spaces = divide_disks(&found.iter().map(|found| found.space).collect::<Vec<_>>());
    let free: Vec<_> = spaces.iter().map(|space| space.free_bytes).collect();
    let (chosen, mut warnings) = plan_for_servers(&runner, sites, &free, options)?;
    if let Some((_, site)) = free.iter().zip(sites).min_by_key(|(free, _)| **free)
        && chosen.usable_bytes == 0
    {
        let needed_bytes = chosen.overhead_bytes + geometry(chosen.shape)?.group_bytes(true);
        let name = printable(site.name());
        return Err(PoolError::TooSmall { name, needed_bytes });
    }
    let epoch = first_epoch(sites, &spaces, &mut rng);
    let pool = PoolId(rng.u128(..));
    match &options.keyring {
        None => drop(format_all(&runner, sites, pool, chosen.shape, epoch)?),
        Some(keyring) => {
            // As the parts of an array, the backends refuse an opening that has not first looked at their
            // metadata, and so found the key slots.
            let sites = parts_for(sites, ArrayId { pool, number: 0 })?;
            let backends = format_all(&runner, &sites, pool, chosen.shape, epoch)?;
            let import = Import {
                runner: &runner,
                sites: &sites,
                backends,
            };
            import
                .begin(Some(keyring.slots()), true)
                .inspect_err(|_| import.erase())?;
        }
    }
    warnings.extend(sharing_warnings(sites, &found));
    Ok(warnings)
}

/// Gives each site a column, a new backend id and its share of its disk.
pub(in crate::pool) fn first_epoch(
    sites: &[Arc<dyn Site>],
    spaces: &[DiskSpace],
    rng: &mut fastrand::Rng,
) -> Epoch {
    let seats = (0..)
        .zip(sites)
        .zip(spaces)
        .map(|((column, site), space)| Seat {
            path: remembered_path(&**site),
            disk_bytes: space.total_bytes,
            ..Seat::new(LabelId(rng.u64(..)), Column(column))
        });
    let seats = seats.collect();
    Epoch::initial(EpochId(rng.u64(..)), seats)
}

/// Like `plan`, but where a server is too old for the default code, it takes the base code and
/// returns a warning too.
fn plan_for_servers(
    runner: &Runner,
    sites: &[Arc<dyn Site>],
    free_bytes: &[u64],
    options: &CreateOptions,
) -> Result<(Plan, Vec<String>)> {
    let best = plan(free_bytes, options)?;
    let answers = runner.run_all(sites.to_vec(), move |site| site.check_shape(&best.shape));
    let mut answers = sites.iter().zip(answers);
    let Some((site, error)) = answers.find_map(|(site, answer)| Some((site, answer.err()?))) else {
        return Ok((best, Vec::new()));
    };
    let may_fall_back = options.code.is_none() && matches!(error, BackendError::Unsupported(_));
    match plan_with(CodeKind::Base, free_bytes, options) {
        Ok(base) if may_fall_back => {
            let name = printable(site.name());
            let warning = format!(
                "the pool gets the base code, since the server of {name} is too old for the coupled one"
            );
            Ok((base, vec![warning]))
        }
        _ => Err(at(&**site)(error)),
    }
}

/// Formats every site, or leaves them all empty.
pub(in crate::pool) fn format_all(
    runner: &Runner,
    sites: &[Arc<dyn Site>],
    pool: PoolId,
    shape: Shape,
    epoch: Epoch,
) -> Result<Vec<Arc<dyn Backend>>> {
    let labels = epoch.seats().iter().map(|seat| Label {
        pool,
        id: seat.label,
        column: seat.column,
        shape,
    });
    let work = (sites.iter().cloned().zip(labels))
        .map(|(site, label)| ((site.clone(), label), move || site.progress()));
    let start = Start {
        epoch: epoch.clone(),
        new_pool: true,
        overwrites: None,
    };
    let answers = runner.run_watched(work, move |(site, label)| site.format(&label, &start));
    let mut failures = sites.iter().zip(&answers);
    let Some(error) = failures.find_map(|(site, a)| a.clone().map_err(at(&**site)).err()) else {
        return Ok(answers.into_iter().flatten().collect());
    };
    runner.run_all(answers.into_iter().flatten(), |backend| backend.erase());
    Err(error)
}
