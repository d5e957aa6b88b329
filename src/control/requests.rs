//! What can be asked of an open pool, and the answers. A daemon and an offline command share this.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use mubfs::fs::{Event, Filesystem, SnapshotUsage};
use mubfs::pool::{
    BackendStatus, Control, IndexStatus, RebuildOptions, RepairTraffic, ScrubReport, Settings,
    Stats, Status,
};
use mubfs_crypto::Keyring;
use serde::{Deserialize, Serialize};

use super::admin_requests::{self, AdminRequest};
use super::backup_requests::{self, BackupReport, BackupRequest};
use super::key_requests::{self, EncodedSlots, KeyRequest, NewKeys};
use super::quota_requests::{self, QuotaReport, QuotaRequest};
use super::rebalance_requests::{self, RebalanceRequest, Rebalanced};
pub use super::reshape_requests::{Reshape, Reshaped};
use super::snapshot_requests::{self, SnapshotReport, SnapshotRequest};
pub use super::watcher::{Update, Watcher};
use super::{reshape_requests, targets};
use crate::common::failure::Result;
use crate::common::layout::Layout;
use crate::common::places;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Like `Status`. A daemon then keeps its counters as the `Reset` of later reports.
    ResetStats,
    Events,
    Scrub {
        rate_bytes: Option<u64>,
        #[serde(default)]
        from_start: bool,
    },
    Rebuild {
        onto: Vec<OsString>,
        replace: Vec<OsString>,
        rate_bytes: Option<u64>,
        /// A command of an earlier release would not understand an `Update::Note`.
        #[serde(default)]
        takes_notes: bool,
        #[serde(default)]
        forward: bool,
    },
    Reshape(Reshape),
    Snapshot(SnapshotRequest),
    /// A request of its own, since a daemon of an earlier release would ignore a new field of `Reshape`.
    Encrypt(Reshape, NewKeys),
    Keys(KeyRequest),
    Backup(BackupRequest),
    Quota(QuotaRequest),
    Rebalance(RebalanceRequest),
    Admin(AdminRequest),
}

impl Request {
    pub fn as_reshape(&self) -> Option<&Reshape> {
        match self {
            Request::Reshape(reshape) | Request::Encrypt(reshape, _) => Some(reshape),
            _ => None,
        }
    }

    /// Whether it can be answered by a pool that is opened read-only, though not by one that has failed.
    pub fn only_reads(&self) -> bool {
        match self {
            Request::Backup(request) => request.only_reads(),
            Request::Quota(request) => request.only_reads(),
            Request::Rebalance(request) => request.is_dry_run,
            _ => self.as_reshape().is_some_and(|reshape| reshape.is_dry_run),
        }
    }

    /// The directories that it may make backends of.
    pub fn targets(&self) -> &[OsString] {
        match self {
            Request::Rebuild { onto, .. } | Request::Admin(AdminRequest::SetSpares(onto)) => onto,
            _ => self.as_reshape().map_or(&[], |reshape| &reshape.add),
        }
    }

    pub fn new_keys(&mut self) -> Option<&mut NewKeys> {
        match self {
            Request::Encrypt(_, keys) => Some(keys),
            _ => None,
        }
    }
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
    /// Empty unless the request was for them.
    #[serde(default)]
    pub events: Vec<Event>,
    #[serde(default)]
    pub reset: Option<Reset>,
    #[serde(default)]
    pub index: Option<IndexStatus>,
    #[serde(default)]
    pub is_encrypted: bool,
    /// Whether it was opened without its key, so that `damaged_files` has numbers for names.
    #[serde(default)]
    pub is_locked: bool,
    /// `None` unless it is encrypted and the request was about its keys.
    #[serde(default)]
    pub key_slots: Option<EncodedSlots>,
    #[serde(default)]
    pub backup: Option<BackupReport>,
    #[serde(default)]
    pub quotas: Option<QuotaReport>,
    #[serde(default)]
    pub rebalanced: Option<Rebalanced>,
    /// What a rebalance would gain. Zero if that is too little to advise one.
    #[serde(default)]
    pub rebalance_gain_bytes: u64,
    #[serde(default)]
    pub settings: Settings,
    /// How long a backend is lost before a spare takes over. `None` unless the pool is mounted for writing.
    #[serde(default)]
    pub spare_wait: Option<Duration>,
    /// How many damaged files are left out of `damaged_files`.
    #[serde(default)]
    pub withheld_names: usize,
}

impl Report {
    pub fn damaged_count(&self) -> usize {
        self.damaged_files.len() + self.withheld_names
    }

    /// Keeps only so many names of damaged files.
    pub fn withhold_names(&mut self, kept: usize) {
        self.withheld_names += self.damaged_files.drain(kept..).count();
    }
}

/// The counters as they stood at the last `stats --reset`. The live counters are never zeroed, since monitors
/// take differences of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reset {
    pub unix_seconds: i64,
    pub stats: Stats,
    pub backends: Vec<BackendStatus>,
}

pub fn answer(filesystem: &Filesystem, request: &Request, watcher: Watcher) -> Result<Report> {
    let pool = filesystem.pool();
    let (mut scrubbed, mut rebuilt, mut reshaped, mut snapshots) = Default::default();
    let (mut key_slots, mut backup, mut quotas, mut rebalanced) = (None, None, None, None);
    let (notes, noted) = channel::unbounded();
    let watching = Watching {
        filesystem,
        noted,
        watcher,
    };
    filesystem.look_for_events();
    match request {
        Request::Status | Request::ResetStats | Request::Events => {}
        Request::Scrub {
            rate_bytes,
            from_start,
        } => {
            if *from_start {
                pool.forget_scrub_position()?;
            }
            scrubbed = watching.run(*rate_bytes, |control| filesystem.scrub(&control))?;
        }
        Request::Rebuild {
            onto,
            replace,
            rate_bytes,
            takes_notes,
            forward,
        } => {
            let mut options = RebuildOptions::default();
            options.onto = places::sites(onto)?;
            options.replace = replace.clone();
            options.resolver = Some(Arc::new(|name: &OsStr| places::site(name).ok()));
            let notes = if *takes_notes {
                notes
            } else {
                channel::bounded(0).0
            };
            options.review = Some(targets::review(pool, !onto.is_empty(), notes));
            rebuilt = watching.run(*rate_bytes, |control| {
                options.control = control;
                options.control.forward = *forward;
                filesystem.rebuild(&options)
            })?;
        }
        Request::Reshape(request) => reshaped = Some(watching.reshape(request, None)?),
        Request::Encrypt(request, keys) => {
            reshaped = Some(watching.reshape(request, Some(keys.keyring()?))?)
        }
        Request::Keys(request) => key_slots = key_requests::answer(pool, request)?,
        Request::Backup(request) => {
            backup = Some(backup_requests::answer(
                filesystem,
                request,
                watching.watcher,
            )?)
        }
        Request::Admin(request) => watching.run(None, |control| {
            let warnings = admin_requests::answer(filesystem, request, &control)?;
            (warnings.iter()).for_each(|text| drop(notes.send(format!("warning: {text}"))));
            Result::Ok(())
        })?,
        Request::Quota(request) => {
            let answer = |control| quota_requests::answer(filesystem, request, control);
            quotas = Some(watching.run(None, answer)?)
        }
        Request::Rebalance(request) => {
            rebalanced = Some(watching.run(request.rate_bytes, |control| {
                rebalance_requests::answer(filesystem, request, control)
            })?)
        }
        Request::Snapshot(request) => {
            snapshots = Some(snapshot_requests::answer(filesystem, request)?)
        }
    }
    // Looking up names may need a backend, so it would hang while the pool waits for them.
    let is_listed = !pool.is_waiting() && snapshots.is_none() && backup.is_none();
    let listed = is_listed.then(|| filesystem.damaged_files());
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
        status: filesystem.status(),
        stats: pool.stats(),
        total_bytes: space.total_bytes,
        free_bytes: space.free_bytes,
        damaged_files: damaged_files.into_iter().map(OsString::from).collect(),
        scrubbed,
        rebuilt,
        reshaped,
        snapshot_usage: filesystem.snapshot_usage(),
        snapshots,
        events: match request {
            Request::Events => filesystem.events(),
            _ => Vec::new(),
        },
        reset: None,
        index: pool.index_status(),
        is_encrypted: pool.is_encrypted(),
        is_locked: pool.is_locked(),
        key_slots,
        backup,
        quotas,
        rebalanced,
        settings: pool.settings(),
        spare_wait: pool.spare_wait().filter(|_| pool.is_writable()),
        withheld_names: 0,
        rebalance_gain_bytes: pool.rebalance_gain_bytes(),
    })
}

struct Watching<'a> {
    filesystem: &'a Filesystem,
    noted: Receiver<String>,
    watcher: Watcher<'a>,
}

impl Watching<'_> {
    fn reshape(self, request: &Reshape, keyring: Option<Keyring>) -> Result<Reshaped> {
        let (filesystem, added) = (self.filesystem, places::sites(&request.add)?);
        let parity = request.layout.options().parity;
        for text in targets::forecast(filesystem.pool(), &added, &request.remove, parity) {
            (self.watcher)(Update::Note(text));
        }
        let outcome = self.run(request.rate_bytes, |control| {
            reshape_requests::answer(filesystem, request, keyring, control)
        });
        filesystem.flush_events();
        outcome
    }

    /// Runs long `work` on a thread of its own, while the watcher follows it.
    fn run<T: Send>(self, rate_bytes: Option<u64>, work: impl FnOnce(Control) -> T + Send) -> T {
        let mut control = Control::default();
        control.rate_bytes = rate_bytes;
        let cancel = Arc::clone(&control.cancel);
        let (sender, finished) = channel::bounded(1);
        let mut tell =
            |update: Update| _ = cancel.fetch_or(!(self.watcher)(update), Ordering::Relaxed);
        std::thread::scope(|scope| {
            scope.spawn(move || sender.send(work(control)).is_ok());
            loop {
                let outcome = finished.recv_timeout(PROGRESS_INTERVAL);
                self.noted
                    .try_iter()
                    .for_each(|text| tell(Update::Note(text)));
                match outcome {
                    Ok(outcome) => return outcome,
                    Err(RecvTimeoutError::Timeout) => {
                        self.filesystem.look_for_events();
                        tell(Update::Progress(self.filesystem.pool().status().progress));
                    }
                    Err(RecvTimeoutError::Disconnected) => {
                        unreachable!("a panic aborts the process")
                    }
                }
            }
        })
    }
}
