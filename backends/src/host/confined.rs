//! Directories that a client may reach when its server is confined to one root.
//!
//! Every use walks down from the root by descriptor and follows no symlink, so a path cannot be swapped
//! between its check and its use. The root itself is trusted, and may be reached through symlinks.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::{HostDirectory, HostDisk, resolve, space_of, spare_access_time, topology};
use crate::disk::{Directory, Disk};
use crate::error::Result;
use crate::{BackendError, DirectorySite, DiskSpace, Site, Whereabouts};

/// Needs no permission to list the directory.
const WALK: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub(crate) struct Confinement {
    root: HostDisk,
    /// The root before symlinks are resolved, which is how clients know it.
    given: PathBuf,
}

impl Confinement {
    pub fn new(root: &Path) -> Confinement {
        let resolved = resolve(root);
        Confinement {
            given: std::path::absolute(root).unwrap_or_else(|_| resolved.clone()),
            root: HostDisk { path: resolved },
        }
    }

    /// The site at `path`, which must be the root or lie below it.
    pub fn site(&self, path: &Path) -> Result<Arc<dyn Site>> {
        Ok(Arc::new(DirectorySite::new(
            path.into(),
            Arc::new(self.disk(path)?),
        )))
    }

    fn disk(&self, path: &Path) -> Result<ConfinedDisk> {
        let descends = |below: &&Path| {
            (below.components()).all(|component| matches!(component, Component::Normal(_)))
        };
        let below =
            (path.strip_prefix(&self.given)).or_else(|_| path.strip_prefix(&self.root.path));
        let Some(below) = below.ok().filter(descends) else {
            return Err(BackendError::Invalid(format!(
                "it is outside {}, to which this login is confined",
                self.given.display()
            )));
        };
        Ok(ConfinedDisk {
            root: self.root.clone(),
            below: below.to_owned(),
        })
    }
}

/// Opens the directory at `path` as `serve` would if it were confined to `root`, and makes it if it is missing.
pub fn open_confined(root: &Path, path: &Path) -> io::Result<OwnedFd> {
    let disk = Confinement::new(root)
        .disk(path)
        .map_err(io::Error::other)?;
    disk.make_directory().and_then(|()| disk.open())
}

struct ConfinedDisk {
    root: HostDisk,
    below: PathBuf,
}

impl ConfinedDisk {
    fn open(&self) -> io::Result<OwnedFd> {
        (self.below.iter()).try_fold(self.open_root()?, |parent, name| step(&parent, name))
    }

    fn open_root(&self) -> io::Result<OwnedFd> {
        Ok(rustix::fs::open(&self.root.path, WALK, Mode::empty())?)
    }
}

fn step(parent: &OwnedFd, name: &OsStr) -> io::Result<OwnedFd> {
    match rustix::fs::openat(parent, name, WALK | OFlags::NOFOLLOW, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => Err(io::Error::other(format!(
            "{} is not a directory, and a confined login follows no symlink",
            name.display()
        ))),
        other => Ok(other?),
    }
}

fn open_for_reading(directory: &OwnedFd) -> io::Result<OwnedFd> {
    let flags = WALK.difference(OFlags::PATH);
    Ok(rustix::fs::openat(directory, ".", flags, Mode::empty())?)
}

impl Disk for ConfinedDisk {
    fn directory(&self) -> io::Result<Arc<dyn Directory>> {
        let descriptor = open_for_reading(&self.open()?)?;
        spare_access_time(&descriptor);
        Ok(Arc::new(HostDirectory {
            descriptor,
            path: self.root.path.join(&self.below),
        }))
    }

    fn make_directory(&self) -> io::Result<()> {
        self.root.make_directory()?;
        let mut parent = self.open_root()?;
        for name in &self.below {
            match rustix::fs::mkdirat(&parent, name, Mode::RWXU) {
                Ok(()) => rustix::fs::fsync(open_for_reading(&parent)?)?,
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            parent = step(&parent, name)?;
        }
        Ok(())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let Ok(mut nearest) = self.open_root() else {
            return self.root.space();
        };
        for name in &self.below {
            match step(&nearest, name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                next => nearest = next?,
            }
        }
        space_of(&nearest)
    }

    fn locate(&self) -> io::Result<Whereabouts> {
        // This refuses a path through a symlink.
        self.space()?;
        topology::locate(&self.root.path.join(&self.below))
    }

    fn subdirectory(&self, name: &str) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(ConfinedDisk {
            root: self.root.clone(),
            below: self.below.join(name),
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_symlink_that_appears_after_the_check_is_not_followed() {
        let scratch = tempfile::tempdir().unwrap();
        let [root, outside] = ["root", "outside"].map(|name| scratch.path().join(name));
        let disk = ConfinedDisk {
            root: HostDisk { path: root.clone() },
            below: "a/b".into(),
        };
        disk.make_directory().unwrap();
        let opened = disk.directory().unwrap();
        fs::create_dir_all(outside.join("b")).unwrap();
        fs::rename(root.join("a"), root.join("moved")).unwrap();
        symlink(&outside, root.join("a")).unwrap();
        assert!(disk.directory().is_err() && disk.make_directory().is_err());
        assert!(disk.space().is_err());
        assert!(!opened.create("log").unwrap().is_linked());
        assert!(root.join("moved/b/log").exists() && !outside.join("b/log").exists());
    }

    #[test]
    fn a_root_behind_a_symlink_goes_by_both_names() {
        let scratch = tempfile::tempdir().unwrap();
        let base = scratch.path().canonicalize().unwrap();
        fs::create_dir(base.join("real")).unwrap();
        symlink("real", base.join("link")).unwrap();
        let confinement = Confinement::new(&base.join("link"));
        for path in ["link", "link/a", "real/a/b"] {
            let found = confinement.site(&base.join(path)).unwrap().inspect();
            assert_ne!(found.unwrap().space.total_bytes, 0);
        }
        for path in ["", "real2", "link/..", "real/a/../../other"] {
            assert!(confinement.site(&base.join(path)).is_err(), "{path}");
        }
    }
}
