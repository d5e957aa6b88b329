//! The backend that this folder's unit tests start from, and one with a long directory.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::DirectoryBackend;
use super::files::{Files, MANY_FILES, SEGMENT, numbered};
use super::superblock::Superblock;
use crate::disk::Disk;
use crate::host::HostDisk;
use crate::ids::SegmentId;
use crate::{
    Algorithm, Backend, CodeKind, Column, Epoch, EpochId, Label, LabelId, PoolId, Seat, Shape,
    Start,
};

pub(super) const LABEL: Label = Label {
    pool: PoolId(1),
    id: LabelId(2),
    column: Column(0),
    shape: Shape {
        columns: 2,
        parity: 1,
        code: CodeKind::Base,
        checksum: Algorithm::Blake3,
        block_bytes: 4096,
        group_stripes: 2,
        segment_groups: 2,
        log_bytes: 4 << 20,
    },
};

pub(super) fn open(path: &Path) -> DirectoryBackend {
    let disk = Arc::new(HostDisk { path: path.into() });
    let files = Files::lock(disk.directory().unwrap(), Arc::default()).unwrap();
    let stored = Superblock::load(files.directory()).unwrap().unwrap();
    let backend = DirectoryBackend::load(disk, files, stored).unwrap();
    backend.activate(backend.summary().unwrap().head).unwrap();
    backend
}

/// An empty backend with tiny segments, and its directory.
pub(super) fn empty_backend() -> (TempDir, DirectoryBackend) {
    let directory = tempfile::tempdir().unwrap();
    let seats = (0..2).map(|column| Seat::new(LabelId(2 + column), Column(column as u8)));
    let start = Start {
        epoch: Epoch::initial(EpochId(1), seats.collect()),
        new_pool: true,
        overwrites: None,
    };
    drop(crate::directory(directory.path()).format(&LABEL, &start));
    let backend = open(directory.path());
    (directory, backend)
}

#[test]
fn a_long_directory_is_seldom_listed_while_idle_and_a_deletion_is_noticed_all_the_same() {
    let (directory, backend) = empty_backend();
    let (count, path) = (MANY_FILES as u64, |id| {
        directory.path().join(numbered(SEGMENT, id))
    });
    (0..count).for_each(|id| fs::write(path(id), "").unwrap());
    let list =
        |own: &mut Superblock| own.generations = (0..count).map(|id| (SegmentId(id), 1)).collect();
    backend.superblock.update(list).unwrap();
    drop(backend);
    let (backend, started) = (open(directory.path()), Instant::now());
    while backend.cx.files.directory().names_version().is_none() {
        assert!(started.elapsed().as_secs() < 60, "the host gives no times");
        std::thread::sleep(Duration::from_millis(50));
    }
    let listings = (0..100).filter(|_| backend.segments.find_deleted().unwrap());
    assert_eq!(listings.count(), 1);
    assert_eq!(backend.probe().unwrap().suspects, []);
    fs::remove_file(path(7)).unwrap();
    let suspects = backend.probe().unwrap().suspects;
    assert_eq!(suspects, [backend.cx.layout.groups_of(SegmentId(7))]);
}

#[test]
fn settling_writes_the_superblock_only_if_it_has_something_new_to_say() {
    let (_directory, backend) = empty_backend();
    let writes = |behind| {
        let before = backend.superblock.lock().sequence;
        backend.settle(behind).unwrap();
        backend.superblock.lock().sequence - before
    };
    let behind = Some(crate::Behind::default());
    assert_eq!([None, behind, behind, None].map(writes), [0, 1, 0, 1]);
    (backend.superblock).note_generations([(crate::ids::SegmentId(0), 2)].into());
    assert_eq!([None, None].map(writes), [1, 0]);
    backend.superblock.suspect(crate::GroupId(0));
    assert_eq!([None, None].map(writes), [1, 0]);
}
