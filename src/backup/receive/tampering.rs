//! Noticing that someone else has changed a copy.
//!
//! Any change to a file or a directory moves its change time, which no program can set. So a copy is untouched
//! if nothing in it has a change time after the end of the last stream.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, FileType, Stat};
use rustix::io::Errno;

use super::beneath::{Beneath, Found, names_in};
use crate::backup::RECORD_DIRECTORY;
use crate::backup::error::{BackupError, Doing, Result, shown};
use crate::backup::items::Time;
use crate::fs::MAX_DEPTH;

const FUSE_MAGIC: u32 = 0x6573_5546;
/// Twice the longest tick of the kernel's coarse clock.
const FUSE_LAG: Duration = Duration::from_millis(20);
/// FAT counts in steps of two seconds.
const LONGEST_TICK: Duration = Duration::from_millis(2100);

fn changed(stat: &Stat) -> Time {
    Time {
        seconds: stat.st_ctime as _,
        nanoseconds: stat.st_ctime_nsec as _,
    }
}

/// A time on the clock of the filesystem that `scratch` lies on. All changes so far are at or before it, and
/// all that follow are after it.
pub(super) fn time_after_all_changes(scratch: &File) -> io::Result<Time> {
    let now = || -> io::Result<Time> {
        scratch.write_all_at(&[0], 0)?;
        Ok(changed(&rustix::fs::fstat(scratch)?))
    };
    // The kernel may show its own coarse time for a FUSE file now, and the daemon's finer one later.
    if rustix::fs::fstatfs(scratch)?.f_type as u32 == FUSE_MAGIC {
        std::thread::sleep(FUSE_LAG);
    }
    let (time, started) = (now()?, Instant::now());
    while now()? == time && started.elapsed() < LONGEST_TICK {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(time)
}

pub(super) fn check(tree: &Beneath, finished: Time) -> Result<()> {
    check_directory(
        tree,
        &tree.look_at_top().doing("check", "")?,
        Path::new(""),
        finished,
    )
}

/// Names a changed file in preference to its directory, which has changed with it if the file is new.
fn check_directory(tree: &Beneath, directory: &Found, path: &Path, finished: Time) -> Result<()> {
    let depth = path.iter().count();
    let check = |stat: &Stat, path: &Path| match changed(stat) <= finished && depth <= MAX_DEPTH {
        true => Ok(()),
        false => Err(BackupError::Changed(shown(path))),
    };
    let names = match names_in(&directory.descriptor) {
        // Its owner would have had to change its mode, in order to change anything in it.
        Err(Errno::ACCESS) => None,
        names => Some(names.doing("check", path)?),
    };
    for name in names.into_iter().flatten() {
        let name = name.doing("check", path)?;
        let child = path.join(&name);
        let stat = rustix::fs::statat(&directory.descriptor, &name, AtFlags::SYMLINK_NOFOLLOW)
            .doing("check", &child)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::Directory || depth > MAX_DEPTH {
            check(&stat, &child)?;
        } else if child != Path::new(RECORD_DIRECTORY) {
            let found = match tree.look_at(&directory.descriptor, &name) {
                Err(Errno::XDEV) => Err(BackupError::Changed(format!(
                    "something is mounted at {}",
                    shown(&child)
                ))),
                found => found.doing("check", &child),
            }?;
            check_directory(tree, &found, &child, finished)?;
        }
    }
    check(&directory.stat, path)
}
