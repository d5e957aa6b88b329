//! The client's end of one ssh process, shared by any number of calling threads.
//!
//! Callers write their own requests. One thread delivers the replies, detects timeouts and reaps ssh,
//! and another sends heartbeats. The first failure ends the connection for good.

use std::collections::HashMap;
use std::io::{self, BufRead, BufWriter, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use parking_lot::{Condvar, Mutex};

use super::message::{Answer, Answered, CallId, Request, ToClient, ToServer, excerpt_error};
use super::ssh::{Launcher, Ssh};
use super::wire::{self, Greeting, Input, TimedReader, Window};
use crate::BackendError;
use crate::error::{During, Result, require};

/// How long ssh may take to exit once either end has closed.
pub(super) const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping this closes the server's input, upon which the server closes its backend.
pub(super) struct Connection {
    shared: Arc<ConnectionState>,
    /// The heartbeats stop when this is dropped.
    _beating: Sender<()>,
}

struct ConnectionState {
    output: Mutex<BufWriter<UnixStream>>,
    /// Another handle on `output`, to shut it down under a blocked writer.
    socket: UnixStream,
    calls: Mutex<Calls>,
    room: Condvar,
    progress: AtomicU64,
    read_progress: AtomicU64,
    revision: AtomicU64,
}

#[derive(Default)]
struct Calls {
    window: Window,
    last: CallId,
    /// With the size of each request.
    waiting: HashMap<CallId, (usize, Sender<Result<Answer>>)>,
    failure: Option<BackendError>,
}

impl Connection {
    pub fn open(launcher: &Launcher) -> Result<Connection> {
        let (ssh, socket, input) = launcher.in_turn(|| log_in(launcher))?;
        let output = socket.try_clone().during("talk to ssh")?;
        let shared = Arc::new(ConnectionState {
            output: Mutex::new(BufWriter::with_capacity(wire::BUFFER_BYTES, output)),
            socket,
            calls: Mutex::default(),
            room: Condvar::new(),
            progress: AtomicU64::new(0),
            read_progress: AtomicU64::new(0),
            revision: AtomicU64::new(0),
        });
        let (_beating, stopped) = channel::bounded(0);
        let (listener, beater) = (shared.clone(), shared.clone());
        let connection = Connection { shared, _beating };
        wire::spawn("ssh replies", move || listener.listen(ssh, input))?;
        wire::spawn("ssh heartbeat", move || beater.beat(&stopped))?;
        Ok(connection)
    }

    pub fn is_alive(&self) -> bool {
        self.shared.calls.lock().failure.is_none()
    }

    /// As of the server's last heartbeat.
    pub fn progress(&self) -> u64 {
        self.shared.progress.load(Ordering::Relaxed)
    }

    /// As of the server's last heartbeat.
    pub fn read_progress(&self) -> u64 {
        self.shared.read_progress.load(Ordering::Relaxed)
    }

    /// The server's revision of the protocol. It is known once any call has been answered.
    pub fn revision(&self) -> u64 {
        self.shared.revision.load(Ordering::Relaxed)
    }

    pub fn call<T: Answered>(&self, request: Request<'_>) -> Result<T> {
        let bytes = borsh::object_length(&(0u8, CallId(0), &request)).during("encode a request")?;
        require(
            bytes <= wire::MAX_REQUEST_BYTES,
            "a request is larger than 128 MiB",
        )?;
        let (id, reply) = self.shared.register(bytes)?;
        self.shared.send(&ToServer::Request(id, request));
        let answer = reply.recv().unwrap_or_else(|_| Err(closed()))?;
        let wrong = || BackendError::Invalid("it answered another request than it got".to_owned());
        T::take(answer).ok_or_else(wrong)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.fail(closed());
    }
}

fn closed() -> BackendError {
    BackendError::Unreachable("the connection is closed".to_owned())
}

/// Starts ssh and exchanges greetings.
fn log_in(launcher: &Launcher) -> Result<(Ssh, UnixStream, Input)> {
    let (ssh, socket, output) = launcher.start()?;
    let mut input = wire::buffered(TimedReader::new(output, wire::LOGIN_TIMEOUT));
    exchange_greetings(&ssh, &socket, &mut input)?;
    Ok((ssh, socket, input))
}

/// Waits for the login of an ssh that has just started.
pub(super) fn exchange_greetings(
    ssh: &Ssh,
    mut socket: &UnixStream,
    input: &mut Input,
) -> Result<()> {
    // If ssh has already gone, reading tells why.
    let _ = wire::greet(&mut socket);
    Err(match wire::read_greeting(input) {
        Ok(Greeting::Version(wire::VERSION)) => {
            input.get_mut().timeout = wire::CLIENT_TIMEOUT;
            return Ok(());
        }
        Ok(Greeting::Version(theirs)) => BackendError::Invalid(format!(
            "the mubfs there speaks protocol version {theirs} and this one version {}; \
             install the same release on both",
            wire::VERSION
        )),
        Ok(Greeting::Noise(text)) => BackendError::Invalid(format!(
            "the login printed \"{text}\" on stdout, where mubfs should speak; \
             remove that banner from the shell's start-up files there"
        )),
        Err(error) if error.kind() == ErrorKind::TimedOut && !ssh.has_printed() => {
            BackendError::Unreachable(format!("cannot log in: {error}"))
        }
        Err(_) => {
            let _ = socket.shutdown(Shutdown::Write);
            let status = ssh.wait(EXIT_TIMEOUT);
            ssh.failed_login(status)
        }
    })
}

impl ConnectionState {
    /// Waits for room in the window, and registers a call as unanswered.
    fn register(&self, bytes: usize) -> Result<(CallId, Receiver<Result<Answer>>)> {
        let mut calls = self.calls.lock();
        while calls.failure.is_none() && !calls.window.enter(bytes) {
            self.room.wait(&mut calls);
        }
        calls.failure.clone().map_or(Ok(()), Err)?;
        let mut id = CallId(calls.last.0.wrapping_add(1));
        while calls.waiting.contains_key(&id) {
            id = CallId(id.0.wrapping_add(1));
        }
        let (sender, receiver) = channel::bounded(1);
        calls.waiting.insert(id, (bytes, sender));
        calls.last = id;
        Ok((id, receiver))
    }

    /// After a failed write nothing more goes out, and the listener learns the cause from ssh.
    fn send(&self, message: &ToServer<'_>) -> bool {
        let mut output = self.output.lock();
        let sent = wire::send(&mut *output, message).is_ok();
        if !sent {
            let _ = self.socket.shutdown(Shutdown::Write);
        }
        sent
    }

    fn beat(&self, stopped: &Receiver<()>) {
        let heartbeat = || match self.revision.load(Ordering::Relaxed) {
            0 => ToServer::Heartbeat,
            _ => ToServer::WatchReads,
        };
        while stopped.recv_timeout(wire::HEARTBEAT) == Err(RecvTimeoutError::Timeout)
            && self.send(&heartbeat())
        {}
    }

    fn listen(&self, ssh: Ssh, mut input: Input) {
        let error = loop {
            if let Err(error) = self.deliver(&mut input) {
                break error;
            }
        };
        let cause = match error.kind() {
            ErrorKind::TimedOut | ErrorKind::InvalidData => error.to_string(),
            _ => {
                let _ = self.socket.shutdown(Shutdown::Write);
                let status = ssh.wait(EXIT_TIMEOUT);
                ssh.exit_message(status)
            }
        };
        let error = format!("the connection was lost: {cause}");
        self.fail(BackendError::Unreachable(error));
        ssh.wait(EXIT_TIMEOUT);
    }

    /// Handles one message. Once the connection has failed, any message counts as the end of input.
    fn deliver(&self, input: &mut impl BufRead) -> io::Result<()> {
        let (message, _) = wire::receive(input, wire::MAX_REPLY_BYTES)?;
        let mut calls = self.calls.lock();
        match message {
            _ if calls.failure.is_some() => return Err(ErrorKind::UnexpectedEof.into()),
            ToClient::Heartbeat(number @ wire::ANNOUNCEMENT..) => {
                (self.revision).store(number - wire::ANNOUNCEMENT, Ordering::Relaxed);
            }
            ToClient::Heartbeat(progress) => self.progress.store(progress, Ordering::Relaxed),
            ToClient::ReadProgress(count) => self.read_progress.store(count, Ordering::Relaxed),
            ToClient::Reply(id, answer) => {
                let unasked = || wire::violation("a reply answers no request");
                let (bytes, caller) = calls.waiting.remove(&id).ok_or_else(unasked)?;
                calls.window.leave(bytes);
                drop(calls);
                self.room.notify_all();
                let _ = caller.send(answer.map_err(excerpt_error));
            }
        }
        Ok(())
    }

    fn fail(&self, error: BackendError) {
        let mut calls = self.calls.lock();
        let error = calls.failure.get_or_insert(error).clone();
        let _ = self.socket.shutdown(Shutdown::Write);
        for (_, (_, caller)) in calls.waiting.drain() {
            let _ = caller.send(Err(error.clone()));
        }
        self.room.notify_all();
    }
}
