//! `mubfs offline`, `mubfs online` and `mubfs clear`.

use std::ffi::OsString;

use clap::{Args, ValueHint};
use mubfs::text::printable;

use crate::cli::access::PoolArguments;
use crate::cli::progress;
use crate::common::failure::{Exit, Result};
use crate::common::output::print;
use crate::common::{health, places};
use crate::control::admin_requests::AdminRequest;
use crate::control::requests::Request;

/// Stop using a backend, so that its disk can be unmounted
///
/// Closes the backend's files, and leaves it out until `mubfs online`, also after later mounts. The pool is
/// degraded meanwhile, and no spare takes over. It is refused if the pool cannot do without the backend. To swap
/// the disk, mount an empty one in its place and run `mubfs rebuild`.
#[derive(Args)]
#[command(after_help = "Example:\n  mubfs offline /disk2/pool /mnt/pool")]
pub struct Offline {
    #[command(flatten)]
    subject: BackendArguments,
}

/// Use an offline backend again
///
/// Returns once the backend has caught up on what it missed. If its disk is now mounted somewhere else, name
/// the new path. It is safe to interrupt.
#[derive(Args)]
#[command(after_help = "Example:\n  mubfs online /disk2/pool /mnt/pool")]
pub struct Online {
    #[command(flatten)]
    subject: BackendArguments,
}

/// Forget a backend's errors, once their cause is mended
///
/// Sets its counts of errors and healed bytes to zero, and has a backend that failed tried again at once. Damage
/// that is not healed yet stays known.
#[derive(Args)]
#[command(after_help = "Example:\n  mubfs clear /disk2/pool /mnt/pool")]
pub struct Clear {
    #[command(flatten)]
    subject: BackendArguments,
}

#[derive(Args)]
struct BackendArguments {
    /// The backend's path or URL, as `mubfs status` shows it
    #[arg(value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    backend: OsString,
    #[command(flatten)]
    pool: PoolArguments,
}

const IF_INTERRUPTED: &str = "`mubfs status` shows how the backend stands";

impl BackendArguments {
    fn ask(&self, request: fn(OsString) -> AdminRequest, outcome: &str) -> Result<Exit> {
        let name = places::site(&self.backend)?.name().to_owned();
        let request = Request::Admin(request(name.clone()));
        let report = progress::follow(&self.pool, request, IF_INTERRUPTED, None)?.report;
        let redundancy = health::redundancy(&report.status, report.layout);
        print(format!("{} {outcome}.\n{redundancy}.", printable(name)))?;
        Ok(Exit::Done)
    }
}

pub fn offline(arguments: Offline) -> Result<Exit> {
    (arguments.subject).ask(
        AdminRequest::Offline,
        "is offline, and its disk may be unmounted",
    )
}

pub fn online(arguments: Online) -> Result<Exit> {
    (arguments.subject).ask(AdminRequest::Online, "is online")
}

pub fn clear(arguments: Clear) -> Result<Exit> {
    (arguments.subject).ask(AdminRequest::Clear, "now counts its errors from zero")
}
