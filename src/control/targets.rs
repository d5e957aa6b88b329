//! Checking where a rebuild or a reshape is about to write, and saying so.

use std::sync::Arc;

use crossbeam::channel::Sender;
use mubfs::pool::{BackendState, Pool, Review};
use mubfs::text::printable;
use mubfs_backends::Site;
use parking_lot::Mutex;

use crate::common::domains::Domains;
use crate::common::health::path_of;
use crate::common::output::{counted, shell_word};

/// Refuses a target that looks like the mount point of a disk that is not mounted, unless the user
/// named it. Warnings and progress messages go to `notes`.
pub fn review(pool: &Pool, is_named: bool, notes: Sender<String>) -> Arc<Review> {
    let (status, parity) = (pool.status(), usize::from(pool.shape().parity));
    let online = Domains::of(&status, &[BackendState::Online]).count();
    let domains = Mutex::new(Domains::in_use(&status));
    Arc::new(move |target| {
        let (name, note) = (printable(&target.name), |text| drop(notes.send(text)));
        let mut domains = domains.lock();
        domains.put(target.index, &target.name, target.whereabouts.clone());
        if let Some(doubt) = domains.stray(&target.name) {
            if !is_named && !target.is_like_former {
                let word = shell_word(&target.name);
                return Err(format!(
                    "{doubt}; mount the new disk first, or to use it all the same add --onto {word}"
                ));
            }
            note(format!("warning: {doubt}; is the new disk mounted?"));
        }
        // A pool that is all on one disk was warned of when it was made.
        if (1..online).contains(&target.shares_disk_with.len())
            || (!target.is_like_former && !target.shares_disk_with.is_empty())
        {
            let others = Vec::from_iter(target.shares_disk_with.iter().map(printable)).join(", ");
            note(format!(
                "warning: {name} shares a device with {others}, and they would be lost together"
            ));
        }
        for warning in domains.sharing(std::slice::from_ref(&target.name), parity) {
            note(format!("warning: {warning}"));
        }
        note(format!("rebuilding backend {} onto {name}", target.index));
        Ok(())
    })
}

/// What to say before a reshape changes the backends: its doubts about the new ones, and what may then be lost.
pub fn forecast(
    pool: &Pool,
    added: &[Arc<dyn Site>],
    removed: &[std::ffi::OsString],
    parity: Option<usize>,
) -> Vec<String> {
    let (status, parity) = (pool.status(), parity.unwrap_or(pool.shape().parity.into()));
    if added.is_empty() && removed.is_empty() {
        return Vec::new();
    }
    let mut domains = Domains::in_use(&status);
    let leaving = (status.backends.iter().filter(|own| own.leaving)).map(path_of);
    (leaving.chain(removed.iter().map(|name| &**name))).for_each(|name| domains.remove(name));
    for (site, whereabouts) in added.iter().zip(pool.locate(added)) {
        domains.add(site.name(), whereabouts);
    }
    let names = Vec::from_iter(added.iter().map(|site| site.name().to_owned()));
    let warnings = domains.warnings(&names, parity).into_iter();
    let (count, margin) = (domains.count(), domains.full_margin(parity));
    let outlook = (count > parity).then(|| {
        format!(
            "the pool would have {}, and {margin}",
            counted(count, "backend")
        )
    });
    (warnings.map(|warning| format!("warning: {warning}")))
        .chain(outlook)
        .collect()
}
