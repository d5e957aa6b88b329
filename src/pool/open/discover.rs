//! Opening the named sites, and making sure that they are one pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, Site, TxnId};

use crate::pool::error::{Result, at};
use crate::pool::members::{Opened, Runner, open_site};
use crate::pool::{Access, OpenOptions, PoolError};
use crate::text::printable;

/// A site that could not be used, and why.
pub(in crate::pool) type Failure = (Arc<dyn Site>, BackendError);

pub(super) struct Discovery {
    /// At least one.
    pub opened: Vec<Opened>,
    pub failed: Vec<Failure>,
    /// The highest mark of any backend that could be opened, even one that could not read its whole log.
    pub mark: TxnId,
}

/// Opens the sites, except for the `excluded` ones.
pub(super) fn discover(
    runner: &Runner,
    sites: &[Arc<dyn Site>],
    excluded: &[Failure],
    options: &OpenOptions,
) -> Result<Discovery> {
    let (lock_wait, takes_any_log) = (options.lock_wait, options.access == Access::Salvage);
    let is_excluded =
        |site: &Arc<dyn Site>| excluded.iter().any(|(own, _)| own.name() == site.name());
    let sites: Vec<_> = sites.iter().filter(|s| !is_excluded(s)).cloned().collect();
    let started = Instant::now();
    let mut answers = runner.run_on_sites(&sites, open_site);
    for (site, answer) in sites.iter().zip(&mut answers) {
        let wait = match lock_wait {
            Duration::ZERO => lock_wait,
            _ => lock_wait.max(site.lock_linger()),
        };
        while matches!(
            (runner, &answer),
            (Runner::Threads(_), Err(BackendError::Busy))
        ) && started.elapsed() < wait
        {
            std::thread::sleep(Duration::from_millis(50));
            *answer = runner.run_on_site(site, open_site);
        }
    }
    let mut failed = excluded.to_vec();
    let summaries = answers.iter().flatten().map(|found| &found.summary);
    let marks: Vec<_> = summaries.map(|own| (own.label.pool, own.mark)).collect();
    let mut opened = Vec::new();
    for (site, answer) in sites.iter().zip(answers) {
        let answer = match takes_any_log {
            true => answer,
            false => answer.and_then(Opened::with_whole_log),
        };
        match answer {
            Ok(backend) => opened.push(backend),
            Err(error @ (BackendError::Busy | BackendError::Unsupported(_))) => {
                return Err(at(&**site)(error));
            }
            Err(BackendError::NotEmpty) => {
                let error = BackendError::Invalid("it is not a mubfs backend".to_owned());
                failed.push((site.clone(), error));
            }
            Err(error) => failed.push((site.clone(), error)),
        }
    }
    if opened.is_empty() {
        let causes = failed
            .into_iter()
            .map(|(site, error)| at(&*site)(error).to_string());
        return Err(PoolError::NoBackend {
            causes: causes.collect(),
        });
    }
    check_one_pool(&opened)?;
    let own = marks
        .iter()
        .filter(|(pool, _)| *pool == opened[0].summary.label.pool);
    let mark = own.map(|(_, mark)| *mark).max().unwrap_or_default();
    Ok(Discovery {
        opened,
        failed,
        mark,
    })
}

/// The first of the `items` whose `key` is the most common.
pub(in crate::pool) fn most_common<T, K: PartialEq>(
    items: &[T],
    key: impl Fn(&T) -> K,
) -> Option<&T> {
    let count = |item: &&T| items.iter().filter(|other| key(other) == key(item)).count();
    items.iter().rev().max_by_key(count)
}

fn check_one_pool(opened: &[Opened]) -> Result<()> {
    let pool_of = |backend: &Opened| (backend.summary.label.pool, backend.summary.label.shape);
    let main = most_common(opened, pool_of).unwrap_or(&opened[0]);
    for (place, backend) in opened.iter().enumerate() {
        let name = printable(backend.site.name());
        if pool_of(backend) != pool_of(main) {
            let other = printable(main.site.name());
            return Err(PoolError::OtherPool { name, other });
        }
        let mut earlier = opened[..place].iter();
        if let Some(original) = earlier.find(|o| o.summary.label.id == backend.summary.label.id) {
            let other = printable(original.site.name());
            return Err(PoolError::Copies { name, other });
        }
    }
    Ok(())
}
