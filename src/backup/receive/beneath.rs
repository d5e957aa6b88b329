//! Reaching a path in the copy, and nothing outside it.
//!
//! Each name is opened by itself, from its directory's descriptor, and no symbolic link is followed. What is
//! mounted within the copy is not entered. What is opened for a look cannot be read or written,
//! so a device or a FIFO is never really opened.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result};

use crate::backup::error::{self, Doing};
use crate::backup::items::InnerPath;
use crate::fs::MAX_DEPTH;

const LOOK: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

fn look(parent: impl AsFd, name: &OsStr, flags: OFlags) -> Result<OwnedFd> {
    // A bind mount has the device of its source, so only the kernel can tell it from a directory.
    match rustix::fs::openat2(&parent, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
        // Linux has this call from 5.6 on, and some containers forbid it.
        Err(Errno::NOSYS | Errno::PERM) => rustix::fs::openat(parent, name, flags, Mode::empty()),
        other => other,
    }
}

pub(super) fn open_directory(parent: impl AsFd, name: &OsStr) -> Result<OwnedFd> {
    look(parent, name, LOOK | OFlags::DIRECTORY)
}

/// The names in a directory, but for `.` and `..`.
pub(super) fn names_in(directory: impl AsFd) -> Result<impl Iterator<Item = Result<OsString>>> {
    let open = |flags| rustix::fs::openat(&directory, ".", flags | OFlags::CLOEXEC, Mode::empty());
    let entries = Dir::new(open(OFlags::NOATIME).or_else(|_| open(OFlags::empty()))?)?;
    let names =
        entries.map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()));
    Ok(names.filter(|name| !matches!(name, Ok(name) if name == "." || name == "..")))
}

/// Something in the copy, opened for a look.
pub(super) struct Found {
    pub descriptor: OwnedFd,
    pub stat: Stat,
}

impl Found {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    /// Leads to the very same inode, for calls that take no descriptor. If that is a symbolic link, they stop there.
    pub fn handle(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.descriptor.as_raw_fd()).into()
    }

    /// Gives the owner the permissions to change it, unless this is root, and says whether it lacked any. A later
    /// item of the stream sets the mode again.
    pub fn loosen(&self) -> bool {
        let needed = match self.kind() {
            FileType::Directory => Mode::RWXU,
            FileType::RegularFile => Mode::RUSR | Mode::WUSR,
            _ => Mode::empty(),
        };
        let mode = Mode::from_raw_mode(self.stat.st_mode);
        !mode.contains(needed)
            && !rustix::process::geteuid().is_root()
            && rustix::fs::chmod(self.handle(), mode | needed).is_ok()
    }
}

pub(super) struct Beneath {
    top: OwnedFd,
    device: u64,
    /// The directory of the last path, since the next one mostly lies there too.
    last: Option<(PathBuf, Found)>,
}

impl Beneath {
    pub fn new(directory: &OwnedFd) -> error::Result<Beneath> {
        let top = open_directory(directory, ".".as_ref()).doing("open", "")?;
        Ok(Beneath {
            device: rustix::fs::fstat(&top).doing("open", "")?.st_dev,
            top,
            last: None,
        })
    }

    pub fn top(&self) -> &OwnedFd {
        &self.top
    }

    pub fn look_at(&self, directory: impl AsFd, name: &OsStr) -> Result<Found> {
        self.found(look(directory, name, LOOK)?)
    }

    fn found(&self, descriptor: OwnedFd) -> Result<Found> {
        let stat = rustix::fs::fstat(&descriptor)?;
        let found = Found { descriptor, stat };
        // On overlayfs only directories have the device of the mount.
        match found.kind() != FileType::Directory || found.stat.st_dev == self.device {
            true => Ok(found),
            false => Err(Errno::XDEV),
        }
    }

    pub fn look_at_top(&self) -> Result<Found> {
        self.found(rustix::io::fcntl_dupfd_cloexec(&self.top, 0)?)
    }

    /// Runs `work` on the directory at `path`. With `keeps_modes`, it and those above it keep theirs.
    fn descend<T>(
        &self,
        path: &Path,
        keeps_modes: bool,
        work: impl FnOnce(&Found) -> Result<T>,
    ) -> Result<(Found, T)> {
        fn enter<T>(
            own: &Found,
            keeps_mode: bool,
            work: impl FnOnce(&Found) -> Result<T>,
        ) -> Result<T> {
            let (was_tight, outcome) = (own.loosen(), work(own));
            if was_tight && keeps_mode {
                rustix::fs::chmod(own.handle(), Mode::from_raw_mode(own.stat.st_mode))?;
            }
            outcome
        }
        let mut own = self.look_at_top()?;
        for name in path {
            own = enter(&own, keeps_modes, |own| {
                self.found(open_directory(&own.descriptor, name)?)
            })?;
        }
        enter(&own, keeps_modes, work).map(|value| (own, value))
    }

    /// The directory that `path` lies in, ready to be changed, and its name there.
    pub fn parent<'a>(&mut self, path: &'a InnerPath) -> Result<(OwnedFd, &'a OsStr)> {
        let (directory, name) = path.split().ok_or(Errno::BUSY)?;
        let found = match self.last.take() {
            Some((last, found)) if last == directory => found,
            _ => self.descend(directory, false, |_| Ok(()))?.0,
        };
        let (_, found) = self.last.insert((directory.to_owned(), found));
        Ok((rustix::io::fcntl_dupfd_cloexec(&found.descriptor, 0)?, name))
    }

    pub fn find(&mut self, path: &InnerPath) -> Result<Found> {
        if path.split().is_none() {
            self.last = None;
            return self.look_at_top();
        }
        let (directory, name) = self.parent(path)?;
        self.look_at(directory, name)
    }

    /// Gives what lies at `first` the name `name` in `directory` too. No later item restores the modes above `first`.
    pub fn link(&self, first: &InnerPath, (directory, name): (impl AsFd, &OsStr)) -> Result<()> {
        let (above, own) = first.split().ok_or(Errno::PERM)?;
        let link = |above: &Found| {
            rustix::fs::linkat(&above.descriptor, own, directory, name, AtFlags::empty())
        };
        self.descend(above, true, link).map(drop)
    }

    /// Removes whatever has that name, with all that is in it.
    pub fn remove_at(&self, directory: impl AsFd, name: &OsStr) -> Result<()> {
        self.remove_within(&directory.as_fd(), name, 0)
    }

    fn remove_within(&self, directory: &dyn AsFd, name: &OsStr, depth: usize) -> Result<()> {
        match rustix::fs::unlinkat(directory, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => return Ok(()),
            Err(Errno::ISDIR) if depth <= MAX_DEPTH => {}
            Err(Errno::ISDIR) => return Err(Errno::NAMETOOLONG),
            Err(error) => return Err(error),
        }
        let own = self.found(open_directory(directory, name)?)?;
        own.loosen();
        // Some filesystems skip entries of a directory that shrinks while it is listed.
        loop {
            let mut is_empty = true;
            for child in names_in(&own.descriptor)? {
                self.remove_within(&own.descriptor, &child?, depth + 1)?;
                is_empty = false;
            }
            match rustix::fs::unlinkat(directory, name, AtFlags::REMOVEDIR) {
                Err(Errno::NOTEMPTY) if !is_empty => {}
                outcome => return outcome,
            }
        }
    }
}
