//! One status and one set of counters for all of a pool's arrays.

use mubfs_backends::{Column, PAGE_BYTES};

use super::Arrays;
use crate::pool::array::Array;
use crate::pool::layout::Addresses;
use crate::pool::members::count_columns;
use crate::pool::{
    BackendState, BackendStatus, Forwarding, PageRange, Progress, ReshapeStatus, State, Stats,
    Status, Task,
};

impl Arrays {
    /// Never waits for a backend.
    pub fn status(&self) -> Status {
        let (current, former) = self.both();
        let (mut status, lineage) = (current.status(), current.lineage().unwrap_or_default());
        let Some(takeover) = lineage.takeover().filter(|_| self.is_moving()) else {
            // A rebalance is reported as a reshape, since the commands of earlier releases would not know a new
            // task.
            let rebalance = current.allocator.rebalance_progress();
            let rebalance = rebalance.map(|(done_bytes, total_bytes)| Progress {
                task: Task::Reshape,
                done_bytes,
                total_bytes,
            });
            status.progress = status.progress.or(rebalance);
            return status;
        };
        let mut spare_backends = spare_of(current, &status);
        match former.map(|former| (former, former.status())) {
            Some((former, older)) => {
                spare_backends = spare_backends.min(spare_of(former, &older));
                let columns = current.geometry.code().columns();
                merge(&mut status, older, &takeover.columns, columns);
            }
            None => (status.state, spare_backends) = (State::Failed, 0),
        }
        let unmoved_bytes = current.allocator.unmoved_pages() * PAGE_BYTES as u64;
        let total_bytes =
            (takeover.total_pages.saturating_mul(PAGE_BYTES as u64)).max(unmoved_bytes);
        status.progress = status.progress.or(Some(Progress {
            task: Task::Reshape,
            done_bytes: total_bytes - unmoved_bytes,
            total_bytes,
        }));
        status.reshape = Some(ReshapeStatus {
            unmoved_bytes,
            spare_backends,
            stall: self.stall.lock().clone(),
        });
        status
    }

    pub fn stats(&self) -> Stats {
        let mut total = Stats::default();
        self.nodes().for_each(|node| total.add(&node.array.stats()));
        total
    }

    /// The pages found to be beyond repair, in address order.
    pub fn damaged(&self) -> Vec<PageRange> {
        let of = |array: &Array| array.damage.lost().ranges(Addresses::new(&array.geometry));
        let (current, former) = self.both();
        let as_former = |range: PageRange| PageRange {
            start: range.start.as_former(),
            ..range
        };
        let older = former.into_iter().flat_map(of).map(as_former);
        of(current).into_iter().chain(older).collect()
    }
}

fn spare_of(array: &Array, status: &Status) -> usize {
    let online = (status.backends.iter()).filter(|backend| backend.state == BackendState::Online);
    count_columns(online.map(|backend| Column(backend.index as u8)))
        .saturating_sub(array.geometry.code().needed())
}

/// Adds the status of the former array, whose `counterparts` are among the current one's `columns`.
fn merge(status: &mut Status, older: Status, counterparts: &[Option<Column>], columns: usize) {
    let states = [status.state, older.state];
    let worst = [State::Failed, State::Rebuilding, State::Degraded];
    status.state =
        (worst.into_iter().find(|state| states.contains(state))).unwrap_or(State::Healthy);
    if older.failure.is_some() {
        let has_failed = status.failure.is_some();
        status.waiting = older.waiting && (status.waiting || !has_failed);
        status.resumable = older.resumable && (status.resumable || !has_failed);
    }
    status.failure = status.failure.take().or(older.failure);
    status.progress = status.progress.or(older.progress);
    if let Some(older) = older.forwarding {
        merge_forwarding(status.forwarding.get_or_insert_default(), older);
    }
    let mut leaving: Vec<BackendStatus> = Vec::new();
    for old in older.backends {
        let counterpart = counterparts.get(old.index).copied().flatten();
        let is_lost = !matches!(old.state, BackendState::Online | BackendState::Rebuilding);
        let mut backends = status.backends.iter_mut();
        match backends.rfind(|new| {
            new.path == old.path || (is_lost && counterpart == Some(Column(new.index as u8)))
        }) {
            Some(new) => merge_backend(new, old),
            None => leaving.push(BackendStatus {
                index: columns + leaving.len(),
                leaving: true,
                disk: None,
                limits_space: false,
                ..old
            }),
        }
    }
    status.backends.extend(leaving);
}

fn merge_forwarding(new: &mut Forwarding, mut old: Forwarding) {
    (old.unable).retain(|old| new.unable.iter().all(|own| own.path != old.path));
    (old.unreachable).retain(|old| {
        (new.unreachable.iter()).all(|own| (&own.from, &own.to) != (&old.from, &old.to))
    });
    new.unable.extend(old.unable);
    new.unreachable.extend(old.unreachable);
}

fn merge_backend(new: &mut BackendStatus, old: BackendStatus) {
    match (new.state, old.state) {
        (BackendState::Online, BackendState::Missing) => {
            let reason = "it lacks its part of the data that has yet to move";
            (new.state, new.reason) = (BackendState::Stale, Some(reason.to_owned()));
        }
        (BackendState::Online, BackendState::Online) => {
            new.reason = new.reason.take().or(old.reason)
        }
        (BackendState::Online, _) => {
            (new.state, new.reason, new.denied) = (old.state, old.reason, old.denied)
        }
        _ => {}
    }
    new.used_bytes += old.used_bytes;
    new.deferred_bytes += old.deferred_bytes;
    new.checksum_errors += old.checksum_errors;
    new.io_errors += old.io_errors;
    new.healed_bytes += old.healed_bytes;
    new.read_bytes += old.read_bytes;
    new.written_bytes += old.written_bytes;
    new.slow |= old.slow;
    new.read_latency_seconds = new.read_latency_seconds.or(old.read_latency_seconds);
}
