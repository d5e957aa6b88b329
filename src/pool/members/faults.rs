//! What has gone wrong with each backend.

use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use mubfs_backends::{BackendError, Column, LabelId, Seat, Site};

use super::Members;
use super::member::Member;
use super::runner::Answer;
use super::sites::remembered_path;
use crate::background::Backoff;
use crate::pool::error::at;
use crate::pool::{Access, BackendState, BackendStatus};
use crate::text::printable;

/// A fault after this long without one is not counted as another in a row.
const FAULT_MEMORY: Duration = Duration::from_secs(1800);

/// Why a backend is not in use.
#[derive(Clone)]
pub(in crate::pool) struct Absence {
    pub state: BackendState,
    pub reason: String,
    pub is_denied: bool,
    /// Whether it has only stopped answering.
    pub is_silent: bool,
}

impl Absence {
    fn new(state: BackendState, reason: &str) -> Absence {
        Absence {
            state,
            reason: reason.to_owned(),
            is_denied: false,
            is_silent: false,
        }
    }

    pub fn stale() -> Absence {
        Absence::new(BackendState::Stale, "it has missed transactions")
    }

    pub fn from_error(error: &BackendError) -> Absence {
        Absence {
            state: match error {
                BackendError::Missing => BackendState::Missing,
                _ => BackendState::Faulted,
            },
            reason: printable(error.to_string()),
            is_denied: matches!(error, BackendError::Denied(_)),
            is_silent: matches!(error, BackendError::Unreachable(_)),
        }
    }
}

/// What has gone wrong with one backend since the pool was opened.
#[derive(Clone, Default)]
pub(super) struct Trouble {
    pub absence: Option<Absence>,
    pub checksum_errors: u64,
    pub io_errors: u64,
    pub healed_bytes: u64,
    /// Where it was found, if that may differ from the path in its seat.
    pub found_at: Option<Vec<u8>>,
    /// How long it is left alone after its last fault.
    retries: Option<Backoff>,
    /// Its column, if it was current and only stopped answering, so that it is worth waiting for.
    pub silent: Option<Column>,
    pub is_offline: bool,
}

impl Trouble {
    /// For a backend that is in use again.
    pub fn clear(&mut self) {
        (self.absence, self.silent, self.is_offline) = (None, None, false);
    }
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

    pub fn count_healing(&self, member: &Member, bytes: u64) {
        self.trouble(member.label, |trouble| trouble.healed_bytes += bytes);
    }

    /// Notes where a backend is that the epoch may know at another path.
    pub fn note_site(&self, label: LabelId, site: &dyn Site) {
        let path = site.name().as_bytes().to_vec();
        self.trouble(label, |trouble| trouble.found_at = Some(path));
    }

    pub fn note_absence(&self, label: LabelId, absence: Absence) {
        self.trouble(label, |trouble| trouble.absence = Some(absence));
    }

    pub fn note_fault(&self, label: LabelId, error: &BackendError) {
        self.trouble(label, |trouble| {
            trouble.absence = Some(Absence::from_error(error));
            trouble.io_errors += u64::from(*error != BackendError::Missing);
            let now = Instant::now();
            trouble
                .retries
                .take_if(|own| own.has_rested(now, FAULT_MEMORY));
            let retries = trouble.retries.get_or_insert(Backoff::UP_TO_TEN_MINUTES);
            match error {
                BackendError::Missing => retries.repeat(now),
                _ => retries.fail(now),
            }
        });
    }

    /// Why a backend is not in use, if that is known.
    pub fn absence(&self, label: LabelId) -> Option<Absence> {
        self.troubles.lock().get(&label)?.absence.clone()
    }

    /// Whether a backend has been left alone for long enough since it last failed.
    pub fn may_be_retried(&self, label: LabelId) -> bool {
        let retries = self.troubles.lock().get(&label).and_then(|t| t.retries);
        retries.is_none_or(|retries| self.may_retry(&retries))
    }

    /// Ends the pause after a backend's last failure.
    pub fn forgive(&self, label: LabelId) {
        self.trouble(label, |trouble| trouble.retries = None);
    }

    /// Passes on a member's answer, and faults the member if it is an error.
    pub fn accept<T>(&self, member: &Member, answer: Answer<T>) -> Option<T> {
        match answer {
            Ok(value) => return Some(value),
            // The pool has let go of it, so the error is the pool's doing.
            Err(_) if self.check().is_err() && member.link.is_closed() => {}
            Err(error) => self.fault(member, error),
        }
        None
    }

    /// Stops using `member`. That is recorded on the others before the next commit is acknowledged.
    pub fn fault(&self, member: &Member, error: BackendError) {
        // Under one lock, so that nobody sees too few members in a pool that still takes writes.
        let mut live = self.live.write();
        live.retain(|other| !std::ptr::eq(&**other, member));
        if !member.mark_retired() {
            return;
        }
        let is_silent = matches!(error, BackendError::Unreachable(_)) && member.is_current();
        self.note_fault(member.label, &error);
        self.trouble(member.label, |trouble| {
            trouble.silent = is_silent.then_some(member.column)
        });
        let follow_up = self.assess_quorum(&live);
        drop(live);
        let error = at(&*member.site)(error);
        log::warn!("going on without backend {}, {error}", member.column);
        member.link.close();
        follow_up.finish();
    }

    pub(super) fn silent_columns(&self) -> Vec<Column> {
        let troubles = self.troubles.lock();
        troubles.values().filter_map(|own| own.silent).collect()
    }

    /// Whether an outage may end with this backend among the members.
    pub fn is_expected(&self, label: LabelId) -> bool {
        let is_silent = |trouble: &Trouble| trouble.silent.is_some();
        self.find(label).is_some() || self.troubles.lock().get(&label).is_some_and(is_silent)
    }

    /// In an outage, takes note that a backend will not help to end it, because of `error` if any.
    pub fn stop_expecting(&self, label: LabelId, error: Option<&BackendError>) {
        if let Some(error) = error {
            match self.find(label) {
                Some(member) => self.fault(&member, error.clone()),
                None => self.note_absence(label, Absence::from_error(error)),
            }
        }
        self.trouble(label, |trouble| trouble.silent = None);
        let follow_up = self.assess_quorum(&self.live.read());
        follow_up.finish();
    }

    /// Each seat's status, without its space.
    pub fn statuses(&self) -> Vec<BackendStatus> {
        let mut seats = self.epoch.read().seats().to_vec();
        seats.sort_by_key(|seat| seat.column);
        let has_moved = |seat: &Seat| {
            (self.find(seat.label)).is_some_and(|own| remembered_path(&*own.site) != seat.path)
        };
        let any_has_moved = seats.iter().any(has_moved);
        (seats
            .into_iter()
            .map(|seat| self.seat_status(seat, any_has_moved)))
        .collect()
    }

    fn seat_status(&self, seat: Seat, any_has_moved: bool) -> BackendStatus {
        let member = self.find(seat.label);
        let trouble = self
            .troubles
            .lock()
            .get(&seat.label)
            .cloned()
            .unwrap_or_default();
        let absence = match &member {
            Some(member) if member.is_current() => None,
            Some(_) if self.access == Access::ReadWrite => Some(Absence::new(
                BackendState::Rebuilding,
                "it has not caught up yet",
            )),
            Some(_) => Some(Absence::stale()),
            None if trouble.is_offline => {
                Some(Absence::new(BackendState::Missing, "it was taken offline"))
            }
            None => trouble
                .absence
                .or(Some(Absence::from_error(&BackendError::Missing))),
        };
        let latency = (member.as_ref()).and_then(|member| member.latency.lock().average());
        let path = match &member {
            Some(member) => member.site.name().as_bytes().to_vec(),
            None => trouble.found_at.unwrap_or(seat.path),
        };
        let (read_bytes, written_bytes) = member.as_ref().map_or((0, 0), |own| own.traffic());
        let is_named = self
            .sites()
            .iter()
            .any(|site| site.name().as_bytes() == path);
        let unnamed = member.is_none() && !is_named;
        BackendStatus {
            id: seat.label.0,
            unnamed,
            path_in_doubt: unnamed && (seat.others_moved || any_has_moved),
            offline: member.is_none() && trouble.is_offline,
            silent: absence.as_ref().is_some_and(|absence| absence.is_silent),
            whereabouts: (member.as_ref()).and_then(|own| own.whereabouts.get().cloned()),
            disk: None,
            slow: member.as_ref().is_some_and(|member| self.is_slow(member)),
            limits_space: false,
            healed_bytes: trouble.healed_bytes,
            join_number: member.as_ref().map_or(0, |own| own.join_number),
            read_bytes,
            written_bytes,
            deferred_bytes: (member.as_ref()).map_or(0, |member| member.sweeping.deferred_bytes()),
            index: seat.column.index(),
            path,
            state: absence
                .as_ref()
                .map_or(BackendState::Online, |absence| absence.state),
            denied: absence.as_ref().is_some_and(|absence| absence.is_denied),
            reason: absence.map(|absence| absence.reason),
            used_bytes: 0,
            free_bytes: None,
            leaving: false,
            checksum_errors: trouble.checksum_errors,
            io_errors: trouble.io_errors,
            read_latency_seconds: latency.map(|latency| latency.as_secs_f64()),
        }
    }
}
