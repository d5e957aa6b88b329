//! Finding the spares that have become backends, for a user who still names only the backends from before.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use mubfs_backends::{ArrayId, Contents, Seat, Site};

use crate::pool::members::{Opened, Runner};

/// The directories of this machine that are not among `named`, have a backend of the array and still have the label
/// of its spare. The user has named them once, to give them that label.
pub(super) fn used_spares(
    runner: &Runner,
    opened: &[Opened],
    named: &[Arc<dyn Site>],
    id: Option<ArrayId>,
) -> Vec<Arc<dyn Site>> {
    let Some(latest) = (opened.iter().map(|own| &own.summary)).max_by_key(|own| own.head) else {
        return Vec::new();
    };
    let (pool, epoch) = (latest.label.pool, &latest.epoch);
    // Backends that have moved may be copies, and the spare would then belong to the originals.
    let has_moved = |own: &Opened| {
        (epoch.seat(own.summary.label.id))
            .is_some_and(|seat| seat.path != own.site.name().as_bytes())
    };
    let is_wanted = |seat: &&Seat| {
        seat.path.starts_with(b"/")
            && !seat.others_moved
            && named.iter().all(|site| site.name().as_bytes() != seat.path)
            && !opened.iter().any(has_moved)
    };
    let look = move |seat: Seat| {
        let site = mubfs_backends::directory(PathBuf::from(OsStr::from_bytes(&seat.path)));
        let site = id.map_or(Ok(site.clone()), |id| site.array(id))?;
        let is_own = site.is_spare_of(pool)?
            && matches!(site.inspect()?.contents, Contents::Labelled(label) if label.id == seat.label);
        Ok(is_own.then_some(site))
    };
    let answers = runner.run_all(epoch.seats().iter().filter(is_wanted).cloned(), look);
    let mut found = Vec::from_iter(answers.into_iter().flatten().flatten());
    // A path may lead to a named site through a symbolic link.
    found.retain(|site| named.iter().all(|other| other.name() != site.name()));
    found
}
