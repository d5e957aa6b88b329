//! `mubfs serve`: reads requests, answers each on a thread of its own, and sends heartbeats.
//!
//! The reading thread waits for nothing but input, so it always notices a client that falls silent.

use std::fs::File;
use std::io::{self, BufRead, BufWriter, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::message::{Answer, CallId, Request, ToClient, ToServer};
use super::session::{Session, Sites};
use super::wire::{self, Greeting, TimedReader, Window};
use crate::BackendError;
use crate::error::{During, Result, require};
use crate::host::Confinement;

struct Server {
    session: Session,
    output: Mutex<BufWriter<File>>,
    window: Mutex<Window>,
    /// Held from the making of a large reply until it is sent.
    large_reply: Mutex<()>,
    /// The bytes of the message now arriving.
    arriving_bytes: AtomicU64,
    reports_reads: AtomicBool,
}

struct Job {
    id: CallId,
    request: Request<'static>,
    bytes: usize,
}

/// Serves one client until it leaves or falls silent, inside the directory `restrict` if given.
///
/// On return the backend is unlocked and nothing more is written to it. Threads that are blocked
/// writing to `output` are left behind.
pub fn serve(
    input: OwnedFd,
    output: OwnedFd,
    restrict: Option<&Path>,
) -> std::result::Result<(), BackendError> {
    let sites: Sites = match restrict.map(Confinement::new) {
        Some(confinement) => Box::new(move |path| confinement.site(path)),
        None => Box::new(|path| Ok(crate::directory(path))),
    };
    let server = Arc::new(Server {
        session: Session::new(sites),
        output: Mutex::new(BufWriter::with_capacity(wire::BUFFER_BYTES, output.into())),
        window: Mutex::default(),
        large_reply: Mutex::default(),
        arriving_bytes: AtomicU64::new(0),
        reports_reads: AtomicBool::new(false),
    });
    let mut input = wire::buffered(Counted {
        source: TimedReader::new(File::from(input), wire::SERVER_TIMEOUT),
        bytes: &server.arriving_bytes,
    });
    server.exchange_greetings(&mut input)?;
    server.send(&ToClient::Heartbeat(wire::ANNOUNCEMENT + wire::REVISION));
    let (_beating, stopped) = channel::bounded(0);
    let beater = server.clone();
    wire::spawn("heartbeat", move || beater.beat(&stopped))?;
    let (queue, jobs) = channel::bounded(wire::MAX_CALLS);
    for _ in 0..wire::MAX_CALLS {
        let (worker, jobs) = (server.clone(), jobs.clone());
        wire::spawn("call", move || jobs.iter().for_each(|job| worker.work(job)))?;
    }
    let error = loop {
        if let Err(error) = server.accept(&mut input, &queue) {
            break error;
        }
    };
    server.session.end();
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(BackendError::Unreachable(error.to_string())),
    }
}

impl Server {
    fn exchange_greetings(&self, input: &mut impl BufRead) -> Result<()> {
        wire::greet(&mut *self.output.lock()).during("greet the client")?;
        let cause = match wire::read_greeting(input).during("hear from a client")? {
            Greeting::Version(wire::VERSION) => return Ok(()),
            Greeting::Version(theirs) => format!(
                "the client speaks protocol version {theirs} and this mubfs version {}",
                wire::VERSION
            ),
            Greeting::Noise(text) => format!("the client is not mubfs: it said \"{text}\""),
        };
        Err(BackendError::Invalid(cause))
    }

    fn accept(&self, input: &mut impl BufRead, queue: &Sender<Job>) -> io::Result<()> {
        let received = wire::receive(input, wire::MAX_REQUEST_BYTES)?;
        self.arriving_bytes.store(0, Ordering::Relaxed);
        if matches!(received.0, ToServer::WatchReads) {
            self.reports_reads.store(true, Ordering::Relaxed);
        }
        let (ToServer::Request(id, request), bytes) = received else {
            return Ok(());
        };
        let queued =
            self.window.lock().enter(bytes) && queue.try_send(Job { id, request, bytes }).is_ok();
        let overrun = || wire::violation("too many requests are unanswered");
        queued.then_some(()).ok_or_else(overrun)
    }

    fn work(&self, Job { id, request, bytes }: Job) {
        let _turn = (self.session.is_large(&request)).then(|| self.large_reply.lock());
        let answer = self.session.answer(&request).and_then(within_limit);
        drop(request);
        // Leave the window before replying, since the client may send its next request as soon as it
        // has the reply.
        self.window.lock().leave(bytes);
        self.send(&ToClient::Reply(id, answer.map_err(BackendError::for_wire)));
    }

    /// A failed write means that the client has gone, which the reading thread finds out too.
    fn send(&self, message: &ToClient) {
        let _ = wire::send(&mut *self.output.lock(), message);
    }

    fn beat(&self, stopped: &Receiver<()>) {
        let (mut uploads, mut arrived_bytes) = (0, 0);
        while stopped.recv_timeout(wire::HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
            // Receiving a large request counts as progress, or a slow link would look like a hung disk.
            let bytes = self.arriving_bytes.load(Ordering::Relaxed);
            uploads += u64::from(bytes > wire::BUFFER_BYTES as u64 && bytes != arrived_bytes);
            arrived_bytes = bytes;
            self.send(&ToClient::Heartbeat(self.session.progress() + uploads));
            if self.reports_reads.load(Ordering::Relaxed) {
                self.send(&ToClient::ReadProgress(self.session.read_progress()));
            }
        }
    }
}

fn within_limit(answer: Answer) -> Result<Answer> {
    let envelope = (0u8, CallId(0), 0u8);
    let bytes = borsh::object_length(&(envelope, &answer)).during("encode a reply")?;
    require(bytes <= wire::MAX_REPLY_BYTES, "a reply is too large")?;
    Ok(answer)
}

struct Counted<'a, R> {
    source: R,
    bytes: &'a AtomicU64,
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.bytes.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
