//! Looking for backends that the user has not named. Nothing is written, and what hangs is left behind.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel;
use mubfs_backends::{ArrayId, Contents, Label, LabelId, Seat, Site, Summary};

/// Long enough for a disk to spin up.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Runs `look` on all `items` at once. `None` for those that take longer than `patience`.
pub fn at_once<T: Send + 'static, R: Send + 'static>(
    items: impl IntoIterator<Item = T>,
    patience: Duration,
    look: impl Fn(T) -> R + Clone + Send + 'static,
) -> Vec<Option<R>> {
    let start = |item| {
        let ((sender, receiver), look) = (channel::bounded(1), look.clone());
        let _ = std::thread::Builder::new().spawn(move || drop(sender.send(look(item))));
        receiver
    };
    let (answers, deadline) = (
        Vec::from_iter(items.into_iter().map(start)),
        Instant::now() + patience,
    );
    answers
        .iter()
        .map(|answer| answer.recv_deadline(deadline).ok())
        .collect()
}

/// The label of the backend in a directory of this machine.
pub fn label_at(path: &Path) -> Option<Label> {
    // Every backend has one of these, and most directories are large.
    (["superblock.0", "superblock.1", "log"].iter()).find(|name| path.join(name).exists())?;
    match mubfs_backends::directory(path).inspect().ok()?.contents {
        Contents::Labelled(label) => Some(label),
        _ => None,
    }
}

/// A summary for each array that has a backend on `site`.
fn summaries(site: &Arc<dyn Site>) -> Vec<(u64, Summary)> {
    let summary = |site: &Arc<dyn Site>| site.open().and_then(|backend| backend.summary()).ok();
    if let Some(only) = summary(site) {
        return vec![(0, only)];
    }
    let of_array = |(number, contents)| match contents {
        Contents::Labelled(Label { pool, .. }) => Some((
            number,
            summary(&site.array(ArrayId { pool, number }).ok()?)?,
        )),
        _ => None,
    };
    site.arrays()
        .into_iter()
        .flatten()
        .filter_map(of_array)
        .collect()
}

/// The `named` sites, and those at which their pool has its other backends. Each site that is found
/// is asked in turn, since it may know of a later rebuild or reshape.
pub fn with_remembered(named: Vec<Arc<dyn Site>>, patience: Duration) -> Vec<Arc<dyn Site>> {
    let mut tried = BTreeSet::from_iter(named.iter().map(|site| site.name().to_owned()));
    let (mut next, mut found) = (named.clone(), Vec::<(Arc<dyn Site>, u64, Summary)>::new());
    while !next.is_empty() {
        let answers = at_once(next.clone(), patience, |site| summaries(&site));
        for (site, answer) in next.into_iter().zip(answers) {
            for (array, summary) in answer.into_iter().flatten() {
                if found
                    .first()
                    .is_none_or(|first| first.2.label.pool == summary.label.pool)
                {
                    found.push((site.clone(), array, summary));
                }
            }
        }
        let seats = found
            .iter()
            .flat_map(|(_, _, summary)| summary.epoch.seats());
        next = seats
            .filter(|seat| tried.insert(path_of(seat)))
            .filter_map(site_of)
            .collect();
    }
    let mut sites = named;
    for seat in current_seats(&found) {
        let holder = found
            .iter()
            .find(|(_, _, summary)| summary.label.id == seat.label);
        // A lost one may come back, unless its path now leads to another backend.
        let is_free = |site: &Arc<dyn Site>| {
            let found = at_once([site.clone()], patience, |site| site.inspect()).remove(0);
            !matches!(found, Some(Ok(found)) if matches!(found.contents, Contents::Labelled(label) if label.id != seat.label))
        };
        let site = holder
            .map(|(site, ..)| site.clone())
            .or_else(|| site_of(&seat).filter(is_free));
        sites.extend(site.filter(|site| sites.iter().all(|own| own.name() != site.name())));
    }
    sites
}

/// The seats in the latest epoch of each array.
fn current_seats(found: &[(Arc<dyn Site>, u64, Summary)]) -> Vec<Seat> {
    let mut latest = BTreeMap::<u64, &Summary>::new();
    for (_, array, summary) in found {
        let known = latest.entry(*array).or_insert(summary);
        if summary.head > known.head {
            *known = summary;
        }
    }
    let seats = latest.values().flat_map(|summary| summary.epoch.seats());
    BTreeMap::<LabelId, Seat>::from_iter(seats.map(|seat| (seat.label, seat.clone())))
        .into_values()
        .collect()
}

fn path_of(seat: &Seat) -> OsString {
    OsStr::from_bytes(&seat.path).to_owned()
}

fn site_of(seat: &Seat) -> Option<Arc<dyn Site>> {
    (!seat.path.is_empty()).then(|| mubfs_backends::site(&path_of(seat)).ok())?
}
