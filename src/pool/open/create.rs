//! Making a pool, and predicting what one would hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use mubfs_backends::{
    ArrayId, Backend, BackendError, CodeKind, Column, DiskSpace, Epoch, EpochId, Found, Geometry,
    Label, LabelId, PAGE_BYTES, PoolId, Seat, Shape, Site, Start,
};
use mubfs_code::{Code, Kind};

use super::import::Import;
use crate::pool::alloc::capacity;
use crate::pool::error::{Result, at};
use crate::pool::members::{
    Runner, check_apart, divide_disks, inspect_all, is_vacant, occupied, parts_for,
    remembered_path, runtime,
};
use crate::pool::{CreateOptions, OpenOptions, PoolError};
use crate::text::printable;

const GROUP_COLUMN_BYTES: u64 = 512 << 10;

/// What `create` would make of disks of given sizes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The settings it would choose.
    pub shape: Shape,
    /// The file data that would fit.
    pub usable_bytes: u64,
    /// What each backend would spend before any data: its log and room for metadata.
    pub overhead_bytes: u64,
    /// About how much metadata the full pool would have, without that of its files.
    pub metadata_bytes: u64,
}

/// Predicts a pool on disks with these many free bytes.
pub fn plan(disk_bytes: &[u64], options: &CreateOptions) -> Result<Plan> {
    let with = |code| plan_with(code, disk_bytes, options);
    if let Some(code) = options.code {
        return with(code);
    }
    // The coupled code is preferred. But it exists for fewer shapes, and its larger blocks, logs
    // and groups may not fit on small disks.
    match (with(CodeKind::Coupled), with(CodeKind::Base)) {
        (Ok(coupled), Ok(base)) if coupled.usable_bytes == 0 && base.usable_bytes > 0 => Ok(base),
        (Ok(plan), _) | (Err(_), Ok(plan)) => Ok(plan),
        (Err(error), _) if has_coupled_code(disk_bytes.len(), options) => Err(error),
        (_, Err(error)) => Err(error),
    }
}

fn parity_of(columns: usize, options: &CreateOptions) -> usize {
    options.parity.unwrap_or(if columns < 4 { 1 } else { 2 })
}

fn has_coupled_code(columns: usize, options: &CreateOptions) -> bool {
    let needed = columns.saturating_sub(parity_of(columns, options));
    let planes = Code::planes_of(Kind::Coupled, columns);
    Code::new(Kind::Coupled, columns, needed, planes).is_ok()
}

fn plan_with(code: CodeKind, disk_bytes: &[u64], options: &CreateOptions) -> Result<Plan> {
    let shape = choose_shape(code, disk_bytes, options)?;
    let overhead_bytes = capacity::fixed_bytes(&shape);
    let geometry = geometry(shape)?;
    let most_bytes = shape.max_groups() * geometry.group_bytes(true);
    let free_bytes: Vec<_> = disk_bytes
        .iter()
        .map(|b| b.saturating_sub(overhead_bytes).min(most_bytes))
        .collect();
    Ok(Plan {
        shape,
        usable_bytes: capacity::data_bytes(&geometry, &free_bytes),
        overhead_bytes,
        metadata_bytes: capacity::records_bytes(&geometry, &free_bytes),
    })
}

pub(in crate::pool) fn geometry(shape: Shape) -> Result<Geometry> {
    Geometry::new(shape).map_err(|error| PoolError::BadSettings {
        reason: error.to_string(),
    })
}

fn choose_shape(code: CodeKind, disk_bytes: &[u64], options: &CreateOptions) -> Result<Shape> {
    let columns = disk_bytes.len();
    let parity = parity_of(columns, options);
    let default_bytes = Geometry::block_sizes(code, columns, parity)[0] as u64;
    let block_bytes = options.block_bytes.unwrap_or(default_bytes);
    let smallest = disk_bytes.iter().copied().min().unwrap_or(0);
    // The memory that indexes the logs grows with their total size, so that total is capped.
    let most = ((768 << 20) / columns.max(6) as u64).next_multiple_of(PAGE_BYTES as u64);
    let log_bytes = ((smallest / 64) >> 20 << 20).clamp(4 << 20, most.max(4 << 20));
    let group_stripes = (GROUP_COLUMN_BYTES / block_bytes.max(1)).clamp(1, 64) as u32;
    let shape = Shape {
        columns: columns.try_into().unwrap_or(u8::MAX),
        parity: parity.try_into().unwrap_or(u8::MAX),
        code,
        checksum: options.checksum,
        block_bytes: block_bytes.try_into().unwrap_or(u32::MAX),
        group_stripes: options.group_stripes.unwrap_or(group_stripes),
        segment_groups: options.segment_groups.unwrap_or(256),
        log_bytes: options.log_bytes.unwrap_or(log_bytes),
    };
    geometry(shape).map(|_| shape)
}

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
