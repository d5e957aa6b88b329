//! The index against an ordered map, while its local copy and its source fail.

mod harm;
mod model;
mod recovery;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mubfs_backends::ChangesBuilder;

use super::*;

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

/// Small beside the tests' data, so that most leaves come from sled or from the source.
const SMALL_CACHE_BYTES: usize = 32 << 10;
const SCAN_BYTES: usize = 12 << 10;

/// What the backends would hold.
#[derive(Default)]
struct Truth {
    entries: Mutex<Map>,
    scans: AtomicUsize,
    is_down: AtomicBool,
}

impl Truth {
    fn scan(&self, from: &[u8]) -> Result<Scan> {
        if self.is_down.load(Relaxed) {
            return Err(IndexError::Source("down".to_owned()));
        }
        self.scans.fetch_add(1, Relaxed);
        let (mut entries, mut next) = (ChangesBuilder::default(), None);
        for (key, value) in self.entries.lock().range(from.to_vec()..) {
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
}

struct Bench {
    scratch: tempfile::TempDir,
    truth: Arc<Truth>,
}

fn key(number: u16) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

impl Bench {
    fn with_entries(count: u16) -> Bench {
        let truth = Arc::<Truth>::default();
        *truth.entries.lock() = (0..count).map(|n| (key(n), key(n).repeat(50))).collect();
        let scratch = tempfile::tempdir().unwrap();
        Bench { scratch, truth }
    }

    fn directory(&self) -> PathBuf {
        self.scratch.path().join("index")
    }

    fn source(&self) -> Scanner {
        let truth = self.truth.clone();
        Box::new(move |from| truth.scan(from))
    }

    fn open(&self, stamp: &str) -> Index {
        let store = Store::new(&self.directory(), "pool");
        let cache = Cache::new(SMALL_CACHE_BYTES);
        Index::over(Leaves::open(store, stamp, cache, self.source()).unwrap())
    }

    /// Commits in the pool's order: the backends have a change before the index hears of that.
    fn commit(&self, index: &Index) {
        let mut changes = ChangeSet::new();
        index.seal(&mut changes);
        let mut entries = self.truth.entries.lock();
        for (key, value) in changes {
            match value {
                Some(value) => entries.insert(key, value),
                None => entries.remove(&key),
            };
        }
        drop(entries);
        index.commit(ChangeSet::new());
    }

    /// Runs `change` on the copy that was closed with `stamp`, as if its disk had done that and not a program.
    fn change_unseen(&self, stamp: &str, change: impl FnOnce()) {
        let identity = format!("pool {stamp}");
        let path = self.directory().join("pool.0/stamp");
        let manifest = manifest::Manifest::read(&path, &identity);
        change();
        let place = place::PlaceLock::new(&self.directory(), "pool")
            .unwrap()
            .place;
        if let (Some(manifest), Ok(files)) = (manifest, place.fingerprint()) {
            let manifest = manifest::Manifest { files, ..manifest };
            manifest.write(&path, &identity).unwrap();
        }
    }

    /// Whether the source was read since the last call.
    fn was_read(&self) -> bool {
        self.truth.scans.swap(0, Relaxed) > 0
    }

    #[track_caller]
    fn verify(&self, index: &Index) {
        let found = index.scan(&[], &[0xff; 3], usize::MAX).unwrap();
        assert!(found == Vec::from_iter(self.truth.entries.lock().clone()));
    }

    /// Does the background's work until sled has everything, and shows that it answers alone.
    #[track_caller]
    fn await_sled(&self, index: &Index) {
        let started = Instant::now();
        while !index.leaves.lock().is_all_stored() {
            assert!(started.elapsed().as_secs() < 120, "sled never returns");
            index.leaves.lock().store().hurry();
            index.write_back(1).unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
        self.was_read();
        self.verify(index);
        assert!(!self.was_read());
    }
}

/// Ends the database in use, as an I/O error would.
fn fail_sled(index: &Index) {
    let fail = |_: &mut _| Err(std::io::Error::other("injected"));
    (index.leaves.lock().store()).inject(Duration::from_secs(60), fail);
}
