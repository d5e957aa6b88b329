//! Looking for backends that the user has not named. Nothing is written, and a disk that hangs is skipped.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel;
use mubfs::text::printable;
use mubfs_backends::{ArrayId, Contents, Label, LabelId, Seat, Site, Summary};

use crate::common::failure::{Failure, Result, fail};
use crate::common::output::shell_words;

/// A site, the number of an array, and the backend that the site has in that array.
type FoundBackend = (Arc<dyn Site>, u64, Summary);
/// A directory, and the backend that it has in each array.
type FoundDirectory = (PathBuf, Vec<(u64, Summary)>);

/// Long enough for a disk to spin up.
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(20);
/// For disks that have just been asked to open a pool.
const SECOND_LOOK_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs `look` on all `items` at once. `None` for those that take longer than `timeout`.
pub fn at_once<T: Send + 'static, R: Send + 'static>(
    items: impl IntoIterator<Item = T>,
    timeout: Duration,
    look: impl Fn(T) -> R + Clone + Send + 'static,
) -> Vec<Option<R>> {
    let start = |item| {
        let ((sender, receiver), look) = (channel::bounded(1), look.clone());
        let _ = std::thread::Builder::new().spawn(move || drop(sender.send(look(item))));
        receiver
    };
    let answers = Vec::from_iter(items.into_iter().map(start));
    let deadline = Instant::now() + timeout;
    answers
        .iter()
        .map(|answer| answer.recv_deadline(deadline).ok())
        .collect()
}

/// The label of the backend in a directory of this machine.
pub fn label_at(path: &Path) -> Option<Label> {
    // Every backend has one of these files. Check for them first, since listing a large directory is slow.
    (["superblock.0", "superblock.1", "log"].iter()).find(|name| path.join(name).exists())?;
    label_of(&*mubfs_backends::directory(path))
}

/// The label of the backend at `site`, if it has one that can be read.
pub fn label_of(site: &dyn Site) -> Option<Label> {
    match site.inspect().ok()?.contents {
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
pub fn with_remembered(named: Vec<Arc<dyn Site>>, timeout: Duration) -> Result<Vec<Arc<dyn Site>>> {
    let mut tried = BTreeSet::from_iter(named.iter().map(|site| site.name().to_owned()));
    let (mut next, mut found) = (named.clone(), Vec::<FoundBackend>::new());
    while !next.is_empty() {
        let answers = at_once(next.clone(), timeout, |site| summaries(&site));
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
    let mut sites = named.clone();
    for seat in current_seats(&found) {
        let holder = found
            .iter()
            .find(|(_, _, summary)| summary.label.id == seat.label);
        // Keep the path of a lost backend, since it may come back, unless another backend is there now.
        let is_free = |site: &Arc<dyn Site>| {
            let label = at_once([site.clone()], timeout, |site| label_of(&*site)).remove(0);
            label.flatten().is_none_or(|label| label.id == seat.label)
        };
        let site = holder
            .map(|(site, ..)| site.clone())
            .or_else(|| site_of(&seat).filter(is_free));
        sites.extend(site.filter(|site| sites.iter().all(|own| own.name() != site.name())));
    }
    if sites.len() > named.len() {
        named
            .iter()
            .try_for_each(|site| check_not_a_copy(site, &found))?;
    }
    Ok(sites)
}

/// Mends the advice of a failure to open a pool, if its other backends were not named or have moved. It opens
/// only the `named` sites. `remedy` says what to run, given the shell words of those and the others.
pub fn advise_on_names(
    failure: Failure,
    named: &[Arc<dyn Site>],
    has_searched: bool,
    remedy: impl FnOnce(String) -> String,
) -> Failure {
    if !failure.lacks_backends {
        return failure;
    }
    let answers = at_once(named.to_vec(), SECOND_LOOK_TIMEOUT, |site| summaries(&site));
    let mut found = Vec::<FoundBackend>::new();
    for (site, answer) in named.iter().zip(answers) {
        let own = answer.into_iter().flatten();
        found.extend(own.map(|(array, summary)| (site.clone(), array, summary)));
    }
    let mut seats = current_seats(&found);
    seats.retain(|seat| found.iter().all(|(.., own)| own.label.id != seat.label));
    let mut others = BTreeSet::from_iter(seats.iter().map(path_of));
    others.retain(|path| !path.is_empty() && named.iter().all(|site| site.name() != path));
    let has_moved = found.iter().any(|(site, _, summary)| {
        (summary.epoch.seat(summary.label.id)).is_some_and(|seat| path_of(seat) != site.name())
    });
    // After a reshape, the user has most likely named the backends from before it, so salvage is not
    // advised. If the others are really lost, the next attempt says so.
    let if_lost = match found.iter().any(|(_, array, _)| *array > 0) {
        true => "",
        false => "\nIf they are lost, mount with -o salvage to read what is left",
    };
    if others.is_empty() {
        failure
    } else if has_moved {
        failure.with_advice("the pool's disks have moved to other paths; `mubfs list` finds them, and shows how to mount them")
    } else if has_searched {
        failure.with_advice(
            "if their disks have moved to other paths, `mubfs list` finds them; \
             if not, bring them back, or mount with -o salvage to read what is left",
        )
    } else {
        let all =
            (named.iter().map(|site| site.name())).chain(others.iter().map(OsString::as_os_str));
        failure.with_advice(remedy(shell_words(all)) + if_lost)
    }
}

/// A copy remembers the paths of the original's backends, and the search would mix the two pools.
fn check_not_a_copy(site: &Arc<dyn Site>, found: &[FoundBackend]) -> Result<()> {
    let identity = |name: &OsStr| std::fs::metadata(name).ok().map(|m| (m.dev(), m.ino()));
    let is_same = |other: &OsStr| {
        other == site.name()
            || identity(other).is_some_and(|own| Some(own) == identity(site.name()))
    };
    for (_, _, summary) in found.iter().filter(|(own, ..)| own.name() == site.name()) {
        let seat = summary.epoch.seat(summary.label.id);
        let home = seat.map(path_of).unwrap_or_default();
        let is_original = |(other, _, own): &FoundBackend| {
            other.name() == home && own.label.id == summary.label.id
        };
        if found.iter().any(is_original) && !is_same(&home) {
            return fail(format!(
                "{} is a copy of {}, and --find would lead to that pool; name all the copies instead",
                printable(site.name()),
                printable(home)
            ));
        }
    }
    Ok(())
}

/// Sorts backends of one pool into the sets that were last used together. Those that are not at a path
/// which any set remembers come last: as one set, or each alone if any two are copies of each other.
pub fn tell_apart(paths: Vec<PathBuf>) -> Vec<Vec<PathBuf>> {
    let answers = at_once(paths.clone(), SEARCH_TIMEOUT, |path| {
        summaries(&mubfs_backends::directory(&path))
    });
    let answers = answers.into_iter().map(Option::unwrap_or_default);
    let mut rest = Vec::from_iter(paths.into_iter().zip(answers));
    // The latest first. During a reshape, one that is in both arrays knows all the others.
    rest.sort_by_key(|(_, own)| {
        let ages = own.iter().map(|(array, one)| (*array, own.len(), one.head));
        Reverse(ages.max())
    });
    let knows = |(_, summaries): &FoundDirectory, (path, others): &FoundDirectory| {
        let mut seats = summaries
            .iter()
            .flat_map(|(_, summary)| summary.epoch.seats());
        seats.any(|seat| {
            path_of(seat) == *path && others.iter().any(|(_, own)| own.label.id == seat.label)
        })
    };
    let mut sets = Vec::new();
    while let Some(latest) = rest.iter().find(|own| knows(own, own)).cloned() {
        let known = rest.extract_if(.., |other| knows(&latest, other));
        sets.push(known.map(|(path, _)| path).collect());
    }
    let label = |(_, own): &FoundDirectory| Some(own.first()?.1.label.id);
    let has_copies = BTreeSet::from_iter(rest.iter().filter_map(label)).len() < rest.len();
    let size = if has_copies { 1 } else { rest.len().max(1) };
    let rest = Vec::from_iter(rest.into_iter().map(|(path, _)| path));
    sets.extend(rest.chunks(size).map(<[PathBuf]>::to_vec));
    sets
}

/// The members of each array, as of the latest change of members.
fn current_seats(found: &[FoundBackend]) -> Vec<Seat> {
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
