//! Writing, reading and harming files, on a mount or in a backend.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::{MIB, PAGE_BYTES};

/// The same bytes for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Makes an empty file with an extended attribute of 30,000 bytes, to use up space for metadata.
pub fn annotate(path: &Path) -> io::Result<()> {
    let (file, flags) = (fs::File::create(path)?, rustix::fs::XattrFlags::empty());
    Ok(rustix::fs::fsetxattr(file, "user.a", &[1; 30_000], flags)?)
}

/// Drops the clean pages of `file` from the kernel's cache, so that a read goes to the daemon or disk.
pub fn uncache(file: &fs::File) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (fs::File::open(path)?, Vec::new());
    uncache(&file);
    file.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn is_errno<T>(result: &io::Result<T>, errno: i32) -> bool {
    matches!(result, Err(error) if error.raw_os_error() == Some(errno))
}

pub fn write_synced(path: &Path, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Appends until `write` gives ENOSPC, and returns what was accepted.
pub fn fill_unsynced(path: &Path) -> Vec<u8> {
    let file = File::options().create(true).append(true).open(path);
    let (mut file, mut accepted) = (file.unwrap(), Vec::new());
    let mut rng = fastrand::Rng::with_seed(file.metadata().unwrap().ino());
    loop {
        let chunk = noise(rng.u64(..), MIB);
        match file.write(&chunk) {
            Ok(length) => accepted.extend_from_slice(&chunk[..length]),
            refused => {
                assert!(is_errno(&refused, libc::ENOSPC), "{refused:?}");
                return accepted;
            }
        }
    }
}

/// Like `fill_unsynced`, and syncs.
pub fn fill_file(path: &Path) -> Vec<u8> {
    let accepted = fill_unsynced(path);
    File::open(path).unwrap().sync_all().unwrap();
    accepted
}

/// What `df` says is left.
pub fn free_bytes(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_bavail * space.f_frsize
}

/// The files in a directory, in order of name.
pub fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// What `du` says of a backend.
pub fn used_bytes(backend: &Path) -> u64 {
    let files = files_in(backend).into_iter();
    let sizes = files.filter_map(|file| Some(file.metadata().ok()?.blocks() * 512));
    sizes.sum()
}

/// Copies a backend's files, over any that have their names. A daemon may be deleting some.
pub fn copy_backend(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files_in(from) {
        let copied = fs::copy(&file, to.join(file.file_name().unwrap()));
        assert!(copied.is_ok() || !file.exists(), "{file:?}: {copied:?}");
    }
}

pub fn flip_bit(path: &Path, offset: u64) -> std::io::Result<()> {
    let file = fs::File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset)?;
    file.write_all_at(&[byte[0] ^ 1], offset)
}

/// The files at any depth. A daemon may be adding and deleting some.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let expand = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    entries.map(|entry| entry.path()).flat_map(expand).collect()
}

/// Flips a byte in every page of a backend's segments that is all `mark`.
pub fn damage_marked_pages(backend: &Path, mark: u8) {
    let is_segment = |path: &PathBuf| path.file_stem().is_some_and(|stem| stem == "segment");
    for path in files_under(backend).into_iter().filter(is_segment) {
        let file = File::options().write(true).open(&path).unwrap();
        let contents = fs::read(&path).unwrap();
        let pages = contents.chunks(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES));
        for (_, offset) in pages.filter(|(page, _)| *page == [mark; PAGE_BYTES]) {
            file.write_all_at(&[!mark], offset).unwrap();
        }
    }
}

/// Like `remove_dir_all`, but goes on if a commit or a fold adds a file meanwhile.
#[track_caller]
pub fn delete_tree(path: &Path) {
    while let Err(error) = std::fs::remove_dir_all(path) {
        assert_eq!(
            error.kind(),
            ErrorKind::DirectoryNotEmpty,
            "{path:?}: {error}"
        );
    }
}
