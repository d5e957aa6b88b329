//! sled as a place for leaves that may go away at any moment.
//!
//! The first sign of trouble ends a database for good: an error, a panic, a wrong leaf, or silence.
//! Its worker is let go and one warning is logged. A new, empty database is then started in the
//! background, as often as it takes. None of this is an error to the caller, who has the backends.

use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use mubfs_backends::Changes;
use parking_lot::Mutex;

use super::database::{Database, LeafBatch};
use super::leaf::Digest;
use super::manifest::{Listing, Manifest};
use super::place::{Place, PlaceLock};
use super::status::IndexStatus;
use super::worker::Worker;
use super::{IndexError, Result};
use crate::background::Backoff;
use crate::text::printable;

/// How long a call may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// Opening and closing go through sled's table of pages, and get this much longer for each leaf.
const PATIENCE_PER_LEAF: Duration = Duration::from_micros(400);
/// A status leaves out what it cannot learn in this time.
pub(super) const REPORT_PATIENCE: Duration = Duration::from_millis(200);
/// How often a disk on which no database starts is tried.
const PROBE_PAUSE: Duration = Duration::from_secs(2);
/// Each new database costs a reload, so one that fails sooner than this doubles the pause before the next.
const PROVEN_LIFE: Duration = Duration::from_secs(600);
/// A worker that hangs keeps its database's memory. No other starts while this many live.
const MAX_WORKERS: usize = 4;
const BATCH_BYTES: usize = 256 << 10;

/// Counts the databases that a store has had.
pub(super) type Generation = NonZeroU32;

enum State {
    /// There is no directory.
    Absent,
    Down {
        retry: Instant,
    },
    Starting(Worker, Receiver<()>),
    Up {
        worker: Worker,
        since: Instant,
    },
    Closed,
}

/// Where the databases go. It keeps its claim from one to the next.
#[derive(Default)]
struct Home {
    parent: PathBuf,
    name: String,
    claim: Mutex<Option<PlaceLock>>,
}

impl Home {
    fn place(&self) -> io::Result<Place> {
        // The lock is not held over calls to the disk, which may hang.
        let held = self.claim.lock().take();
        let held = held.filter(PlaceLock::is_current);
        let claim = held.map_or_else(|| PlaceLock::new(&self.parent, &self.name), Ok)?;
        Ok(self.claim.lock().insert(claim).place.clone())
    }

    fn identity(&self, stamp: &str) -> String {
        format!("{} {stamp}", self.name)
    }
}

pub(super) struct Store {
    home: Arc<Home>,
    state: State,
    generation: Generation,
    /// Writes that the worker has not been sent yet.
    batch: LeafBatch,
    batch_bytes: usize,
    /// Has one more owner than there are workers alive.
    workers: Arc<()>,
    patience: Duration,
    /// The pause after the next database that fails.
    restarts: Backoff,
    /// The latest cause of the present outage. Only the first is logged.
    outage: Option<String>,
}

impl Store {
    /// A store that never holds anything.
    pub fn absent() -> Store {
        Store {
            home: Arc::default(),
            state: State::Absent,
            generation: Generation::MIN,
            batch: LeafBatch::new(),
            batch_bytes: 0,
            workers: Arc::default(),
            patience: PATIENCE,
            restarts: Backoff::UP_TO_TEN_MINUTES,
            outage: None,
        }
    }

    /// A store called `name` under `parent`, which is yet to be opened.
    pub fn new(parent: &Path, name: &str) -> Store {
        let mut store = Store::absent();
        store.home = Arc::new(Home {
            parent: parent.to_owned(),
            name: name.to_owned(),
            claim: Mutex::default(),
        });
        store.retry_after(Duration::ZERO);
        store
    }

    /// Opens the database that was closed with `stamp` and lists it, or else starts an empty one.
    pub fn open(&mut self, stamp: &str) -> Option<Listing> {
        let State::Down { .. } = self.state else {
            return None;
        };
        match self.reopen(stamp) {
            Ok(Some(listing)) => return Some(listing),
            Ok(None) => {}
            // The mount has waited for this disk once already.
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.fail(&error);
                return None;
            }
            Err(error) => log::info!(
                "the index is loaded again, since {}",
                printable(error.to_string())
            ),
        }
        let created = self.start().and_then(|(worker, _)| {
            // Jobs run in order, so this waits for the start and reports its failure.
            worker.call(self.patience, |_| Ok(()))?;
            Ok(worker)
        });
        match created {
            Ok(worker) => self.adopt(worker),
            Err(error) => self.fail(&error),
        }
        None
    }

    fn reopen(&mut self, stamp: &str) -> io::Result<Option<Listing>> {
        let (worker, home) = (Worker::start(self.workers.clone())?, self.home.clone());
        let identity = home.identity(stamp);
        let (manifest, place) = worker.call(self.patience, move |_| {
            let place = home.place()?;
            Ok((Manifest::read(&place.manifest(), &identity), place))
        })?;
        let Some(manifest) = manifest else {
            return Ok(None);
        };
        let listing = worker.call(self.patience_for(&manifest.listing), move |database| {
            database.reopen(place, &manifest)?;
            Ok(manifest.listing)
        })?;
        self.adopt(worker);
        Ok(Some(listing))
    }

    /// Ends all use. With a stamp and a listing, leaves the database for the next `open`.
    pub fn close(&mut self, saved: Option<(&str, Listing)>) {
        self.send_batch();
        let state = std::mem::replace(&mut self.state, State::Closed);
        if let (State::Up { worker, .. }, Some((stamp, listing))) = (state, saved) {
            let (identity, patience) = (self.home.identity(stamp), self.patience_for(&listing));
            let closed = worker.call(patience, move |database| database.close(&identity, listing));
            if let Err(error) = closed {
                log::warn!("{}; the next mount loads it again", self.error(&error));
            }
        }
        *self.home.claim.lock() = None;
    }

    /// Like `close`, and empties the database.
    pub fn discard(&mut self) {
        if let State::Up { worker, .. } = &self.state {
            let _ = worker.call(self.patience, |database| {
                database.discard();
                Ok(())
            });
        }
        self.close(None);
    }

    pub fn check_open(&self) -> Result<()> {
        match self.state {
            State::Closed => Err(self.error(&io::Error::other("it is closed"))),
            _ => Ok(()),
        }
    }

    /// The database in use, if there is one.
    pub fn generation(&self) -> Option<Generation> {
        matches!(self.state, State::Up { .. }).then_some(self.generation)
    }

    /// The leaf that the database in use was given at `bound`. `None` ends that database.
    pub fn read(&mut self, bound: &[u8], digest: Digest) -> Option<Changes> {
        if let Some(Some(entries)) = self.batch.get(bound) {
            return Some(entries.clone());
        }
        let State::Up { worker, .. } = &self.state else {
            return None;
        };
        let bound = bound.to_vec();
        let read = worker.call(self.patience, move |database| database.read(&bound, digest));
        read.inspect_err(|error| self.fail(error)).ok()
    }

    /// Stores or removes a leaf, if there is a database. It does not wait to hear of success.
    pub fn write(&mut self, bound: &[u8], entries: Option<Changes>) {
        if self.generation().is_none() {
            return;
        }
        self.batch_bytes += bound.len() + entries.as_ref().map_or(0, |e| e.as_bytes().len());
        self.batch.insert(bound.to_vec(), entries);
        if self.batch_bytes >= BATCH_BYTES {
            self.send_batch();
        }
    }

    /// Notices a failure, or takes the next step towards a new database. It never waits.
    pub fn tend(&mut self) {
        let checked = match std::mem::replace(&mut self.state, State::Absent) {
            State::Down { retry } if retry <= Instant::now() => (self.start())
                .map(|(worker, started)| self.state = State::Starting(worker, started)),
            State::Starting(worker, started) if started.try_recv().is_ok() => {
                self.adopt(worker);
                Ok(())
            }
            unchanged => {
                self.state = unchanged;
                self.worker().map_or(Ok(()), Worker::check)
            }
        };
        checked.unwrap_or_else(|error| self.fail(&error));
    }

    /// Notes that the database has been given every leaf, which ends an outage.
    pub fn note_complete(&mut self) {
        if self.outage.take().is_some() {
            let directory = printable(&self.home.parent);
            log::info!("the index in {directory} is in use again");
        }
    }

    /// Starts a report, which the result finishes with no lock held. `None` if there is no directory.
    pub fn report(&self) -> Option<impl FnOnce() -> IndexStatus + use<>> {
        let directory = (!self.home.name.is_empty()).then(|| self.home.parent.clone().into())?;
        let failure = self.outage.clone().filter(|_| self.generation().is_none());
        let measure = |database: &mut Database| Ok(database.space());
        let answer = (self.worker()).and_then(|own| own.submit(Duration::ZERO, measure).ok());
        Some(move || {
            let answer = answer.and_then(|answer| answer.recv_timeout(REPORT_PATIENCE).ok());
            let (space, failure) = match answer {
                Some(Ok(space)) => (Some(space), failure),
                Some(Err(error)) => (None, Some(printable(error.to_string()))),
                None => (None, failure),
            };
            IndexStatus {
                directory,
                failure,
                used_bytes: space.map(|(used_bytes, _)| used_bytes),
                free_bytes: space.and_then(|(_, free_bytes)| free_bytes),
            }
        })
    }

    fn worker(&self) -> Option<&Worker> {
        match &self.state {
            State::Starting(worker, _) | State::Up { worker, .. } => Some(worker),
            _ => None,
        }
    }

    fn send_batch(&mut self) {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        let Some(worker) = self.worker().filter(|_| !batch.is_empty()) else {
            return;
        };
        let sent = worker.submit(self.patience, move |database| database.write(batch));
        if let Err(error) = worker.check().and(sent) {
            self.fail(&error);
        }
    }

    fn start(&self) -> io::Result<(Worker, Receiver<()>)> {
        if Arc::strong_count(&self.workers) > MAX_WORKERS {
            return Err(io::Error::other("earlier calls to it still hang"));
        }
        let (worker, home) = (Worker::start(self.workers.clone())?, self.home.clone());
        let started = worker.submit(self.patience, move |new| new.create(home.place()?))?;
        Ok((worker, started))
    }

    fn adopt(&mut self, worker: Worker) {
        let since = Instant::now();
        self.generation = self.generation.saturating_add(1);
        self.state = State::Up { worker, since };
    }

    fn fail(&mut self, cause: &io::Error) {
        if self.outage.replace(printable(cause.to_string())).is_none() {
            let error = self.error(cause);
            log::warn!("{error}; metadata is read from the backends until the index is rebuilt");
        }
        (self.batch, self.batch_bytes) = Default::default();
        let State::Up { since, .. } = self.state else {
            return self.retry_after(PROBE_PAUSE);
        };
        if since.elapsed() > PROVEN_LIFE {
            self.restarts.reset();
        }
        self.retry_after(self.restarts.pause());
        self.restarts.fail(Instant::now());
    }

    fn retry_after(&mut self, pause: Duration) {
        let retry = Instant::now() + pause;
        self.state = State::Down { retry };
    }

    fn patience_for(&self, listing: &Listing) -> Duration {
        self.patience + PATIENCE_PER_LEAF.mul_f64(listing.len() as f64)
    }

    fn error(&self, cause: &io::Error) -> IndexError {
        let is_in_memory = self.home.name.is_empty();
        let directory = if is_in_memory {
            Path::new("memory")
        } else {
            &self.home.parent
        };
        IndexError::Storage {
            directory: printable(directory),
            cause: printable(cause.to_string()),
        }
    }
}

#[cfg(test)]
impl Store {
    /// Has the worker run `job`, as if sled did that, and then waits at most `patience` for it.
    pub fn inject(
        &mut self,
        patience: Duration,
        job: impl FnOnce(&mut Database) -> io::Result<()> + Send + 'static,
    ) {
        self.send_batch();
        if let Some(worker) = self.worker() {
            worker.submit(PATIENCE, job).unwrap();
        }
        self.patience = patience;
    }

    /// Cuts short the pause before the next database.
    pub fn hurry(&mut self) {
        self.patience = PATIENCE;
        if let State::Down { .. } = self.state {
            self.retry_after(Duration::ZERO);
        }
    }
}
