//! The receiving end of a backup, in `mubfs serve` or in a thread of `mubfs backup`.
//!
//! It starts with the line `GREETING`. The sender then gives orders, and each gets one reply. Both are lines of
//! JSON. A stream follows `BackupOrder::Receive` as it is.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use jiff::Timestamp;
use mubfs::backup::{Notice, ReceivedCopy, Standing};
use mubfs::text::printable;
use serde::{Deserialize, Serialize};

use crate::common::failure::{During, Result, fail};
use crate::common::mount_table;
use crate::control::requests::Request;
use crate::control::snapshot_requests::SnapshotRequest;
use crate::control::{Client, MAX_ORDER_BYTES, receive, send};

/// The flag that makes `mubfs serve` receive a backup.
pub const FLAG: &str = "--backup";
pub const GREETING: &str = "mubfs backup 1\n";
const MAX_NAMED: usize = 100;

#[derive(Serialize, Deserialize)]
pub enum BackupOrder {
    /// Comes first, and only once.
    Open(OsString),
    Receive,
    /// If the copy lies in a pool, takes a snapshot of that, and keeps this many such snapshots.
    Keep(usize),
}

#[derive(Serialize, Deserialize)]
pub struct BackupReply {
    pub standing: Standing,
    /// Sentences on what the target cannot hold.
    pub shortfalls: Vec<String>,
    /// The first files that it has skipped, safe to show.
    pub skipped: Vec<String>,
    /// The snapshot that `Keep` has taken.
    pub kept: Option<String>,
}

/// Serves one sender until it leaves, or an order fails. It is told of that failure.
pub fn serve(
    input: &mut impl BufRead,
    mut output: impl Write,
    restrict: Option<&Path>,
) -> Result<()> {
    output
        .write_all(GREETING.as_bytes())
        .during("greet the sender")?;
    let mut opened = None;
    loop {
        let order = match receive(input, MAX_ORDER_BYTES) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
            order => order.during("hear the sender")?,
        };
        let reply = carry_out(order, &mut opened, input, restrict);
        send(&mut output, &reply).during("answer the sender")?;
        if reply.is_err() {
            return Ok(());
        }
    }
}

fn carry_out(
    order: BackupOrder,
    opened: &mut Option<(ReceivedCopy, File)>,
    input: &mut impl BufRead,
    restrict: Option<&Path>,
) -> Result<BackupReply> {
    let (mut shortfalls, mut skipped, mut kept) = (Vec::new(), Vec::new(), None);
    let copy = match (order, opened) {
        (BackupOrder::Open(path), opened @ None) => {
            let (copy, _) = opened.insert(super::open(Path::new(&path), restrict)?);
            copy.check().map(|()| copy)?
        }
        (BackupOrder::Receive, Some((copy, _))) => {
            copy.receive(input, &mut |notice| match notice {
                Notice::Shortfall(text) => shortfalls.push(text),
                Notice::Skipped(path) if skipped.len() < MAX_NAMED => skipped.push(printable(path)),
                _ => {}
            })?;
            copy
        }
        (BackupOrder::Keep(count), Some((copy, directory))) => {
            kept = keep(&copy.standing(), directory, count)?;
            copy
        }
        _ => return fail("the sender has spoken out of turn"),
    };
    Ok(BackupReply {
        standing: copy.standing(),
        shortfalls,
        skipped,
        kept,
    })
}

fn keep(standing: &Standing, directory: &File, count: usize) -> Result<Option<String>> {
    let device = directory.metadata().during("look at the copy")?.dev();
    let device = format!(
        "{}:{}",
        rustix::fs::major(device),
        rustix::fs::minor(device)
    );
    let (Some(mount), None) = (mount_table::of_device(&device)?, &standing.unfinished) else {
        return Ok(None);
    };
    let ask = |request| Client::require(&mount)?.ask(Request::Snapshot(request), &mut |_| true);
    let prefix = format!("copy-{:08x}-", standing.id);
    let name = prefix.clone() + &time_for_name();
    ask(SnapshotRequest::Create(name.clone().into()))?;
    ask(SnapshotRequest::Prune {
        prefix: prefix.into(),
        keep: count.max(1),
    })?;
    Ok(Some(name))
}

/// The present, in UTC. No two backups of one copy fall in the same millisecond.
pub fn time_for_name() -> String {
    Timestamp::now().strftime("%Y-%m-%d-%H%M%S%.3f").to_string()
}
