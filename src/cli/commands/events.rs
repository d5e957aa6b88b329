//! `mubfs events`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use mubfs::fs::Event;
use mubfs::text::printable;
use serde_json::{Value, json};

use crate::cli::access::PoolArguments;
use crate::common::failure::{Exit, Result};
use crate::common::output::{json_path, print, print_json, table, unix_seconds, utc};
use crate::control::requests::Request;

/// Show what has happened to a pool: losses, damage, repairs and low space
///
/// The last thousand events are kept on the backends. To be told of each as it happens, mount with
/// -o on_event=PROGRAM.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pool: PoolArguments,
}

const EXAMPLES: &str = "\
Examples:
  mubfs events /mnt/pool
  mubfs events --json /disk{1..6}/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let answer = arguments.pool.ask(Request::Events, &mut |_| true)?;
    let events = answer.report.events;
    let row = |event: &Event| {
        [
            utc(unix_seconds(event.time)),
            event.kind.name().to_owned(),
            printable(&event.message),
        ]
    };
    match (arguments.json, events.is_empty()) {
        (true, _) => print_json(&json!({ "events": Vec::from_iter(events.iter().map(to_json)) })),
        (false, true) => print("Nothing has happened to this pool."),
        (false, false) => print(table(b"<<<", &Vec::from_iter(events.iter().map(row)))),
    }?;
    Ok(Exit::Done)
}

fn to_json(event: &Event) -> Value {
    json!({
        "backend": event.backend.as_deref().map(OsStr::from_bytes).map(json_path),
        "event": event.kind.name(),
        "message": event.message,
        "time": utc(unix_seconds(event.time)),
        "unix_seconds": unix_seconds(event.time),
    })
}
