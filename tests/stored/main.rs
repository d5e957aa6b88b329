//! Pools written by earlier releases still open, whole.
//!
//! The stored archives are never replaced. To store a new kind of pool, add it to `POOLS`, run this
//! test with `MUBFS_STORE` set to a new directory, and copy its archive from there.

mod settings;
mod snapshots;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use mubfs::fs::{
    FileKind, Filesystem, InodeNumber, NewNode, Options, Owner, SpaceChange, XattrMode,
};
use mubfs::pool::{Control, CreateOptions, OpenOptions, Pool, ReshapeOptions, State, Unlock};
use mubfs_backends::CodeKind::{self, Base, Coupled};
use mubfs_backends::{Algorithm, Site};
use mubfs_crypto::{Keyring, Secret, SecretKind};

/// A pool's archive, and its columns, parity, code and checksum.
type Stored = (&'static str, (usize, usize, CodeKind, Algorithm));

const POOLS: [Stored; 11] = [
    ("v1/4+2", (6, 2, Coupled, Algorithm::Blake3)),
    ("v1/3+2", (5, 2, Coupled, Algorithm::Blake3)),
    ("v1/2+3-crc64", (5, 3, Base, Algorithm::Crc64)),
    ("v1-flag-2/2+3", (5, 3, Coupled, Algorithm::Blake3)),
    // With parity runs that are not swept.
    ("v1-flag-1/4+2", (6, 2, Coupled, Algorithm::Blake3)),
    (PREALLOCATED, (6, 2, Coupled, Algorithm::Blake3)),
    (RESHAPING, (6, 2, Coupled, Algorithm::Blake3)),
    (SNAPSHOTS, (6, 2, Coupled, Algorithm::Blake3)),
    (ENCRYPTED, (6, 2, Coupled, Algorithm::Blake3)),
    (HELD, (6, 2, Coupled, Algorithm::Blake3)),
    (SETTINGS, (6, 2, Coupled, Algorithm::Blake3)),
];
/// The pool that has quotas, a name, mount options and a spare.
const SETTINGS: &str = "v1-flag-3072/4+2";
/// The same as `SNAPSHOTS`, with the first of them held.
const HELD: &str = "v1-flag-512/4+2";
/// The same as `SNAPSHOTS`, but encrypted. It has a key file and a passphrase.
const ENCRYPTED: &str = "v1-flag-128/4+2";
const KEY_FILE: &[u8] = b"the key file of the stored pool\n";
const PASSPHRASE: &[u8] = b"the passphrase of the stored pool";
/// The pool that has snapshots, and was once rolled back.
const SNAPSHOTS: &str = "v1-flag-64/4+2";
/// The pool that is on its way from 2+2 with 8 KiB blocks, on its first four backends.
const RESHAPING: &str = "v1-flag-8/4+2";
/// The pool that also has a file with preallocated ranges.
const PREALLOCATED: &str = "v1-flag-4/4+2";
const BLOCK: u64 = 32 << 10;
const ROOT: InodeNumber = InodeNumber::ROOT;
const LARGE_BYTES: usize = 200_000;
const SPARSE_OFFSET: u64 = 1 << 40;

/// The tests take turns: between `fork` and `exec`, one test's `tar` would hold the locks that the other
/// has on its backends.
static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

fn name(text: &str) -> &OsStr {
    OsStr::new(text)
}

/// Different in every page, and repetitive enough to keep the archives small.
fn pattern(version: u8, length: usize) -> Vec<u8> {
    let byte = |offset: usize| (offset / 4096 * 7 + offset % 16) as u8 ^ version;
    (0..length).map(byte).collect()
}

fn sites(root: &Path, columns: usize) -> Vec<Arc<dyn Site>> {
    let site = |column: usize| mubfs_backends::directory(root.join(column.to_string()));
    (0..columns).map(site).collect()
}

fn secret(kind: SecretKind) -> Secret {
    let bytes = match kind {
        SecretKind::KeyFile => KEY_FILE,
        SecretKind::Passphrase => PASSPHRASE,
    };
    Secret::read(kind, bytes).unwrap()
}

fn keyring() -> Keyring {
    let first = Keyring::generate(&secret(SecretKind::KeyFile)).unwrap();
    let (master, mut slots) = (first.master().clone(), first.slots().clone());
    slots
        .add(&master, &secret(SecretKind::Passphrase), None)
        .unwrap();
    Keyring::new(master, slots).unwrap()
}

fn open(sites: &[Arc<dyn Site>], seed: u64) -> Arc<Filesystem> {
    let mut options = OpenOptions::default();
    (options.seed, options.unlock) = (Some(seed), Unlock::with(secret(SecretKind::KeyFile)));
    open_tree(Pool::open(sites, &options).unwrap())
}

fn open_tree(pool: Arc<Pool>) -> Arc<Filesystem> {
    let mut settings = Options::default();
    settings.background = false;
    Filesystem::open(pool, settings).unwrap()
}

fn make(tree: &Filesystem, parent: InodeNumber, text: &str, kind: FileKind) -> InodeNumber {
    let made = tree.create(parent, name(text), NewNode::new(kind, 0o750));
    made.unwrap().inode
}

/// Leaves a checkpoint, folded updates, and a log with more of both kinds of change.
fn write(root: &Path, (stored, (columns, parity, code, checksum)): Stored) {
    let sites = sites(root, columns);
    let mut options = CreateOptions::default();
    (options.parity, options.checksum) = (Some(parity), checksum);
    (options.log_bytes, options.group_stripes) = (Some(1 << 20), Some(2));
    (options.code, options.segment_groups) = (Some(code), Some(2));
    options.keyring = (stored == ENCRYPTED).then(keyring);
    let (mut first_options, mut first_sites) = (options.clone(), &sites[..]);
    if stored == RESHAPING {
        (first_options.block_bytes, first_sites) = (Some(8 << 10), &sites[..4]);
    }
    Pool::create(first_sites, &first_options).unwrap();
    let tree = open(first_sites, 1);
    let large = make(&tree, ROOT, "large", FileKind::File);
    tree.write(large, 0, &pattern(0, LARGE_BYTES)).unwrap();
    let directory = make(&tree, ROOT, "directory", FileKind::Directory);
    make(&tree, directory, "deleted", FileKind::File);
    (tree.set_xattr(large, name("user.key"), b"value", XattrMode::Set)).unwrap();
    tree.sync().unwrap();
    tree.write(large, 4096, &pattern(1, 4096)).unwrap();
    tree.sync().unwrap();
    (0..columns).for_each(|column| tree.pool().fold(column).unwrap());

    if stored == RESHAPING {
        let mut reshape = ReshapeOptions::default();
        (reshape.add, reshape.settings) = (sites[4..].to_vec(), options);
        reshape.settings.block_bytes = Some(BLOCK);
        tree.start_reshape(&reshape).unwrap();
        assert!(tree.step_reshape().unwrap());
    }
    let tree = match stored {
        SNAPSHOTS | ENCRYPTED | HELD => snapshots::take(tree, large),
        _ => tree,
    };
    if stored == HELD {
        tree.hold_snapshot(name("first")).unwrap();
    }
    tree.write(large, 65_000, &pattern(2, 9000)).unwrap();
    tree.unlink(directory, name("deleted")).unwrap();
    tree.link(large, directory, name("link")).unwrap();
    (tree.symlink(ROOT, name("symlink"), name("large"), Owner::default())).unwrap();
    let sparse = make(&tree, directory, "sparse", FileKind::File);
    tree.write(sparse, SPARSE_OFFSET, b"tail").unwrap();
    if stored == PREALLOCATED {
        preallocate(&tree, make(&tree, ROOT, "preallocated", FileKind::File));
    }
    if stored == SETTINGS {
        settings::set(&tree, directory);
    }
    tree.sync().unwrap();
}

/// Leaves two ranges, one of them past the end of the file, and one block written.
fn preallocate(tree: &Filesystem, file: InodeNumber) {
    for (first, keep_size) in [(0, false), (20, true)] {
        let change = SpaceChange::Allocate { keep_size };
        (tree.change_space(file, first * BLOCK, 10 * BLOCK, change)).unwrap();
    }
    tree.write(file, 3 * BLOCK, b"written").unwrap();
}

/// Writes to the preallocated ranges, which must take no more space, and then frees them.
fn verify_preallocated(tree: &Filesystem) {
    let used_bytes = || {
        tree.sync().unwrap();
        let usage = tree.usage().unwrap();
        usage.total_bytes - usage.free_bytes
    };
    let (file, before) = (
        tree.lookup(ROOT, name("preallocated")).unwrap(),
        used_bytes(),
    );
    assert_eq!(
        (file.size_bytes, file.allocated_bytes),
        (10 * BLOCK, 20 * BLOCK)
    );
    assert_eq!(tree.seek_data(file.inode, 0).unwrap(), 3 * BLOCK);
    assert_eq!(
        tree.read(file.inode, 3 * BLOCK - 1, 9).unwrap(),
        b"\0written\0"
    );
    for block in [0, 9, 20, 29] {
        tree.write(file.inode, block * BLOCK, b"more").unwrap();
    }
    assert_eq!(used_bytes(), before);
    tree.unlink(ROOT, name("preallocated")).unwrap();
    assert_eq!(used_bytes(), before - 20 * BLOCK);
}

fn verify(tree: &Filesystem) {
    let find = |parent, text| tree.lookup(parent, name(text)).unwrap();
    let (large, directory) = (find(ROOT, "large"), find(ROOT, "directory").inode);
    assert_eq!((large.links, large.permissions), (2, 0o750));
    let mut expected = pattern(0, LARGE_BYTES);
    expected[4096..8192].copy_from_slice(&pattern(1, 4096));
    expected[65_000..74_000].copy_from_slice(&pattern(2, 9000));
    assert!(tree.read(large.inode, 0, 1 << 20).unwrap() == expected);
    assert_eq!(tree.xattr(large.inode, name("user.key")).unwrap(), b"value");
    assert_eq!(
        tree.read_link(find(ROOT, "symlink").inode).unwrap(),
        "large"
    );
    let entries = tree.list(directory, 0..u64::MAX, 10).unwrap();
    let names: Vec<_> = entries.iter().map(|entry| &entry.name).collect();
    assert_eq!(names, ["link", "sparse"]);
    assert_eq!(entries[0].inode, large.inode);
    let tail = tree.read(entries[1].inode, SPARSE_OFFSET - 2, 100).unwrap();
    assert_eq!(tail, b"\0\0tail");
}

fn tar(action: &str, archive: &Path, directory: &Path, members: &[&str]) {
    let mut command = Command::new("tar");
    command
        .args(["--numeric-owner", "--no-same-owner", action])
        .arg(archive);
    let status = command.arg("-C").arg(directory).args(members).status();
    assert!(status.unwrap().success());
}

/// The feature flags of all copies of all superblocks.
fn features(root: &Path, columns: usize) -> BTreeSet<u64> {
    let of_copy = |number: usize| {
        let path = root.join(format!("{}/superblock.{}", number / 2, number % 2));
        u64::from_le_bytes(std::fs::read(path).unwrap()[12..20].try_into().unwrap())
    };
    (0..2 * columns).map(of_copy).collect()
}

/// Reads the pool once it is opened, after a scrub and after a sweep. This runs with all backends, where
/// the pool then grows by one, and again with as many left out as it has parity.
fn check(archive: &Path, (stored, (columns, parity, code, _)): Stored) {
    for first in [0, parity] {
        let root = tempfile::tempdir().unwrap();
        tar("-xzf", archive, root.path(), &[]);
        let has_runs = features(root.path(), columns)
            .iter()
            .all(|flags| flags & 1 == 1);
        assert!(has_runs || !stored.starts_with("v1-flag-1/"));
        let sites = sites(root.path(), columns);
        let tree = open(&sites[first..], 2);
        assert_eq!(tree.pool().shape().code, code);
        assert_eq!(tree.pool().status().state == State::Healthy, first == 0);
        verify(&tree);
        let scrubbed = tree.pool().scrub(&Control::default()).unwrap();
        assert_eq!(
            (scrubbed.repaired_bytes, tree.pool().damaged()),
            (0, vec![])
        );
        verify(&tree);
        for column in 0..columns {
            while tree.pool().sweep(column).unwrap() {}
        }
        verify(&tree);
        let unmoved_bytes = tree.pool().status().reshape.map(|own| own.unmoved_bytes);
        assert_eq!(unmoved_bytes > Some(0), stored == RESHAPING);
        // Release 0.1 opens a pool unless it has a flag.
        let flag = match stored {
            PREALLOCATED => 4,
            RESHAPING => 8,
            SNAPSHOTS => 64,
            ENCRYPTED => 128 + 64 + 8,
            HELD => 512 + 64,
            SETTINGS => 2048 + 1024,
            _ if code == Coupled && parity > 2 => 2,
            _ => 0,
        };
        if first == 0 {
            assert_eq!(features(root.path(), columns), BTreeSet::from([flag]));
        }
        if stored == PREALLOCATED {
            verify_preallocated(&tree);
        }
        tree.finish_reshape(&Control::default()).unwrap();
        verify(&tree);
        if first == 0 {
            grow(&tree, &root.path().join("new"));
        }
        if [SNAPSHOTS, ENCRYPTED, HELD].contains(&stored) {
            snapshots::verify(&tree);
            assert_eq!(tree.snapshots().unwrap()[0].is_held, stored == HELD);
        }
        if stored == SETTINGS {
            settings::verify(&tree);
        }
        if stored == ENCRYPTED && first == 0 {
            let slots = tree.pool().key_slots().unwrap().unwrap();
            slots.open(&secret(SecretKind::Passphrase)).unwrap();
        }
    }
}

fn grow(tree: &Filesystem, directory: &Path) {
    let mut options = ReshapeOptions::default();
    options.add = vec![mubfs_backends::directory(directory)];
    options.settings.log_bytes = Some(1 << 20);
    assert!(tree.start_reshape(&options).unwrap().is_new);
    tree.finish_reshape(&Control::default()).unwrap();
    assert_eq!(tree.pool().status().state, State::Healthy);
    verify(tree);
}

#[test]
fn stored_pools_open_whole() {
    let _turn = TURN.lock();
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
    let archive = |pool: Stored| directory.join(format!("{}.tar.gz", pool.0));
    let pattern = glob::Pattern::escape(directory.to_str().unwrap()) + "/*/*.tar.gz";
    let stored = BTreeSet::from_iter(glob::glob(&pattern).unwrap().flatten());
    assert_eq!(stored, BTreeSet::from(POOLS.map(archive)));
    for pool in POOLS {
        check(&archive(pool), pool);
    }
}

#[test]
fn pools_stored_now_open_whole() {
    let _turn = TURN.lock();
    let scratch = tempfile::tempdir().unwrap();
    let store = std::env::var_os("MUBFS_STORE").map_or(scratch.path().to_owned(), Into::into);
    for pool in POOLS {
        let root = scratch.path().join(pool.0);
        let archive = store.join(format!("{}.tar.gz", pool.0));
        for path in [&root, &archive] {
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        }
        write(&root, pool);
        assert!(!archive.exists(), "{archive:?} is already stored");
        tar("-czf", &archive, &root, &["."]);
        check(&archive, pool);
    }
}
