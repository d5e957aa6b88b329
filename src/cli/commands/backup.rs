//! `mubfs backup`.
//!
//! The target's record says what it has, and the pool keeps no state but its snapshots. Those of one copy have
//! that copy's number in their names, and are held while it may need them.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, RangedU64ValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use mubfs::backup::{SendOptions, SnapshotLabel, Standing};
use mubfs::text::printable;

use crate::cli::access::{Answer, PoolArguments};
use crate::cli::copies::link::ReceiverLink;
use crate::cli::copies::session::{BackupOrder, time_for_name};
use crate::cli::copies::{self, Halt};
use crate::common::failure::{Exit, Failure, Result, fail};
use crate::common::output::{bytes, note, print};
use crate::common::{health, mount_table, places};
use crate::control::backup_requests::BackupRequest;
use crate::control::requests::Request;
use crate::control::snapshot_requests::SnapshotRequest;

/// Bring a copy of the pool up to date, in a directory here or on another machine
///
/// It takes a snapshot, sends what the copy lacks, and holds that snapshot until the next backup. One that
/// was cut off is finished first. The copy is ordinary files, on any filesystem, and is not encrypted by
/// mubfs unless it lies in an encrypted pool. A failure is an event of the pool. A damaged file is named
/// and skipped, and the exit code is then 4.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Copy only this directory: relative to the pool's root, or absolute and under the mount point
    #[arg(long, value_name = "PATH")]
    only: Option<PathBuf>,
    /// If the copy lies in a mubfs pool, how many backups to keep there as snapshots
    #[arg(long, value_name = "COUNT", default_value = "30", value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    keep: usize,
    #[command(flatten)]
    pool: PoolArguments,
    /// A directory that is empty or missing at first, or ssh://[USER@]HOST[:PORT]/PATH
    #[arg(required = true, value_hint = ValueHint::DirPath, value_parser = PathBufValueParser::new().map(OsString::from))]
    target: OsString,
}

const EXAMPLES: &str = "\
Examples:
  mubfs backup /mnt/pool /backup/pool
  mubfs backup --only photos --keep 7 /mnt/pool ssh://host/srv/mubfs/photos";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let answer = arguments
        .pool
        .ask(Request::Backup(BackupRequest::Labels), &mut |_| true)?;
    back_up(&arguments, &answer).inspect_err(|failure| {
        let (target, cause) = (arguments.target.clone(), failure.to_string());
        let request = Request::Backup(BackupRequest::NoteFailure { target, cause });
        if let Err(error) = arguments.pool.ask(request, &mut |_| true) {
            log::warn!("the failure is not among the pool's events: {error}");
        }
    })
}

fn back_up(arguments: &Arguments, answer: &Answer) -> Result<Exit> {
    let directory = copies::directory_in_pool(arguments.only.as_deref(), answer.mountpoint())?;
    check_apart(&arguments.target, answer)?;
    let (link, reply) = ReceiverLink::open(&arguments.target)?;
    let mut backup = BackupRun {
        pool: &arguments.pool,
        link,
        standing: reply.standing,
        directory,
        shortfalls: BTreeSet::new(),
        sent_bytes: 0,
    };
    let name = backup.run()?;
    let kept = backup.link.ask(&BackupOrder::Keep(arguments.keep))?.kept;
    let kept = kept.map_or(String::new(), |own| {
        format!(" Its pool keeps that as {}.", printable(own))
    });
    print(format!(
        "Sent {}. {} has the snapshot {name}.{kept}",
        bytes(backup.sent_bytes),
        printable(&arguments.target)
    ))?;
    health::warn_unless_healthy(&answer.report.status);
    copies::conclude(backup.standing.stale.len())
}

/// A copy within the pool would be backed up with it, and one within a backend would be lost with that.
fn check_apart(target: &OsStr, answer: &Answer) -> Result<()> {
    if target.as_bytes().windows(3).any(|own| own == b"://") {
        return Ok(());
    }
    let target = mount_table::resolve(Path::new(target));
    let backends = answer.report.status.backends.iter();
    let backends = backends.map(|own| ("backend", Path::new(OsStr::from_bytes(&own.path))));
    let mut own = backends.chain(answer.mountpoint().map(|path| ("mount point", path)));
    own.try_for_each(|outer| places::check_outside(("copy", &target), outer))
}

struct BackupRun<'a> {
    pool: &'a PoolArguments,
    link: ReceiverLink,
    standing: Standing,
    directory: OsString,
    shortfalls: BTreeSet<String>,
    sent_bytes: u64,
}

impl BackupRun<'_> {
    /// Returns the name of the new snapshot.
    fn run(&mut self) -> Result<String> {
        if let Some(own) = self
            .standing
            .directory
            .as_deref()
            .filter(|own| *own != self.directory.as_bytes())
        {
            let own = printable(Path::new("/").join(OsStr::from_bytes(own)));
            return fail(format!("that is a copy of {own} in the pool; see --only"));
        }
        if let Some(unfinished) = self.standing.unfinished.clone() {
            let mut options = self.options(&unfinished.snapshot)?;
            options.resume = Some(unfinished.token);
            self.transfer(options).map_err(|failure| {
                let advice =
                    "the backup before has to be finished first; if it cannot be, start a new copy";
                Failure::new(format!("{failure}; {advice}")).with_exit(failure.exit)
            })?;
        }
        let base = self.standing.snapshot.clone();
        let base = base
            .map(|own| self.options(&own))
            .transpose()?
            .map(|own| own.snapshot);
        self.drop_unneeded()?;
        let name = self.prefix() + &time_for_name();
        self.change(SnapshotRequest::Create(name.clone().into()))?;
        self.change(SnapshotRequest::Hold(name.clone().into()))?;
        let mut options = SendOptions::default();
        (options.snapshot, options.base, options.directory) =
            (name.clone().into(), base, self.directory.clone());
        self.transfer(options.clone())?;
        self.drop_unneeded()?;
        // Files that were skipped, now or before, get another try. Only this one names them, so each is named once.
        if !self.standing.stale.is_empty() {
            (options.base, options.again) =
                (Some(name.clone().into()), self.standing.stale.clone());
            self.transfer(options)?;
        }
        Ok(name)
    }

    fn prefix(&self) -> String {
        format!("backup-{:08x}-", self.standing.id)
    }

    fn labels(&self) -> Result<Vec<SnapshotLabel>> {
        let answer = self
            .pool
            .ask(Request::Backup(BackupRequest::Labels), &mut |_| true)?;
        Ok(answer.report.backup.unwrap_or_default().labels)
    }

    /// For sending a snapshot that the copy has named. Fails unless the pool has it.
    fn options(&self, snapshot: &SnapshotLabel) -> Result<SendOptions> {
        if !self.labels()?.contains(snapshot) {
            return fail(format!(
                "the copy needs the snapshot {}, which this pool does not have; it is a copy of another pool, or \
                 that snapshot was deleted. Start a new copy in an empty directory",
                printable(&snapshot.name)
            ));
        }
        let mut options = SendOptions::default();
        (options.snapshot, options.directory) =
            (snapshot.name.clone().into(), self.directory.clone());
        Ok(options)
    }

    fn change(&self, request: SnapshotRequest) -> Result<()> {
        self.pool
            .ask(Request::Snapshot(request), &mut |_| true)
            .map(drop)
    }

    /// Deletes the snapshots that were taken for this copy, but for the one that it has.
    fn drop_unneeded(&self) -> Result<()> {
        for label in self.labels()? {
            if label.name.starts_with(&self.prefix())
                && Some(&label) != self.standing.snapshot.as_ref()
            {
                self.change(SnapshotRequest::Release(label.name.clone().into()))?;
                self.change(SnapshotRequest::Delete(label.name.into()))?;
            }
        }
        Ok(())
    }

    fn transfer(&mut self, options: SendOptions) -> Result<()> {
        let (is_retry, mut damaged) = (!options.again.is_empty(), BTreeSet::new());
        self.link.tell(&BackupOrder::Receive);
        let sent = copies::put_out(
            self.pool,
            BackupRequest::Send(options),
            &mut self.link.input,
            &mut |path| {
                if is_retry {
                    note(format!("mubfs: skipped {path}, which is damaged"));
                    damaged.insert(path);
                }
            },
        );
        match sent {
            Ok(count) => self.sent_bytes += count,
            // The receiver has stopped reading, and says why.
            Err(Halt::Output(_)) => {}
            Err(Halt::Pool(failure)) => {
                self.link.break_off();
                return Err(failure);
            }
        }
        let reply = self.link.hear()?;
        for path in reply
            .skipped
            .iter()
            .filter(|own| is_retry && !damaged.contains(*own))
        {
            note(format!(
                "mubfs: skipped {}, which the copy cannot hold",
                printable(path)
            ));
        }
        for text in reply.shortfalls {
            // Each message ends with the first path that it applies to. Warn only once of each kind.
            if self.shortfalls.insert(
                text.split(", first at")
                    .next()
                    .unwrap_or_default()
                    .to_owned(),
            ) {
                log::warn!("{}", printable(text));
            }
        }
        self.standing = reply.standing;
        Ok(())
    }
}
