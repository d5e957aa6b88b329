//! `mubfs plan`.

use clap::Args;
use indicatif::DecimalBytes;
use mubfs::pool;
use mubfs_backends::Geometry;
use mubfs_code::bounds;
use serde_json::json;

use crate::common::failure::{During, Exit, Result, fail};
use crate::common::layout::{Layout, LayoutArguments};
use crate::common::output::{bytes, print, print_json, table};
use crate::common::size::parse_bytes;

/// Predict the space and traffic of a pool on disks of given sizes
///
/// Shows the settings that create would pick, the usable space beside RAID and the upper bound, and
/// the traffic beside Reed-Solomon. It touches no disk.
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    layout: LayoutArguments,
    /// The free space of each disk
    #[arg(required = true, value_name = "SIZE", value_parser = parse_bytes)]
    sizes: Vec<u64>,
}

/// A small file's five records, with a name of usual length.
const FILE_METADATA_BYTES: u64 = 300;

const HELP: &str = "\
Sizes:
  8TB, 500GB        Decimal, as on a disk's label
  7.3TiB, 8T, 500g  Binary, as df -h and lsblk print them

Examples:
  mubfs plan 8TB 8TB 8TB 4TB 4TB 4TB
  mubfs plan --parity 1 --json 2T 1T 1T";

/// The fields of `--json`. A ratio is the traffic for each byte updated or rebuilt.
#[derive(serde::Serialize)]
struct Forecast {
    usable_bytes: u64,
    raid_bytes: u64,
    bound_bytes: u64,
    overhead_bytes: u64,
    /// For the full pool, before its files are counted.
    needs: Needs,
    needs_per_million_files: Needs,
    update_ratio: f64,
    repair_ratio: f64,
    disk_repair_ratios: Vec<f64>,
    worst_repair_ratio: f64,
    repair_helpers: usize,
    repair_bound_ratio: f64,
    all_helpers_repair_bound_ratio: f64,
    reed_solomon_update_ratio: f64,
    reed_solomon_repair_ratio: f64,
}

/// About what the machine that mounts a pool needs for its metadata. `docs/performance.md` has the measurements.
#[derive(Clone, Copy, serde::Serialize)]
struct Needs {
    index_bytes: u64,
    /// Beside the daemon's buffers, which do not grow with the pool.
    memory_bytes: u64,
}

impl Needs {
    fn of(metadata_bytes: u64) -> Needs {
        Needs {
            index_bytes: metadata_bytes / 2 * 3,
            memory_bytes: metadata_bytes / 48,
        }
    }
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let sizes = &arguments.sizes;
    if sizes
        .iter()
        .copied()
        .try_fold(0, u64::checked_add)
        .is_none()
    {
        return fail("the disks must add up to less than 16 EiB");
    }
    let plan = pool::plan(sizes, &arguments.layout.options())?;
    let layout = Layout::of(&plan.shape);
    let smallest = sizes.iter().copied().min().unwrap_or(0);
    if plan.usable_bytes == 0 {
        let (smallest, overhead) = (bytes(smallest), bytes(plan.overhead_bytes));
        return fail(format!(
            "a disk of {smallest} is too small: each backend spends {overhead} before any data; \
             give sizes with a unit, such as 8TB"
        ));
    }
    let (needed, helpers) = (layout.needed(), layout.helpers());
    let free_bytes = Vec::from_iter(
        sizes
            .iter()
            .map(|size| size.saturating_sub(plan.overhead_bytes) as f64),
    );
    let disk_repair_ratios = repair_ratios(layout, &free_bytes);
    let forecast = Forecast {
        usable_bytes: plan.usable_bytes,
        raid_bytes: smallest * needed as u64,
        bound_bytes: bounds::capacity(needed, sizes).during("find the bound")?,
        overhead_bytes: plan.overhead_bytes,
        needs: Needs::of(plan.metadata_bytes),
        needs_per_million_files: Needs::of(1_000_000 * FILE_METADATA_BYTES),
        update_ratio: layout.update_bound(),
        repair_ratio: layout.repair_ratio(),
        worst_repair_ratio: disk_repair_ratios.iter().copied().fold(0.0, f64::max),
        disk_repair_ratios,
        repair_helpers: helpers,
        repair_bound_ratio: layout.repair_bound(helpers),
        all_helpers_repair_bound_ratio: layout.repair_bound(layout.backends - 1),
        reed_solomon_update_ratio: layout.parity as f64,
        reed_solomon_repair_ratio: needed as f64,
    };
    if arguments.json {
        let mut value = json!(forecast);
        value["disk_bytes"] = json!(sizes);
        value["parity"] = json!(layout.parity);
        value["code"] = json!(layout.code());
        value["block_size"] = json!(layout.block_bytes);
        print_json(&value)?;
    } else {
        print(to_text(sizes, layout, &forecast))?;
        let geometry = Geometry::new(plan.shape).during("size the groups")?;
        let most_bytes = plan.shape.max_groups() * geometry.group_bytes(true);
        if free_bytes.iter().any(|free| *free > most_bytes as f64) {
            let most = bytes(most_bytes);
            print(format!(
                "With these settings, the format lets mubfs use at most {most} of a disk."
            ))?;
        }
    }
    Ok(Exit::Done)
}

/// For each disk of a full pool, about what its rebuild fetches for each byte, to two places. A small disk
/// bears data in only a share of the stripes, and its helpers hand over as much for the others.
fn repair_ratios(layout: Layout, free_bytes: &[f64]) -> Vec<f64> {
    let mut sorted = free_bytes.to_vec();
    sorted.sort_by(f64::total_cmp);
    // Sizes are in blocks for each stripe. The stripes end when parity fills one disk, or k are full.
    let parity = layout.parity as f64 / layout.needed() as f64;
    let stripes = (sorted[layout.needed() - 1] / (1.0 + parity)).min(sorted[0] / parity);
    let data_of = |free: &f64| (free / stripes - parity).clamp(0.0, 1.0);
    let ratio = |own: &f64| {
        let mut others = Vec::from_iter(sorted.iter().map(data_of));
        let data = others.remove(sorted.partition_point(|free| free < own));
        let columns: f64 = others[..layout.helpers()]
            .iter()
            .map(|own| own + parity)
            .sum();
        let repaired = columns / if layout.is_coupled { 2.0 } else { 1.0 };
        let parity_alone = repaired.min(others.iter().sum());
        let fetched = data * repaired + (1.0 - data) * parity_alone;
        (100.0 * fetched / (data + parity)).round() / 100.0
    };
    free_bytes.iter().map(ratio).collect()
}

/// A line on the disk whose rebuild fetches most for each byte, unless that is no more than the table says.
fn worst_disk(sizes: &[u64], forecast: &Forecast) -> Option<String> {
    let worst = forecast.worst_repair_ratio;
    let place = (forecast.disk_repair_ratios.iter()).position(|own| *own == worst)?;
    (worst > forecast.repair_ratio).then(|| {
        let size = DecimalBytes(sizes[place]);
        format!("The worst disk is one of {size}, at about {worst:.2}: it is smaller than its helpers.\n")
    })
}

fn to_text(sizes: &[u64], layout: Layout, forecast: &Forecast) -> String {
    let mut sorted = sizes.to_vec();
    sorted.sort_unstable_by(|one, other| other.cmp(one));
    let readings = sorted.chunk_by(|one, other| one == other).map(|same| {
        format!(
            "{} × {} ({})",
            same.len(),
            DecimalBytes(same[0]),
            bytes(same[0])
        )
    });
    let readings = readings.collect::<Vec<_>>().join("\n       ");
    let raid = match layout.parity {
        1 => "RAID 5".to_owned(),
        2 => "RAID 6".to_owned(),
        parity => format!("RAID, {parity} parities"),
    };
    let row = |name: &str, usable_bytes: u64, update: f64, repair: f64| {
        let decimal = DecimalBytes(usable_bytes).to_string();
        [
            name.to_owned(),
            decimal,
            bytes(usable_bytes),
            format!("{update:.2}"),
            format!("{repair:.2}"),
        ]
    };
    let rows = [
        ["", "USABLE", "", "UPDATE", "REPAIR"].map(str::to_owned),
        row(
            "mubfs",
            forecast.usable_bytes,
            forecast.update_ratio,
            forecast.repair_ratio,
        ),
        row(
            &raid,
            forecast.raid_bytes,
            forecast.reed_solomon_update_ratio,
            forecast.reed_solomon_repair_ratio,
        ),
        row(
            "bound",
            forecast.bound_bytes,
            forecast.update_ratio,
            forecast.repair_bound_ratio,
        ),
    ];
    let helpers = match (forecast.repair_helpers, layout.backends - 1) {
        (used, all) if used == all => {
            "The bound is for a repair from all other backends.".to_owned()
        }
        (used, all) => format!(
            "The bound is for a repair from {used} of the other {all}, as mubfs does it; from all it is {:.2}.",
            forecast.all_helpers_repair_bound_ratio
        ),
    };
    format!(
        "disks: {readings}\n pool: {layout}\n\n{}\n\n\
         UPDATE: bytes sent to other backends for each byte of a block that is overwritten.\n\
         REPAIR: bytes fetched for each byte of a lost backend, on average. RAID uses Reed-Solomon.\n\
         {}{helpers}\n\
         mubfs's space is after {} on each backend for its log and reserves.\n\
         Memory: up to 512 MiB of buffers, {} more when the pool is full, and {} for each million files.\n\
         Cache on the system disk: its index takes about {} when the pool is full, and {} for each million files.",
        table(b"<>>>>", &rows),
        worst_disk(sizes, forecast).unwrap_or_default(),
        bytes(forecast.overhead_bytes),
        bytes(forecast.needs.memory_bytes),
        bytes(forecast.needs_per_million_files.memory_bytes),
        bytes(forecast.needs.index_bytes),
        bytes(forecast.needs_per_million_files.index_bytes),
    )
}
