//! The control socket, over which commands talk to the daemon of a mounted pool.
//!
//! It is an abstract Unix socket named `mubfs/DEVICE/POOL/RANDOM`, which a client finds in
//! `/proc/net/unix`. So it depends on no directory or environment, leaves nothing behind after a
//! kill, and nobody can take its name in advance. Anyone can connect to such a socket or make one, so
//! each side checks the other's user. The daemon sends a `Greeting`, the client sends one `Order`, and
//! the daemon replies. A message is a line of JSON. The daemon's end is `daemon/server.rs`.

pub mod admin_requests;
pub mod backup_requests;
mod client;
mod enquiry;
pub mod key_requests;
pub mod quota_requests;
pub mod rebalance_requests;
pub mod requests;
mod reshape_requests;
pub mod snapshot_requests;
mod targets;
mod watcher;

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;

use mubfs::pool::Progress;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::client::{Client, CloseWatch, Departure, NOTICE_TIMEOUT};
pub use self::enquiry::Enquired;
use self::requests::{Report, Request};
use crate::common::failure::Result;

pub const SOCKET_PREFIX: &str = "mubfs";
pub const MAX_ORDER_BYTES: u64 = 1 << 20;
/// A reply lists every damaged file.
const MAX_REPLY_BYTES: u64 = 256 << 20;

/// What a daemon says first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub backends: Vec<OsString>,
    /// The mount has ended, and the daemon is applying the backends' logs before it exits.
    pub is_closing: bool,
    /// The pool has stopped for lack of backends, and goes on once they are back.
    #[serde(default)]
    pub is_resumable: bool,
    /// The words of `-o` that it was started with, and `ro` if it cannot write. A daemon of an
    /// earlier release sends none.
    #[serde(default)]
    pub options: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Answer(Request),
    /// Asks for `Closing` when the pool starts to close, and `Closed` when that is done.
    AwaitClose,
    /// Asks for `Committed`, once every change so far is durable.
    Commit,
    /// Asks for the status with no file names. Any user may send this, after a greeting that refuses them.
    Health,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Greeting(Result<Greeting>),
    Progress(Option<Progress>),
    Report(Result<Box<Report>>),
    Awaiting,
    Closing,
    /// In place of `Closed`: the daemon stays, to commit its last changes if its backends answer.
    Lingering,
    Closed(Result<()>),
    Committed(Result<()>),
    Note(String),
    /// Asks for the master key that goes with a `Request::Encrypt`.
    KeyWanted,
    /// This many bytes of the command's output follow the line.
    Output(u32),
}

/// A message as it is sent.
pub fn line_of(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&line_of(message)?)
}

pub fn receive<T: DeserializeOwned>(reader: &mut impl BufRead, limit_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    let length = reader.take(limit_bytes).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => serde_json::from_slice(&line)
            .map_err(|_| io::Error::other("it speaks another version of the protocol")),
        _ if length as u64 == limit_bytes => Err(io::Error::other("its message is too long")),
        _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it has gone")),
    }
}

/// The user and process at the other end. The process is 0 if it is in another PID namespace,
/// which `rustix` cannot express.
pub fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    use std::os::fd::AsRawFd;
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    let (socket, place) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: `place` points to `length` bytes of the type that this option fills.
    match unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            place,
            &mut length,
        )
    } {
        0 => Ok(peer),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_or_malformed_message_is_refused() {
        let mut endless = io::BufReader::new(io::repeat(b' '));
        let error = receive::<Order>(&mut endless, MAX_ORDER_BYTES).unwrap_err();
        assert!(error.to_string().contains("too long"));
        for text in ["{}\n", "\"AwaitClose\"", ""] {
            assert!(receive::<Order>(&mut text.as_bytes(), MAX_ORDER_BYTES).is_err());
        }
        assert!(receive::<Order>(&mut &b"\"AwaitClose\"\n"[..], MAX_ORDER_BYTES).is_ok());
    }
}
