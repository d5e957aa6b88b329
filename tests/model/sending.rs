//! Sending every pair of a random run's snapshots, with streams that break off, and comparing what arrives.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use mubfs::backup::{
    self, BackupError, Change, Output, RECORD_DIRECTORY, ReceivedCopy, SendOptions,
};
use mubfs::fs::{FileKind, Filesystem, FsError, InodeNumber};
use mubfs::pool::ReshapeOptions;
use mubfs_backends::Algorithm;

use crate::bench::{Bench, Settings};
use crate::driver::Driver;

const ROUNDS: usize = 4;

struct Stream(Vec<u8>);

impl Output for Stream {
    fn write(&mut self, bytes: &[u8]) -> bool {
        self.0.extend_from_slice(bytes);
        true
    }

    fn skipped(&mut self, path: &Path) {
        panic!("{path:?} was skipped");
    }
}

/// A reader that fails. Unlike a stream that ends early, it stops a receiver as a kill would, with
/// nothing saved.
struct Killed;

impl Read for Killed {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("killed"))
    }
}

fn find(tree: &Filesystem, snapshot: &str, directory: &Path) -> Option<InodeNumber> {
    let path = tree
        .snapshot_directory()
        .unwrap()
        .join(snapshot)
        .join(directory);
    let step = |parent, name| Ok::<_, FsError>(tree.lookup(parent, name)?.inode);
    let found = path.iter().try_fold(InodeNumber::ROOT, step).ok()?;
    (tree.attributes(found).unwrap().kind == FileKind::Directory).then_some(found)
}

/// Every path below `directory`, with its inode as the live tree would number it.
fn paths(
    tree: &Filesystem,
    directory: InodeNumber,
    path: &Path,
    all: &mut BTreeMap<PathBuf, (u32, FileKind)>,
) {
    for entry in tree.list(directory, 2..u64::MAX, usize::MAX).unwrap() {
        let path = path.join(&entry.name);
        if entry.kind == FileKind::Directory {
            paths(tree, entry.inode, &path, all);
        }
        all.insert(path, (entry.inode.0 as u32, entry.kind));
    }
}

/// `inodes` gathers the pairs of an inode in the pool and the one in the copy.
fn compare(tree: &Filesystem, inode: InodeNumber, path: &Path, inodes: &mut BTreeSet<(u64, u64)>) {
    let (expected, found) = (
        tree.attributes(inode).unwrap(),
        path.symlink_metadata().unwrap(),
    );
    inodes.insert((inode.0, found.ino()));
    assert_eq!(
        (found.modified().unwrap(), found.uid()),
        (expected.modified, expected.owner.user)
    );
    if expected.kind != FileKind::Symlink {
        assert_eq!(found.mode() & 0o7777, u32::from(expected.permissions));
    }
    let mut buffer = vec![0; 64 << 10];
    let listed = rustix::fs::llistxattr(path, &mut buffer[..]).unwrap();
    let mut names = tree.xattr_names(inode).unwrap();
    // Linux has these only for files and directories.
    names.retain(|name| {
        found.is_dir() || found.is_file() || !name.as_encoded_bytes().starts_with(b"user.")
    });
    assert_eq!(
        listed,
        names.iter().map(|name| name.len() + 1).sum::<usize>()
    );
    for name in names {
        let length = rustix::fs::lgetxattr(path, &name, &mut buffer[..]).unwrap();
        assert!(buffer[..length] == tree.xattr(inode, &name).unwrap());
    }
    match expected.kind {
        FileKind::File => assert!(
            fs::read(path).unwrap() == tree.read(inode, 0, usize::MAX).unwrap(),
            "{path:?}"
        ),
        FileKind::Symlink => assert_eq!(path.read_link().unwrap(), tree.read_link(inode).unwrap()),
        FileKind::Fifo => assert!(found.file_type().is_fifo()),
        FileKind::Directory => {
            // The whole path may be too long for the kernel.
            let directory = File::open(path).unwrap();
            let short = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
            let names = fs::read_dir(&short)
                .unwrap()
                .map(|own| own.unwrap().file_name());
            let entries = tree.list(inode, 2..u64::MAX, usize::MAX).unwrap();
            assert_eq!(
                BTreeSet::from_iter(names.filter(|own| own != RECORD_DIRECTORY)),
                BTreeSet::from_iter(entries.iter().map(|own| own.name.clone()))
            );
            (entries.iter())
                .for_each(|own| compare(tree, own.inode, &short.join(&own.name), inodes));
        }
        _ => {}
    }
}

/// The lines of a diff must account for every path that only one of the snapshots has.
fn check_diff(tree: &Filesystem, old: &str, new: &str) {
    let [mut state, expected] = [old, new].map(|name| {
        let mut all = BTreeMap::new();
        paths(
            tree,
            find(tree, name, Path::new("")).unwrap(),
            Path::new(""),
            &mut all,
        );
        all
    });
    let (mut added, mut renamed) = (BTreeMap::new(), BTreeMap::new());
    let names = (OsStr::new(old), Some(OsStr::new(new)));
    backup::diff(tree, names, &mut |own| {
        match own.change {
            Change::Added => _ = added.insert(own.path.to_owned(), expected[own.path]),
            Change::Removed => assert_eq!(state.remove(own.path).unwrap().1, own.kind),
            Change::RenamedFrom(from) => _ = renamed.insert(from.to_owned(), own.path.to_owned()),
            _ => assert!(own.path.as_os_str().is_empty() || expected.contains_key(own.path)),
        }
        true
    })
    .unwrap();
    let moved = |path: &Path| {
        let moved = |above| Some(renamed.get(above)?.join(path.strip_prefix(above).unwrap()));
        path.ancestors().find_map(moved).unwrap_or(path.to_owned())
    };
    added.extend(state.iter().map(|(path, own)| (moved(path), *own)));
    assert_eq!(added, expected);
}

impl Driver {
    /// Starts a reshape to blocks of another size.
    pub fn reshape(&mut self) {
        let mut options = ReshapeOptions::default();
        options.settings.block_bytes = Some(if self.bench.block_bytes() == 4096 {
            32 << 10
        } else {
            4096
        });
        (options.settings.log_bytes, options.settings.group_stripes) = (Some(512 << 10), Some(4));
        self.bench.start_reshape(&options).unwrap();
    }

    /// Brings the copy at `path` to `snapshot`, with up to two interruptions.
    fn transfer(&mut self, path: &Path, mut options: SendOptions) {
        let mut cuts = self.dice.usize(..6).saturating_sub(3);
        loop {
            let mut stream = Stream(Vec::new());
            backup::send(&self.bench, &options, &mut stream).unwrap();
            let mut copy = ReceivedCopy::open(File::open(path).unwrap().into()).unwrap();
            let mut receive = |input: &mut dyn Read| copy.receive(input, &mut |_| ());
            if cuts == 0 {
                return receive(&mut &stream.0[..]).unwrap();
            }
            let mut start = &stream.0[..self.dice.usize(..stream.0.len())];
            match self.dice.bool() {
                true => assert!(matches!(receive(&mut start), Err(BackupError::CutShort(_)))),
                false => assert!(matches!(
                    receive(&mut start.chain(Killed)),
                    Err(BackupError::Io { .. })
                )),
            }
            options.resume = copy
                .standing()
                .unfinished
                .map(|own| own.token)
                .filter(|_| self.dice.u8(..4) > 0);
            cuts -= 1;
        }
    }

    /// Takes one copy of `directory` through the snapshots that have it, from each to each other.
    fn tour(&mut self, directory: &Path) {
        let mut names = Vec::from_iter(self.snapshots.iter().map(|(name, _)| name.clone()));
        names.retain(|name| find(&self.bench, name, directory).is_some());
        let mut order = vec![0];
        for first in 0..names.len() {
            (first + 2..names.len()).for_each(|other| order.extend([other, first]));
            order.extend((first + 1 < names.len()).then_some(first + 1));
        }
        order.extend((0..names.len() - 1).rev());
        let (scratch, mut base) = (tempfile::tempdir_in("/dev/shm").unwrap(), None::<&String>);
        for name in order.into_iter().map(|place| &names[place]) {
            let mut options = SendOptions::default();
            (options.snapshot, options.base, options.directory) =
                (name.into(), base.map(Into::into), directory.into());
            self.transfer(scratch.path(), options);
            let mut inodes = BTreeSet::new();
            compare(
                &self.bench,
                find(&self.bench, name, directory).unwrap(),
                scratch.path(),
                &mut inodes,
            );
            let (own, copied): (BTreeSet<_>, BTreeSet<_>) = inodes.iter().copied().unzip();
            assert_eq!(
                [own.len(), copied.len()],
                [inodes.len(); 2],
                "the hard links differ"
            );
            if let Some(base) = base.filter(|_| directory.as_os_str().is_empty()) {
                check_diff(&self.bench, base, name);
            }
            base = Some(name);
            self.bench.step_reshape().unwrap();
        }
    }
}

pub fn run(seed: u64) {
    println!("seed {seed}");
    fastrand::seed(seed);
    let reshapes = seed.is_multiple_of(3);
    let settings = Settings {
        block_bytes: [32 << 10, 4 << 10][seed as usize % 2],
        checksum: Algorithm::Crc64,
        // The disks in memory cannot hold a second array.
        on_host: reshapes,
        ..Settings::TIGHT
    };
    let mut driver = Driver::new(Bench::new(settings), seed);
    for round in 0..ROUNDS {
        for _ in 0..driver.dice.usize(10..80) {
            match driver.dice.u8(..3) {
                0 => driver.step(),
                _ => driver.change_names(),
            }
        }
        match driver.dice.u8(..4) {
            0 if round > 0 => driver.roll_back_unchecked(),
            _ => driver.take_snapshot(),
        }
    }
    driver.compare_snapshots();
    if reshapes {
        driver.reshape();
    }
    driver.tour(Path::new(""));
    let (mut all, newest) = (BTreeMap::new(), &driver.snapshots[ROUNDS - 1].0);
    paths(
        &driver.bench,
        find(&driver.bench, newest, Path::new("")).unwrap(),
        Path::new(""),
        &mut all,
    );
    all.retain(|path, (_, kind)| *kind == FileKind::Directory && path.iter().count() <= 2);
    if let Some(directory) = driver.dice.choice(all.keys()) {
        driver.tour(directory);
    }
}
