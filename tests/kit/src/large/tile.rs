//! Writing the one tile that has real contents, and ageing it.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use mubfs::fs::{FileKind, Filesystem, InodeNumber, NewNode, Options};
use mubfs::pool::{CreateOptions, OpenOptions, Pool};
use mubfs_backends::Site;

use crate::{MIB, PAGE_BYTES, noise};

const FILES_PER_DIRECTORY: u64 = 50;
/// One file in this many is large. The large ones share what the small ones leave of the tile's bytes.
const FILES_PER_LARGE: u64 = 25;
const MAX_SMALL_BYTES: u64 = 64 << 10;
/// One small file in this many is deleted before the snapshots, and one in as many between them.
const FILES_PER_DELETED: u64 = 10;
/// Each snapshot is followed by an overwrite of this many pages of each large file: the first, and random ones.
const OVERWRITTEN_PAGES: usize = 4;

struct File {
    directory: InodeNumber,
    name: OsString,
    inode: InodeNumber,
    bytes: u64,
}

struct Tile {
    filesystem: Arc<Filesystem>,
    rng: fastrand::Rng,
    small: Vec<File>,
    large: Vec<File>,
}

/// Makes a pool that holds `tile-0`, with about `files` files of `bytes` in all, and two snapshots.
pub fn make(sites: &[Arc<dyn Site>], files: u64, bytes: u64) {
    Pool::create(sites, &CreateOptions::default()).unwrap();
    let pool = Pool::open(sites, &OpenOptions::default()).unwrap();
    let mut tile = Tile {
        filesystem: Filesystem::open(pool.clone(), Options::default()).unwrap(),
        rng: fastrand::Rng::with_seed(1),
        small: Vec::new(),
        large: Vec::new(),
    };
    let deleted_files = files / FILES_PER_DELETED;
    tile.fill(files + 2 * deleted_files, bytes);
    tile.delete(deleted_files);
    tile.snapshot_and_overwrite("older");
    tile.delete(deleted_files);
    tile.snapshot_and_overwrite("newer");
    tile.filesystem.close().unwrap();
    pool.close().unwrap();
}

impl Tile {
    fn create(&self, directory: InodeNumber, name: &str, kind: FileKind) -> InodeNumber {
        let node = NewNode::new(kind, 0o755);
        let made = self.filesystem.create(directory, OsStr::new(name), node);
        made.unwrap().inode
    }

    fn fill(&mut self, files: u64, bytes: u64) {
        let top = self.create(InodeNumber::ROOT, "tile-0", FileKind::Directory);
        let large_bytes = (bytes - files * MAX_SMALL_BYTES / 2) / files.div_ceil(FILES_PER_LARGE);
        let (mut directory, contents) = (top, noise(1, MIB));
        for number in 0..files {
            if number % FILES_PER_DIRECTORY == 0 {
                directory = self.create(top, &format!("folder-{number}"), FileKind::Directory);
            }
            let (name, bytes, is_large) = match number % FILES_PER_LARGE {
                0 => (format!("large-{number}.mkv"), large_bytes, true),
                _ => (
                    format!("small-{number}.txt"),
                    self.rng.u64(1..MAX_SMALL_BYTES),
                    false,
                ),
            };
            let inode = self.create(directory, &name, FileKind::File);
            for offset in (0..bytes).step_by(MIB) {
                let part = &contents[..MIB.min((bytes - offset) as usize)];
                self.write(inode, offset, part);
            }
            let name = name.into();
            let file = File {
                directory,
                name,
                inode,
                bytes,
            };
            match is_large {
                true => self.large.push(file),
                false => self.small.push(file),
            }
        }
        self.filesystem.sync().unwrap();
    }

    fn write(&self, file: InodeNumber, offset: u64, bytes: &[u8]) {
        let written = self.filesystem.write(file, offset, bytes);
        assert_eq!(written.unwrap(), bytes.len());
    }

    fn delete(&mut self, count: u64) {
        for _ in 0..count {
            let file = self.small.swap_remove(self.rng.usize(..self.small.len()));
            self.filesystem.unlink(file.directory, &file.name).unwrap();
        }
    }

    fn snapshot_and_overwrite(&mut self, name: &str) {
        self.filesystem.create_snapshot(OsStr::new(name)).unwrap();
        for file in &self.large {
            let mut pages = [0; OVERWRITTEN_PAGES];
            pages[1..].fill_with(|| self.rng.u64(..file.bytes / PAGE_BYTES as u64));
            for page in pages {
                let contents = noise(page, PAGE_BYTES);
                self.write(file.inode, page * PAGE_BYTES as u64, &contents);
            }
        }
    }
}
