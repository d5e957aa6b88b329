//! Filling the pool, so that workers and events meet `ENOSPC`, and making room again.

use std::sync::atomic::Ordering::SeqCst;

use kit::{Rig, wait_until};

use crate::workers::{Totals, Workers};
use crate::writer::Writer;

/// More than the workers and their snapshots can take in addition.
const ROOM_BYTES: u64 = 48 << 20;

/// Returns once a worker has been refused. They free space too, so that can take several fillings.
pub fn fill(ballast: &Writer, workers: &Workers, totals: &Totals) {
    totals.is_full.store(true, SeqCst);
    let before = totals.refusals.load(SeqCst);
    wait_until("a worker finds the pool full", || {
        ballast.fill();
        workers.wait_for_syncs(2);
        totals.refusals.load(SeqCst) > before
    });
}

/// No snapshot may hold the ballast.
pub fn relieve(ballast: &Writer, pool: &Rig, totals: &Totals) {
    ballast.empty();
    wait_until("the space is free again", || {
        pool.status()["free_bytes"].as_u64() >= Some(ROOM_BYTES)
    });
    totals.is_full.store(false, SeqCst);
}
