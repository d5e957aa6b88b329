//! The backend that this folder's unit tests start from, and one with a long directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io};

use tempfile::TempDir;

use super::DirectoryBackend;
use super::files::{Files, MANY_FILES, METADATA, PARITY, SEGMENT, SUPERBLOCKS, numbered};
use super::superblock::Superblock;
use crate::disk::{Directory, Disk, File};
use crate::host::HostDisk;
use crate::ids::SegmentId;
use crate::{
    Algorithm, Backend, CodeKind, Column, Epoch, EpochId, Label, LabelId, PoolId, Scan, Seat,
    Shape, Start,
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
    open_in(path, HostDisk { path: path.into() }.directory().unwrap())
}

fn open_in(path: &Path, directory: Arc<dyn Directory>) -> DirectoryBackend {
    let disk = Arc::new(HostDisk { path: path.into() });
    let files = Files::lock(directory, Arc::default()).unwrap();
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

/// The directory of a closed backend that has many segments.
fn long_directory() -> TempDir {
    let (directory, backend) = empty_backend();
    let ids = 0..MANY_FILES as u64 + 16;
    (ids.clone()).for_each(|id| drop(touch(directory.path(), SEGMENT, id)));
    let list = |own: &mut Superblock| own.generations = ids.map(|id| (SegmentId(id), 1)).collect();
    backend.superblock.update(list).unwrap();
    directory
}

fn touch(directory: &Path, prefix: &str, number: u64) -> PathBuf {
    let path = directory.join(numbered(prefix, number));
    fs::write(&path, "").unwrap();
    path
}

/// Counts how often a directory is listed, and how often its superblocks are opened.
struct Counting {
    inner: Arc<dyn Directory>,
    listings: AtomicUsize,
    superblocks: AtomicUsize,
}

impl Counting {
    fn open_backend(path: &Path) -> (Arc<Counting>, DirectoryBackend) {
        let counting = Arc::new(Counting {
            inner: HostDisk { path: path.into() }.directory().unwrap(),
            listings: AtomicUsize::new(0),
            superblocks: AtomicUsize::new(0),
        });
        (counting.clone(), open_in(path, counting))
    }

    fn listings(&self) -> usize {
        self.listings.load(Ordering::Relaxed)
    }
}

impl Directory for Counting {
    fn lock(&self) -> io::Result<()> {
        self.inner.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.listings.fetch_add(1, Ordering::Relaxed);
        self.inner.list()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        (self.superblocks).fetch_add(SUPERBLOCKS.contains(&name).into(), Ordering::Relaxed);
        self.inner.open(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.inner.create(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inner.remove(name)
    }

    fn sync(&self) -> io::Result<()> {
        self.inner.sync()
    }
}

#[test]
fn a_long_directory_is_first_listed_for_a_release_which_finds_what_is_missing_or_left_over() {
    let directory = long_directory();
    let strays = [METADATA, PARITY].map(|prefix| touch(directory.path(), prefix, 90));
    for id in [7, 9] {
        fs::remove_file(directory.path().join(numbered(SEGMENT, id))).unwrap();
    }
    let (counting, backend) = Counting::open_backend(directory.path());
    (0..5).for_each(|_| drop(backend.probe().unwrap()));
    assert_eq!(counting.listings(), 0);

    let [lost, freed] = [7, 9].map(|id| backend.cx.layout.groups_of(SegmentId(id)));
    backend.release(&[freed]).unwrap();
    assert_eq!(backend.probe().unwrap().suspects, [lost]);
    assert_eq!(counting.listings(), 1);
    assert!(strays.iter().all(|path| !path.exists()));
}

#[test]
fn probes_alone_list_a_long_directory_in_the_end() {
    let directory = long_directory();
    fs::remove_file(directory.path().join(numbered(SEGMENT, 7))).unwrap();
    let backend = open(directory.path());
    assert!((0..100).any(|_| !backend.probe().unwrap().suspects.is_empty()));
}

#[test]
fn a_run_that_is_being_written_is_not_taken_for_one_that_a_crash_left() {
    let directory = long_directory();
    let (stray, backend) = (
        touch(directory.path(), METADATA, 90),
        open(directory.path()),
    );
    let count_runs = || {
        backend.release(&[]).unwrap();
        backend.probe().unwrap();
        backend.cx.files.numbers(METADATA).unwrap().len()
    };
    let fold = backend.folder.folding();
    assert_eq!(count_runs(), 1);
    drop(fold);
    backend.begin_import().unwrap();
    assert_eq!(count_runs(), 2);
    let (entries, next) = Default::default();
    backend.import_metadata(&Scan { entries, next }).unwrap();
    assert_eq!(count_runs(), 1);
    assert!(!stray.exists());
}

#[test]
fn the_backends_own_changes_do_not_make_it_list_a_long_directory_again() {
    let directory = long_directory();
    let (counting, backend) = Counting::open_backend(directory.path());
    let (files, layout) = (&backend.cx.files, &backend.cx.layout);
    for id in 0..5 {
        files.replace(&numbered(PARITY, id)).unwrap();
        backend.release(&[layout.groups_of(SegmentId(id))]).unwrap();
    }
    let numbers = || [SEGMENT, PARITY].map(|prefix| files.numbers(prefix).unwrap());
    let kept = numbers();
    assert_eq!(counting.listings(), 1);
    files.forget_listing();
    assert_eq!(kept, numbers());
    assert_eq!((kept[0][0], kept[1].last()), (5, Some(&4)));
}

#[test]
fn a_write_of_the_superblock_reads_the_first_copy_only_if_the_second_is_damaged() {
    let (directory, _) = empty_backend();
    let (counting, backend) = Counting::open_backend(directory.path());
    let reads = || {
        counting.superblocks.store(0, Ordering::Relaxed);
        backend.superblock.update(|_| {}).unwrap();
        counting.superblocks.load(Ordering::Relaxed) - SUPERBLOCKS.len()
    };
    assert_eq!(reads(), 1);
    fs::write(directory.path().join(SUPERBLOCKS[1]), "damaged").unwrap();
    assert_eq!([reads(), reads()], [2, 1]);
}

#[test]
fn a_long_directory_is_seldom_listed_while_idle_and_a_deletion_is_noticed_all_the_same() {
    let directory = long_directory();
    let (backend, started) = (open(directory.path()), Instant::now());
    backend.segments.put_off_listing(false);
    while backend.cx.files.directory().names_version().is_none() {
        assert!(started.elapsed().as_secs() < 60, "the host gives no times");
        std::thread::sleep(Duration::from_millis(50));
    }
    let listings = (0..100).filter(|_| backend.segments.find_deleted().unwrap());
    assert_eq!(listings.count(), 1);
    assert_eq!(backend.probe().unwrap().suspects, []);
    fs::remove_file(directory.path().join(numbered(SEGMENT, 7))).unwrap();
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
