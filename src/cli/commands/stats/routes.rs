//! Which way the bytes of writes and rebuilds went.

use mubfs::pool::Stats;

/// For updates, repairs and fresh stripes: what the client sent, what it fetched, and what went straight
/// between backends.
pub fn routes_of(stats: &Stats) -> [[u64; 3]; 3] {
    let Stats { update, repair, .. } = stats;
    [
        [
            update.client_sent_bytes,
            update.client_fetched_bytes,
            update.forwarded_bytes + update.peer_fetched_bytes,
        ],
        [
            repair.client_sent_bytes,
            repair.client_fetched_bytes,
            repair.forwarded_bytes,
        ],
        [stats.fresh_sent_bytes, 0, 0],
    ]
}
