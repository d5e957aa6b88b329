//! The pool's events, and its backends' errors over all mounts.
//!
//! Events are found by *looking*: comparing the pool's status with what earlier events have said. A background job
//! does that, or else the user of the filesystem. They are held in memory, and go into the next transaction whenever
//! the pool takes changes. Nothing here waits for a backend or a commit, so a pool that has stopped still has events.
//! The exception is a locked pool, which has no committer: there a final look commits them itself.
//!
//! Lock order: the listener, `history`, and then the state lock.

mod backends;
mod event;
mod whole;

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::{ControlFlow, Range};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use self::backends::{Backends, is_older};
use self::event::News;
pub use self::event::{Event, EventKind};
use self::whole::Whole;
use crate::fs::commit::Committer;
use crate::fs::records::{Table, Timestamp, keys};
use crate::fs::state::{State, StateLock};
use crate::fs::{InodeNumber, Options, Result};
use crate::pool::{BackendStatus, Pool, Status};
use crate::text::printable;

/// How many events are kept.
const MAX_EVENTS: usize = 1000;
const MAX_MESSAGE_CHARACTERS: usize = 500;
/// A commit puts the backends that are away out of date. So after a loss none is caused for this long, in
/// case a cable or a controller is taking more of them for a moment.
const QUIET_AFTER_LOSS: Duration = Duration::from_secs(3);
const ERRORS_KEY: &[u8] = &[Table::Errors as u8];

/// An event as it is stored: its time, the name of its kind, its backend and its message.
type Stored = (Timestamp, String, Option<Vec<u8>>, String);

type Listener = Box<dyn FnMut(Event) + Send>;

struct History {
    backends: Backends,
    whole: Whole,
    /// Oldest first, each with its serial number.
    events: VecDeque<(u64, Event)>,
    next_serial: u64,
    /// The serial numbers that the index may have.
    stored: Range<u64>,
    stored_errors: Option<Vec<u8>>,
    /// The first that `take_new` has not returned.
    next_untaken: u64,
    last_loss: Option<Instant>,
}

pub(super) struct Monitor {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    clock: fn() -> SystemTime,
    history: Mutex<History>,
    pub listener: Mutex<Option<Listener>>,
}

fn key(serial: u64) -> [u8; 9] {
    Table::Event.key(InodeNumber(serial))
}

/// `None` for an event of a later release, which is no reason to refuse the pool.
fn decode(value: &[u8]) -> Option<Event> {
    let (time, name, backend, message): Stored = keys::decode(value, "event").ok()?;
    Some(Event {
        time: time.into(),
        kind: EventKind::named(&name)?,
        backend,
        message,
    })
}

impl Monitor {
    pub fn load(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        options: &Options,
    ) -> Result<Self> {
        let (mut events, mut next_serial) = (VecDeque::new(), 0);
        Table::Event.visit(pool.index(), |key, value| {
            let serial = keys::inode_of(key)?.0.min(u64::MAX / 2);
            events.extend(decode(value).map(|event| (serial, event)));
            events.drain(..events.len().saturating_sub(MAX_EVENTS));
            next_serial = serial + 1;
            Ok(ControlFlow::Continue(()))
        })?;
        let stored_errors = pool.index().get(ERRORS_KEY)?;
        let history = Mutex::new(History {
            backends: (stored_errors.as_deref().and_then(Backends::decode)).unwrap_or_default(),
            whole: Whole::new(&pool),
            events,
            next_serial,
            stored: next_serial.saturating_sub(MAX_EVENTS as u64)..next_serial,
            stored_errors,
            next_untaken: next_serial,
            last_loss: None,
        });
        let clock = options.clock;
        Ok(Self {
            pool,
            state,
            committer,
            clock,
            history,
            listener: Mutex::default(),
        })
    }

    pub fn status(&self) -> Status {
        self.tally(&mut self.history.lock())
    }

    fn tally(&self, history: &mut History) -> Status {
        loop {
            let (array, mut status) = (self.pool.arrays().number(), self.pool.status());
            if array == self.pool.arrays().number() {
                history.backends.tally(array, &mut status.backends);
                return status;
            }
        }
    }

    /// Notes the new events. Unless it `is_final`, one that is likely to be repeated soon is held back.
    pub fn look(&self, is_final: bool) {
        self.look_with(is_final, Vec::new());
    }

    /// Notes an event that no look could find.
    pub fn note(&self, kind: EventKind, message: String) {
        let backend = None;
        self.look_with(
            true,
            vec![News {
                kind,
                backend,
                message,
            }],
        );
    }

    pub fn note_takeover(&self, lost: &BackendStatus, spare: &OsStr) {
        let (index, path) = (lost.index, printable(OsStr::from_bytes(&lost.path)));
        let news = News {
            kind: EventKind::SpareUsed,
            backend: Some(spare.as_bytes().to_vec()),
            message: format!(
                "the spare {} replaces backend {index} ({path}); name it at each mount, and see the status for what may then be lost",
                printable(spare)
            ),
        };
        self.look_with(false, vec![news]);
    }

    /// Has the backend with `id` count its errors from zero, once events have told of those so far.
    pub fn clear_errors(&self, id: u64) {
        self.look(true);
        self.history.lock().backends.clear(id);
        self.look(true);
    }

    fn look_with(&self, is_final: bool, mut news: Vec<News>) {
        let history = &mut *self.history.lock();
        let (status, now) = (self.tally(history), self.pool.now());
        (history.backends).look(&status.backends, is_final, now, &mut news);
        history.whole.look(&self.pool, &status, &mut news);
        for News {
            kind,
            backend,
            message,
        } in news
        {
            if kind == EventKind::BackendLost {
                history.last_loss = Some(now);
            }
            let message = message.chars().take(MAX_MESSAGE_CHARACTERS).collect();
            let time = (self.clock)();
            history.events.push_back((
                history.next_serial,
                Event {
                    time,
                    kind,
                    backend,
                    message,
                },
            ));
            history.next_serial += 1;
        }
        history
            .events
            .drain(..history.events.len().saturating_sub(MAX_EVENTS));
        let is_quiet = is_older(history.last_loss, QUIET_AFTER_LOSS, now);
        if is_final || (is_quiet && !self.pool.is_locked()) {
            self.store(history);
        }
    }

    /// Hands the next transaction what it has space for. The rest waits for the next look.
    fn store(&self, history: &mut History) {
        let errors = history.backends.encode();
        if (history.stored.end == history.next_serial && errors == history.stored_errors)
            || self.pool.check_writable().is_err()
        {
            return;
        }
        let is_open =
            |state: &MutexGuard<State>| state.failure.is_none() && state.schedule.retry.is_none();
        let Some(mut state) = self
            .state
            .try_lock()
            .filter(|own| is_open(own) || self.pool.is_locked())
        else {
            return;
        };
        let (index, first) = (self.pool.index(), history.stored.end);
        for (serial, event) in history.events.iter().filter(|(serial, _)| *serial >= first) {
            if !state.admits(0) {
                break;
            }
            let stored: Stored = (
                event.time.into(),
                event.kind.name().to_owned(),
                event.backend.clone(),
                event.message.clone(),
            );
            index.put(&key(*serial), &keys::encode(&stored));
            // Those that a long outage pushed out of memory were never stored.
            let oldest = (serial + 1).saturating_sub(MAX_EVENTS as u64);
            (history.stored.start..oldest.min(history.stored.end))
                .for_each(|old| index.delete(&key(old)));
            history.stored = history.stored.start.max(oldest)..serial + 1;
        }
        if errors != history.stored_errors && state.admits(0) {
            match &errors {
                Some(bytes) => index.put(ERRORS_KEY, bytes),
                None => index.delete(ERRORS_KEY),
            }
            history.stored_errors = errors;
        }
        if !self.pool.is_locked() {
            return self.committer.note_change(&mut state);
        }
        drop(state);
        if let Err(error) = self.pool.commit_metadata() {
            log::warn!("the events were not stored: {error}");
        }
    }

    pub fn events(&self) -> Vec<Event> {
        self.history
            .lock()
            .events
            .iter()
            .map(|(_, event)| event.clone())
            .collect()
    }

    /// Passes the new events to the listener, if there is one.
    pub fn announce(&self) {
        if let Some(listener) = &mut *self.listener.lock() {
            self.take_new().into_iter().for_each(listener);
        }
    }

    pub fn take_new(&self) -> Vec<Event> {
        let history = &mut *self.history.lock();
        let first = std::mem::replace(&mut history.next_untaken, history.next_serial);
        let new = history.events.iter().skip(
            history
                .events
                .partition_point(|(serial, _)| *serial < first),
        );
        new.map(|(_, event)| event.clone()).collect()
    }
}
