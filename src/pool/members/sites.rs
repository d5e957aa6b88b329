//! Checking and opening the sites that a user names, to make, open or rebuild a pool.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use mubfs_backends::{
    ArrayId, Backend, BackendError, Chain, Contents, Found, Site, Summary, TxnId, Whereabouts,
};

use super::runner::{Answer, Runner};
use crate::pool::PoolError;
use crate::pool::error::{Result, at};
use crate::text::printable;

const MAX_BACKENDS: usize = 32;

/// Longer paths are not remembered, which bounds the size of an epoch's record.
const MAX_PATH_BYTES: usize = 1024;

/// A backend that is open and locked, and has not been written to.
pub(in crate::pool) struct Opened {
    pub site: Arc<dyn Site>,
    pub backend: Arc<dyn Backend>,
    pub summary: Summary,
    pub whereabouts: Option<Whereabouts>,
    /// The read error that cut its log short, if one did.
    log: Answer<()>,
}

impl Opened {
    pub fn has_whole_log(&self) -> bool {
        self.log.is_ok()
    }

    /// Fails if the summary may leave frames out, since a recovery that went by it could drop committed ones.
    pub fn with_whole_log(self) -> Answer<Opened> {
        self.log.clone().map(|()| self)
    }
}

pub(in crate::pool) fn open_site(site: Arc<dyn Site>) -> Answer<Opened> {
    let backend = site.open()?;
    let summary = backend.summary()?;
    let (shape, column) = (summary.label.shape, summary.label.column);
    (summary.earlier.iter().chain([&summary.epoch])).try_for_each(|epoch| epoch.check(&shape))?;
    if column.0 >= shape.columns || usize::from(shape.columns) > MAX_BACKENDS {
        return Err(BackendError::Damaged("its label".to_owned()));
    }
    Ok(Opened {
        log: backend.check_log(),
        whereabouts: site.locate().ok(),
        site,
        backend,
        summary,
    })
}

/// The last transaction of the history `chain` that a backend holds. `None` if it has committed transactions of another history.
pub(in crate::pool) fn agreement(summary: &Summary, chain: Chain<'_>) -> Option<TxnId> {
    match summary.chain().common(chain) {
        Some(common) if common >= summary.mark.min(summary.head) => Some(common),
        // Its log has gone back to frames that were dropped, and it may have begun to fold them.
        Some(common) => (common >= summary.proven).then_some(TxnId(0)),
        // Too old to tell, so nothing it holds is relied on.
        None => (summary.head < chain.oldest_remembered()).then_some(TxnId(0)),
    }
}

/// Refuses a site that is given twice or lies inside another.
pub(in crate::pool) fn check_apart(sites: &[Arc<dyn Site>]) -> Result<()> {
    if sites.len() > 2 * MAX_BACKENDS {
        return Err(PoolError::BadSettings {
            reason: format!("a pool needs 2 to {MAX_BACKENDS} backends"),
        });
    }
    for (place, outer) in sites.iter().enumerate() {
        for (other, inner) in sites.iter().enumerate() {
            let (outer, inner) = (Path::new(outer.name()), Path::new(inner.name()));
            if place != other && inner.starts_with(outer) {
                let (is_same, inner, outer) = (inner == outer, printable(inner), printable(outer));
                return Err(match is_same {
                    true => PoolError::GivenTwice { name: outer },
                    false => PoolError::Nested { inner, outer },
                });
            }
        }
    }
    Ok(())
}

pub(in crate::pool) fn inspect_all(runner: &Runner, sites: &[Arc<dyn Site>]) -> Result<Vec<Found>> {
    let answers = runner.run_on_sites(sites, |site| site.inspect());
    let named = sites.iter().zip(answers);
    named
        .map(|(site, answer)| answer.map_err(at(&**site)))
        .collect()
}

pub(in crate::pool) fn locate_all(
    runner: &Runner,
    sites: &[Arc<dyn Site>],
) -> Vec<Option<Whereabouts>> {
    let answers = runner.run_on_sites(sites, |site| site.locate());
    answers.into_iter().map(Answer::ok).collect()
}

pub(in crate::pool) fn occupied(site: &dyn Site, contents: Contents) -> PoolError {
    match contents {
        Contents::Labelled(label) => PoolError::Occupied {
            name: printable(site.name()),
            pool: label.pool,
        },
        _ => at(site)(BackendError::NotEmpty),
    }
}

/// For a site whose path has stopped leading to the disk that it was checked on.
pub(in crate::pool) fn disk_has_gone(site: &dyn Site) -> PoolError {
    let cause =
        "its disk has been unmounted or changed since it was checked; mount it and try again";
    at(site)(BackendError::Io(cause.to_owned()))
}

pub(in crate::pool) fn is_vacant(contents: Contents) -> bool {
    matches!(contents, Contents::Absent | Contents::Empty)
}

pub(in crate::pool) fn remembered_path(site: &dyn Site) -> Vec<u8> {
    let path = site.name().as_bytes();
    Vec::from(if path.len() <= MAX_PATH_BYTES {
        path
    } else {
        &[]
    })
}

/// The part of each site that is for the array `id`.
pub(in crate::pool) fn parts_for(
    sites: &[Arc<dyn Site>],
    id: ArrayId,
) -> Result<Vec<Arc<dyn Site>>> {
    let part = |site: &Arc<dyn Site>| site.array(id).map_err(at(&**site));
    sites.iter().map(part).collect()
}
