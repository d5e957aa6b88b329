//! What the pool reports about itself.

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::Whereabouts;
use serde::{Deserialize, Serialize};

/// The pool's state in a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Every backend is online, and none is known to be damaged.
    Healthy,
    /// Some are not online, and enough are. Or known damage is not being healed.
    Degraded,
    /// Some are being rebuilt, are catching up, or are being healed.
    Rebuilding,
    /// Fewer than k are online, or the pool has stopped.
    Failed,
}

/// A backend's state in a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BackendState {
    /// It holds every transaction.
    Online,
    /// It was not found.
    Missing,
    /// It is there, has missed transactions, and is not catching up.
    Stale,
    /// It failed or hung.
    Faulted,
    /// It is being rebuilt or is catching up.
    Rebuilding,
}

/// One backend's part of a `Status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BackendStatus {
    /// Its column. Two backends share one while one replaces the other.
    pub index: usize,
    /// Where it is, or was last seen.
    pub path: Vec<u8>,
    /// Its state.
    pub state: BackendState,
    /// What is wrong with it, if anything.
    pub reason: Option<String>,
    /// The host space that its column's groups take.
    pub used_bytes: u64,
    /// Its share of its disk's free space, if it is in use.
    pub free_bytes: Option<u64>,
    /// Reads that met damage since the pool was opened.
    pub checksum_errors: u64,
    /// Requests that failed or hung since then.
    pub io_errors: u64,
    /// How long its recent batches of reads took on average, if it has had any.
    #[serde(default)]
    pub read_latency_seconds: Option<f64>,
    /// The host space that its deferred parity takes. It counts as free.
    #[serde(default)]
    pub deferred_bytes: u64,
    /// Whether a reshape is emptying it. Its index then lies past the pool's columns.
    #[serde(default)]
    pub leaving: bool,
    /// Its identity. A backend that a rebuild or a reshape puts at the same path has a different one.
    #[serde(default)]
    pub id: u64,
    /// Whether it counts as missing only because the pool was not given its path.
    #[serde(default)]
    pub unnamed: bool,
    /// If it is in use, the lowest index of those in use on its filesystem.
    #[serde(default)]
    pub disk: Option<usize>,
    /// Whether it is so slow that reads decode its data from the other backends instead.
    #[serde(default)]
    pub slow: bool,
    /// Whether its disk is so much fuller than the others that the pool cannot use their space.
    #[serde(default)]
    pub limits_space: bool,
    /// The damaged cells rewritten on it since the pool was opened.
    #[serde(default)]
    pub healed_bytes: u64,
    /// The pages and parity read from it since it last joined.
    #[serde(default)]
    pub read_bytes: u64,
    /// The columns and frames that it has been sent since then.
    #[serde(default)]
    pub written_bytes: u64,
    /// Changes whenever those two counts start from zero.
    #[serde(default)]
    #[doc(hidden)]
    pub join_number: u64,
    /// Whether it is out of use because this machine's file permissions keep the pool's user from it.
    #[serde(default)]
    pub denied: bool,
    /// Whether an administrator has taken it out of use. Its state is then `Missing`.
    #[serde(default)]
    pub offline: bool,
    /// Whether it is out of use only because it, or its host, does not answer.
    #[serde(default)]
    pub silent: bool,
    /// Whether it is `unnamed`, and the others are no longer where they were when it left. They may be
    /// copies, and its path may then lead to the original.
    #[serde(default)]
    pub path_in_doubt: bool,
    /// Its host and disks, if it is in use and has told them.
    #[serde(default)]
    pub whereabouts: Option<Whereabouts>,
}

/// A kind of long work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Task {
    /// Rebuilding backends or catching them up.
    Rebuild,
    /// Scrubbing.
    Scrub,
    /// Moving the data to a new shape.
    Reshape,
}

/// How far long work has come, in bytes of the groups that it goes through.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub task: Task,
    /// What has been done.
    pub done_bytes: u64,
    /// What there is to do in all.
    pub total_bytes: u64,
}

/// What a scrub did.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// When it finished.
    pub finished_unix_seconds: u64,
    /// Data, parity and metadata verified, on all backends.
    pub checked_bytes: u64,
    /// Cells, columns and metadata rewritten.
    pub repaired_bytes: u64,
    /// What interrupted scrubs had checked before this one went on from them.
    #[borsh(skip)]
    #[serde(default)]
    pub earlier_bytes: u64,
}

impl ScrubReport {
    pub(super) fn count(&mut self, checked_bytes: u64, repaired_bytes: u64) {
        self.checked_bytes = self.checked_bytes.saturating_add(checked_bytes);
        self.repaired_bytes = self.repaired_bytes.saturating_add(repaired_bytes);
    }
}

/// The pool at a glance.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its state. Lost pages are listed apart, by `Pool::damaged`.
    pub state: State,
    /// Why it has stopped, if it has.
    pub failure: Option<String>,
    /// Whether it has stopped because backends are silent, and operations still wait for them.
    #[serde(default)]
    pub waiting: bool,
    /// Whether it has stopped for lack of backends, and goes on by itself once they are back.
    #[serde(default)]
    pub resumable: bool,
    /// Its backends, by column.
    pub backends: Vec<BackendStatus>,
    /// The scrub, rebuild or reshape that is running.
    pub progress: Option<Progress>,
    /// The last scrub that finished.
    pub last_scrub: Option<ScrubReport>,
    /// The reshape under way.
    #[serde(default)]
    pub reshape: Option<ReshapeStatus>,
    /// What keeps backends from sending to each other, while they are asked to. It has no bearing on `state`.
    #[serde(default)]
    pub forwarding: Option<Forwarding>,
}

/// The backends in use whose traffic passes through this process, though they are asked to forward.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Forwarding {
    /// Those that take no part.
    pub unable: Vec<NonForwarder>,
    /// The links between the others that are down.
    pub unreachable: Vec<BrokenLink>,
}

/// A backend that cannot forward.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NonForwarder {
    /// Where it is.
    pub path: Vec<u8>,
    /// Why it cannot.
    pub reason: String,
}

/// One backend's link to another, which is down.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BrokenLink {
    /// The path of the one that calls.
    pub from: Vec<u8>,
    /// The path of the one that it cannot reach.
    pub to: Vec<u8>,
    /// Why it cannot, in the words of its host.
    pub reason: String,
}

/// How a reshape stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReshapeStatus {
    /// The data that has yet to move.
    pub unmoved_bytes: u64,
    /// How many more backends may be lost, whichever they are, with all data still readable.
    pub spare_backends: usize,
    /// Why the move cannot go on, if it cannot.
    pub stall: Option<String>,
}

/// The traffic of in-place updates in committed transactions.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UpdateTraffic {
    /// The pages updated.
    pub data_bytes: u64,
    /// The intermediates sent to backends other than the pages' own.
    pub shipped_bytes: u64,
    /// What Reed-Solomon would have sent for the same pages.
    pub reed_solomon_bytes: u64,
    /// Those of the shipped bytes that went straight from one backend to another.
    #[serde(default)]
    pub forwarded_bytes: u64,
    /// What backends fetched from each other to compute the old pages of one that was away.
    #[serde(default)]
    pub peer_fetched_bytes: u64,
    /// The pages, differences and intermediates that this process sent to backends.
    #[serde(default)]
    pub client_sent_bytes: u64,
    /// The old pages and the intermediates that it fetched from them.
    #[serde(default)]
    pub client_fetched_bytes: u64,
    /// The least that any code must ship for the same pages, to the backends that were members.
    #[serde(default)]
    pub bound_bytes: u64,
}

impl UpdateTraffic {
    pub(super) fn add(&mut self, other: &UpdateTraffic) {
        self.data_bytes += other.data_bytes;
        self.shipped_bytes += other.shipped_bytes;
        self.reed_solomon_bytes += other.reed_solomon_bytes;
        self.forwarded_bytes += other.forwarded_bytes;
        self.peer_fetched_bytes += other.peer_fetched_bytes;
        self.client_sent_bytes += other.client_sent_bytes;
        self.client_fetched_bytes += other.client_fetched_bytes;
        self.bound_bytes += other.bound_bytes;
    }
}

/// The traffic of rebuilding and catching up.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairTraffic {
    /// The columns restored, data and parity.
    pub rebuilt_bytes: u64,
    /// What was downloaded from the other backends for that.
    pub downloaded_bytes: u64,
    /// What those backends read from their disks.
    pub disk_read_bytes: u64,
    /// The metadata copied.
    pub metadata_bytes: u64,
    /// What Reed-Solomon would have downloaded for the same columns.
    pub reed_solomon_bytes: u64,
    /// The cut-set bound on the download, for as many helpers and rebuilt columns as each stripe had.
    #[serde(default)]
    pub bound_bytes: u64,
    /// Those of the downloaded bytes that went straight from one backend to another.
    #[serde(default)]
    pub forwarded_bytes: u64,
    /// The columns, shares and metadata that this process sent to backends.
    #[serde(default)]
    pub client_sent_bytes: u64,
    /// The shares, columns and metadata that it fetched from them.
    #[serde(default)]
    pub client_fetched_bytes: u64,
}

impl RepairTraffic {
    /// Counts an answer that a helper gave to this process.
    pub(super) fn count_fetched(&mut self, bytes: u64, disk_bytes: u64) {
        self.client_fetched_bytes += bytes;
        self.count_downloaded(bytes, disk_bytes);
    }

    /// Counts one that it gave to a target.
    pub(super) fn count_forwarded(&mut self, bytes: u64, disk_bytes: u64) {
        self.forwarded_bytes += bytes;
        self.count_downloaded(bytes, disk_bytes);
    }

    fn count_downloaded(&mut self, bytes: u64, disk_bytes: u64) {
        self.downloaded_bytes += bytes;
        self.disk_read_bytes = self.disk_read_bytes.saturating_add(disk_bytes);
    }

    fn combine(&self, other: &RepairTraffic, operation: fn(u64, u64) -> u64) -> RepairTraffic {
        RepairTraffic {
            rebuilt_bytes: operation(self.rebuilt_bytes, other.rebuilt_bytes),
            downloaded_bytes: operation(self.downloaded_bytes, other.downloaded_bytes),
            disk_read_bytes: operation(self.disk_read_bytes, other.disk_read_bytes),
            metadata_bytes: operation(self.metadata_bytes, other.metadata_bytes),
            reed_solomon_bytes: operation(self.reed_solomon_bytes, other.reed_solomon_bytes),
            bound_bytes: operation(self.bound_bytes, other.bound_bytes),
            forwarded_bytes: operation(self.forwarded_bytes, other.forwarded_bytes),
            client_sent_bytes: operation(self.client_sent_bytes, other.client_sent_bytes),
            client_fetched_bytes: operation(self.client_fetched_bytes, other.client_fetched_bytes),
        }
    }

    pub(super) fn add(&mut self, other: &RepairTraffic) {
        *self = self.combine(other, u64::saturating_add);
    }

    pub(super) fn since(&self, earlier: &RepairTraffic) -> RepairTraffic {
        self.combine(earlier, u64::saturating_sub)
    }
}

/// Counters since the pool was opened.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// In-place updates.
    pub update: UpdateTraffic,
    /// Rebuilds and catching up.
    pub repair: RepairTraffic,
    /// The pages written in fresh stripes.
    pub fresh_bytes: u64,
    /// The data and parity that this process sent to backends for them.
    #[serde(default)]
    pub fresh_sent_bytes: u64,
    /// The cells rewritten by scrubs and after reads that met damage.
    pub healed_bytes: u64,
    /// Transactions with pages or metadata.
    pub commits: u64,
    /// The pages read through views.
    #[serde(default)]
    pub read_bytes: u64,
    /// Scrubs that finished. During a reshape, each counts twice.
    #[serde(default)]
    pub scrubs: u64,
}

impl Stats {
    pub(super) fn add(&mut self, other: &Stats) {
        self.update.add(&other.update);
        self.repair.add(&other.repair);
        self.fresh_bytes += other.fresh_bytes;
        self.fresh_sent_bytes += other.fresh_sent_bytes;
        self.healed_bytes += other.healed_bytes;
        self.commits += other.commits;
        self.read_bytes += other.read_bytes;
        self.scrubs += other.scrubs;
    }
}
