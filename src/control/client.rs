//! A command's end of the control socket: finding a daemon, and giving it one order.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufReader, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mubfs::text::printable;
use mubfs_backends::PoolId;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};

use super::requests::{Report, Request, Update, Watcher};
use super::{
    Enquired, Greeting, MAX_REPLY_BYTES, Order, Reply, SOCKET_PREFIX, peer, receive, send,
};
use crate::common::failure::{During, Result, fail};
use crate::common::mount_table::{self, Mount};
use crate::common::output::shell_word;

/// How long a daemon may take to greet.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// The same when every daemon is asked in turn. It is short, since an unrelated one may be suspended.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a daemon may take to notice that it was unmounted.
pub const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a daemon that has closed the pool may take to exit.
const EXIT_TIMEOUT: Timespec = Timespec {
    tv_sec: 5,
    tv_nsec: 0,
};

pub struct Client {
    reader: BufReader<UnixStream>,
    pub pid: i32,
    pub greeting: Greeting,
}

/// A listening socket that looks like a daemon's.
struct DaemonSocket {
    name: String,
    device: String,
    pool: String,
}

impl Client {
    /// The daemon of `mount`, if it has one.
    pub fn find(mount: &Mount) -> Result<Option<Client>> {
        let mut outcome = Ok(None);
        // The kernel reuses device numbers. So a daemon that is closing belongs to an earlier mount, and so may
        // one that refuses this user.
        for socket in list(|socket| socket.device == mount.device)? {
            match Client::greet(&socket, mount.owner, GREETING_TIMEOUT) {
                Ok(Some(client)) if !client.greeting.is_closing => return Ok(Some(client)),
                Ok(_) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    /// Like `find`, where a daemon is required. Root finds one in another network namespace too.
    pub fn require(mount: &Mount) -> Result<Client> {
        let elsewhere =
            || Enquired::ask(mount)?.beside_daemon(|| Client::find(mount).transpose())?;
        let found = Client::find(mount).transpose().or_else(elsewhere);
        found.unwrap_or_else(|| not_found(mount))
    }

    /// The daemon that has `backend` of `pool` open, and its mount unless that has ended.
    pub fn holding(pool: PoolId, backend: &OsStr) -> Result<Option<(Client, Option<Mount>)>> {
        let sockets = list(|socket| socket.pool == pool.to_string())?;
        // Other daemons may have copies of the pool mounted.
        Client::search(sockets, GREETING_TIMEOUT, |greeting| {
            greeting.backends.iter().any(|name| name == backend)
        })
    }

    /// A daemon that may still write to any of these backends though it holds no lock on them, because
    /// it is waiting for them to return, or is closing. Also returns its mount, unless that has ended.
    pub fn awaiting(backends: &[&OsStr]) -> Result<Option<(Client, Option<Mount>)>> {
        let is_own = |name: &OsString| backends.contains(&name.as_os_str());
        Client::search(list(|_| true)?, SEARCH_TIMEOUT, |greeting| {
            (greeting.is_closing || greeting.is_resumable) && greeting.backends.iter().any(is_own)
        })
    }

    /// The first daemon whose greeting `is_wanted`, and its mount unless that has ended.
    fn search(
        sockets: Vec<DaemonSocket>,
        timeout: Duration,
        is_wanted: impl Fn(&Greeting) -> bool,
    ) -> Result<Option<(Client, Option<Mount>)>> {
        for socket in sockets {
            let mount = mount_table::of_device(&socket.device)?;
            let owner = (mount.as_ref()).map_or(geteuid().as_raw(), |mount| mount.owner);
            if let Ok(Some(client)) = Client::greet(&socket, owner, timeout)
                && is_wanted(&client.greeting)
            {
                let mount = mount.filter(|_| !client.greeting.is_closing);
                return Ok(Some((client, mount)));
            }
        }
        Ok(None)
    }

    /// `None` if nobody listens any more, or it is neither `owner` nor root.
    fn greet(socket: &DaemonSocket, owner: u32, timeout: Duration) -> Result<Option<Client>> {
        let Ok((stream, peer)) = dial(&socket.name, timeout) else {
            return Ok(None);
        };
        if peer.uid != owner && peer.uid != 0 {
            return Ok(None);
        }
        let (mut reader, pid) = (BufReader::new(stream), peer.pid);
        match receive(&mut reader, MAX_REPLY_BYTES) {
            Ok(Reply::Greeting(greeting)) => Ok(Some(Client {
                reader,
                pid,
                greeting: greeting?,
            })),
            Err(error) if has_gone(&error) => Ok(None),
            other => unexpected(pid, other),
        }
    }

    /// The status of the pool at `mount`, and its daemon's process. Any user may ask, from any network namespace.
    pub fn status(mount: &Mount) -> Result<(Report, i32)> {
        let is_stranger = ![0, mount.owner].contains(&geteuid().as_raw());
        if is_stranger {
            let sockets = list(|socket| socket.device == mount.device)?;
            if let Some(answer) = sockets.iter().find_map(|own| health(own, mount.owner)) {
                return Ok(answer);
            }
        }
        if let Some(client) = Client::find(mount)? {
            let pid = client.pid;
            return Ok((client.ask(Request::Status, &mut |_| true)?, pid));
        }
        match Enquired::ask(mount) {
            Some(Enquired { pid, report }) => Ok((report?, pid)),
            None => not_found(mount),
        }
    }

    pub fn ask(mut self, mut request: Request, watcher: Watcher) -> Result<Report> {
        let mut master = request.new_keys().and_then(|keys| keys.master.take());
        self.order(&Order::Answer(request))?;
        let mut output = Vec::new();
        loop {
            match self.hear(None) {
                Ok(Reply::Report(report)) => return report.map(|report| *report),
                Ok(Reply::Progress(progress)) if watcher(Update::Progress(progress)) => {}
                Ok(Reply::KeyWanted) => {
                    let sent = master
                        .take()
                        .map(|master| master.send(self.reader.get_ref()));
                    if !matches!(sent, Some(Ok(()))) {
                        return unexpected(self.pid, sent.transpose().map(|_| Reply::KeyWanted));
                    }
                }
                Ok(Reply::Output(length)) if u64::from(length) <= MAX_REPLY_BYTES => {
                    output.resize(output.len().max(length as usize), 0);
                    let bytes = &mut output[..length as usize];
                    if let Err(error) = self.reader.read_exact(bytes) {
                        return unexpected(self.pid, Err(error));
                    }
                    if !watcher(Update::Output(bytes)) {
                        return fail("it was called off");
                    }
                }
                Ok(Reply::Note(text)) => _ = watcher(Update::Note(text)),
                Ok(Reply::Progress(_)) => {
                    let _ = self.reader.get_ref().shutdown(Shutdown::Write);
                }
                other => return unexpected(self.pid, other),
            }
        }
    }

    /// Returns once every change so far is durable.
    pub fn commit(mut self) -> Result<()> {
        self.order(&Order::Commit)?;
        match self.hear(None) {
            Ok(Reply::Committed(outcome)) => outcome,
            other => unexpected(self.pid, other),
        }
    }

    /// Asks to be told when the pool closes. Call this before unmounting it.
    pub fn watch_close(mut self) -> Result<CloseWatch> {
        let process = Pid::from_raw(self.pid).map(|pid| pidfd_open(pid, PidfdFlags::empty()));
        self.order(&Order::AwaitClose)?;
        match self.hear(Some(GREETING_TIMEOUT)) {
            Ok(Reply::Awaiting) => Ok(CloseWatch {
                client: self,
                process: process.and_then(|opened| opened.ok()),
            }),
            other => unexpected(self.pid, other),
        }
    }

    fn order(&self, order: &Order) -> Result<()> {
        send(self.reader.get_ref(), order)
            .during(format!("reach the daemon (process {})", self.pid))
    }

    fn hear(&mut self, timeout: Option<Duration>) -> io::Result<Reply> {
        self.reader.get_ref().set_read_timeout(timeout)?;
        receive(&mut self.reader, MAX_REPLY_BYTES)
    }
}

/// A daemon that will say when it has closed its pool.
pub struct CloseWatch {
    client: Client,
    process: Option<OwnedFd>,
}

/// What became of a daemon after an unmount.
pub enum Departure {
    /// It has released its backends, and this is how closing the pool went.
    Closed(Result<()>),
    /// It goes on serving another mount of the pool, or files that are still open.
    StillServing,
}

impl CloseWatch {
    /// Waits until the daemon has closed the pool and gone.
    pub fn wait(mut self) -> Result<Departure> {
        let mut timeout = Some(NOTICE_TIMEOUT);
        loop {
            match self.client.hear(timeout) {
                Ok(Reply::Closing) => timeout = None,
                Ok(Reply::Lingering) => {
                    log::warn!(
                        "unmounted, but the last writes are not saved yet: too few backends \
                         answer; process {} saves them if they do before its wait is over",
                        self.client.pid
                    );
                    return Ok(Departure::Closed(Ok(())));
                }
                Ok(Reply::Closed(outcome)) => {
                    return self.wait_for_exit().map(|()| Departure::Closed(outcome));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Ok(Departure::StillServing);
                }
                other => return unexpected(self.client.pid, other),
            }
        }
    }

    fn wait_for_exit(&self) -> Result<()> {
        // With no pidfd to wait on, rely on its report that the backends are released.
        let Some(process) = &self.process else {
            return Ok(());
        };
        let mut watched = [PollFd::new(process, PollFlags::IN)];
        let ended = retry_on_intr(|| poll(&mut watched, Some(&EXIT_TIMEOUT)));
        if ended.during("wait for the daemon")? == 0 {
            log::warn!(
                "unmounted, but process {} cannot exit while a disk hangs; \
                 if that is a backend's, leave the backend out until it has",
                self.client.pid
            );
        }
        Ok(())
    }
}

fn not_found<T>(mount: &Mount) -> Result<T> {
    let (path, word) = (printable(&mount.path), shell_word(&mount.path));
    fail(match mount.is_abandoned() {
        true => format!(
            "the daemon of {path} has died; mount the pool again, or run `mubfs unmount {word}`"
        ),
        false => format!(
            "the daemon of {path} was not found; it has died, or is in another network namespace"
        ),
    })
}

/// `None` unless a daemon of `owner` or root listens there, and tells other users the pool's health.
fn health(socket: &DaemonSocket, owner: u32) -> Option<(Report, i32)> {
    let (stream, peer) = dial(&socket.name, GREETING_TIMEOUT).ok()?;
    [0, owner].contains(&peer.uid).then_some(())?;
    send(&stream, &Order::Health).ok()?;
    let mut reader = BufReader::new(stream);
    let _refusal: Reply = receive(&mut reader, MAX_REPLY_BYTES).ok()?;
    match receive(&mut reader, MAX_REPLY_BYTES).ok()? {
        Reply::Report(Ok(report)) => Some((*report, peer.pid)),
        _ => None,
    }
}

fn has_gone(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset)
}

fn unexpected<T>(pid: i32, reply: io::Result<Reply>) -> Result<T> {
    let cause = match reply {
        Ok(_) => "it spoke out of turn".to_owned(),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => "it does not answer".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(cause).during(format!("talk to the daemon (process {pid})"))
}

fn dial(name: &str, timeout: Duration) -> io::Result<(UnixStream, libc::ucred)> {
    let socket = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let stream = UnixStream::from(socket);
    // The timeout for writing also bounds `connect`, which waits while the backlog is full.
    stream.set_write_timeout(Some(timeout))?;
    stream.set_read_timeout(Some(timeout))?;
    rustix::net::connect(
        &stream,
        &SocketAddrUnix::new_abstract_name(name.as_bytes())?,
    )?;
    let peer = peer(&stream)?;
    Ok((stream, peer))
}

fn list(is_wanted: impl Fn(&DaemonSocket) -> bool) -> Result<Vec<DaemonSocket>> {
    const LISTENING: &str = "00010000";
    let table = std::fs::read("/proc/thread-self/net/unix").during("read /proc/net/unix")?;
    let parse = |line: &str| {
        let [_, _, _, LISTENING, _, _, _, path] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let name = path.strip_prefix('@')?;
        let [SOCKET_PREFIX, device, pool, _] = name.split('/').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(DaemonSocket {
            name: name.to_owned(),
            device: device.to_owned(),
            pool: pool.to_owned(),
        })
    };
    let table = String::from_utf8_lossy(&table);
    Ok(table.lines().filter_map(parse).filter(is_wanted).collect())
}
