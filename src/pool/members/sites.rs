//! Checks on the sites that a user names, for making, opening and rebuilding a pool alike.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use mubfs_backends::{BackendError, Contents, Found, Site};

use super::PoolError;
use super::error::{Result, at, refuse};
use super::link::Runner;
use crate::text::printable;

const MAX_BACKENDS: usize = 32;
/// Longer paths are not remembered, which bounds the size of an epoch's record.
const MAX_PATH_BYTES: usize = 1024;

/// Refuses a site that is given twice or lies inside another.
pub(super) fn check_apart(sites: &[Arc<dyn Site>]) -> Result<()> {
    if sites.len() > 2 * MAX_BACKENDS {
        return refuse(format!("a pool needs 2 to {MAX_BACKENDS} backends"));
    }
    for (place, outer) in sites.iter().enumerate() {
        for (other, inner) in sites.iter().enumerate() {
            let (outer, inner) = (Path::new(outer.name()), Path::new(inner.name()));
            if place != other && inner.starts_with(outer) {
                return refuse(match inner == outer {
                    true => format!("{} is given twice", printable(outer)),
                    false => format!("{} is inside {}", printable(inner), printable(outer)),
                });
            }
        }
    }
    Ok(())
}

pub(super) fn inspect_all(runner: Runner, sites: &[Arc<dyn Site>]) -> Result<Vec<Found>> {
    let answers = runner.run_all(sites.to_vec(), |site| site.inspect());
    let named = sites.iter().zip(answers);
    named
        .map(|(site, answer)| answer.map_err(at(&**site)))
        .collect()
}

pub(super) fn occupied(site: &dyn Site, contents: Contents) -> PoolError {
    match contents {
        Contents::Labelled(label) => PoolError::Refused(format!(
            "{}: the directory is not empty: it holds a backend of pool {}",
            printable(site.name()),
            label.pool
        )),
        _ => at(site)(BackendError::NotEmpty),
    }
}

pub(super) fn is_vacant(contents: Contents) -> bool {
    matches!(contents, Contents::Absent | Contents::Empty)
}

pub(super) fn remembered_path(site: &dyn Site) -> Vec<u8> {
    let path = site.name().as_bytes();
    Vec::from(if path.len() <= MAX_PATH_BYTES {
        path
    } else {
        &[]
    })
}
