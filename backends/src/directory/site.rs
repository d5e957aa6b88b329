//! Inspecting, opening and formatting a directory.

use std::ffi::{OsStr, OsString};
use std::io;
use std::sync::Arc;

use super::DirectoryBackend;
use super::files::{Files, is_ours};
use super::log::LogPoint;
use super::progress::Progress;
use super::superblock::{Superblock, coefficients};
use crate::disk::{Directory, Disk};
use crate::error::{During, Result};
use crate::{Backend, BackendError, Behind, Contents, Found, Geometry, Label, Site, Start, TxnId};

/// The root of a freshly made ext4 disk holds this and nothing else.
const LOST_AND_FOUND: &str = "lost+found";

/// A directory on any `Disk`.
pub struct DirectorySite {
    name: OsString,
    disk: Arc<dyn Disk>,
    progress: Arc<Progress>,
}

impl DirectorySite {
    /// The site on `disk`, shown to users as `name`.
    pub fn new(name: OsString, disk: Arc<dyn Disk>) -> DirectorySite {
        DirectorySite {
            name,
            disk,
            progress: Arc::default(),
        }
    }

    fn directory(&self) -> Result<Arc<dyn Directory>> {
        match self.disk.directory() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(BackendError::Missing),
            other => other.during("open the directory"),
        }
    }
}

fn contents(directory: &dyn Directory) -> Result<Contents> {
    if let Some(superblock) = Superblock::load(directory)? {
        return Ok(Contents::Labelled(superblock.label));
    }
    let mut names = directory.list().during("list the directory")?;
    names.retain(|name| name != LOST_AND_FOUND);
    // A lone file that happens to be called `log` is somebody's, not the remains of a backend.
    let recognisable = names.len() > 1 || names.iter().any(|name| name.contains('.'));
    Ok(if names.is_empty() {
        Contents::Empty
    } else if recognisable && names.iter().all(|name| is_ours(name)) {
        Contents::Wreck
    } else {
        Contents::Foreign
    })
}

impl Site for DirectorySite {
    fn name(&self) -> &OsStr {
        &self.name
    }

    fn inspect(&self) -> Result<Found> {
        let contents = match self.directory() {
            Err(BackendError::Missing) => Contents::Absent,
            directory => contents(&*directory?)?,
        };
        let space = self.disk.space().during("measure the disk")?;
        Ok(Found { contents, space })
    }

    fn open(&self) -> Result<Arc<dyn Backend>> {
        let files = Files::lock(self.directory()?, self.progress.clone())?;
        Superblock::evict(&files);
        let Some(superblock) = Superblock::load(files.directory())? else {
            return Err(match contents(files.directory())? {
                Contents::Empty => BackendError::Missing,
                Contents::Wreck => BackendError::Damaged("each copy of its superblock".to_owned()),
                _ => BackendError::NotEmpty,
            });
        };
        let backend = DirectoryBackend::load(self.disk.clone(), files, superblock)?;
        Ok(Arc::new(backend))
    }

    fn progress(&self) -> u64 {
        self.progress.count()
    }

    fn format(&self, label: &Label, start: &Start) -> Result<Arc<dyn Backend>> {
        let superblock = Superblock {
            label: *label,
            coefficients: coefficients(&Geometry::new(label.shape)?),
            sequence: 0,
            epoch: start.epoch.clone(),
            folded: LogPoint {
                txn: start.epoch.first(),
                ..LogPoint::default()
            },
            folding: None,
            mark: start.epoch.first(),
            behind: (!start.new_pool).then(Behind::default),
            has_metadata: start.new_pool,
            runs: Vec::new(),
            generations: Default::default(),
            has_preallocation: false,
            unfinished: Default::default(),
            deferral: Default::default(),
        };
        superblock.check()?;
        self.disk.make_directory().during("make the directory")?;
        let files = Files::lock(self.directory()?, self.progress.clone())?;
        match contents(files.directory())? {
            Contents::Empty | Contents::Wreck => {}
            Contents::Labelled(old) if Some(old.id) == start.overwrites => {}
            _ => return Err(BackendError::NotEmpty),
        }
        files.remove_all()?;
        let backend = DirectoryBackend::load(self.disk.clone(), files, superblock)?;
        // The superblock comes first, so that whatever a crash leaves here is known to be ours.
        let written = backend.update_superblock(|_| {});
        if let Err(error) = written.and_then(|()| backend.activate(TxnId(0))) {
            let _ = backend.erase();
            return Err(error);
        }
        Ok(Arc::new(backend))
    }
}
