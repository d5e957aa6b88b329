//! What the pool reports about itself.

use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{GroupId, Seat};
use serde::{Deserialize, Serialize};

use super::member::Member;
use super::members::{Absence, Members};
use super::records::{self, Kind};
use super::{Access, Pool};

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
}

/// How far long work has come, in bytes of the groups that it goes through.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub task: Task,
    /// What lies behind it.
    pub done_bytes: u64,
    /// All there is.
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
    /// Whole columns and metadata rewritten.
    pub repaired_bytes: u64,
}

/// The pool at a glance.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its state. Lost pages are listed apart, by `Pool::damaged`.
    pub state: State,
    /// Why it has stopped, if it has.
    pub failure: Option<String>,
    /// Its backends, by column.
    pub backends: Vec<BackendStatus>,
    /// The rebuild or scrub that is running.
    pub progress: Option<Progress>,
    /// The last scrub that finished.
    pub last_scrub: Option<ScrubReport>,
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
}

/// The traffic of rebuilding and catching up.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairTraffic {
    /// The columns restored, data and parity.
    pub rebuilt_bytes: u64,
    /// What the survivors handed over for that.
    pub downloaded_bytes: u64,
    /// All that they read to do so.
    pub disk_read_bytes: u64,
    /// The metadata copied.
    pub metadata_bytes: u64,
    /// What Reed-Solomon would have downloaded for the same columns.
    pub reed_solomon_bytes: u64,
}

impl RepairTraffic {
    fn combine(&self, other: &RepairTraffic, operation: fn(u64, u64) -> u64) -> RepairTraffic {
        RepairTraffic {
            rebuilt_bytes: operation(self.rebuilt_bytes, other.rebuilt_bytes),
            downloaded_bytes: operation(self.downloaded_bytes, other.downloaded_bytes),
            disk_read_bytes: operation(self.disk_read_bytes, other.disk_read_bytes),
            metadata_bytes: operation(self.metadata_bytes, other.metadata_bytes),
            reed_solomon_bytes: operation(self.reed_solomon_bytes, other.reed_solomon_bytes),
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
    /// The columns rewritten by scrubs and after reads that met damage.
    pub healed_bytes: u64,
    /// Transactions with pages or metadata.
    pub commits: u64,
}

#[derive(Default)]
pub(super) struct Activity {
    pub stats: Stats,
    pub scrub: Option<Progress>,
    pub last_commit: Option<Instant>,
}

impl Members {
    /// Each seat's status, without its space.
    pub(super) fn statuses(&self) -> Vec<BackendStatus> {
        let mut seats = self.epoch.read().seats().to_vec();
        seats.sort_by_key(|seat| seat.column);
        seats
            .into_iter()
            .map(|seat| self.seat_status(seat))
            .collect()
    }

    fn seat_status(&self, seat: Seat) -> BackendStatus {
        let member = self.find(seat.label);
        let trouble = self
            .troubles
            .lock()
            .get(&seat.label)
            .cloned()
            .unwrap_or_default();
        let absence = match &member {
            Some(member) if member.is_current() => None,
            Some(_) if self.access == Access::ReadWrite => Some(Absence {
                state: BackendState::Rebuilding,
                reason: "it has not caught up yet".to_owned(),
            }),
            Some(_) => Some(Absence::stale()),
            None => trouble.absence.or(Some(Absence::from_error(
                &mubfs_backends::BackendError::Missing,
            ))),
        };
        BackendStatus {
            index: seat.column.index(),
            path: member.map_or(seat.path, |member| member.site.name().as_bytes().to_vec()),
            state: absence
                .as_ref()
                .map_or(BackendState::Online, |absence| absence.state),
            reason: absence.map(|absence| absence.reason),
            used_bytes: 0,
            free_bytes: None,
            checksum_errors: trouble.checksum_errors,
            io_errors: trouble.io_errors,
        }
    }
}

fn describe_damage(waiting: u64, stuck: u64) -> Option<String> {
    match (waiting, stuck) {
        (0, 0) => None,
        (1, 0) => Some("1 stripe awaits healing".to_owned()),
        (0, 1) => Some("1 stripe could not be healed".to_owned()),
        (0, _) => Some(format!("{stuck} stripes could not be healed")),
        _ => Some(format!("{} stripes await healing", waiting + stuck)),
    }
}

impl Pool {
    /// The state of the pool and its backends. Never waits for a backend.
    pub fn status(&self) -> Status {
        let (mut backends, spaces) = (self.members.statuses(), self.member_spaces());
        let (mut is_healing, mut is_damaged) = (false, false);
        for backend in &mut backends {
            let own = spaces
                .iter()
                .find(|(m, _)| m.site.name().as_bytes() == backend.path);
            let count = |member: &Member| self.suspects.lock().count(member.label);
            let (waiting, stuck) = own.map_or((0, 0), |(member, _)| count(member));
            is_healing |= waiting > 0 && self.is_writable();
            is_damaged |= waiting + stuck > 0;
            backend.reason = backend
                .reason
                .take()
                .or_else(|| describe_damage(waiting, stuck));
            backend.free_bytes = own.map(|(_, space)| space.free_bytes);
            backend.used_bytes = self.column_bytes(mubfs_backends::Column(backend.index as u8));
        }
        let any = |state| backends.iter().any(|backend| backend.state == state);
        let online = backends
            .iter()
            .filter(|backend| backend.state == BackendState::Online);
        let online =
            super::member::count_columns(online.map(|b| mubfs_backends::Column(b.index as u8)));
        let (failure, code) = (self.members.check_writes().err(), self.geometry.code());
        let state = if failure.is_some() || online < code.needed() {
            State::Failed
        } else if any(BackendState::Rebuilding) || (is_healing && online == code.columns()) {
            State::Rebuilding
        } else if online < code.columns() || is_damaged {
            State::Degraded
        } else {
            State::Healthy
        };
        let scrub = self.activity.lock().scrub;
        Status {
            state,
            failure: failure.map(|error| error.to_string()),
            backends,
            progress: scrub.or_else(|| {
                self.rebuild_progress()
                    .filter(|_| state == State::Rebuilding)
            }),
            last_scrub: records::get(&self.index, Kind::LastScrub, GroupId(0)).unwrap_or(None),
        }
    }

    fn rebuild_progress(&self) -> Option<Progress> {
        let live = self.members.live();
        let reached: Vec<_> = live
            .iter()
            .filter_map(|m| Some(m.behind.lock().as_ref()?.next_group))
            .collect();
        let group_bytes = self.geometry.group_bytes(true);
        let offers = &self.allocator.lock().offers;
        let done: usize = reached
            .iter()
            .map(|next| offers.ids(GroupId(0)..*next).count())
            .sum();
        (!reached.is_empty()).then(|| Progress {
            task: Task::Rebuild,
            done_bytes: done as u64 * group_bytes,
            total_bytes: reached.len() as u64 * offers.count() * group_bytes,
        })
    }

    /// The counters since the pool was opened.
    pub fn stats(&self) -> Stats {
        self.activity.lock().stats
    }

    pub(super) fn count_commit(&self, data_bytes: u64, shipped_bytes: u64, fresh_bytes: u64) {
        let stats = &mut self.activity.lock().stats;
        stats.update.data_bytes += data_bytes;
        stats.update.shipped_bytes += shipped_bytes;
        stats.update.reed_solomon_bytes += data_bytes * self.geometry.code().parity() as u64;
        stats.fresh_bytes += fresh_bytes;
        stats.commits += 1;
    }
}
