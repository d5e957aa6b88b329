//! The command line: a file for each command, and below them what the commands share.

mod completions;
mod create;
mod events;
mod fstab;
mod list;
mod mount;
mod plan;
mod rebuild;
mod remount;
mod reshape;
mod scrub;
mod serve;
mod snapshot;
mod stats;
mod status;
mod umount_helper;
mod unfinished_scrub;
mod unmount;

mod access;
mod advice;
mod announcer;
mod control;
mod daemon;
mod detach;
mod failure;
mod health;
mod heap;
mod hook;
mod late_hosts;
mod layout;
mod logging;
#[cfg(test)]
mod manual;
mod mount_table;
mod output;
mod panics;
mod places;
mod progress;
mod prometheus;
mod requests;
mod search;
mod size;
mod slips;
mod snapshot_requests;
mod targets;
mod watch;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rustix::process::{Resource, getrlimit, setrlimit};

use failure::{Exit, Failure, Result};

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
  4  status, scrub, rebuild, reshape: some data is unreadable

Environment:
  MUBFS_INDEX_DIR  Where to keep the metadata index, in place of the cache directory
  MUBFS_RSH        What to run in place of ssh
  RUST_LOG         What to log: error, warn, info or debug";

#[derive(Subcommand)]
enum Command {
    Create(create::Arguments),
    Mount(mount::Arguments),
    #[command(alias = "umount")]
    Unmount(unmount::Arguments),
    Status(status::Arguments),
    List(list::Arguments),
    Events(events::Arguments),
    Stats(stats::Arguments),
    Rebuild(rebuild::Arguments),
    Scrub(scrub::Arguments),
    Reshape(reshape::Arguments),
    Snapshot(snapshot::Arguments),
    Plan(plan::Arguments),
    Serve(serve::Arguments),
    Completions(completions::Arguments),
}

impl Command {
    fn run(self) -> Result<Exit> {
        match self {
            Command::Create(arguments) => create::run(arguments),
            Command::Mount(arguments) => mount::run(arguments),
            Command::Unmount(arguments) => unmount::run(arguments),
            Command::Status(arguments) => status::run(arguments),
            Command::List(arguments) => list::run(arguments),
            Command::Events(arguments) => events::run(arguments),
            Command::Stats(arguments) => stats::run(arguments),
            Command::Rebuild(arguments) => rebuild::run(arguments),
            Command::Scrub(arguments) => scrub::run(arguments),
            Command::Reshape(arguments) => reshape::run(arguments),
            Command::Snapshot(arguments) => snapshot::run(arguments),
            Command::Plan(arguments) => plan::run(arguments),
            Command::Serve(arguments) => serve::run(arguments),
            Command::Completions(arguments) => completions::run(arguments),
        }
    }
}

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
    } else if let Some(advice) = words.get(1).and_then(|word| slips::advice(word)) {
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
