//! Going on with a scrub that was unfinished when the pool was mounted.
//!
//! A timer starts a scrub once a month, and a machine that is switched off every night would
//! otherwise never get to the end of one.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use mubfs::fs::Filesystem;
use parking_lot::Mutex;

use crate::common::failure::{During, Result};
use crate::control::requests::{self, Request};

/// The wait after mounting, so that the scrub slows neither a boot nor a short mount, and after a failure.
const DELAY: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_millis(500);

/// The thread, which ends when the sender is dropped.
pub struct UnfinishedScrub(Mutex<Option<(Sender<()>, JoinHandle<()>)>>);

impl UnfinishedScrub {
    /// Starts no thread if there is nothing to do.
    pub fn resume(filesystem: &Arc<Filesystem>) -> Result<UnfinishedScrub> {
        if !is_wanted(filesystem) {
            return Ok(UnfinishedScrub(Mutex::new(None)));
        }
        let (filesystem, (stop, stopped)) = (Arc::clone(filesystem), channel::bounded(0));
        let mut since = SystemTime::now();
        let work = move || {
            while is_wanted(&filesystem) && outlasts_delay(since, &stopped) {
                scrub(&filesystem, &stopped);
                since = SystemTime::now();
            }
        };
        let thread = std::thread::Builder::new().name("scrub".to_owned());
        let thread = thread.spawn(work).during("start a thread")?;
        Ok(UnfinishedScrub(Mutex::new(Some((stop, thread)))))
    }

    /// Leaves the scrub to a command, or to the next mount. Returns once its position is stored.
    pub fn stop(&self) {
        let mut running = self.0.lock();
        if let Some((stop, thread)) = running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn is_wanted(filesystem: &Filesystem) -> bool {
    let pool = filesystem.pool();
    pool.is_writable() && pool.has_unfinished_scrub().unwrap_or(false)
}

/// False if it is told to stop first. This uses the wall clock, so that time spent suspended counts.
fn outlasts_delay(since: SystemTime, stopped: &Receiver<()>) -> bool {
    while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
        if !since.elapsed().is_ok_and(|time| time < DELAY) {
            return true;
        }
    }
    false
}

fn scrub(filesystem: &Filesystem, stopped: &Receiver<()>) {
    log::info!("going on with an interrupted scrub");
    let request = Request::Scrub {
        rate_bytes: None,
        from_start: false,
    };
    let goes_on = || stopped.try_recv() == Err(TryRecvError::Empty);
    if let Err(failure) = requests::answer(filesystem, &request, &mut |_| goes_on())
        && goes_on()
    {
        log::warn!("the scrub has stopped, and is tried again later: {failure}");
    }
}
