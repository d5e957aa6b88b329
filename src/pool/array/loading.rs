//! Opening an array's index with the members as its source, and saying how far that is if it has to be loaded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use mubfs_backends::{ArrayId, Scan, TxnId};
use parking_lot::Mutex;

use crate::index::{Commit, Index, IndexError, Opening, Position, Source, Tuning, Urgency};
use crate::pool::OpenOptions;
use crate::pool::error::Result;
use crate::pool::members::Members;

/// The command shows messages with this target on its terminal too.
const LOG_TARGET: &str = "mubfs::progress";
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

struct MembersAsSource {
    members: Arc<Members>,
    /// Set while the index is being opened.
    load: Arc<Mutex<Option<Load>>>,
}

impl Source for MembersAsSource {
    fn scan(&self, from: &[u8]) -> std::result::Result<Scan, IndexError> {
        let scan = self.members.scan_metadata(from)?;
        if let Some(load) = &mut *self.load.lock() {
            let bytes = scan.entries.as_bytes().len() as u64;
            let report = load.advance(bytes, Instant::now(), || metadata_bytes(&self.members));
            report.inspect(|text| log::info!(target: LOG_TARGET, "{text}"));
        }
        Ok(scan)
    }

    fn head(&self) -> Position {
        let (epoch, txn) = (self.members.epoch.read().id(), self.members.committed());
        Position { epoch, txn }
    }

    fn has_passed(&self, position: Position) -> bool {
        self.members.has_passed(position)
    }

    fn commits_after(&self, txn: TxnId) -> Option<Vec<Commit>> {
        self.members.commits_after(txn)
    }
}

pub(super) fn index_name(ArrayId { pool, number }: ArrayId) -> String {
    match number {
        0 => pool.to_string(),
        _ => format!("{pool}-{number}"),
    }
}

pub(super) fn start_opening(id: ArrayId, options: &OpenOptions) -> Opening {
    Opening::start(options.index_directory.as_deref(), &index_name(id))
}

pub(super) fn open_index(opening: Opening, members: &Arc<Members>) -> Result<Arc<Index>> {
    // A report probes the members, which would keep a seeded run from repeating.
    let load = members.is_threaded().then(|| Load::new(Instant::now()));
    let load = Arc::new(Mutex::new(load));
    let source = MembersAsSource {
        members: members.clone(),
        load: load.clone(),
    };
    let tuning = match members.is_threaded() {
        true => Tuning::USUAL,
        false => Tuning::SIMULATED,
    };
    let index = opening.finish(Box::new(source), tuning)?;
    *load.lock() = None;
    let index = Arc::new(index);
    let own = Arc::downgrade(&index);
    // After a crash, the index has to find each commit either in a log or in its journal.
    members.before_folds(move || {
        own.upgrade()
            .inspect(|index| index.save_journal(Urgency::Durable));
    });
    Ok(index)
}

/// The size of the smallest copy. Each also counts records that later ones have replaced.
fn metadata_bytes(members: &Members) -> u64 {
    members.probe_all();
    let copies = members.live().into_iter().filter_map(|member| {
        let health = member.health.lock();
        (!health.needs_metadata).then_some(health.metadata_bytes)
    });
    copies.min().unwrap_or(0)
}

struct Load {
    bytes: u64,
    /// Measured for the first report.
    most_bytes: Option<u64>,
    next_report: Instant,
}

impl Load {
    fn new(now: Instant) -> Load {
        Load {
            bytes: 0,
            most_bytes: None,
            next_report: now + REPORT_INTERVAL,
        }
    }

    /// Counts `bytes` as loaded. Returns a report if one is due.
    fn advance(&mut self, bytes: u64, now: Instant, measure: impl Fn() -> u64) -> Option<String> {
        self.bytes += bytes;
        (now >= self.next_report).then(|| {
            self.next_report = now + REPORT_INTERVAL;
            let most_bytes = self.bytes.max(*self.most_bytes.get_or_insert_with(measure));
            let (done, most) = (HumanBytes(self.bytes), HumanBytes(most_bytes));
            format!("loading the index from the backends: {done} of at most {most}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_load_is_silent_and_a_slow_one_reports_every_five_seconds() {
        let start = Instant::now();
        let mut load = Load::new(start);
        let mut at =
            |seconds| load.advance(1 << 30, start + Duration::from_secs(seconds), || 3 << 30);
        let report = |sizes| Some(format!("loading the index from the backends: {sizes}"));
        assert_eq!(at(4), None);
        assert_eq!(at(5), report("2.00 GiB of at most 3.00 GiB"));
        assert_eq!(at(9), None);
        assert_eq!(at(10), report("4.00 GiB of at most 4.00 GiB"));
    }
}
