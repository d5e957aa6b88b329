//! Running the program of `on_event`, in such a way that nothing it does can hold up the daemon.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use mubfs::fs::Event;
use mubfs::text::printable;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::common::failure::{During, Result};

/// How long a run waits for the one before it to end, so that quick programs see events in order.
const TURN: Duration = Duration::from_secs(1);
const TIME_LIMIT: Duration = Duration::from_secs(60);
const MAX_WAITING_EVENTS: usize = 256;
const POLL: Duration = Duration::from_millis(10);
/// How long a daemon that is ending waits for the last runs to start.
const LAST_WAIT: Duration = Duration::from_secs(2);

/// The program, and what it is told with every event.
pub struct HookSetup {
    pub program: OsString,
    pub mountpoint: PathBuf,
    pub pool_id: String,
}

pub struct Hook {
    events: Sender<Event>,
    /// Disconnects once every event has had its run started.
    started: Receiver<()>,
}

impl Hook {
    pub fn start(setting: HookSetup) -> Result<Hook> {
        let (events, queue) = channel::bounded(MAX_WAITING_EVENTS);
        let (running, started) = channel::bounded::<()>(0);
        let thread = std::thread::Builder::new().name("hook".to_owned());
        let work = move || {
            let _running = running;
            Runs {
                setting,
                running: VecDeque::new(),
            }
            .serve(&queue);
        };
        thread.spawn(work).during("start a thread")?;
        Ok(Hook { events, started })
    }

    pub fn tell(&self, event: Event) {
        if let Err(refused) = self.events.try_send(event) {
            let name = refused.into_inner().kind.name();
            log::warn!("on_event is not run for {name}: too many events are waiting for it");
        }
    }
}

impl Drop for Hook {
    /// Waits until the last run has started. Those that are still going are left to finish by themselves.
    fn drop(&mut self) {
        // Dropping the real sender tells the thread that no more events will come.
        self.events = channel::bounded(0).0;
        let _ = self.started.recv_timeout(LAST_WAIT);
    }
}

struct Runs {
    setting: HookSetup,
    /// Oldest first.
    running: VecDeque<(Child, Instant)>,
}

impl Runs {
    fn serve(mut self, queue: &Receiver<Event>) {
        loop {
            let patience = if self.running.is_empty() {
                Duration::MAX
            } else {
                TURN
            };
            match queue.recv_timeout(patience) {
                Ok(event) => self.run(&event),
                Err(RecvTimeoutError::Timeout) => self.reap(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn run(&mut self, event: &Event) {
        self.reap();
        while self
            .running
            .back()
            .is_some_and(|(_, started)| started.elapsed() < TURN)
        {
            std::thread::sleep(POLL);
            self.reap();
        }
        let mut command = Command::new(&self.setting.program);
        command
            .env("MUBFS_EVENT", event.kind.name())
            .env("MUBFS_POOL", &self.setting.mountpoint)
            .env("MUBFS_POOL_ID", &self.setting.pool_id)
            .env(
                "MUBFS_BACKEND",
                OsStr::from_bytes(event.backend.as_deref().unwrap_or_default()),
            )
            .env("MUBFS_MESSAGE", &event.message);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        match command.current_dir("/").process_group(0).spawn() {
            Ok(child) => self.running.push_back((child, Instant::now())),
            Err(error) => log::warn!("cannot run {}: {error}", printable(&self.setting.program)),
        }
    }

    /// Forgets the runs that have ended, and kills those that are overdue.
    fn reap(&mut self) {
        let program = printable(&self.setting.program);
        self.running
            .retain_mut(|(child, started)| match child.try_wait() {
                Ok(None) => {
                    if started.elapsed() > TIME_LIMIT {
                        let _ = kill_process_group(Pid::from_child(child), Signal::KILL);
                    }
                    true
                }
                Ok(Some(status)) => {
                    if !status.success() {
                        log::warn!("{program} has failed: {status}");
                    }
                    false
                }
                Err(_) => false,
            });
    }
}
