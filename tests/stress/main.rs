//! Writers and readers of self-checking pages on a real mount, while everything under it is harmed,
//! and the pool is snapshotted, reshaped and filled.
//!
//! The run is a series of rounds. In each, the workers run while events happen, until one kills
//! the daemon or calls for a clean unmount. The pool is then mounted again and audited. The seed
//! decides the events and each worker's choices, but not how the threads interleave.
//!
//! It mounts tmpfs, so it needs root. `docs/testing.md` lists its settings.

mod backends;
mod events;
mod filling;
mod index;
mod page;
mod reader;
mod run;
mod snapshots;
mod tracked;
mod workers;
mod writer;

use std::time::Duration;

use events::{Events, Kind};
use run::Run;

use kit::setting;

#[test]
fn no_page_is_wrong_or_lost_while_backends_index_and_daemon_are_harmed() {
    let seed = setting("MUBFS_STRESS_SEED", 1);
    let duration = Duration::from_secs(setting("MUBFS_STRESS_SECONDS", 60));
    let kinds = std::env::var("MUBFS_STRESS_EVENTS");
    let kinds = kinds.map_or(Kind::ALL.to_vec(), |names| Kind::parse_list(&names));
    // Dropped last, so that a failure ends with the seed and the latest events.
    let mut events = Events::new(seed, kinds, duration);
    let mut run = Run::new(seed);
    while !events.are_over() {
        run.round(&mut events);
    }
    run.finish(&mut events);
    events.assert_all_happened();
}
