//! Spares: labelled directories, on which a backend that stays lost is rebuilt automatically.
//!
//! A takeover is a rebuild, in which the lost backend keeps its seat until the spare has everything. The label
//! is checked again just before the directory is written to, so neither the bare mount point of a spare nor a
//! disk that has come in its place is ever taken.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use mubfs_backends::{Column, Contents, Extension, PoolId, Site, Whereabouts};
use parking_lot::Mutex;

use super::error::{Result, at};
use super::layout::SettingsRecord;
use super::members::{Runner, check_apart, inspect_all, is_vacant, occupied};
use super::{BackendState, BackendStatus, Operation, Pool, PoolError, RebuildOptions, Resolver};
use crate::text::printable;

/// Is told the backend that a spare is about to replace, and that spare.
pub(crate) type Announcer = dyn Fn(&BackendStatus, &OsStr) + Send + Sync;

pub(super) struct Spares {
    resolver: Arc<Resolver>,
    wait: Duration,
    /// When each backend was first seen to be lost, until it is up to date again.
    lost_since: Mutex<BTreeMap<u64, Instant>>,
    /// How many outages had ended at the last look.
    resumptions: AtomicU64,
}

impl Pool {
    /// Makes `sites` the pool's spares, and labels them. Those that it had before lose their labels, if
    /// `resolver` finds them. Returns warnings for the user.
    pub fn set_spares(&self, sites: &[Arc<dyn Site>], resolver: &Resolver) -> Result<Vec<String>> {
        let (array, before, pool) = (self.current(), self.settings().spares, self.id());
        let spares = Vec::from_iter(sites.iter().map(|site| site.name().as_bytes().to_vec()));
        SettingsRecord {
            spares: spares.clone(),
            ..SettingsRecord::default()
        }
        .check()?;
        self.check_writable()?;
        array.check_support(Extension::Settings)?;
        let (runner, backends) = (&array.members.runner, self.status().backends);
        let mut unused = sites.to_vec();
        unused.retain(|site| {
            !(before.iter().any(|own| own == site.name()) && is_in_use(&backends, site.name()))
        });
        let in_use = array.members.live().into_iter().map(|own| own.site.clone());
        check_apart(&Vec::from_iter(in_use.chain(unused.iter().cloned())))?;
        let needed_bytes = backends.iter().map(|own| own.used_bytes).max().unwrap_or(0);
        let mut warnings = Vec::new();
        for (site, found) in unused.iter().zip(inspect_all(runner, &unused)?) {
            let name = printable(site.name());
            if !is_vacant(found.contents) {
                return Err(occupied(&**site, found.contents));
            } else if is_in_use(&backends, site.name()) {
                let cause = format!("{name} is the place of a lost backend; rebuild it there");
                return Err(PoolError::Refused(cause));
            } else if found.space.free_bytes < needed_bytes {
                warnings.push(format!(
                    "{name} has less room than the fullest backend uses"
                ));
            }
        }
        for site in &unused {
            set_label(runner, site, pool, true)?;
        }
        self.arrays
            .change_settings(|record| record.spares = spares)?;
        let dropped = (before.iter()).filter(|name| sites.iter().all(|own| own.name() != *name));
        for site in dropped.filter_map(|name| resolver(name)) {
            // A label counts only for a directory that is listed too.
            if let Err(error) = set_label(runner, &site, pool, false) {
                warnings.push(format!(
                    "a spare is no longer listed, but keeps its label: {error}"
                ));
            }
        }
        Ok(warnings)
    }

    /// From now on, the filesystem's background work rebuilds a backend on a spare once it has been lost for
    /// `wait`. Only the first call counts.
    pub fn use_spares(&self, resolver: Arc<Resolver>, wait: Duration) {
        self.spares.get_or_init(|| Spares {
            resolver,
            wait,
            lost_since: Mutex::default(),
            resumptions: AtomicU64::new(0),
        });
    }

    /// What `use_spares` was given.
    pub fn spare_wait(&self) -> Option<Duration> {
        self.spares.get().map(|spares| spares.wait)
    }

    /// Rebuilds one backend that is overdue, if there is one, and says whether it has.
    pub(crate) fn tend_spares(&self, announce: Arc<Announcer>) -> Result<bool> {
        let Some(spares) = self.spares.get() else {
            return Ok(false);
        };
        let mut names = self.settings().spares;
        // The wait starts over after an outage. A fault that stops a whole pool, such as a controller's, seldom
        // ends for all disks in the same moment.
        let resumptions = self.current().members.resumptions();
        if spares.resumptions.swap(resumptions, Ordering::Relaxed) != resumptions
            || names.is_empty()
        {
            spares.lost_since.lock().clear();
        }
        if names.is_empty() {
            return Ok(false);
        }
        (self.arrays.in_use())
            .for_each(|array| array.repair.recall_spares(&names, &*spares.resolver));
        let backends = self.status().backends;
        let overdue = spares.overdue(&backends, self.now());
        names.retain(|name| !is_in_use(&backends, name));
        if names.is_empty() || !self.may_replace_unasked() {
            return Ok(false);
        }
        let Some(lost) = (overdue.into_iter()).find(|own| !self.is_only_left_out(own, spares))
        else {
            return Ok(false);
        };
        let mut causes = Vec::new();
        for site in self.rank(&names, &backends, spares) {
            let has_begun = Arc::new(AtomicBool::new(false));
            match self.take_over(lost, &site, &has_begun, &announce) {
                // The backend has come back, or the pool is being reshaped or unmounted.
                Err(PoolError::TooManyTargets { .. }) => return Ok(false),
                Err(_) if !self.may_replace_unasked() => return Ok(false),
                Err(error) if !has_begun.load(Ordering::Relaxed) => causes.push(error.to_string()),
                outcome => return outcome.map(|()| true),
            }
        }
        let (index, causes) = (lost.index, causes.join("; "));
        Err(PoolError::Refused(format!(
            "no spare can replace backend {index}: {causes}"
        )))
    }

    /// Whether a takeover may begin. It may not while damaged data is known to need a backend that is away,
    /// since it could not finish.
    fn may_replace_unasked(&self) -> bool {
        self.check_writable().is_ok()
            && self.check_operation(Operation::Rebuild).is_ok()
            && (self.arrays.in_use()).all(|array| array.damage.fragile_groups().is_empty())
    }

    /// Whether a backend is sound, for all that is known, and was just not named to the mount.
    fn is_only_left_out(&self, backend: &BackendStatus, spares: &Spares) -> bool {
        let name = OsStr::from_bytes(&backend.path);
        let Some(site) = backend.unnamed.then(|| (spares.resolver)(name)).flatten() else {
            return false;
        };
        // The pool connects to no host that the user has not named.
        site.is_remote()
            || {
                let found = self.current().members.visit(&[site], |site| site.inspect());
                matches!(found[0], Ok(found) if matches!(found.contents, Contents::Labelled(own) if own.pool == self.id()))
            }
    }

    /// The spares, starting with those that share a disk, machine or host with the fewest backends in use.
    fn rank(
        &self,
        names: &[OsString],
        backends: &[BackendStatus],
        spares: &Spares,
    ) -> Vec<Arc<dyn Site>> {
        let sites = Vec::from_iter(names.iter().filter_map(|name| (spares.resolver)(name)));
        let sharing = |own: &Whereabouts| {
            let others = || {
                backends
                    .iter()
                    .filter_map(|other| other.whereabouts.as_ref())
            };
            let on_disk = others().filter(|other| own.shares_disk_with(other)).count();
            let on_machine = others()
                .filter(|other| own.shares_machine_with(other))
                .count();
            let on_host = others().filter(|other| own.host == other.host).count();
            (on_disk, on_machine, on_host)
        };
        let mut ranked = Vec::from_iter(self.locate(&sites).into_iter().zip(sites));
        ranked.sort_by_key(|(place, _)| (place.is_none(), place.as_ref().map(sharing)));
        ranked.into_iter().map(|(_, site)| site).collect()
    }

    fn take_over(
        &self,
        lost: &BackendStatus,
        site: &Arc<dyn Site>,
        has_begun: &Arc<AtomicBool>,
        announce: &Arc<Announcer>,
    ) -> Result<()> {
        let (runner, pool) = (self.current().members.runner.clone(), self.id());
        check_label(&runner, site, pool)?;
        let (spare, backend) = (site.clone(), lost.clone());
        let (has_begun, announce) = (has_begun.clone(), announce.clone());
        // The rebuild has by now noted the directory's filesystem, and will write to no other.
        let review = move |_: &_| {
            check_label(&runner, &spare, pool).map_err(|error| error.to_string())?;
            has_begun.store(true, Ordering::Relaxed);
            announce(&backend, spare.name());
            Ok(())
        };
        let options = RebuildOptions {
            onto: vec![site.clone()],
            only: Some(Column(lost.index as u8)),
            review: Some(Arc::new(review)),
            ..RebuildOptions::default()
        };
        self.rebuild(&options).map(drop)
    }
}

impl Spares {
    /// The backends that have been lost for the whole wait. This leaves out those that are offline, leaving or
    /// denied by file permissions, and those whose column has another backend in use.
    fn overdue<'a>(&self, backends: &'a [BackendStatus], now: Instant) -> Vec<&'a BackendStatus> {
        let is_used = |own: &BackendStatus| {
            matches!(own.state, BackendState::Online | BackendState::Rebuilding)
        };
        let is_wanted = |own: &&BackendStatus| own.state != BackendState::Online && !own.offline;
        let mut lost_since = self.lost_since.lock();
        lost_since.retain(|id, _| backends.iter().filter(is_wanted).any(|own| own.id == *id));
        let lost = (backends.iter().filter(is_wanted)).filter(|own| !is_used(own));
        lost.filter(|own| {
            now - *lost_since.entry(own.id).or_insert(now) >= self.wait
                && !own.denied
                && !own.leaving
                && !(backends.iter()).any(|other| other.index == own.index && is_used(other))
        })
        .collect()
    }
}

fn is_in_use(backends: &[BackendStatus], name: &OsStr) -> bool {
    backends.iter().any(|own| own.path == name.as_bytes())
}

fn set_label(runner: &Runner, site: &Arc<dyn Site>, pool: PoolId, is_spare: bool) -> Result<()> {
    let set = move |site: Arc<dyn Site>| site.set_spare_of(pool, is_spare);
    runner.run_on_site(site, set).map_err(at(&**site))
}

fn check_label(runner: &Runner, site: &Arc<dyn Site>, pool: PoolId) -> Result<()> {
    let answer = runner.run_on_site(site, move |site| site.is_spare_of(pool));
    match answer.map_err(at(&**site))? {
        true => Ok(()),
        false => Err(PoolError::Refused(format!(
            "{} has lost its label; is its disk mounted?",
            printable(site.name())
        ))),
    }
}
