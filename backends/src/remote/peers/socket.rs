//! A door's socket, and the exchange that lets a visitor in.
//!
//! The socket is in the abstract namespace, so it leaves no file behind and ends with its process. Any user of the
//! host can connect to it, or take its name once it has closed. So both ends talk only to their own user.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use super::route::{DoorName, Pass, Token};
use crate::BackendError;
use crate::error::{During, Result, require};
use crate::host::Confinement;
use crate::remote::wire::{self, Input, TimedReader};

/// A visitor sends its token as soon as it has connected, and from the same host.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(1);
/// A path, or a refusal.
const MAX_WELCOME_BYTES: usize = 8 << 10;

fn socket_name(door: DoorName) -> String {
    format!("mubfs-peers-{:032x}", door.0)
}

pub(super) fn listen(door: DoorName) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(socket_name(door))?)
}

fn is_own_user(socket: &UnixStream) -> bool {
    sockopt::socket_peercred(socket).is_ok_and(|other| other.uid == rustix::process::geteuid())
}

/// Never waits, since whoever has the name may never accept.
fn connect(door: DoorName) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    let address = SocketAddrUnix::new_abstract_name(socket_name(door).as_bytes())?;
    rustix::net::connect(&socket, &address)?;
    let socket = UnixStream::from(socket);
    socket.set_nonblocking(false)?;
    Ok(socket)
}

/// Goes through a door on this host, if its backend lies within `confinement`.
pub(super) fn enter(pass: Pass, confinement: Option<&Confinement>) -> Result<(UnixStream, Input)> {
    let absent = "the backend is not open on the host that this name leads to from here";
    let mut socket =
        connect(pass.door).map_err(|_| BackendError::Unreachable(absent.to_owned()))?;
    let other_user = "the login is as another user than the one who serves the backend";
    require(is_own_user(&socket), other_user)?;
    let mut knock = || {
        socket.write_all(&pass.token.0)?;
        let mut input = wire::buffered(TimedReader::new(socket.try_clone()?, wire::PEER_TIMEOUT));
        let (welcome, _) = wire::receive::<Result<Vec<u8>>>(&mut input, MAX_WELCOME_BYTES)?;
        Ok((welcome, input))
    };
    let (welcome, input) = knock().during("reach the backend's server")?;
    let path = welcome?;
    if let Some(confinement) = confinement {
        confinement.site(Path::new(OsStr::from_bytes(&path)))?;
    }
    Ok((socket, input))
}

/// The door's side of `enter`. A visitor that has `token` is told `welcome`: the backend's path, or a refusal.
pub(super) fn admit(mut socket: &UnixStream, token: Token, welcome: Result<&Path>) -> bool {
    let mut shown = Token([0; 32]);
    let mut input = TimedReader::new(socket, TOKEN_TIMEOUT);
    if !is_own_user(socket) || input.read_exact(&mut shown.0).is_err() {
        return false;
    }
    let welcome = require(shown == token, "the token is wrong").and(welcome);
    let welcome = welcome.map(|path| path.as_os_str().as_bytes());
    wire::send(&mut socket, &welcome).is_ok() && welcome.is_ok()
}
