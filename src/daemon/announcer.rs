//! The daemon's thread that looks for events, and passes them to the log and the hook.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use log::Level;
use mubfs::fs::{Event, EventKind, Filesystem};

use super::hook::Hook;
use crate::common::failure::{During, Result};

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Announcer {
    stop: Sender<()>,
    thread: JoinHandle<()>,
}

impl Announcer {
    pub fn start(filesystem: Arc<Filesystem>, hook: Option<Hook>) -> Result<Announcer> {
        let (stop, stopped) = channel::bounded(0);
        let work = move || {
            let announce = || {
                for event in filesystem.take_new_events() {
                    log(&event);
                    hook.iter().for_each(|hook| hook.tell(event.clone()));
                }
            };
            filesystem.look_for_events();
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                filesystem.look_for_events();
                announce();
            }
            filesystem.flush_events();
            announce();
            hook.into_iter().for_each(Hook::finish);
        };
        let thread = std::thread::Builder::new()
            .name("events".to_owned())
            .spawn(work);
        let thread = thread.during("start a thread")?;
        Ok(Announcer { stop, thread })
    }

    /// Looks once more. Call this before the filesystem is closed.
    pub fn finish(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

/// The pool has already warned of the losses and stops, in its own words.
pub fn log(event: &Event) {
    let level = match event.kind {
        EventKind::DataLost => Level::Error,
        EventKind::DamageHealed | EventKind::BackendSlow | EventKind::SpaceLow => Level::Warn,
        _ => Level::Info,
    };
    log::log!(level, "{}: {}", event.kind.name(), event.message);
}
