//! `mubfs send`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Args;
use mubfs::backup::{SendOptions, Token};

use crate::cli::access::PoolArguments;
use crate::cli::copies;
use crate::common::failure::{Exit, Failure, Result};
use crate::common::output::{self, note};
use crate::control::backup_requests::BackupRequest;
use crate::control::requests::Request;

/// Write a snapshot to standard output, whole or as the changes since another
///
/// `mubfs receive` turns the stream into ordinary files, on any filesystem. The stream is not encrypted,
/// even if the pool is. A damaged file is named and skipped, and the exit code is then 4.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Send only what differs from this snapshot, which the receiver has
    #[arg(long, value_name = "OLD")]
    from: Option<OsString>,
    /// Send only this directory: relative to the pool's root, or absolute and under the mount point
    #[arg(long, value_name = "PATH")]
    only: Option<PathBuf>,
    /// Send the rest of a stream that was cut off; `mubfs receive` prints the token
    #[arg(long, value_name = "TOKEN")]
    resume: Option<Token>,
    /// The name of the snapshot
    name: OsString,
    #[command(flatten)]
    pool: PoolArguments,
}

const EXAMPLES: &str = "\
Examples:
  mubfs send monday /mnt/pool | mubfs receive /backup/pool
  mubfs send --from monday tuesday /mnt/pool | ssh host mubfs receive /backup/pool
  mubfs send --only photos monday /mnt/pool > photos.stream";

pub fn run(arguments: Arguments) -> Result<Exit> {
    if std::io::stdout().is_terminal() {
        let advice = "a stream is not for a terminal; pass it to `mubfs receive`, or to a file";
        return Err(Failure::new(advice).with_exit(Exit::Usage));
    }
    let (pool, only) = (&arguments.pool, arguments.only.as_deref());
    let ask = |_| pool.ask(Request::Backup(BackupRequest::Labels), &mut |_| true);
    let answer = only.filter(|own| own.is_absolute()).map(ask).transpose()?;
    let mut options = SendOptions::default();
    options.directory =
        copies::directory_in_pool(only, answer.as_ref().and_then(|own| own.mountpoint()))?;
    (options.snapshot, options.base, options.resume) =
        (arguments.name, arguments.from, arguments.resume);
    let mut skipped = 0;
    copies::put_out(
        pool,
        BackupRequest::Send(options),
        &mut output::unbuffered()?,
        &mut |path| {
            note(format!("mubfs: skipped {path}, which is damaged"));
            skipped += 1;
        },
    )?;
    copies::conclude(skipped)
}
