//! The command line: reading it, and reaching the pool that it names. The commands are in `commands`.

mod access;
mod commands;
mod copies;
mod foreign_commands;
mod heap;
mod late_hosts;
mod logging;
#[cfg(test)]
mod manual;
mod mount_options;
mod panics;
mod progress;
mod search;
mod secrets;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, getrlimit, setrlimit};

use self::commands::{Command, fstab, umount_helper};
use crate::common::failure::{Exit, Failure};

/// An erasure-coded filesystem with minimal update and repair traffic
///
/// mubfs spreads files over several backends, each a directory on a disk of its own, so that all
/// data survives the loss of any one or two of them, or more if you ask for it. A backend on
/// another machine is named ssh://[USER@]HOST[:PORT]/PATH.
#[derive(Parser)]
#[command(name = "mubfs", version, max_term_width = 100, after_help = EXAMPLES)]
#[command(after_long_help = format!("{EXAMPLES}\n\n{REFERENCE}"))]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  mubfs create /disk{1..6}/pool
  mubfs mount /disk{1..6}/pool /mnt/pool
  mubfs status /mnt/pool
  mubfs rebuild --onto /disk7/pool /mnt/pool
  mubfs reshape --add /disk8/pool /mnt/pool
  mubfs snapshot create before-upgrade /mnt/pool";

const REFERENCE: &str = "\
Exit status:
  0  Done; for status, healthy; for scrub, nothing is left damaged
  1  The command failed
  2  Wrong usage
  3  status: degraded or rebuilding, with all data readable
  4  status, scrub, rebuild, reshape, send, receive, backup: some data is unreadable

Environment:
  MUBFS_INDEX_DIR  Where to keep the metadata index, in place of the cache directory
  MUBFS_RSH        What to run in place of ssh
  RUST_LOG         What to log: error, warn, info or debug";

pub fn main() -> ExitCode {
    heap::tune();
    logging::start();
    panics::set_hook();
    raise_file_limit();
    let words: Vec<OsString> = std::env::args_os().collect();
    if umount_helper::is_meant(&words) {
        return umount_helper::main(umount_helper::Arguments::parse_from(words));
    }
    let outcome = if fstab::is_meant(&words) {
        fstab::run(fstab::Arguments::parse_from(words))
    } else if let Some(advice) = words.get(1).and_then(|word| foreign_commands::advice(word)) {
        let word = words[1].display();
        Err(Failure::new(format!("there is no command `{word}`; {advice}")).with_exit(Exit::Usage))
    } else {
        Arguments::parse_from(words).command.run()
    };
    let exit = outcome.unwrap_or_else(|failure| {
        log::error!("{failure}");
        failure.exit
    });
    ExitCode::from(exit as u8)
}

/// Each backend keeps many segment files open.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        log::debug!("cannot raise the limit on open files: {error}");
    }
}
