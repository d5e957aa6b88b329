//! Opening the named sites, and making sure that they are one pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{Backend, BackendError, Site, Summary, TxnId};

use super::error::{Result, at, refuse};
use super::link::{Answer, Runner};
use super::{Access, OpenOptions};
use crate::text::printable;

/// A backend that is open and locked, and has not been written to.
pub(super) struct Opened {
    pub site: Arc<dyn Site>,
    pub backend: Arc<dyn Backend>,
    pub summary: Summary,
    /// The read error that cut its log short, if one did.
    log: Answer<()>,
}

impl Opened {
    /// Fails if the summary may leave frames out. Deciding by it could drop committed ones.
    pub fn with_whole_log(self) -> Answer<Opened> {
        self.log.clone().map(|()| self)
    }
}

pub(super) struct Discovery {
    /// At least one.
    pub opened: Vec<Opened>,
    pub failed: Vec<(Arc<dyn Site>, BackendError)>,
    /// The highest mark among all that could be opened, with or without their whole logs.
    pub mark: TxnId,
}

pub(super) fn open_site(site: Arc<dyn Site>) -> Answer<Opened> {
    let backend = site.open()?;
    let summary = backend.summary()?;
    let (shape, column) = (summary.label.shape, summary.label.column);
    (summary.earlier.iter().chain([&summary.epoch])).try_for_each(|epoch| epoch.check(&shape))?;
    if column.0 >= shape.columns || shape.columns > 32 {
        return Err(BackendError::Damaged("its label".to_owned()));
    }
    Ok(Opened {
        log: backend.check_log(),
        site,
        backend,
        summary,
    })
}

/// Opens the sites, except for the `excluded` among them.
pub(super) fn discover(
    runner: Runner,
    sites: &[Arc<dyn Site>],
    excluded: &[Arc<dyn Site>],
    options: &OpenOptions,
) -> Result<Discovery> {
    let (lock_wait, takes_any_log) = (options.lock_wait, options.access == Access::Salvage);
    let is_excluded = |site: &_| excluded.iter().any(|other| Arc::ptr_eq(other, site));
    let sites: Vec<_> = sites.iter().filter(|s| !is_excluded(s)).cloned().collect();
    let started = Instant::now();
    let mut answers = runner.run_all(sites.clone(), open_site);
    for (site, answer) in sites.iter().zip(&mut answers) {
        let patience = match lock_wait {
            Duration::ZERO => lock_wait,
            _ => lock_wait.max(site.lock_linger()),
        };
        while matches!(
            (runner, &answer),
            (Runner::Threads(_), Err(BackendError::Busy))
        ) && started.elapsed() < patience
        {
            std::thread::sleep(Duration::from_millis(50));
            *answer = runner.run_all([site.clone()], open_site).remove(0);
        }
    }
    let cause = BackendError::Io("it failed during recovery".to_owned());
    let mut failed: Vec<_> = excluded
        .iter()
        .map(|s| (s.clone(), cause.clone()))
        .collect();
    let summaries = answers.iter().flatten().map(|found| &found.summary);
    let marks: Vec<_> = summaries.map(|own| (own.label.pool, own.mark)).collect();
    let mut opened = Vec::new();
    for (site, answer) in sites.iter().zip(answers) {
        match answer.and_then(|found| {
            if takes_any_log {
                Ok(found)
            } else {
                found.with_whole_log()
            }
        }) {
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
        return refuse(format!(
            "no backend was found: {}",
            causes.collect::<Vec<_>>().join("; ")
        ));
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

fn check_one_pool(opened: &[Opened]) -> Result<()> {
    let pool_of = |backend: &Opened| (backend.summary.label.pool, backend.summary.label.shape);
    let allies = |backend: &&Opened| {
        opened
            .iter()
            .filter(|o| pool_of(o) == pool_of(backend))
            .count()
    };
    let main = opened.iter().rev().max_by_key(allies).unwrap_or(&opened[0]);
    for (place, backend) in opened.iter().enumerate() {
        let name = printable(backend.site.name());
        if pool_of(backend) != pool_of(main) {
            let main = printable(main.site.name());
            return refuse(format!(
                "{name} belongs to another pool than {main}; leave it out"
            ));
        }
        let mut earlier = opened[..place].iter();
        if let Some(twin) = earlier.find(|o| o.summary.label.id == backend.summary.label.id) {
            let twin = printable(twin.site.name());
            return refuse(format!(
                "{twin} and {name} are copies of one backend; leave one out"
            ));
        }
    }
    Ok(())
}
