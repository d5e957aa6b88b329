//! What can be asked of an open pool, and the answers. A daemon and an offline command share this.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError};
use mubfs::fs::{Filesystem, FsError, SnapshotUsage};
use mubfs::pool::{
    Control, Pool, Progress, RebuildOptions, RepairTraffic, ReshapeOptions, ScrubReport, Stats,
    Status,
};
use serde::{Deserialize, Serialize};

use super::failure::{Result, fail};
use super::layout::{Layout, LayoutArguments};
use super::places;
use super::snapshot_requests::{self, SnapshotReport, SnapshotRequest};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Scrub {
        rate_bytes: Option<u64>,
    },
    Rebuild {
        onto: Vec<OsString>,
        replace: Vec<OsString>,
        rate_bytes: Option<u64>,
    },
    Reshape(Reshape),
    Snapshot(SnapshotRequest),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshape {
    pub add: Vec<OsString>,
    pub remove: Vec<OsString>,
    pub layout: LayoutArguments,
    pub rate_bytes: Option<u64>,
    pub is_dry_run: bool,
}

/// What a reshape has led to, or would.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshaped {
    pub is_new: bool,
    /// Whether there was anything to do.
    pub is_change: bool,
    pub before: Layout,
    pub layout: Layout,
    pub backends: Vec<OsString>,
    pub leaving: Vec<OsString>,
    pub usable_bytes: u64,
    pub free_bytes: u64,
    pub moved_bytes: u64,
    pub warnings: Vec<String>,
}

/// The pool as it stands after a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub pool: String,
    pub layout: Layout,
    pub is_writable: bool,
    pub status: Status,
    pub stats: Stats,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Relative to the pool's root.
    pub damaged_files: Vec<OsString>,
    /// What this request did; zero unless it was a scrub.
    pub scrubbed: ScrubReport,
    /// What this request did; zero unless it was a rebuild.
    pub rebuilt: RepairTraffic,
    #[serde(default)]
    pub reshaped: Option<Reshaped>,
    #[serde(default)]
    pub snapshot_usage: Option<SnapshotUsage>,
    #[serde(default)]
    pub snapshots: Option<SnapshotReport>,
}

/// Hears of progress a few times a second, and says whether the work should go on.
pub type Watcher<'a> = &'a mut dyn FnMut(Option<Progress>) -> bool;

pub fn answer(filesystem: &Filesystem, request: &Request, watcher: Watcher) -> Result<Report> {
    let pool = filesystem.pool();
    let (mut scrubbed, mut rebuilt, mut reshaped, mut snapshots) = Default::default();
    match request {
        Request::Status => {}
        Request::Scrub { rate_bytes } => {
            scrubbed = watch(pool, *rate_bytes, watcher, |control| pool.scrub(&control))?;
        }
        Request::Rebuild {
            onto,
            replace,
            rate_bytes,
        } => {
            let mut options = RebuildOptions::default();
            options.onto = places::sites(onto)?;
            options.replace = replace.clone();
            options.resolver = Some(Arc::new(|name: &OsStr| places::site(name).ok()));
            rebuilt = watch(pool, *rate_bytes, watcher, |control| {
                options.control = control;
                pool.rebuild(&options)
            })?;
        }
        Request::Reshape(request) => {
            let work = |control| reshape(filesystem, request, control);
            reshaped = Some(watch(pool, request.rate_bytes, watcher, work)?);
        }
        Request::Snapshot(request) => {
            snapshots = Some(snapshot_requests::answer(filesystem, request)?)
        }
    }
    if matches!(request, Request::Scrub { .. } | Request::Rebuild { .. }) {
        filesystem.evacuate()?;
    }
    // Reading names may take a backend, and would then wait for one.
    let listed = (!pool.is_waiting() && snapshots.is_none()).then(|| filesystem.damaged_files());
    let damaged_files = match listed.unwrap_or(Ok(Vec::new())) {
        // A pool that has stopped may be unable to read its names, and must still answer.
        Err(_) if pool.check().is_err() => Vec::new(),
        files => files?,
    };
    let space = pool.space();
    Ok(Report {
        pool: pool.id().to_string(),
        layout: Layout::of(pool.shape()),
        is_writable: pool.is_writable(),
        status: pool.status(),
        stats: pool.stats(),
        total_bytes: space.total_bytes,
        free_bytes: space.free_bytes,
        damaged_files: damaged_files.into_iter().map(OsString::from).collect(),
        scrubbed,
        rebuilt,
        reshaped,
        snapshot_usage: filesystem.snapshot_usage(),
        snapshots,
    })
}

fn reshape(filesystem: &Filesystem, request: &Reshape, control: Control) -> Result<Reshaped> {
    let mut options = ReshapeOptions::default();
    (options.add, options.remove) = (places::sites(&request.add)?, request.remove.clone());
    (options.settings, options.control) = (request.layout.options(), control);
    let pool = filesystem.pool();
    let (before, was_moving) = (Layout::of(pool.shape()), pool.status().reshape.is_some());
    let mut plan = match request.is_dry_run {
        true => filesystem.plan_reshape(&options)?,
        false => filesystem.start_reshape(&options)?,
    };
    if !request.is_dry_run {
        match filesystem.finish_reshape(&options.control) {
            Err(FsError::Full) => fail(
                "the reshape has run out of space; it goes on once you delete some snapshots or \
                 files, in the pool or on its disks",
            ),
            outcome => Ok(outcome?),
        }?;
        let space = pool.space();
        (plan.usable_bytes, plan.free_bytes) = (space.total_bytes, space.free_bytes);
        // A rebuild may have put other backends in their places meanwhile.
        plan.backends = filesystem
            .plan_reshape(&ReshapeOptions::default())?
            .backends;
        plan.leaving.retain(|name| !plan.backends.contains(name));
    }
    Ok(Reshaped {
        is_new: plan.is_new,
        is_change: plan.is_new || was_moving,
        before,
        layout: Layout::of(&plan.shape),
        backends: plan.backends,
        leaving: plan.leaving,
        usable_bytes: plan.usable_bytes,
        free_bytes: plan.free_bytes,
        moved_bytes: plan.moving_bytes,
        warnings: plan.warnings,
    })
}

/// Runs long `work` on a thread of its own, while `watcher` follows it.
fn watch<T: Send>(
    pool: &Pool,
    rate_bytes: Option<u64>,
    watcher: Watcher,
    work: impl FnOnce(Control) -> T + Send,
) -> T {
    let mut control = Control::default();
    control.rate_bytes = rate_bytes;
    let cancel = Arc::clone(&control.cancel);
    let (sender, finished) = channel::bounded(1);
    std::thread::scope(|scope| {
        scope.spawn(move || sender.send(work(control)).is_ok());
        loop {
            match finished.recv_timeout(PROGRESS_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => {
                    cancel.fetch_or(!watcher(pool.status().progress), Ordering::Relaxed);
                }
                Err(RecvTimeoutError::Disconnected) => unreachable!("a panic aborts the process"),
            }
        }
    })
}
