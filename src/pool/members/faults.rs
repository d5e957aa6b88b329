//! What has gone wrong with each backend, and when too few are left.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, LabelId, Seat};

use super::Members;
use super::link::{Answer, Runner};
use super::member::{Member, count_columns};
use crate::pool::error::{Result, at};
use crate::pool::{Access, BackendState, BackendStatus, PoolError};
use crate::text::printable;

/// A fault after this long without one is not counted as another in a row.
const FAULT_MEMORY_SECONDS: u64 = 1800;

/// The wait after a fault doubles with each one in a row, up to this.
const MAX_RETRY_SECONDS: u64 = 600;

/// Why a backend is not in use.
#[derive(Clone)]
pub(in crate::pool) struct Absence {
    pub state: BackendState,
    pub reason: String,
}

impl Absence {
    pub fn stale() -> Absence {
        Absence {
            state: BackendState::Stale,
            reason: "it has missed transactions".to_owned(),
        }
    }

    pub fn from_error(error: &BackendError) -> Absence {
        Absence {
            state: match error {
                BackendError::Missing => BackendState::Missing,
                _ => BackendState::Faulted,
            },
            reason: printable(error.to_string()),
        }
    }
}

/// What has gone wrong with one backend since the pool was opened.
#[derive(Clone, Default)]
pub(super) struct Trouble {
    pub absence: Option<Absence>,
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// When it last failed, and how often in a row.
    pub last_fault: Option<(Instant, u32)>,
}

impl Members {
    pub(super) fn trouble(&self, label: LabelId, change: impl FnOnce(&mut Trouble)) {
        change(self.troubles.lock().entry(label).or_default());
    }

    /// Counts reads that `member` answered with damage or with wrong bytes.
    pub fn count_damage(&self, member: &Member, reads: usize) {
        if reads > 0 {
            self.trouble(member.label, |trouble| {
                trouble.checksum_errors += reads as u64
            });
        }
    }

    pub fn note_absence(&self, label: LabelId, absence: Absence) {
        self.trouble(label, |trouble| trouble.absence = Some(absence));
    }

    pub fn note_fault(&self, label: LabelId, error: &BackendError) {
        self.trouble(label, |trouble| {
            trouble.absence = Some(Absence::from_error(error));
            trouble.io_errors += u64::from(*error != BackendError::Missing);
            let streak = (trouble.last_fault)
                .filter(|(when, _)| when.elapsed().as_secs() < FAULT_MEMORY_SECONDS)
                .map_or(0, |(_, streak)| {
                    streak + u32::from(*error != BackendError::Missing)
                });
            trouble.last_fault = Some((Instant::now(), streak));
        });
    }

    /// Why a backend is not in use, if that is known.
    pub fn absence(&self, label: LabelId) -> Option<Absence> {
        self.troubles.lock().get(&label)?.absence.clone()
    }

    /// Whether a backend has been left alone for long enough since it last failed.
    pub fn may_be_retried(&self, label: LabelId) -> bool {
        let last_fault = self.troubles.lock().get(&label).and_then(|t| t.last_fault);
        matches!(self.runner, Runner::Inline)
            || last_fault.is_none_or(|(when, streak)| {
                when.elapsed() >= Duration::from_secs((1 << streak.min(16)).min(MAX_RETRY_SECONDS))
            })
    }

    /// Passes on a member's answer, and faults the member if it is an error.
    pub fn accept<T>(&self, member: &Member, answer: Answer<T>) -> Option<T> {
        match answer {
            Ok(value) => return Some(value),
            // Once the pool has stopped, the error is the pool's doing.
            Err(_) if self.failure.get().is_some() => {}
            Err(error) => self.fault(member, error),
        }
        None
    }

    /// Stops using `member`. Its exclusion is made durable before the next acknowledgement.
    pub fn fault(&self, member: &Member, error: BackendError) {
        // Under one lock, so that nobody sees too few members in a pool that still takes writes.
        let mut live = self.live.write();
        live.retain(|other| !std::ptr::eq(&**other, member));
        let reason =
            (self.shortage(&live)).filter(|_| member.is_live() && self.access != Access::Salvage);
        // Members that are behind can still be read from. A write, however, would leave its stripe
        // on fewer than k backends that are known to have it.
        let can_read = count_columns(live.iter().map(|member| member.column)) >= self.needed;
        if reason.is_some() && can_read {
            self.halt();
        }
        let stops = !can_read && reason.is_some_and(|reason| self.failure.set(reason).is_ok());
        drop(live);
        if member.retire() {
            self.note_fault(member.label, &error);
            let error = at(&*member.site)(error);
            log::warn!("going on without backend {}, {error}", member.column);
        }
        if stops {
            self.finish_failing();
        }
    }

    fn halt(&self) {
        let reason = format!(
            "fewer than {} backends are up to date, so it only serves reads",
            self.needed
        );
        if self.access == Access::ReadWrite && self.halt.set(reason.clone()).is_ok() {
            log::error!("{}", PoolError::Failed(reason));
        }
    }

    /// Why `members` cannot carry the pool, unless they have k current columns.
    fn shortage(&self, members: &[Arc<Member>]) -> Option<String> {
        let current = members.iter().filter(|member| member.is_current());
        (count_columns(current.map(|member| member.column)) < self.needed)
            .then(|| format!("fewer than {} backends are left", self.needed))
    }

    /// Stops the pool unless `members` have k current columns.
    pub fn check_quorum(&self, members: &[Arc<Member>]) -> Result<()> {
        if let Some(reason) = self.shortage(members) {
            self.fail(reason);
        }
        self.check()
    }

    /// Stops the pool, and lets go of every request that has not begun.
    pub fn fail(&self, reason: String) {
        if self.failure.set(reason).is_ok() {
            self.finish_failing();
        }
    }

    /// For whoever has just set `failure`.
    fn finish_failing(&self) {
        log::error!("{}", PoolError::Failed(self.failure.wait().clone()));
        self.live().iter().for_each(|member| member.link.close());
    }

    /// Lets go of all backends, as the last step of closing the pool.
    pub fn close(&self) {
        let _ = self.failure.set("it was closed".to_owned());
        self.sources().iter().for_each(|member| member.link.close());
    }

    /// Fails once the pool has stopped.
    pub fn check(&self) -> Result<()> {
        (self.failure.get()).map_or(Ok(()), |reason| Err(PoolError::Failed(reason.clone())))
    }

    /// Fails unless the pool takes writes.
    pub fn check_writable(&self) -> Result<()> {
        self.check_writes()?;
        self.is_writable().then_some(()).ok_or(PoolError::ReadOnly)
    }

    /// Like `check`, and also fails once the pool only serves reads.
    pub fn check_writes(&self) -> Result<()> {
        self.check()?;
        (self.halt.get()).map_or(Ok(()), |reason| Err(PoolError::Failed(reason.clone())))
    }

    /// Each seat's status, without its space.
    pub fn statuses(&self) -> Vec<BackendStatus> {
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
        let latency = (member.as_ref()).and_then(|member| member.latency.lock().average());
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
            read_latency_seconds: latency.map(|latency| latency.as_secs_f64()),
        }
    }
}
