//! `mubfs serve`: reads requests, answers each on a thread of its own, and sends heartbeats.
//!
//! The reading thread waits for nothing but input, so it always notices a client that falls silent.

use std::fs::File;
use std::io::{self, BufRead, BufWriter, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;

use super::message::{Answer, CallId, Request, ToClient, ToServer};
use super::peers::{Neighbours, relay};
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
    arriving_bytes: Arc<AtomicU64>,
    /// Gets a message now and then while a call waits for a peer.
    waits: Receiver<()>,
    reports_reads: AtomicBool,
}

/// A message and its size.
type Received = (ToServer<'static>, usize);

struct QueuedCall {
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
    let confinement = restrict.map(|root| Arc::new(Confinement::new(root)));
    let sites: Sites = match confinement.clone() {
        Some(confinement) => Box::new(move |path| confinement.site(path)),
        None => Box::new(|path| Ok(crate::directory(path))),
    };
    serve_sites(input, output, sites, confinement)
}

/// Like `serve`, but opens no backend. It only lets a peer reach one that another server holds.
pub fn serve_peers(
    input: OwnedFd,
    output: OwnedFd,
    restrict: Option<&Path>,
) -> std::result::Result<(), BackendError> {
    let refusal = "this login is only for forwarding between backends (`--peers-only`)";
    let sites: Sites = Box::new(move |_| Err(BackendError::Invalid(refusal.to_owned())));
    let confinement = restrict.map(|root| Arc::new(Confinement::new(root)));
    serve_sites(input, output, sites, confinement)
}

/// The first message tells a peer from a client.
fn serve_sites(
    input: OwnedFd,
    output: OwnedFd,
    sites: Sites,
    confinement: Option<Arc<Confinement>>,
) -> Result<()> {
    let (output, arriving_bytes) = (File::from(output), Arc::<AtomicU64>::default());
    let mut input = wire::buffered(Counted {
        source: TimedReader::new(File::from(input), wire::SERVER_TIMEOUT),
        bytes: arriving_bytes.clone(),
    });
    exchange_greetings(&mut input, &output)?;
    let first = match wire::receive(&mut input, wire::MAX_REQUEST_BYTES) {
        Ok((ToServer::Visit(pass), _)) => {
            return relay(pass, confinement.as_deref(), input, output);
        }
        Ok(first) => first,
        Err(error) => return outcome(&error),
    };
    let (waiting, waits) = channel::bounded(1);
    let server = Arc::new(Server {
        session: Session::new(sites, Arc::new(Neighbours::new(confinement, waiting))),
        output: Mutex::new(BufWriter::with_capacity(wire::BUFFER_BYTES, output)),
        window: Mutex::default(),
        large_reply: Mutex::default(),
        arriving_bytes,
        waits,
        reports_reads: AtomicBool::new(false),
    });
    server.run(first, input)
}

fn exchange_greetings(input: &mut impl BufRead, output: &File) -> Result<()> {
    let mut output = BufWriter::new(output);
    wire::greet(&mut output).during("greet the client")?;
    let cause = match wire::read_greeting(input).during("hear from a client")? {
        Greeting::Version(wire::VERSION) => {
            let announcement = ToClient::Heartbeat(wire::ANNOUNCEMENT + wire::REVISION);
            // If the client has gone, reading tells.
            let _ = wire::send(&mut output, &announcement);
            return Ok(());
        }
        Greeting::Version(theirs) => format!(
            "the client speaks protocol version {theirs} and this mubfs version {}",
            wire::VERSION
        ),
        Greeting::Noise(text) => format!("the client is not mubfs: it said \"{text}\""),
    };
    Err(BackendError::Invalid(cause))
}

/// How a server ends whose input has failed with `error`.
fn outcome(error: &io::Error) -> Result<()> {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(BackendError::Unreachable(error.to_string())),
    }
}

impl Server {
    fn run(self: Arc<Server>, first: Received, mut input: impl BufRead) -> Result<()> {
        let (_beating, stopped) = channel::bounded(0);
        let beater = self.clone();
        wire::spawn("heartbeat", move || beater.beat(&stopped))?;
        let (queue, jobs) = channel::bounded(wire::MAX_CALLS);
        for _ in 0..wire::MAX_CALLS {
            let (worker, jobs) = (self.clone(), jobs.clone());
            wire::spawn("call", move || jobs.iter().for_each(|job| worker.work(job)))?;
        }
        let mut next = Ok(first);
        let error = loop {
            if let Err(error) = next.and_then(|received| self.accept(received, &queue)) {
                break error;
            }
            next = wire::receive(&mut input, wire::MAX_REQUEST_BYTES);
        };
        self.session.end();
        outcome(&error)
    }

    fn accept(&self, (message, bytes): Received, queue: &Sender<QueuedCall>) -> io::Result<()> {
        self.arriving_bytes.store(0, Ordering::Relaxed);
        let (id, request) = match message {
            ToServer::Request(id, request) => (id, request),
            ToServer::Heartbeat => return Ok(()),
            ToServer::WatchReads => {
                self.reports_reads.store(true, Ordering::Relaxed);
                return Ok(());
            }
            ToServer::Visit(_) => return Err(wire::violation("a visit must come first")),
        };
        let queued = self.window.lock().enter(bytes)
            && queue.try_send(QueuedCall { id, request, bytes }).is_ok();
        let overrun = || wire::violation("too many requests are unanswered");
        queued.then_some(()).ok_or_else(overrun)
    }

    fn work(&self, QueuedCall { id, request, bytes }: QueuedCall) {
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
        let (mut uploads, mut arrived_bytes, mut waits) = (0, 0, 0);
        loop {
            // Waiting for a peer counts as progress, since it is bounded and no fault of this backend.
            crossbeam::select! {
                recv(stopped) -> _ => return,
                recv(self.waits) -> _ => waits += 1,
                default(wire::HEARTBEAT) => {}
            }
            // So does receiving a large request, or a slow link would look like a hung disk.
            let bytes = self.arriving_bytes.load(Ordering::Relaxed);
            uploads += u64::from(bytes > wire::BUFFER_BYTES as u64 && bytes != arrived_bytes);
            arrived_bytes = bytes;
            self.send(&ToClient::Heartbeat(
                self.session.progress() + uploads + waits,
            ));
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

struct Counted<R> {
    source: R,
    bytes: Arc<AtomicU64>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.bytes.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}
