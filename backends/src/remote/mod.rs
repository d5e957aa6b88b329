//! Backends on other machines: the system's ssh runs `mubfs serve` there, and the `Site` and
//! `Backend` traits are spoken over its standard input and output.
//!
//! A connection holds at most one backend, whose lock ends with it. Neither end trusts the other.
//! `docs/remote.md` gives the protocol.

mod address;
mod client;
mod connection;
#[cfg(any(test, fuzzing))]
pub mod exercise;
mod forwarder;
mod login;
mod message;
mod peers;
mod server;
mod session;
mod ssh;
mod wire;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

pub use self::login::Login;
pub use self::server::{serve, serve_peers};

use self::address::Address;
use self::client::RemoteSite;
use self::ssh::Launcher;
use crate::{BackendError, Site};

/// The site that a user means by `name`: `ssh://[USER@]HOST[:PORT]/PATH`, or a local directory.
///
/// Nothing is contacted yet. `MUBFS_RSH` is read now, and replaces `ssh`.
pub fn site(name: &OsStr) -> Result<Arc<dyn Site>, BackendError> {
    let Some(address) = Address::parse(name.as_bytes())? else {
        return Ok(crate::directory(name));
    };
    let launcher = Launcher::new(&address)?;
    Ok(Arc::new(RemoteSite::new(address, launcher)))
}
