//! `mubfs scrub`.

use clap::Args;
use serde_json::json;

use crate::cli::access::PoolArguments;
use crate::cli::progress;
use crate::common::failure::{Exit, Result, fail};
use crate::common::health;
use crate::common::output::{bytes, json_paths, print, print_json};
use crate::common::size::parse_bytes;
use crate::control::requests::Request;

/// Verify all data, parity and metadata, and heal what is damaged
///
/// Works on a pool that is mounted or not, and is safe to interrupt: the next scrub goes on from there.
/// Lists the files that cannot be healed, and then exits with 4.
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Check at most this much a second, all backends together
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    rate: Option<u64>,
    /// Check everything, even if the last scrub was interrupted
    #[arg(long)]
    from_start: bool,
    #[command(flatten)]
    pool: PoolArguments,
}

const EXAMPLES: &str = "\
Examples:
  mubfs scrub /mnt/pool
  mubfs scrub --rate 100M /mnt/pool
  mubfs scrub --json /disk{1..6}/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let request = Request::Scrub {
        rate_bytes: arguments.rate,
        from_start: arguments.from_start,
    };
    let if_interrupted = "the next scrub goes on from here";
    let report = progress::follow(&arguments.pool, request, if_interrupted, None)?.report;
    let (scrubbed, damaged_files) = (report.scrubbed, &report.damaged_files);
    health::warn_unless_healthy(&report.status);
    if arguments.json {
        print_json(&json!({
            "checked_bytes": scrubbed.checked_bytes,
            "earlier_bytes": scrubbed.earlier_bytes,
            "repaired_bytes": scrubbed.repaired_bytes,
            "damaged_files": json_paths(damaged_files),
        }))?;
    } else {
        let checked = bytes(scrubbed.checked_bytes);
        let repaired = bytes(scrubbed.repaired_bytes);
        print(format!("Checked {checked} and repaired {repaired}."))?;
        if scrubbed.earlier_bytes > 0 {
            let earlier = bytes(scrubbed.earlier_bytes);
            print(format!(
                "An interrupted scrub had checked the first {earlier}; --from-start checks that again."
            ))?;
        }
        print(health::damage_text(damaged_files))?;
    }
    if !damaged_files.is_empty() {
        return Ok(Exit::Unreadable);
    }
    match health::has_damage(&report.status) {
        true if report.status.reshape.is_some() => fail(
            "some damage could not be healed; if it is in deleted files, it goes when the reshape ends",
        ),
        true => fail("some damage could not be healed; `mubfs status` names the backends"),
        false => Ok(Exit::Done),
    }
}
