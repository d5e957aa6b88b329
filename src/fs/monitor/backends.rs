//! Following each backend: how its state changes, and its errors over all mounts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};
use indicatif::HumanBytes;

use super::event::{EventKind, News};
use crate::pool::{BackendState, BackendStatus};
use crate::text::printable;

/// Repairs are added up for this long, so that one damaged area makes one event.
const GATHERING: Duration = Duration::from_secs(2);
/// The least time between two events of a backend that keeps being damaged, or slow.
const REPEAT_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Counts {
    checksum_errors: u64,
    io_errors: u64,
    healed_bytes: u64,
}

impl Counts {
    fn of(backend: &BackendStatus) -> Self {
        Self {
            checksum_errors: backend.checksum_errors,
            io_errors: backend.io_errors,
            healed_bytes: backend.healed_bytes,
        }
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            checksum_errors: operation(self.checksum_errors, other.checksum_errors),
            io_errors: operation(self.io_errors, other.io_errors),
            healed_bytes: operation(self.healed_bytes, other.healed_bytes),
        }
    }
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Followed {
    id: u64,
    path: Vec<u8>,
    total: Counts,
    /// Whether a rebuild has yet to complete it.
    is_new: bool,
    /// What the pool last counted since it was opened.
    #[borsh(skip)]
    seen: Counts,
    #[borsh(skip)]
    told: Told,
}

/// What the events so far have said of a backend.
#[derive(Default)]
struct Told {
    /// `None` before the first look.
    state: Option<BackendState>,
    total: Counts,
    /// Since when there are repairs that no event has reported.
    healing: Option<Instant>,
    last_healed: Option<Instant>,
    last_slow: Option<Instant>,
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
pub(super) struct Backends {
    /// The array whose ids these are.
    array: u64,
    followed: Vec<Followed>,
    #[borsh(skip)]
    has_looked: bool,
}

fn is_in_use(state: BackendState) -> bool {
    matches!(state, BackendState::Online | BackendState::Rebuilding)
}

pub(super) fn is_older(when: Option<Instant>, age: Duration, now: Instant) -> bool {
    when.is_none_or(|when| now - when >= age)
}

impl Backends {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut backends = Self::try_from_slice(bytes).ok()?;
        (backends.followed.iter_mut()).for_each(|own| own.told.total = own.total);
        Some(backends)
    }

    /// `None` while there is nothing to remember.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let has_any = self
            .followed
            .iter()
            .any(|own| own.is_new || own.total != Counts::default());
        has_any.then(|| borsh::to_vec(self).ok())?
    }

    /// Adds what the pool has counted since the last call, and puts the totals in `statuses`.
    pub fn tally(&mut self, array: u64, statuses: &mut [BackendStatus]) {
        // A reshape gives the same disks new ids.
        let is_reshaped = std::mem::replace(&mut self.array, array) != array;
        let mut before = std::mem::take(&mut self.followed);
        for status in statuses {
            let is_own =
                |own: &Followed| own.id == status.id || (is_reshaped && own.path == status.path);
            let mut own = match before.iter().position(is_own) {
                Some(place) => before.swap_remove(place),
                None => Followed {
                    is_new: self.has_looked && !is_reshaped,
                    ..Followed::default()
                },
            };
            let now = Counts::of(status);
            own.total = (own.total).combine(
                now.combine(own.seen, u64::saturating_sub),
                u64::saturating_add,
            );
            (own.id, own.path, own.seen) = (status.id, status.path.clone(), now);
            Counts {
                checksum_errors: status.checksum_errors,
                io_errors: status.io_errors,
                healed_bytes: status.healed_bytes,
            } = own.total;
            self.followed.push(own);
        }
        self.has_looked = true;
    }

    pub fn clear(&mut self, id: u64) {
        for own in self.followed.iter_mut().filter(|own| own.id == id) {
            (own.total, own.told.total) = Default::default();
        }
    }

    /// What has happened to the `statuses` that were just tallied. Unless `is_final`, some may be held back.
    pub fn look(
        &mut self,
        statuses: &[BackendStatus],
        is_final: bool,
        now: Instant,
        news: &mut Vec<News>,
    ) {
        for (own, status) in self.followed.iter_mut().zip(statuses) {
            let path = printable(OsStr::from_bytes(&status.path));
            let mut tell = |kind, what: &str| {
                news.push(News {
                    kind,
                    backend: Some(status.path.clone()),
                    message: format!("backend {} ({path}) {what}", status.index),
                });
            };
            own.tell_state(status, &mut tell);
            own.tell_healing(status, is_final, now, &mut tell);
            if status.slow && is_older(own.told.last_slow, REPEAT_INTERVAL, now) {
                own.told.last_slow = Some(now);
                let milliseconds = status.read_latency_seconds.unwrap_or_default() * 1e3;
                tell(
                    EventKind::BackendSlow,
                    &format!("takes {milliseconds:.0} ms a read, so reads go around it"),
                );
            }
        }
    }
}

impl Followed {
    fn tell_state(&mut self, status: &BackendStatus, tell: &mut impl FnMut(EventKind, &str)) {
        let (now, before) = (status.state, self.told.state.replace(status.state));
        let has_failed = std::mem::replace(&mut self.told.total.io_errors, self.total.io_errors)
            < self.total.io_errors;
        // It can leave and return between two looks.
        let has_flapped =
            before == Some(BackendState::Online) && (has_failed || now == BackendState::Rebuilding);
        if !is_in_use(now) && before.is_none_or(is_in_use) {
            let reason = status.reason.as_deref().unwrap_or("it is not in use");
            tell(EventKind::BackendLost, &format!("is lost: {reason}"));
        } else if has_flapped {
            tell(EventKind::BackendLost, "was lost for a moment");
        }
        if now == BackendState::Online {
            if std::mem::take(&mut self.is_new) {
                tell(EventKind::RebuildDone, "has been rebuilt");
            } else if has_flapped || before.is_some_and(|before| before != now) {
                tell(EventKind::BackendBack, "is back, and up to date");
            }
        }
    }

    fn tell_healing(
        &mut self,
        status: &BackendStatus,
        is_final: bool,
        now: Instant,
        tell: &mut impl FnMut(EventKind, &str),
    ) {
        let (told, total) = (&mut self.told, self.total);
        let new = total.combine(told.total, u64::saturating_sub);
        // Checksum errors alone count as healed only if the backend is in use and has no damage left.
        if new.healed_bytes == 0 && (new.checksum_errors == 0 || status.reason.is_some()) {
            return;
        }
        let is_gathered = now - *told.healing.get_or_insert(now) >= GATHERING;
        if is_final || (is_gathered && is_older(told.last_healed, REPEAT_INTERVAL, now)) {
            (told.healing, told.last_healed) = (None, Some(now));
            (told.total.checksum_errors, told.total.healed_bytes) =
                (total.checksum_errors, total.healed_bytes);
            let [bytes, all_bytes] = [new, total].map(|counts| HumanBytes(counts.healed_bytes));
            let errors = total.checksum_errors;
            let what = format!(
                "was damaged, and {bytes} has been healed; in all, {all_bytes} after {errors} checksum errors"
            );
            tell(EventKind::DamageHealed, &what);
        }
    }
}
