//! Letting peers in, and answering them.
//!
//! One thread admits visitors. Each gets a thread that answers its calls in order, and one that sends heartbeats.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use parking_lot::Mutex;

use super::host::Host;
use super::route::{DoorName, Token};
use super::sealed::{Sealed, Tell};
use super::socket;
use crate::BackendError;
use crate::error::{During, Result};
use crate::remote::wire::{self, TimedReader};

/// A column has two members while one is being replaced, and a lost link lingers beside its successor.
const VISITORS_PER_COLUMN: usize = 3;
/// The pause after `accept` fails, as it does while the process has no descriptor to spare.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Door {
    pub name: DoorName,
    porter: Arc<Porter>,
    thread: JoinHandle<()>,
}

struct Porter {
    listener: UnixListener,
    is_closed: AtomicBool,
    host: Host,
    path: PathBuf,
    token: Token,
}

impl Door {
    pub fn open(host: Host, path: PathBuf, token: Token) -> Result<Door> {
        let name = DoorName::draw()?;
        let porter = Arc::new(Porter {
            listener: socket::listen(name).during("listen for peers")?,
            is_closed: AtomicBool::new(false),
            host,
            path,
            token,
        });
        let own = porter.clone();
        let thread = wire::spawn("door", move || own.admit_all())?;
        Ok(Door {
            name,
            porter,
            thread,
        })
    }

    /// Waits for the reads under way. No visitor has the backend afterwards.
    pub fn close(self) {
        self.porter.is_closed.store(true, Ordering::SeqCst);
        let _ = rustix::net::shutdown(&self.porter.listener, rustix::net::Shutdown::Both);
        let _ = self.thread.join();
    }
}

impl Porter {
    fn admit_all(&self) {
        let most = VISITORS_PER_COLUMN * self.host.geometry.code().columns();
        let mut visits: Vec<(Arc<Visit>, JoinHandle<()>)> = Vec::new();
        while let Some(socket) = self.next_visitor() {
            visits.retain(|(_, thread)| !thread.is_finished());
            let full = || BackendError::Unreachable("it has too many peers already".to_owned());
            let welcome = (visits.len() < most)
                .then_some(&*self.path)
                .ok_or_else(full);
            if socket::admit(&socket, self.token, welcome) {
                visits.extend(Visit::start(socket, self.host.clone()));
            }
        }
        visits.iter().for_each(|(visit, _)| visit.end());
        for (_, thread) in visits {
            let _ = thread.join();
        }
    }

    fn next_visitor(&self) -> Option<UnixStream> {
        loop {
            match self.listener.accept() {
                _ if self.is_closed.load(Ordering::SeqCst) => return None,
                Ok((socket, _)) => return Some(socket),
                Err(_) => std::thread::sleep(ACCEPT_PAUSE),
            }
        }
    }
}

struct Visit {
    host: Host,
    socket: UnixStream,
    output: Mutex<Sealed<UnixStream>>,
    /// What the heartbeats carry.
    motion: AtomicU64,
    is_answering: AtomicBool,
}

impl Visit {
    fn start(socket: UnixStream, host: Host) -> Option<(Arc<Visit>, JoinHandle<()>)> {
        socket.set_write_timeout(Some(wire::SERVER_TIMEOUT)).ok()?;
        let visit = Arc::new(Visit {
            host,
            output: Mutex::new(Sealed::new(socket.try_clone().ok()?)),
            socket,
            motion: AtomicU64::new(0),
            is_answering: AtomicBool::new(false),
        });
        let own = visit.clone();
        Some((visit, wire::spawn("visit", move || own.run()).ok()?))
    }

    fn run(self: Arc<Visit>) {
        let ((beating, stopped), own) = (channel::bounded(0), self.clone());
        let Ok(beater) = wire::spawn("visit heartbeat", move || own.beat(&stopped)) else {
            return self.end();
        };
        let Err(error) = self.answer_all();
        if error.kind() == ErrorKind::InvalidData {
            let _ = self.output.lock().send(&Tell::Farewell(error.to_string()));
        }
        self.end();
        drop(beating);
        let _ = beater.join();
    }

    fn answer_all(&self) -> io::Result<Infallible> {
        let input = TimedReader::new(&self.socket, wire::SERVER_TIMEOUT);
        let mut input = Sealed::new(wire::buffered(input));
        loop {
            let ask = input.receive(|| self.note_motion())?;
            self.is_answering.store(true, Ordering::Relaxed);
            let answer = self.host.answer(ask);
            self.is_answering.store(false, Ordering::Relaxed);
            if let Some(answer) = answer {
                self.output.lock().send(&Tell::Answer(answer))?;
            }
        }
    }

    fn note_motion(&self) {
        self.motion.fetch_add(1, Ordering::Relaxed);
    }

    fn beat(&self, stopped: &Receiver<()>) {
        let backend = &self.host.backend;
        let disk = || (backend.progress(), backend.read_progress());
        let mut before = disk();
        while stopped.recv_timeout(wire::HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
            let now = disk();
            if self.is_answering.load(Ordering::Relaxed) && now != before {
                self.note_motion();
            }
            before = now;
            let heartbeat = Tell::Heartbeat(self.motion.load(Ordering::Relaxed));
            if self.output.lock().send(&heartbeat).is_err() {
                return self.end();
            }
        }
    }

    fn end(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
