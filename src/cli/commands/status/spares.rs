//! What `status` says of a pool's spares.

use std::ffi::OsStr;

use indicatif::HumanDuration;
use mubfs::text::printable;
use mubfs_backends::{BackendError, Contents, PoolId, Site};
use serde_json::{Value, json};

use crate::cli::access::LABEL_TIMEOUT;
use crate::cli::search;
use crate::common::health::path_of;
use crate::common::output::json_path;
use crate::control::requests::Report;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Ready,
    /// It has become the backend with this index.
    InUse(usize),
    Unfit(&'static str),
    /// It is on another host, or this user may not look at it.
    Unknown,
}

pub struct Spare<'a> {
    pub path: &'a OsStr,
    pub standing: Standing,
}

/// Looks at the spares that are on this machine.
pub fn of(report: &Report) -> Vec<Spare<'_>> {
    let (paths, pool) = (
        &report.settings.spares,
        u128::from_str_radix(&report.pool, 16),
    );
    let pool = PoolId(pool.unwrap_or_default());
    let standings = search::at_once(paths.clone(), LABEL_TIMEOUT, move |path| {
        let site = mubfs_backends::site(&path)
            .ok()
            .filter(|site| !site.is_remote());
        site.map_or(Standing::Unknown, |site| examine(&*site, pool))
    });
    let spares = paths.iter().zip(standings).map(|(path, standing)| {
        let backend = (report.status.backends.iter()).find(|own| path_of(own) == path);
        let standing = (backend.map(|own| Standing::InUse(own.index)).or(standing))
            .unwrap_or(Standing::Unfit("it does not answer"));
        Spare { path, standing }
    });
    spares.collect()
}

fn examine(site: &dyn Site, pool: PoolId) -> Standing {
    match (
        site.is_spare_of(pool),
        site.inspect().map(|found| found.contents),
    ) {
        (Ok(true), Ok(Contents::Empty | Contents::Wreck)) => Standing::Ready,
        (Ok(true), Ok(_)) => Standing::Unfit("it is no longer empty"),
        (Ok(false), _) => Standing::Unfit("it has lost its label; is its disk mounted?"),
        (Err(BackendError::Denied(_)), _) => Standing::Unknown,
        _ => Standing::Unfit("it cannot be read"),
    }
}

impl Spare<'_> {
    pub fn may_take_over(&self) -> bool {
        matches!(self.standing, Standing::Ready | Standing::Unknown)
    }

    pub fn to_json(&self) -> Value {
        json!({
            "in_use": matches!(self.standing, Standing::InUse(_)),
            "path": json_path(self.path),
            "ready": (self.standing != Standing::Unknown).then_some(self.standing == Standing::Ready),
        })
    }

    pub fn to_text(&self, report: &Report) -> String {
        let path = printable(self.path);
        match (self.standing, report.spare_wait) {
            (Standing::InUse(index), _) => {
                format!(
                    "{path} has become backend {index}; name it at each mount, in /etc/fstab too"
                )
            }
            (Standing::Unfit(cause), _) => format!("{path} cannot be used: {cause}"),
            (_, Some(wait)) => {
                format!(
                    "{path} takes over once a backend has been lost for {}",
                    HumanDuration(wait)
                )
            }
            (_, None) => format!("{path} takes over only while the pool is mounted for writing"),
        }
    }
}
