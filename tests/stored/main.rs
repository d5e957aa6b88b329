//! Pools written by earlier releases still open, whole.
//!
//! The archives under `v1` are never replaced. To store pools of a new format, run this test with
//! `MUBFS_STORE` set to a new directory, and add that directory to `VERSIONS`.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use mubfs::fs::{FileKind, Filesystem, InodeNumber, NewNode, Options, Owner, XattrMode};
use mubfs::pool::{Control, CreateOptions, OpenOptions, Pool, State};
use mubfs_backends::{Algorithm, Site};

const VERSIONS: [&str; 1] = ["v1"];
/// The name, columns, parity and checksum of each stored pool.
const POOLS: [(&str, usize, usize, Algorithm); 3] = [
    ("4+2", 6, 2, Algorithm::Blake3),
    ("3+2", 5, 2, Algorithm::Blake3),
    ("2+3-crc64", 5, 3, Algorithm::Crc64),
];
const ROOT: InodeNumber = InodeNumber::ROOT;
const LARGE_BYTES: usize = 200_000;
const SPARSE_OFFSET: u64 = 1 << 40;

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

fn open(sites: &[Arc<dyn Site>], seed: u64) -> Arc<Filesystem> {
    let mut options = OpenOptions::default();
    options.seed = Some(seed);
    let mut settings = Options::default();
    settings.background = false;
    Filesystem::open(Pool::open(sites, &options).unwrap(), settings).unwrap()
}

/// Leaves a checkpoint, folded updates, and a log with more of both kinds of change.
fn write(root: &Path, (columns, parity, checksum): (usize, usize, Algorithm)) {
    let sites = sites(root, columns);
    let mut options = CreateOptions::default();
    (options.parity, options.checksum) = (Some(parity), checksum);
    (options.log_bytes, options.group_stripes) = (Some(1 << 20), Some(2));
    options.segment_groups = Some(2);
    Pool::create(&sites, &options).unwrap();
    let tree = open(&sites, 1);
    let make = |parent, text, kind| {
        let made = tree.create(parent, name(text), NewNode::new(kind, 0o750));
        made.unwrap().inode
    };
    let large = make(ROOT, "large", FileKind::File);
    tree.write(large, 0, &pattern(0, LARGE_BYTES)).unwrap();
    let directory = make(ROOT, "directory", FileKind::Directory);
    make(directory, "deleted", FileKind::File);
    (tree.set_xattr(large, name("user.key"), b"value", XattrMode::Set)).unwrap();
    tree.sync().unwrap();
    tree.write(large, 4096, &pattern(1, 4096)).unwrap();
    tree.sync().unwrap();
    (0..columns).for_each(|column| tree.pool().fold(column).unwrap());

    tree.write(large, 65_000, &pattern(2, 9000)).unwrap();
    tree.unlink(directory, name("deleted")).unwrap();
    tree.link(large, directory, name("link")).unwrap();
    (tree.symlink(ROOT, name("symlink"), name("large"), Owner::default())).unwrap();
    let sparse = make(directory, "sparse", FileKind::File);
    tree.write(sparse, SPARSE_OFFSET, b"tail").unwrap();
    tree.sync().unwrap();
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

/// Reads the pool through its log, then folded and scrubbed, each also with r backends left out.
fn check(archive: &Path, columns: usize, parity: usize) {
    for first in [0, parity] {
        let root = tempfile::tempdir().unwrap();
        tar("-xzf", archive, root.path(), &[]);
        let sites = sites(root.path(), columns);
        let tree = open(&sites[first..], 2);
        assert_eq!(tree.pool().status().state == State::Healthy, first == 0);
        verify(&tree);
        let scrubbed = tree.pool().scrub(&Control::default()).unwrap();
        assert_eq!(
            (scrubbed.repaired_bytes, tree.pool().damaged()),
            (0, vec![])
        );
        verify(&tree);
    }
}

#[test]
fn stored_pools_open_whole() {
    for version in VERSIONS {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/stored")
            .join(version);
        for (pool, columns, parity, _) in POOLS {
            check(&directory.join(format!("{pool}.tar.gz")), columns, parity);
        }
    }
}

#[test]
fn pools_stored_now_open_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let store = std::env::var_os("MUBFS_STORE").map_or(scratch.path().to_owned(), Into::into);
    for (pool, columns, parity, checksum) in POOLS {
        let (root, archive) = (
            scratch.path().join(pool),
            store.join(format!("{pool}.tar.gz")),
        );
        write(&root, (columns, parity, checksum));
        assert!(!archive.exists(), "{archive:?} is already stored");
        tar("-czf", &archive, &root, &["."]);
        check(&archive, columns, parity);
    }
}
