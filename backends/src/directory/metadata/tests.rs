//! Metadata that is larger than a run may be, and superblocks past their limits, on a backend with tiny segments.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use super::run::{BatchRef, OpenRun, RunWriter};
use crate::directory::DirectoryBackend;
use crate::directory::files::METADATA;
use crate::directory::superblock::Superblock;
use crate::directory::tests::{LABEL, empty_backend, open};
use crate::ids::SegmentId;
use crate::{Backend, ChangesBuilder, EpochId, Frame, TxnId};

const VALUE_BYTES: usize = 8 << 10;

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

struct Filled {
    directory: tempfile::TempDir,
    backend: DirectoryBackend,
    entries: Entries,
}

fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

impl Filled {
    /// It has `keys` of 8 KiB each, which all went through one fold.
    fn new(keys: u32) -> Filled {
        let (directory, backend) = empty_backend();
        let mut filled = Filled {
            backend,
            directory,
            entries: Entries::new(),
        };
        filled.change((0..keys).map(|number| (number, Some(0))));
        filled
    }

    fn head(&self) -> TxnId {
        self.backend.summary().unwrap().head
    }

    /// Fills each key's value with a byte or deletes it, and folds that.
    fn change(&mut self, changes: impl Iterator<Item = (u32, Option<u8>)>) {
        let mut batch = ChangesBuilder::default();
        for (number, fill) in BTreeMap::from_iter(changes) {
            let value = fill.map(|byte| vec![byte; VALUE_BYTES]);
            batch.push((&key(number), value.as_deref()));
            self.entries.remove(&key(number));
            self.entries.extend(value.map(|value| (key(number), value)));
        }
        let frame = Frame {
            epoch: EpochId(1),
            txn: self.head().next(),
            mark: self.head(),
            changes: batch.take(),
            ..Frame::default()
        };
        self.backend.append(&frame).unwrap();
        self.backend.fold(frame.txn).unwrap();
    }

    fn assert_scan_from(&self, number: u32) {
        let (mut found, mut from) = (Entries::new(), Some(key(number)));
        while let Some(start) = from {
            let scan = self.backend.scan_metadata(self.head(), &start).unwrap();
            let entries = scan.entries.iter();
            found.extend(entries.map(|(key, value)| (key.to_vec(), value.unwrap().to_vec())));
            from = scan.next;
        }
        assert!(found.iter().eq(self.entries.range(key(number)..)));
    }

    /// Oldest first.
    fn run_files(&self) -> Vec<PathBuf> {
        let runs = self.backend.metadata.listed_runs().into_iter();
        runs.map(|run| self.directory.path().join(run.name()))
            .collect()
    }
}

#[test]
fn no_run_grows_past_its_limit_and_every_scan_is_whole() {
    let (mut filled, mut rng) = (Filled::new(200), fastrand::Rng::with_seed(1));
    for round in 1..40 {
        let first = rng.u32(..300);
        let (keys, step) = (first..first + rng.u32(1..100), rng.usize(1..4));
        let change = |number| (number, (rng.u8(..4) > 0).then_some(round));
        filled.change(keys.step_by(step).map(change));
        if round % 8 == 0 {
            drop(filled.backend);
            filled.backend = open(filled.directory.path());
        }
        filled.assert_scan_from(rng.u32(..400));
        let (runs, cx) = (filled.backend.metadata.listed_runs(), &filled.backend.cx);
        assert!(runs.iter().all(|run| run.bytes < 128 << 10));
        assert_eq!(cx.files.numbers(METADATA).unwrap().len(), runs.len());
    }
}

#[test]
fn a_small_fold_leaves_a_checkpoint_of_many_runs_alone() {
    let mut filled = Filled::new(204);
    let checkpoint = filled.run_files();
    for round in 1..20 {
        filled.change([(7 * u32::from(round), Some(round))].into_iter());
        let runs = filled.run_files();
        assert!(runs.starts_with(&checkpoint[..25]) && runs.len() < checkpoint.len() + 8);
    }
}

#[test]
fn a_scan_opens_only_the_runs_that_hold_its_keys() {
    let mut filled = Filled::new(400);
    filled.change((400..800).map(|number| (number, Some(1))));
    let runs = filled.run_files();
    assert_eq!(runs.len(), 100);
    // A scan takes 4 MiB, which is 64 runs.
    for file in runs[..20].iter().chain(&runs[86..]) {
        fs::remove_file(file).unwrap();
    }
    let scan = filled.backend.scan_metadata(filled.head(), &key(160));
    assert_eq!(scan.unwrap().next, Some(key(160 + 512)));
}

#[test]
fn a_table_over_64_mib_is_read_back() {
    let filled = Filled::new(1);
    let cx = &filled.backend.cx;
    let mut writer = RunWriter::create(cx, 99).unwrap();
    let value = vec![1; 64 << 10];
    writer.push((b"key", Some(&value))).unwrap();
    // Empty batches stand in for the 100 GB that such a table lists.
    let empty = BatchRef {
        first_key: vec![b'z'; 1 << 20],
        bytes: 0,
        checksum: cx.hasher.checksum(&[]),
    };
    writer.table.extend(vec![empty; 64]);
    let (run, _) = writer.finish().unwrap();
    assert!(run.table_bytes > 64 << 20);
    let first = OpenRun::new(cx, run).unwrap().batches(b"key").next();
    assert!((first.unwrap().unwrap().iter()).eq([(&b"key"[..], Some(&value[..]))]));
}

#[test]
fn a_superblock_that_would_be_read_as_damage_is_never_written() {
    fn list_segments(superblock: &mut Superblock, count: u64) {
        superblock.generations = (0..count).map(|id| (SegmentId(id), 1)).collect();
    }
    let refused: [fn(&mut Superblock); 2] = [
        |superblock| list_segments(superblock, 1 << 20),
        |superblock| superblock.mark = TxnId(1 << 62),
    ];
    for change in refused {
        let mut filled = Filled::new(1);
        assert!(filled.backend.superblock.update(change).is_err());
        assert!(filled.backend.superblock.update(|_| {}).is_err());
        drop(filled.backend);
        filled.backend = open(filled.directory.path());
        filled.assert_scan_from(0);
    }
    let most = LABEL.shape.max_groups() / u64::from(LABEL.shape.segment_groups);
    let filled = Filled::new(1);
    (filled
        .backend
        .superblock
        .update(|own| list_segments(own, most)))
    .unwrap();
    let stored = Superblock::load(filled.backend.cx.files.directory()).unwrap();
    assert_eq!(stored.unwrap().generations.iter().len() as u64, most);
}
