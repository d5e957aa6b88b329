//! The index against an ordered map, while its local copy and its source fail.

mod crashes;
mod harm;
mod model;
mod recovery;
mod truth;
mod work;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use self::truth::{Map, Truth};
use super::*;

/// Small beside the tests' data, so that most leaves come from the disk or from the source.
const SMALL: Tuning = Tuning {
    leaf_bytes: 2048,
    section_leaves: 4,
    cache_bytes: 32 << 10,
    write_back_bytes: 16 << 20,
    batch_records: 500,
    waits_for_journal: true,
};

/// Two of the tests' keys in three have a tag, which is the first byte of their value.
static TAGGING: Tagging = Tagging {
    tables: &[&[0x10]..&[0x14], &[0x18]..&[0xff]],
    tag: |_, value| value.first().map(|first| tag(*first)),
};

fn tag(number: u8) -> Tag {
    let (kind, number) = (number % 2, number.into());
    Tag { kind, number }
}

struct Bench {
    scratch: tempfile::TempDir,
    truth: Arc<Truth>,
    tuning: Tuning,
}

fn key(number: u16) -> Vec<u8> {
    (0x1000 + number).to_be_bytes().to_vec()
}

impl Bench {
    fn with_entries(count: u16) -> Bench {
        let value = |number: u16| number.to_le_bytes().repeat(50);
        Bench {
            scratch: tempfile::tempdir().unwrap(),
            truth: Truth::of((0..count).map(|own| (key(own), value(own))).collect()),
            tuning: SMALL,
        }
    }

    fn directory(&self) -> PathBuf {
        self.scratch.path().join("index")
    }

    fn file(&self, name: &str) -> PathBuf {
        self.directory().join("pool.0").join(name)
    }

    fn open_in(&self, directory: Option<&Path>) -> Index {
        self.truth.start_epoch();
        let source = Box::new(self.truth.clone());
        let index = Opening::start(directory, "pool")
            .finish(source, self.tuning)
            .unwrap();
        index.tag_with(&TAGGING);
        index
    }

    fn open(&self) -> Index {
        self.open_in(Some(&self.directory()))
    }

    /// Commits in the pool's order: the backends have a change before the index hears of that.
    fn commit(&self, index: &Index) {
        let mut changes = ChangeSet::new();
        index.seal(&mut changes);
        let Commit { position, changes } = self.truth.commit(changes);
        index.advance(position, || index.commit(ChangeSet::new(), changes));
    }

    /// Whether the source was scanned since the last call.
    fn was_read(&self) -> bool {
        self.truth.scans.swap(0, Relaxed) > 0
    }

    #[track_caller]
    fn verify(&self, index: &Index) {
        let found = index.scan(&[], &[0xff; 3], usize::MAX).unwrap();
        assert!(found == Vec::from_iter(self.truth.entries()));
    }

    /// Does the background's work until the disk has everything, and shows that it answers alone.
    #[track_caller]
    fn await_disk(&self, index: &Index) {
        let started = Instant::now();
        while index.tend() || !index.replica.is_filled() {
            assert!(started.elapsed().as_secs() < 120, "the disk never returns");
            index.replica.store.hurry();
            std::thread::sleep(Duration::from_millis(1));
        }
        self.was_read();
        self.verify(index);
        assert!(!self.was_read());
    }
}

/// The keys of the records whose value starts with any of `numbers`, which are sorted by their tags.
fn find(index: &Index, numbers: &[u8]) -> Result<Vec<Vec<u8>>> {
    let next_wanted = |least| numbers.iter().copied().map(tag).find(|own| *own >= least);
    let search = Search {
        tagging: &TAGGING,
        keys: &[0x10]..&[0xff],
        next_wanted: &next_wanted,
    };
    let mut keys = Vec::new();
    let note = |key: &[u8], _: &[u8]| {
        keys.push(key.to_vec());
        Ok(())
    };
    index.find(&search, note).map(|()| keys)
}

/// Ends the database in use, as an I/O error would.
fn fail_disk(index: &Index) {
    let (store, cause) = (&index.replica.store, std::io::Error::other("injected"));
    store.generation().inspect(|own| store.fail(*own, &cause));
}
