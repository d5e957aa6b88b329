//! Carrying out the items of a stream. Each does no harm if it has been carried out before.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, FallocateFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::beneath::Beneath;
use super::notices::{Notice, Notices, is_inability};
use super::properties;
use super::record::Record;
use crate::backup::RECORD_DIRECTORY;
use crate::backup::error::{BackupError, Doing, Result, shown};
use crate::backup::items::{InnerPath, Item, Special};

/// The most skipped files that a copy remembers.
const MAX_STALE: usize = 50_000;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

type Call<T = ()> = rustix::io::Result<T>;

/// The regular file that the last `File` item has named.
struct Current {
    path: InnerPath,
    size_bytes: u64,
    /// `None` if it is being skipped.
    file: Option<File>,
}

pub(super) struct Applier<'a> {
    parking: OwnedFd,
    folds_case: bool,
    notices: Notices<'a>,
    current: Option<Current>,
}

fn parked(inode: u64) -> OsString {
    inode.to_string().into()
}

/// Whatever moves or gets a further name passes through the record's directory, at the top of the copy.
fn crossed_edge() -> std::io::Error {
    std::io::Error::new(
        std::io::ErrorKind::CrossesDevices,
        "a directory within the copy has a quota or a mount of its own, and no name can move across \
         its edge; end that quota (`mubfs quota set --directory DIRECTORY none`) or unmount it, and \
         run this again to finish the copy",
    )
}

impl<'a> Applier<'a> {
    pub fn new(parking: OwnedFd, folds_case: bool, notify: &'a mut dyn FnMut(Notice)) -> Self {
        let mut notices = Notices::new(notify);
        if folds_case {
            notices.say(
                "the copy cannot hold names that differ only in case; it takes them for one"
                    .to_owned(),
            );
        }
        Self {
            parking,
            folds_case,
            notices,
            current: None,
        }
    }

    pub fn apply(
        &mut self,
        (tree, record): (&mut Beneath, &mut Record),
        item: Item,
        data: &[u8],
    ) -> Result<()> {
        let previous = match item {
            Item::Data { offset } => return self.write(offset, data),
            Item::Hole { offset, length } => return self.punch(offset, length),
            _ => self.current.take(),
        };
        // Closing writes back what a FUSE mount has cached, which would otherwise move the times that are set next.
        let skipped = previous.and_then(|own| own.file.is_none().then_some(own.path));
        self.check_spelling(&item)?;
        let is_parked = |inode| tree.look_at(&self.parking, &parked(inode)).is_ok();
        let (path, what, outcome) = match &item {
            Item::Remove(path) => (path, "remove", remove(tree, path)),
            // Its path may lead nowhere by now, if a later item has moved a directory above it.
            Item::Park(_, inode) | Item::ParkLink(_, inode) if is_parked(*inode) => return Ok(()),
            Item::Park(path, inode) => (path, "move", self.park(tree, path, *inode)),
            Item::ParkLink(path, inode) => {
                let place = (&self.parking, &*parked(*inode));
                (path, "link", tree.link(path, place))
            }
            Item::Unpark(path, inode) => (path, "move", self.unpark(tree, path, *inode)),
            Item::Make(path, special) => (path, "make", make(tree, path, special)),
            Item::Link { path, first } => (path, "link", link(tree, first, path)),
            Item::Describe(path, _) if skipped.as_ref() == Some(path) => return Ok(()),
            Item::Describe(path, wanted) => {
                let set =
                    |found| properties::set(&found, wanted, path.as_path(), &mut self.notices);
                (path, "set the attributes of", tree.find(path).and_then(set))
            }
            Item::File {
                path,
                inode,
                size_bytes,
                is_whole,
            } => {
                // Changes to a file that is out of date would make a mixture of two versions.
                let is_wanted = *is_whole || !record.stale.contains(inode);
                let opened = is_wanted.then(|| open_file(tree, path, *size_bytes, *is_whole));
                let file = opened.transpose().or_else(|error| {
                    (self.tolerate(record, &item, ("write", path), error)).map(|()| None)
                })?;
                match file {
                    Some(_) => _ = record.stale.remove(inode),
                    None => self.skip(record, path, *inode)?,
                }
                let (path, size_bytes) = (path.clone(), *size_bytes);
                self.current = Some(Current {
                    path,
                    size_bytes,
                    file,
                });
                return Ok(());
            }
            Item::Skip {
                path,
                inode,
                is_new,
            } => {
                if skipped.as_ref() != Some(path) {
                    self.skip(record, path, *inode)?;
                }
                let emptied = is_new.then(|| open_file(tree, path, 0, true));
                (path, "empty", emptied.transpose().map(drop))
            }
            Item::Retry(inode) => {
                record.stale.remove(inode);
                return Ok(());
            }
            _ => return Err(BackupError::Malformed("its items are out of order")),
        };
        outcome.or_else(|error| self.tolerate(record, &item, (what, path), error))
    }

    /// The decoder refuses the name of the record, but not the other spellings that this target takes for it.
    fn check_spelling(&self, item: &Item) -> Result<()> {
        let is_record = |path: &InnerPath| {
            let first = path.as_path().iter().next().unwrap_or_default();
            let first = first.to_string_lossy().to_uppercase();
            (first.trim_end_matches(['.', ' '])).eq_ignore_ascii_case(RECORD_DIRECTORY)
        };
        match self.folds_case && item.paths().any(is_record) {
            true => Err(BackupError::Malformed("it names the copy's own record")),
            false => Ok(()),
        }
    }

    /// Goes on after an error that only means that the target cannot hold something, or lacks it for that reason.
    fn tolerate(
        &mut self,
        record: &mut Record,
        item: &Item,
        (verb, path): (&str, &InnerPath),
        error: Errno,
    ) -> Result<()> {
        let what = match item {
            _ if error == Errno::NOENT && record.has_gaps => {
                Some("changes to what it has left out")
            }
            _ if error == Errno::NOENT => {
                return Err(BackupError::Changed(format!(
                    "{} is missing",
                    shown(path.as_path())
                )));
            }
            _ if error == Errno::XDEV => return Err(crossed_edge()).doing(verb, path),
            _ if !is_inability(error) && error != Errno::FBIG => None,
            Item::Make(_, Special::Symlink(_)) => Some("symbolic links"),
            Item::Make(_, Special::Directory) | Item::File { .. } | Item::Unpark(..) => {
                // An immutable file gives EPERM, and a stream must not pass over that.
                (error != Errno::PERM).then_some("names or sizes")
            }
            Item::Make(..) => Some("special files"),
            Item::Link { .. } | Item::ParkLink(..) => Some("hard links"),
            _ if record.has_gaps && error != Errno::PERM => Some("changes to what it has left out"),
            _ => None,
        };
        let Some(what) = what else {
            return Err(error).doing(verb, path);
        };
        record.has_gaps = true;
        self.notices.cannot_hold(what, path.as_path(), error);
        Ok(())
    }

    fn park(&self, tree: &mut Beneath, path: &InnerPath, inode: u64) -> Call {
        // Moving a directory changes its `..`, which takes the right to write to it.
        let found = tree.find(path)?;
        if found.kind() == FileType::Directory {
            found.loosen();
        }
        let (directory, name) = tree.parent(path)?;
        rustix::fs::renameat(directory, name, &self.parking, parked(inode))
    }

    fn unpark(&self, tree: &mut Beneath, path: &InnerPath, inode: u64) -> Call {
        let (directory, name) = tree.parent(path)?;
        match rustix::fs::renameat(&self.parking, parked(inode), &directory, name) {
            Err(Errno::NOENT) => tree.look_at(directory, name).map(drop),
            other => other,
        }
    }

    fn skip(&mut self, record: &mut Record, path: &InnerPath, inode: u64) -> Result<()> {
        if record.stale.len() >= MAX_STALE && !record.stale.contains(&inode) {
            let cause =
                std::io::Error::other(format!("{MAX_STALE} files have been skipped already"));
            return Err(cause).doing("skip", path);
        }
        record.stale.insert(inode);
        self.notices.skipped(path.as_path());
        Ok(())
    }

    /// The open file, unless it is being skipped. Fails unless the range lies within it.
    fn within(&self, offset: u64, length: u64) -> Result<Option<(&File, &InnerPath)>> {
        match &self.current {
            Some(own)
                if offset
                    .checked_add(length)
                    .is_some_and(|end| end <= own.size_bytes) =>
            {
                Ok(own.file.as_ref().map(|file| (file, &own.path)))
            }
            _ => Err(BackupError::Malformed(
                "it has data that belongs to no file",
            )),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let target = self.within(offset, data.len() as u64)?;
        target.map_or(Ok(()), |(file, path)| {
            file.write_all_at(data, offset).doing("write", path)
        })
    }

    fn punch(&mut self, offset: u64, length: u64) -> Result<()> {
        let Some((file, path)) = self.within(offset, length)?.filter(|_| length > 0) else {
            return Ok(());
        };
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let error = match rustix::fs::fallocate(file, flags, offset, length) {
            Err(error @ (Errno::NOTSUP | Errno::NOSYS)) => error,
            other => return other.doing("write", path),
        };
        for start in (offset..offset + length).step_by(ZEROS.len()) {
            let count = (offset + length - start).min(ZEROS.len() as u64);
            self.write(start, &ZEROS[..count as usize])?;
        }
        let path = path.clone();
        self.notices.cannot_hold("holes", path.as_path(), error);
        Ok(())
    }
}

fn remove(tree: &mut Beneath, path: &InnerPath) -> Call {
    match tree.parent(path) {
        // A later item has removed the directory too.
        Err(Errno::NOENT) => Ok(()),
        place => place.and_then(|(directory, name)| tree.remove_at(directory, name)),
    }
}

fn link(tree: &mut Beneath, first: &InnerPath, path: &InnerPath) -> Call {
    let place = tree.parent(path)?;
    match tree.link(first, place) {
        Err(Errno::EXIST) => Ok(()),
        other => other,
    }
}

/// `exfat-fuse` gives ENOENT for a name that it cannot hold.
fn for_new_name(error: Errno) -> Errno {
    if error == Errno::NOENT {
        Errno::INVAL
    } else {
        error
    }
}

fn make(tree: &mut Beneath, path: &InnerPath, special: &Special) -> Call {
    let (directory, name) = tree.parent(path)?;
    let node = |kind, device| {
        (
            kind,
            rustix::fs::mknodat(&directory, name, kind, PRIVATE, device),
        )
    };
    let (kind, made) = match *special {
        Special::Directory => (
            FileType::Directory,
            rustix::fs::mkdirat(&directory, name, Mode::RWXU),
        ),
        Special::Symlink(ref target) => (
            FileType::Symlink,
            rustix::fs::symlinkat(&target[..], &directory, name),
        ),
        Special::Fifo => node(FileType::Fifo, 0),
        Special::Socket => node(FileType::Socket, 0),
        Special::CharacterDevice(major, minor) => {
            node(FileType::CharacterDevice, rustix::fs::makedev(major, minor))
        }
        Special::BlockDevice(major, minor) => {
            node(FileType::BlockDevice, rustix::fs::makedev(major, minor))
        }
    };
    let found = || {
        let stat = rustix::fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW);
        stat.map(|own| FileType::from_raw_mode(own.st_mode))
    };
    match made {
        Err(Errno::EXIST) if found() == Ok(kind) => Ok(()),
        // `exfat-fuse` makes a regular file whatever it is asked for, and the kernel then gives EIO.
        Err(Errno::IO) if found() == Ok(FileType::RegularFile) => {
            rustix::fs::unlinkat(&directory, name, AtFlags::empty()).and(Err(Errno::NOTSUP))
        }
        other => other.map_err(for_new_name),
    }
}

/// Opens a regular file for writing, at its new size.
fn open_file(tree: &mut Beneath, path: &InnerPath, size_bytes: u64, is_whole: bool) -> Call<File> {
    let ((directory, name), flags) = (tree.parent(path)?, OFlags::WRONLY | OFlags::CLOEXEC);
    let create = || {
        rustix::fs::openat(
            &directory,
            name,
            flags | OFlags::CREATE | OFlags::EXCL,
            PRIVATE,
        )
    };
    let file = match is_whole.then(create) {
        None | Some(Err(Errno::EXIST)) => {
            let found = tree.look_at(&directory, name)?;
            if found.kind() != FileType::RegularFile {
                return Err(Errno::EXIST);
            }
            found.loosen();
            let emptying = if is_whole {
                OFlags::TRUNC
            } else {
                OFlags::empty()
            };
            rustix::fs::open(found.handle(), flags | emptying, Mode::empty())?
        }
        Some(created) => created.map_err(for_new_name)?,
    };
    rustix::fs::ftruncate(&file, size_bytes).map(|()| file.into())
}
