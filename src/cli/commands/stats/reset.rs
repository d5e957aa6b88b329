//! `mubfs stats --reset`, and counting from the last one.

use mubfs::pool::Stats;
use serde_json::{Value, json};

use crate::common::failure::{Result, fail};
use crate::common::mount_table::Mount;
use crate::control::Client;
use crate::control::requests::{Report, Request};

/// Returns the last report before the reset.
pub fn ask(mount: &Mount) -> Result<Report> {
    let answer = Client::require(mount)?.ask(Request::ResetStats, &mut |_| true);
    // A daemon hangs up on a request that it does not know.
    match answer.is_err() && Client::status(mount).is_ok() {
        true => fail("the daemon is too old to reset its counters; unmount and mount the pool"),
        false => answer,
    }
}

/// Takes what had been counted at the last reset off the counters of `report`.
pub fn apply(mut report: Report) -> Report {
    let Some(reset) = &report.reset else {
        return report;
    };
    report.stats = stats_since(&report.stats, &reset.stats);
    for now in &mut report.status.backends {
        // A backend that has left and joined again has started from zero.
        let mut earlier = reset.backends.iter();
        if let Some(then) =
            earlier.find(|then| (&then.id, then.join_number) == (&now.id, now.join_number))
        {
            now.read_bytes = now.read_bytes.saturating_sub(then.read_bytes);
            now.written_bytes = now.written_bytes.saturating_sub(then.written_bytes);
        }
    }
    report
}

/// Goes through JSON, so that no counter can be left out.
fn stats_since(now: &Stats, then: &Stats) -> Stats {
    fn subtract(now: &mut Value, then: &Value) {
        match now {
            Value::Object(own) => {
                (own.iter_mut()).for_each(|(name, own)| subtract(own, &then[name]))
            }
            _ => {
                *now = json!(
                    now.as_u64()
                        .unwrap_or(0)
                        .saturating_sub(then.as_u64().unwrap_or(0))
                )
            }
        }
    }
    let mut counters = json!(now);
    subtract(&mut counters, &json!(then));
    serde_json::from_value(counters).expect("all fields of the stats are counters")
}
