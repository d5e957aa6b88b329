//! The daemon's end of the control socket: a thread for each client.

use std::ffi::OsString;
use std::io::{self, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use mubfs::fs::{Filesystem, InodeNumber};
use mubfs_crypto::MasterKey;
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::common::failure::{During, Result, fail};
use crate::common::mount_table::{self, Mount};
use crate::common::output::unix_seconds;
use crate::common::places::check_outside;
use crate::common::secrecy;
use crate::control::requests::{self, Report, Request, Reset, Update};
use crate::control::{
    Enquired, Greeting, MAX_ORDER_BYTES, Order, Reply, SOCKET_PREFIX, line_of, peer, receive, send,
};

/// How long a client may take to send its order or to make room for a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// For users other than root and the one who mounted: the same timeout, the longest order, and how many are
/// served at once.
const STRANGER_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_STRANGER_BYTES: u64 = 16;
const MAX_STRANGERS: usize = 16;
/// The pause after a failed `accept`, which is most likely a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How often to check whether the close is waiting for backends that do not answer.
const LINGER_PAUSE: Duration = Duration::from_secs(1);
/// How often a wait for a slow client looks whether the pool is closing.
const ROOM_WAIT: Duration = Duration::from_millis(200);

pub struct Server {
    filesystem: Arc<Filesystem>,
    mount: Mount,
    options: Vec<String>,
    listener: UnixListener,
    /// Set when the close begins, since a pool that is closing must not be asked anything.
    last_greeting: OnceLock<Greeting>,
    /// Each running request holds this for reading, so that the close can wait for them all.
    answering: RwLock<()>,
    awaiting_close: Mutex<Vec<UnixStream>>,
    reset: Mutex<Option<Reset>>,
    /// Each thread that serves another user holds a clone.
    strangers: Arc<()>,
}

impl Server {
    /// Listens until the pool is closed.
    pub fn start(
        filesystem: Arc<Filesystem>,
        mount: Mount,
        options: Vec<String>,
    ) -> Result<Arc<Server>> {
        let listener = listen(&mount, &filesystem).during("open the control socket")?;
        filesystem.resume_scrub();
        let server = Arc::new(Server {
            filesystem,
            mount,
            options,
            listener,
            last_greeting: OnceLock::new(),
            answering: RwLock::default(),
            awaiting_close: Mutex::default(),
            reset: Mutex::default(),
            strangers: Arc::default(),
        });
        let acceptor = Arc::clone(&server);
        let accept = move || {
            for stream in acceptor.listener.incoming() {
                if let Err(error) = stream.map(|stream| acceptor.admit(stream)) {
                    log::debug!("cannot accept a command: {error}");
                    std::thread::sleep(ACCEPT_PAUSE);
                }
            }
        };
        let thread = std::thread::Builder::new().name("control".to_owned());
        thread.spawn(accept).during("start a thread")?;
        Ok(server)
    }

    /// Cancels the running requests, calls `close`, and tells those who wait how it went.
    pub fn close_with(&self, close: impl FnOnce() -> Result<()>) -> Result<()> {
        self.last_greeting.get_or_init(|| self.describe(true));
        self.announce(&Reply::Closing);
        let (closing, closed) = channel::bounded::<()>(0);
        let outcome = std::thread::scope(|scope| {
            let _ =
                std::thread::Builder::new().spawn_scoped(scope, || self.report_lingering(&closed));
            let _closing = closing;
            drop(self.answering.write());
            close()
        });
        // A thread that is stuck on a disk keeps the socket open, with nobody to answer it.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        self.announce(&Reply::Closed(outcome.clone()));
        outcome
    }

    /// Tells the waiting clients to stop waiting, if the close is held up by backends that do not answer.
    fn report_lingering(&self, closed: &Receiver<()>) {
        while closed.recv_timeout(LINGER_PAUSE) == Err(RecvTimeoutError::Timeout) {
            if self.filesystem.pool().is_waiting() {
                return self.announce(&Reply::Lingering);
            }
        }
    }

    fn announce(&self, reply: &Reply) {
        (self.awaiting_close.lock()).retain(|stream| send(stream, reply).is_ok());
    }

    fn is_closing(&self) -> bool {
        self.last_greeting.get().is_some()
    }

    fn describe(&self, is_closing: bool) -> Greeting {
        let status = self.filesystem.pool().status();
        Greeting {
            is_resumable: status.resumable,
            backends: (status.backends.into_iter())
                .map(|backend| OsString::from_vec(backend.path))
                .collect(),
            is_closing,
            options: self.options.clone(),
        }
    }

    fn greeting(&self) -> Greeting {
        // Unlike `read`, this does not queue behind a close that waits for a long request.
        let _answering = self.answering.read_recursive();
        let last = self.last_greeting.get().cloned();
        last.unwrap_or_else(|| self.describe(false))
    }

    /// Refuses other users all but the pool's health, and starts only a few threads for them.
    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let mut stranger = None;
        if !is_trusted(peer(&stream).ok().map(|peer| peer.uid)) {
            let refusal = fail("permission denied: the pool was mounted by another user");
            let _ = send(&stream, &Reply::Greeting(refusal));
            if Arc::strong_count(&self.strangers) > MAX_STRANGERS {
                return;
            }
            stranger = Some(self.strangers.clone());
        }
        let server = Arc::clone(self);
        let converse = move || {
            let outcome = match stranger {
                Some(_counted) => server.tell_health(stream),
                None => server.converse(stream),
            };
            if let Err(error) = outcome {
                log::debug!("a command left: {error}");
            }
        };
        if let Err(error) = std::thread::Builder::new().spawn(converse) {
            log::warn!("cannot start a thread for a command: {error}");
        }
    }

    fn tell_health(&self, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(STRANGER_TIMEOUT))?;
        stream.set_write_timeout(Some(STRANGER_TIMEOUT))?;
        match receive(&mut BufReader::new(&stream), MAX_STRANGER_BYTES)? {
            Order::Health => send(&stream, &Reply::Report(self.status(false).map(Box::new))),
            _ => Ok(()),
        }
    }

    /// The answer to a `user` who asks through the mount.
    pub fn enquire(&self, user: Option<u32>) -> Vec<u8> {
        let (pid, report) = (std::process::id() as i32, self.status(is_trusted(user)));
        Enquired { pid, report }.encode()
    }

    fn status(&self, names_files: bool) -> Result<Report> {
        let _answering = self.answering.read_recursive();
        if self.is_closing() {
            return fail("the pool is being unmounted");
        }
        let mut report = requests::answer(&self.filesystem, &Request::Status, &mut |_| true)?;
        if !names_files {
            report.withhold_names(0);
        }
        Ok(self.with_reset(report, &Request::Status))
    }

    fn converse(&self, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
        stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
        send(&stream, &Reply::Greeting(Ok(self.greeting())))?;
        match receive(&mut BufReader::new(&stream), MAX_ORDER_BYTES)? {
            Order::Answer(mut request) => {
                if let Some(keys) = request.new_keys() {
                    secrecy::begin()?;
                    send(&stream, &Reply::KeyWanted)?;
                    keys.master = Some(MasterKey::receive(&stream)?);
                }
                let report = self.answer(&request, &stream);
                let report = report.map(|report| self.with_reset(report, &request));
                let reply = Reply::Report(report.map(Box::new));
                match matches!(request, Request::Backup(_)) && !self.is_closing() {
                    true => _ = self.send_patiently(&stream, &reply, &[]),
                    false => send(&stream, &reply)?,
                }
                Ok(())
            }
            Order::AwaitClose => {
                let mut awaiting = self.awaiting_close.lock();
                send(&stream, &Reply::Awaiting)?;
                awaiting.retain(is_listening);
                awaiting.push(stream);
                Ok(())
            }
            Order::Health => send(&stream, &Reply::Report(self.status(false).map(Box::new))),
            Order::Commit => send(&stream, &Reply::Committed(self.commit())),
        }
    }

    /// Adds the last reset to `report`, and makes a new one if `request` asks for that.
    fn with_reset(&self, mut report: Report, request: &Request) -> Report {
        let mut reset = self.reset.lock();
        report.reset = reset.clone();
        if matches!(request, Request::ResetStats) {
            *reset = Some(Reset {
                unix_seconds: unix_seconds(SystemTime::now()),
                stats: report.stats,
                backends: report.status.backends.clone(),
            });
        }
        report
    }

    fn put_out(&self, stream: &UnixStream, bytes: &[u8]) -> bool {
        match u32::try_from(bytes.len()) {
            Ok(0) => is_listening(stream) && !self.is_closing(),
            Ok(length) => self.send_patiently(stream, &Reply::Output(length), bytes),
            Err(_) => false,
        }
    }

    /// Waits for a slow client for as long as the pool stays mounted. False if not all was sent.
    fn send_patiently(&self, stream: &UnixStream, reply: &Reply, bytes: &[u8]) -> bool {
        let line = line_of(reply).expect("a reply is plain data");
        let is_sent = [&line[..], bytes].into_iter().all(|mut rest| {
            while !rest.is_empty() && !self.is_closing() {
                match rustix::net::send(stream, rest, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                    Ok(count) => rest = &rest[count..],
                    Err(Errno::AGAIN | Errno::INTR) => _ = awaits_room(stream, ROOM_WAIT),
                    Err(_) => break,
                }
            }
            rest.is_empty()
        });
        if !is_sent {
            // The client would take whatever came next for the rest of the output.
            let _ = stream.shutdown(std::net::Shutdown::Write);
        }
        is_sent
    }

    fn commit(&self) -> Result<()> {
        let _answering = self.answering.read();
        if self.is_closing() {
            return fail("the pool is being unmounted");
        }
        // A sync of everything would consume the errors of lost writes, which each file's fsync must report.
        Ok(self.filesystem.sync_inode(InodeNumber::ROOT)?)
    }

    fn answer(&self, request: &Request, stream: &UnixStream) -> Result<Report> {
        let _answering = self.answering.read();
        if let onto @ [_, ..] = request.targets() {
            let bound = mount_table::all_of_device(&self.mount.device)?;
            for Mount { path, .. } in bound.iter().chain([&self.mount]) {
                for target in onto {
                    check_outside(("target", Path::new(target)), ("mount point", path))?;
                }
            }
        }
        if matches!(request, Request::Scrub { .. }) {
            self.filesystem.leave_scrub();
        }
        let mut watcher = |update: Update| {
            let reply = match update {
                Update::Output(bytes) => return self.put_out(stream, bytes),
                // A command that takes output counts on every note, and may be slow to read.
                Update::Note(text) if matches!(request, Request::Backup(_)) => {
                    return self.send_patiently(stream, &Reply::Note(text), &[]);
                }
                Update::Progress(progress) => Reply::Progress(progress),
                Update::Note(text) => Reply::Note(text),
            };
            // A client that is suspended must not hold up the work by not reading.
            let is_heard = !awaits_room(stream, Duration::ZERO) || send(stream, &reply).is_ok();
            is_heard && is_listening(stream) && !self.is_closing()
        };
        let answer =
            (!self.is_closing()).then(|| requests::answer(&self.filesystem, request, &mut watcher));
        match answer {
            Some(answer) if answer.is_ok() || !self.is_closing() => answer,
            _ => fail("the pool is being unmounted; run the command again on its backends"),
        }
    }
}

fn is_trusted(user: Option<u32>) -> bool {
    user.is_some_and(|user| user == 0 || user == rustix::process::geteuid().as_raw())
}

fn listen(mount: &Mount, filesystem: &Filesystem) -> io::Result<UnixListener> {
    let mut random = [0; 8];
    getrandom(&mut random, GetRandomFlags::empty())?;
    let (pool, random) = (filesystem.pool().id(), u64::from_le_bytes(random));
    let name = format!("{SOCKET_PREFIX}/{}/{pool}/{random:016x}", mount.device);
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

/// A client cancels by shutting its side, as the kernel does for one that dies.
fn is_listening(stream: &UnixStream) -> bool {
    let received = rustix::net::recv(stream, &mut [0; 1], RecvFlags::DONTWAIT);
    matches!(received, Err(Errno::AGAIN | Errno::INTR))
}

/// Whether the socket takes more within `timeout`.
fn awaits_room(stream: &UnixStream, timeout: Duration) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut watched = [PollFd::new(stream, PollFlags::OUT)];
    poll(&mut watched, Timespec::try_from(timeout).ok().as_ref()) == Ok(1)
}
