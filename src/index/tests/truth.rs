//! What the backends would hold.

use std::sync::atomic::{AtomicBool, AtomicUsize};

use mubfs_backends::{ChangesBuilder, EpochId, Scan, TxnId};

use super::*;

const SCAN_BYTES: usize = 12 << 10;

pub type Map = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Default)]
pub struct History {
    entries: Map,
    /// By transaction.
    commits: Vec<Commit>,
    /// The logs have only the later ones.
    folded: usize,
    /// How many of the first are no longer known to have led to the head.
    pub forgotten: usize,
}

#[derive(Default)]
pub struct Truth {
    pub history: Mutex<History>,
    /// No number is used twice, whatever happens to the history.
    epochs: AtomicUsize,
    pub scans: AtomicUsize,
    pub is_down: AtomicBool,
}

impl Truth {
    pub fn of(entries: Map) -> Arc<Truth> {
        let truth = Arc::<Truth>::default();
        truth.history.lock().entries = entries;
        truth.commit(ChangeSet::new());
        truth
    }

    pub fn entries(&self) -> Map {
        self.history.lock().entries.clone()
    }

    /// The commits from now on belong to a new epoch.
    pub fn start_epoch(&self) {
        self.epochs.fetch_add(1, Relaxed);
    }

    pub fn commit(&self, changes: ChangeSet) -> Commit {
        let (mut history, mut builder) = (self.history.lock(), ChangesBuilder::default());
        for (key, value) in changes {
            builder.push((&key, value.as_deref()));
            match value {
                Some(value) => history.entries.insert(key, value),
                None => history.entries.remove(&key),
            };
        }
        let epoch = EpochId(self.epochs.load(Relaxed) as u64);
        let txn = TxnId(history.commits.len() as u64);
        let (position, changes) = (Position { epoch, txn }, builder.take());
        history.commits.push(Commit { position, changes });
        history.commits[txn.0 as usize].clone()
    }

    pub fn fold(&self) {
        let mut history = self.history.lock();
        history.folded = history.commits.len();
    }
}

impl Source for Arc<Truth> {
    fn scan(&self, from: &[u8]) -> Result<Scan> {
        if self.is_down.load(Relaxed) {
            return Err(IndexError::Source("down".to_owned()));
        }
        self.scans.fetch_add(1, Relaxed);
        let (mut entries, mut next) = (ChangesBuilder::default(), None);
        for (key, value) in self.history.lock().entries.range(from.to_vec()..) {
            if entries.bytes() >= SCAN_BYTES {
                next = Some(key.clone());
                break;
            }
            entries.push((key, Some(value)));
        }
        // Lets commits in between the reading and the use of what was read.
        std::thread::yield_now();
        let entries = entries.take();
        Ok(Scan { entries, next })
    }

    fn head(&self) -> Position {
        self.history.lock().commits.last().unwrap().position
    }

    fn has_passed(&self, position: Position) -> bool {
        let history = self.history.lock();
        (history.commits[history.forgotten..].iter()).any(|own| own.position == position)
    }

    fn commits_after(&self, txn: TxnId) -> Option<Vec<Commit>> {
        let (history, first) = (self.history.lock(), txn.0 as usize + 1);
        (first >= history.folded).then(|| history.commits[first..].to_vec())
    }
}
