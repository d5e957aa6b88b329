//! The thread that looks for events, and passes them to a listener.
//!
//! It is apart from the other background work because it must go on while that waits for backends.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::{Event, Monitor};
use crate::fs::{FsError, Result};

const INTERVAL: Duration = Duration::from_millis(500);

type Listener = Mutex<Option<Box<dyn FnMut(Event) + Send>>>;

#[derive(Default)]
pub(in crate::fs) struct Watch {
    pub listener: Arc<Listener>,
    /// The thread ends when the sender is dropped.
    thread: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

impl Watch {
    pub fn start(&self, monitor: Arc<Monitor>) -> Result<()> {
        let (listener, (stop, stopped)) = (self.listener.clone(), channel::bounded(0));
        let work = move || {
            monitor.look(false);
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                monitor.look(false);
                announce(&monitor, &listener);
            }
        };
        let builder = std::thread::Builder::new().name("events".into());
        let thread = (builder.spawn(work)).map_err(|error| FsError::Thread(Arc::new(error)))?;
        *self.thread.lock() = Some((stop, thread));
        Ok(())
    }

    /// Ends the thread after a last look that holds nothing back, and drops the listener.
    pub fn finish(&self, monitor: &Monitor) {
        if self.stop() {
            monitor.look(true);
        }
        announce(monitor, &self.listener);
        *self.listener.lock() = None;
    }

    /// Whether the thread was running.
    fn stop(&self) -> bool {
        let thread = self.thread.lock().take().map(|(_stop, thread)| thread);
        thread.map(JoinHandle::join).is_some()
    }
}

impl Drop for Watch {
    /// The thread would otherwise keep the backends locked for a moment longer.
    fn drop(&mut self) {
        self.stop();
    }
}

fn announce(monitor: &Monitor, listener: &Listener) {
    if let Some(listener) = &mut *listener.lock() {
        monitor.take_new().into_iter().for_each(listener);
    }
}
