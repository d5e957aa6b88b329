//! Waiting at a mount for backends that do not answer yet, as after a power cut of several machines.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs::text::printable;
use mubfs_backends::{BackendError, Site};

use super::search;
use crate::common::failure::Result;

const PAUSE: Duration = Duration::from_millis(500);

/// Runs `open`. If it finds too few backends and some of `sites` are silent, runs it again for up to
/// `wait`. A host that has begun to answer is still waited for, since its disks may come later.
pub fn open_with_retries<T>(
    sites: &[Arc<dyn Site>],
    wait: Duration,
    timeout: Duration,
    mut open: impl FnMut() -> Result<T>,
) -> Result<T> {
    let started = Instant::now();
    let is_early = |outcome: &Result<T>| {
        outcome.as_ref().is_err_and(|own| own.lacks_backends) && started.elapsed() < wait
    };
    let mut outcome = open();
    if !is_early(&outcome) {
        return outcome;
    }
    let late = silent(sites, timeout);
    if late.is_empty() {
        // The last host may have come up just after the attempt.
        return open();
    }
    let (seconds, names) = (wait.as_secs_f64(), late.join(", "));
    log::warn!("waiting up to {seconds} s for {names}");
    while is_early(&outcome) {
        std::thread::sleep(PAUSE);
        outcome = open();
    }
    outcome
}

fn silent(sites: &[Arc<dyn Site>], timeout: Duration) -> Vec<String> {
    let answers = search::at_once(sites.to_vec(), timeout, |site| site.inspect());
    (sites.iter().zip(answers))
        .filter(|(_, answer)| matches!(answer, None | Some(Err(BackendError::Unreachable(_)))))
        .map(|(site, _)| printable(site.name()))
        .collect()
}
