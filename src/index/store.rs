//! The local disk as a place for nodes, which may go away at any moment.
//!
//! The first sign of trouble ends a database for good: an error, a panic, a wrong node, or silence.
//! Its workers are let go and one warning is logged. A new, empty database is then started in the
//! background, as often as it takes. None of this is an error to the caller, who has the backends.

use std::io;
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::database::Database;
use super::manifest::Manifest;
use super::place::Home;
use super::saved::{Reading, SavedNotes};
use super::source::Commit;
use super::status::IndexStatus;
use super::worker::{LANES, Lane, Shared, Workers, on_database};
use super::{IndexError, Result};
use crate::background::Backoff;
use crate::text::printable;

/// How long a call may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// A call that writes or reads in bulk may take this many times as long.
const BULK_FACTOR: u32 = 3;
/// A status leaves out what it cannot learn in this time.
const REPORT_PATIENCE: Duration = Duration::from_millis(200);
/// How often a disk on which no database starts is tried.
const PROBE_PAUSE: Duration = Duration::from_secs(2);
/// Each new database costs a reload, so one that fails sooner than this doubles the pause before the next.
const PROVEN_LIFE: Duration = Duration::from_secs(600);
/// Workers that hang keep their database's memory. No other starts while this many databases live.
const MAX_DATABASES: usize = 4;
const MAX_WAITING_JOBS: usize = 8;

/// Counts the databases that a store has had.
pub(super) type Generation = NonZeroU32;

enum StorePhase {
    /// There is no directory, and the caches hold every node.
    InMemory,
    /// The workers, if any, are removing the last database, and will start the next.
    Down(Option<Workers>, Instant),
    Starting(Workers, Receiver<()>),
    Up(Arc<Workers>, Instant),
    Closed,
}

struct StoreState {
    phase: StorePhase,
    generation: Generation,
    patience: Duration,
    /// The pause after the next database that fails.
    restarts: Backoff,
    /// The latest cause of the present outage. Only the first is logged.
    outage: Option<String>,
}

/// Its lock is never held over a wait for the disk.
pub(super) struct Store {
    home: Option<Arc<Home>>,
    /// Has one more owner than there are databases alive.
    databases: Arc<()>,
    state: Mutex<StoreState>,
}

impl Store {
    /// A store called `name` under `parent`, which is yet to be opened.
    pub fn new(parent: Option<&Path>, name: &str) -> Store {
        Store {
            home: parent.map(|parent| Arc::new(Home::new(parent, name))),
            databases: Arc::default(),
            state: Mutex::new(StoreState {
                phase: parent.map_or(StorePhase::InMemory, |_| {
                    StorePhase::Down(None, Instant::now())
                }),
                generation: Generation::MIN,
                patience: PATIENCE,
                restarts: Backoff::UP_TO_TEN_MINUTES,
                outage: None,
            }),
        }
    }

    pub fn is_in_memory(&self) -> bool {
        self.home.is_none()
    }

    /// `None` if there is no directory, or no thread to read it.
    pub fn start_reading(&self) -> Option<Reading> {
        Some(Reading::start(
            self.home.as_ref()?,
            self.start_workers().ok()?,
        ))
    }

    /// Waits for a reading that nobody needs, and closes its database.
    pub fn abandon(&self, reading: Reading) {
        let _ = reading.finish([PATIENCE; 2], |_, _| None::<()>);
    }

    /// Takes the database of the last checkpoint if `accept` has a use for it, and else opens an empty one.
    pub fn open<T>(
        &self,
        reading: Option<Reading>,
        accept: impl FnOnce(Manifest, Vec<Commit>) -> Option<T>,
    ) -> Option<(T, SavedNotes)> {
        let (home, timeouts) = (self.home.as_ref()?, [PATIENCE, BULK_FACTOR * PATIENCE]);
        match reading.map_or(Ok(None), |reading| reading.finish(timeouts, accept)) {
            Ok(Some((workers, accepted, notes))) => {
                self.state.lock().adopt(workers);
                return Some((accepted, notes));
            }
            Ok(None) => {}
            // The mount has waited for this disk once already.
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.go_down(&mut self.state.lock(), &error);
                return None;
            }
            Err(error) => log::info!(
                "the index is loaded again, since {}",
                printable(error.to_string())
            ),
        }
        let created = self.start_workers().and_then(|workers| {
            let created = workers.call((Lane::Bulk, PATIENCE), create(home.clone()));
            created.map(|()| workers)
        });
        let mut state = self.state.lock();
        match created {
            Ok(workers) => state.adopt(workers),
            Err(error) => self.go_down(&mut state, &error),
        }
        None
    }

    /// Ends all use, once the workers have done what they were sent. Says whether a database was in use.
    pub fn close(&self) -> bool {
        let mut state = self.state.lock();
        let (phase, patience) = (
            std::mem::replace(&mut state.phase, StorePhase::Closed),
            state.patience,
        );
        drop(state);
        let StorePhase::Up(workers, _) = phase else {
            return false;
        };
        let drained =
            (LANES.iter()).try_for_each(|lane| workers.call((*lane, patience), |_| Ok(())));
        if let Err(error) = drained.and_then(|()| workers.close_database(patience)) {
            log::warn!("{}; the next mount may load it again", self.error(&error));
            return false;
        }
        true
    }

    /// Lets other processes have the directory.
    pub fn release(&self) {
        self.home.as_deref().map(Home::release);
    }

    /// Ends all use, and removes the database.
    pub fn discard(&self) {
        if let (true, Some(home), Ok(workers)) = (self.close(), &self.home, self.start_workers()) {
            let _ = workers.call((Lane::Bulk, PATIENCE), wipe(home.clone()));
        }
        self.release();
    }

    /// Removes the indexes called `names` that lie beside this one. If that takes long, it goes on in the background.
    pub fn remove_others(&self, names: Vec<String>) {
        let workers = self.generation().and_then(|own| self.workers_of(own));
        let (Some(home), Some((workers, _))) = (self.home.clone(), workers) else {
            return;
        };
        let removal = workers.submit(Lane::Bulk, move |_| {
            if let Err(error) = home.remove_others(&names) {
                let parent = printable(&home.parent);
                log::warn!("cannot remove the pool's former index from {parent}: {error}");
            }
            Ok(())
        });
        let _ = removal.recv_timeout(PATIENCE);
    }

    pub fn check_open(&self) -> Result<()> {
        match self.state.lock().phase {
            StorePhase::Closed => Err(self.error(&io::Error::other("it is closed"))),
            _ => Ok(()),
        }
    }

    /// The database in use, if there is one. Memory counts as one that never fails.
    pub fn generation(&self) -> Option<Generation> {
        let state = self.state.lock();
        matches!(state.phase, StorePhase::Up(..) | StorePhase::InMemory).then_some(state.generation)
    }

    /// Whether a database is in use and complete, with no failure so far.
    pub fn is_in_order(&self) -> bool {
        let state = self.state.lock();
        match &state.phase {
            StorePhase::Up(workers, _) => workers.check().is_ok() && state.outage.is_none(),
            other => matches!(other, StorePhase::InMemory),
        }
    }

    fn workers_of(&self, generation: Generation) -> Option<(Arc<Workers>, Duration)> {
        let state = self.state.lock();
        match &state.phase {
            StorePhase::Up(workers, _) if state.generation == generation => {
                Some((workers.clone(), state.patience))
            }
            _ => None,
        }
    }

    /// Runs `job` on that database, unless it has failed or does so now.
    pub fn call<T: Send + 'static>(
        &self,
        (generation, lane): (Generation, Lane),
        job: impl FnOnce(&Database) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (workers, patience) = self.workers_of(generation)?;
        let factor = if lane == Lane::Bulk { BULK_FACTOR } else { 1 };
        let answer = workers.call((lane, factor * patience), on_database(job));
        answer
            .inspect_err(|error| self.fail(generation, error))
            .ok()
    }

    /// Queues `job` without waiting, unless too many are queued already.
    pub fn send_to_journal(
        &self,
        generation: Generation,
        job: impl FnOnce(&Database) -> io::Result<()> + Send + 'static,
    ) -> bool {
        let workers = self.workers_of(generation).map(|(workers, _)| workers);
        let workers = workers.filter(|own| own.waiting(Lane::Journal) < MAX_WAITING_JOBS);
        (workers.map(|own| own.submit(Lane::Journal, on_database(job)))).is_some()
    }

    /// Returns once the journal has what it was sent.
    pub fn await_journal(&self) {
        if let Some(generation) = self.generation() {
            self.call((generation, Lane::Journal), |_| Ok(()));
        }
    }

    /// Ends that database, if it is still in use.
    pub fn fail(&self, generation: Generation, cause: &io::Error) {
        let mut state = self.state.lock();
        if state.generation == generation && matches!(state.phase, StorePhase::Up(..)) {
            self.go_down(&mut state, cause);
        }
    }

    /// Notices a failure, or takes the next step towards a new database. It never waits.
    pub fn tend(&self) {
        let (Some(home), state) = (&self.home, &mut *self.state.lock()) else {
            return;
        };
        let checked = match std::mem::replace(&mut state.phase, StorePhase::Closed) {
            StorePhase::Down(workers, retry) if retry <= Instant::now() => {
                let workers = workers.filter(|own| own.check().is_ok());
                (workers.map_or_else(|| self.start_workers(), Ok)).map(|workers| {
                    let started = workers.submit(Lane::Bulk, create(home.clone()));
                    state.phase = StorePhase::Starting(workers, started);
                })
            }
            StorePhase::Starting(workers, started) if started.try_recv().is_ok() => {
                state.adopt(workers);
                Ok(())
            }
            unchanged => {
                state.phase = unchanged;
                state.workers().map_or(Ok(()), Workers::check)
            }
        };
        checked.unwrap_or_else(|error| self.go_down(state, &error));
    }

    /// Notes that the database has been given every section, which ends an outage.
    pub fn note_complete(&self) {
        if self.state.lock().outage.take().is_some() {
            log::info!("the index in {} is in use again", self.directory());
        }
    }

    /// `None` if there is no directory.
    pub fn status(&self) -> Option<IndexStatus> {
        let (directory, state) = (self.home.as_ref()?.parent.clone().into(), self.state.lock());
        let (answer, mut failure) = match &state.phase {
            StorePhase::Up(workers, _) if workers.waiting(Lane::Journal) < MAX_WAITING_JOBS => {
                let measure = on_database(|database| Ok(database.space()));
                let failure = workers.check().err().map(|error| error.to_string());
                (Some(workers.submit(Lane::Journal, measure)), failure)
            }
            StorePhase::Up(..) => (None, None),
            _ => (None, state.outage.clone()),
        };
        drop(state);
        let answer = answer.and_then(|answer| answer.recv_timeout(REPORT_PATIENCE).ok());
        let space = answer.and_then(|own| own.map_err(|e| failure = Some(e.to_string())).ok());
        Some(IndexStatus {
            directory,
            failure: failure.map(printable),
            used_bytes: space.map(|(used_bytes, _)| used_bytes),
            free_bytes: space.and_then(|(_, free_bytes)| free_bytes),
        })
    }

    fn start_workers(&self) -> io::Result<Workers> {
        match Arc::strong_count(&self.databases) > MAX_DATABASES {
            true => Err(io::Error::other("earlier calls to it still hang")),
            false => Workers::start(self.databases.clone()),
        }
    }

    fn go_down(&self, state: &mut StoreState, cause: &io::Error) {
        if state.outage.replace(cause.to_string()).is_none() {
            let error = self.error(cause);
            log::warn!("{error}; metadata is read from the backends until the index is rebuilt");
        }
        state.workers().inspect(|workers| workers.stop(cause));
        let (now, StorePhase::Up(_, since)) = (Instant::now(), &state.phase) else {
            state.phase = StorePhase::Down(None, Instant::now() + PROBE_PAUSE);
            return;
        };
        if now - *since > PROVEN_LIFE {
            state.restarts.reset();
        }
        // Its space goes back to the disk now, since the pause may be long.
        let next = self.start_workers().ok();
        if let (Some(workers), Some(home)) = (&next, &self.home) {
            workers.submit(Lane::Bulk, wipe(home.clone()));
        }
        state.phase = StorePhase::Down(next, now + state.restarts.pause());
        state.restarts.fail(now);
    }

    fn directory(&self) -> String {
        printable((self.home.as_ref()).map_or(Path::new("memory"), |home| &home.parent))
    }

    fn error(&self, cause: &io::Error) -> IndexError {
        IndexError::Storage {
            directory: self.directory(),
            cause: printable(cause.to_string()),
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
        self.release();
    }
}

impl StoreState {
    fn workers(&self) -> Option<&Workers> {
        match &self.phase {
            StorePhase::Starting(workers, _) => Some(workers),
            StorePhase::Up(workers, _) => Some(workers),
            _ => None,
        }
    }

    fn adopt(&mut self, workers: Workers) {
        self.generation = self.generation.saturating_add(1);
        self.phase = StorePhase::Up(Arc::new(workers), Instant::now());
    }
}

fn wipe(home: Arc<Home>) -> impl FnOnce(&Shared) -> io::Result<()> {
    move |_| home.place()?.wipe()
}

/// The job that starts an empty database, in place of whatever is there.
fn create(home: Arc<Home>) -> impl FnOnce(&Shared) -> io::Result<()> {
    move |shared| {
        let place = home.place()?;
        place.wipe()?;
        *shared.write() = Some(Database::open(place, &home.name)?);
        Ok(())
    }
}

#[cfg(test)]
impl Store {
    /// Has every worker run `job`, as if its disk did that, and from then on waits at most `patience`.
    pub fn inject(
        &self,
        patience: Duration,
        job: impl FnOnce() -> io::Result<()> + Clone + Send + 'static,
    ) {
        let mut state = self.state.lock();
        for (workers, lane) in state
            .workers()
            .iter()
            .flat_map(|own| LANES.map(|lane| (own, lane)))
        {
            let job = job.clone();
            workers.submit(lane, move |_| job());
        }
        state.patience = patience;
    }

    /// Cuts short the pause before the next database.
    pub fn hurry(&self) {
        let mut state = self.state.lock();
        state.patience = PATIENCE;
        if let StorePhase::Down(_, retry) = &mut state.phase {
            *retry = Instant::now();
        }
    }
}
