//! A login to `mubfs serve` for something other than a backend.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use super::address::Address;
use super::ssh::{Launcher, Ssh};
use crate::BackendError;

/// How long ssh may take to say why it has ended.
const LAST_WORDS_WAIT: Duration = Duration::from_secs(2);

/// A running `ssh HOST mubfs serve FLAG`, with the same options and `MUBFS_RSH` as for a backend. Dropping it ends ssh.
pub struct Login {
    /// The path in the URL.
    pub path: PathBuf,
    /// The server's standard input.
    pub input: UnixStream,
    /// Its standard output.
    pub output: UnixStream,
    ssh: Ssh,
}

impl Login {
    /// `None` if `url` is a local path. A shell on the host reads `flag`.
    pub fn start(url: &OsStr, flag: &'static str) -> Result<Option<Login>, BackendError> {
        let Some(address) = Address::parse(url.as_bytes())? else {
            return Ok(None);
        };
        let launcher = Launcher::new(&address)?;
        let (ssh, input, output) = launcher.with_flag(flag).start()?;
        let path = OsString::from_vec(address.path).into();
        Ok(Some(Login {
            path,
            input,
            output,
            ssh,
        }))
    }

    /// Why the server has closed its output.
    pub fn failure(&self) -> BackendError {
        self.ssh.failed_login(self.ssh.wait(LAST_WORDS_WAIT))
    }
}
