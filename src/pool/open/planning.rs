//! Choosing a pool's shape, and predicting what it would hold. Nothing here touches a site.

use mubfs_backends::{CodeKind, Geometry, PAGE_BYTES, Shape};
use mubfs_code::{Code, Kind};

use crate::pool::alloc::capacity;
use crate::pool::error::Result;
use crate::pool::{CreateOptions, PoolError};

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

pub(super) fn plan_with(
    code: CodeKind,
    disk_bytes: &[u64],
    options: &CreateOptions,
) -> Result<Plan> {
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
