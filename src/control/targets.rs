//! Checking where a rebuild is about to write, and saying so.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crossbeam::channel::Sender;
use mubfs::pool::{BackendState, RebuildTarget, Review, Status};
use mubfs::text::printable;

use crate::common::health::path_of;
use crate::common::output::shell_word;

/// Refuses a target that looks like the mount point of a disk that is not mounted, unless the user
/// named it. Warnings and progress messages go to `notes`.
pub fn review(status: &Status, is_named: bool, notes: Sender<String>) -> Arc<Review> {
    let online = status
        .backends
        .iter()
        .filter(|own| own.state == BackendState::Online);
    let online = Vec::from_iter(online.map(|own| PathBuf::from(path_of(own))));
    Arc::new(move |target| {
        let (name, note) = (printable(&target.name), |text| drop(notes.send(text)));
        if seems_unmounted(target, &online) {
            let doubt = format!(
                "{name} is not on a disk of its own, but on the one that has the mount points"
            );
            if !is_named {
                let word = shell_word(&target.name);
                return Err(format!(
                    "{doubt}; mount the new disk first, or to use it all the same add --onto {word}"
                ));
            }
            note(format!("warning: {doubt}; is the new disk mounted?"));
        }
        // A pool that is all on one disk was warned of when it was made.
        if (1..online.len()).contains(&target.shares_disk_with.len())
            || (!target.is_like_former && !target.shares_disk_with.is_empty())
        {
            let others = Vec::from_iter(target.shares_disk_with.iter().map(printable)).join(", ");
            note(format!(
                "warning: {name} shares a device with {others}, and they would be lost together"
            ));
        }
        note(format!("rebuilding backend {} onto {name}", target.index));
        Ok(())
    })
}

/// The device that a path of this machine is on, or would be.
fn device(path: impl AsRef<OsStr>) -> Option<u64> {
    let path = Some(Path::new(&path)).filter(|path| path.is_absolute())?;
    path.ancestors()
        .find_map(|path| Some(path.metadata().ok()?.dev()))
}

/// Whether the target is on the root filesystem or on one that other backends' disks are mounted in,
/// though the backend that it replaces was not.
fn seems_unmounted(target: &RebuildTarget, online: &[PathBuf]) -> bool {
    let Some(own) = device(&target.name).filter(|_| !target.is_like_former) else {
        return false;
    };
    let mut elsewhere = online.iter().filter(|path| device(path) != Some(own));
    elsewhere.any(|path| {
        path.ancestors()
            .chain([Path::new("/")])
            .any(|above| device(above) == Some(own))
    })
}
