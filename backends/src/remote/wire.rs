//! The encoding of messages, the limits on their size and number, and the timeouts.
//!
//! Each end sends a line with its version, and then messages: a `u32` length and a borsh value. A
//! message is decoded as it arrives, so a false length cannot make the receiver allocate memory.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::message::excerpt;
use crate::error::{During, Result};

pub(super) const VERSION: u32 = 1;
/// Counts the additions to this version's methods and shapes. A server of revision 0 announces none.
pub(super) const REVISION: u64 = 10;
/// The first revision whose servers check their log, take patches and remember suspects.
pub(super) const HEALING_REVISION: u64 = 1;
/// The first revision whose servers know the coupled code with more than two parities.
pub(super) const WIDE_COUPLING_REVISION: u64 = 2;
/// The first revision whose servers defer parity, and sweep it.
pub(super) const SWEEP_REVISION: u64 = 3;
/// The first revision whose servers know the feature flag of preallocation.
pub(super) const PREALLOCATION_REVISION: u64 = 4;
/// The first revision whose servers know arrays other than the first.
pub(super) const ARRAYS_REVISION: u64 = 5;
/// The first revision whose servers know the feature flag of snapshots.
pub(super) const SNAPSHOTS_REVISION: u64 = 6;
/// The first revision whose servers check guesses and forward.
pub(super) const FORWARDING_REVISION: u64 = 7;
/// The first revision whose servers know the feature flag of encryption.
pub(super) const ENCRYPTION_REVISION: u64 = 8;
/// The first revision whose servers know the feature flags of holds, quotas and stored settings.
pub(super) const EXTENSIONS_REVISION: u64 = 9;
/// The first revision whose servers tell their disks, and label spares.
pub(super) const DISKS_REVISION: u64 = 10;
/// A server's first heartbeat is this plus its revision. No progress counter gets this high, and a
/// client that knows no revisions harmlessly takes it for one.
pub(super) const ANNOUNCEMENT: u64 = 1 << 63;
const GREETING: &str = "mubfs protocol ";
const MAX_GREETING_BYTES: u64 = 256;

/// The most that one request may hold, and all unanswered ones together.
pub(super) const MAX_REQUEST_BYTES: usize = 128 << 20;
/// The largest read, with a list of damage as long as it can have.
pub(super) const MAX_REPLY_BYTES: usize = 288 << 20;
/// The most requests that may be unanswered. A server has a thread for each.
pub(super) const MAX_CALLS: usize = 8;
pub(super) const BUFFER_BYTES: usize = 64 << 10;

pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a client waits for a silent server.
pub(super) const CLIENT_TIMEOUT: Duration = Duration::from_secs(8);
/// Longer than the client's by more than a heartbeat, so that the client gives up first.
pub(super) const SERVER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server waits for a peer that is silent, or whose answer comes no nearer.
pub(super) const PEER_TIMEOUT: Duration = Duration::from_secs(4);
pub(super) const LOGIN_TIMEOUT: Duration = Duration::from_secs(20);

/// What a server says.
pub(super) type Input = BufReader<TimedReader<UnixStream>>;

/// Input that fails with `TimedOut` when nothing arrives for a while.
pub(super) struct TimedReader<R> {
    pub source: R,
    pub timeout: Duration,
}

impl<R: Read + AsFd> TimedReader<R> {
    pub fn new(source: R, timeout: Duration) -> TimedReader<R> {
        TimedReader { source, timeout }
    }
}

impl<R: Read + AsFd> Read for TimedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let timeout = Timespec::try_from(self.timeout).map_err(io::Error::other)?;
        let mut watched = [PollFd::new(&self.source, PollFlags::IN)];
        match rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, Some(&timeout)))? {
            0 => Err(io::Error::new(
                ErrorKind::TimedOut,
                format!("nothing was heard for {:?}", self.timeout),
            )),
            _ => self.source.read(buffer),
        }
    }
}

pub(super) fn buffered<R: Read>(source: R) -> BufReader<R> {
    BufReader::with_capacity(BUFFER_BYTES, source)
}

/// What the other end said first.
pub(super) enum Greeting {
    Version(u32),
    /// Something that mubfs would not say.
    Noise(String),
}

pub(super) fn greet(output: &mut impl Write) -> io::Result<()> {
    output.write_all(format!("{GREETING}{VERSION}\n").as_bytes())?;
    output.flush()
}

pub(super) fn read_greeting(input: &mut impl BufRead) -> io::Result<Greeting> {
    let mut line = Vec::new();
    let outcome = input.take(MAX_GREETING_BYTES).read_until(b'\n', &mut line);
    if line.is_empty() {
        return outcome.and(Err(ErrorKind::UnexpectedEof.into()));
    }
    let line = String::from_utf8_lossy(&line);
    let version = (line.strip_prefix(GREETING))
        .and_then(|rest| rest.strip_suffix('\n'))
        .and_then(|digits| digits.parse().ok());
    let noise = || {
        let before = line.split(GREETING).next().filter(|text| !text.is_empty());
        Greeting::Noise(excerpt(before.unwrap_or(&line).as_bytes()))
    };
    Ok(version.map_or_else(noise, Greeting::Version))
}

/// Sends a message, which the caller knows to be within the limit.
pub(super) fn send(output: &mut impl Write, message: &impl BorshSerialize) -> io::Result<()> {
    let bytes = u32::try_from(borsh::object_length(message)?).map_err(io::Error::other)?;
    borsh::to_writer(&mut *output, &(bytes, message))?;
    output.flush()
}

/// The next message and its size. `UnexpectedEof` means that the other end has gone.
pub(super) fn receive<T: BorshDeserialize>(
    input: &mut impl BufRead,
    limit_bytes: usize,
) -> io::Result<(T, usize)> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let bytes = u32::from_le_bytes(length) as usize;
    if bytes > limit_bytes {
        return Err(violation(format!(
            "a message of {bytes} bytes is past the limit of {limit_bytes}"
        )));
    }
    let mut body = input.take(bytes as u64);
    match T::deserialize_reader(&mut body) {
        Ok(message) if body.limit() == 0 => Ok((message, bytes)),
        Ok(_) => Err(violation("a message is longer than its contents")),
        Err(error) if error.kind() == ErrorKind::TimedOut => Err(error),
        Err(_) if body.limit() > 0 && body.fill_buf()?.is_empty() => {
            Err(ErrorKind::UnexpectedEof.into())
        }
        Err(error) => Err(violation(error)),
    }
}

pub(super) fn violation(cause: impl ToString) -> io::Error {
    let cause = excerpt(cause.to_string().as_bytes());
    let text = format!("the other end broke the protocol: {cause}");
    io::Error::new(ErrorKind::InvalidData, text)
}

/// The unanswered requests. A client waits for room here; a server drops a client that does not.
#[derive(Default)]
pub(super) struct Window {
    calls: usize,
    bytes: usize,
}

impl Window {
    /// False if there is no room.
    pub fn enter(&mut self, bytes: usize) -> bool {
        let fits = self.calls < MAX_CALLS && self.bytes + bytes <= MAX_REQUEST_BYTES;
        if fits {
            self.calls += 1;
            self.bytes += bytes;
        }
        fits
    }

    pub fn leave(&mut self, bytes: usize) {
        self.calls -= 1;
        self.bytes -= bytes;
    }
}

pub(super) fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread.spawn(run).during("start a thread")
}
