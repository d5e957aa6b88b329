//! Inspecting, opening and formatting a directory.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::arrays::{self, contents, open_directory};
use super::files::{Files, Progress};
use super::superblock::{LogPoint, Superblock, coefficients};
use super::{DirectoryBackend, spare};
use crate::disk::Disk;
use crate::error::{During, Result};
use crate::{
    ArrayId, Backend, BackendError, Behind, Contents, Extension, Found, Geometry, Label, PoolId,
    Site, Start, TxnId, Whereabouts,
};

/// A directory on any `Disk`.
pub struct DirectorySite {
    name: OsString,
    disk: Arc<dyn Disk>,
    /// The array whose backend this site opens. With `None`, it refuses the backends of a reshaped pool.
    array: Option<ArrayId>,
    progress: Arc<Progress>,
}

impl DirectorySite {
    /// The site on `disk`, shown to users as `name`.
    pub fn new(name: OsString, disk: Arc<dyn Disk>) -> DirectorySite {
        DirectorySite {
            name,
            disk,
            array: None,
            progress: Arc::default(),
        }
    }

    /// Where its backend is, or would be.
    fn own_disk(&self) -> Result<Arc<dyn Disk>> {
        arrays::disk_of(&self.disk, self.array.map_or(0, |id| id.number))
    }

    fn contents(&self) -> Result<Contents> {
        if let Some(id) = self.array {
            return arrays::contents_for(&self.disk, id, &self.progress);
        }
        match open_directory(&*self.disk).and_then(|directory| contents(&*directory)) {
            Err(BackendError::Missing) => Ok(Contents::Absent),
            Ok((_, true)) => arrays::newest(&self.disk, &self.progress),
            found => Ok(found?.0),
        }
    }

    /// Makes the directories and locks the backend's. Fails if formatting would destroy something.
    fn claim(&self, disk: &dyn Disk, start: &Start) -> Result<Files> {
        let check = |contents| match contents {
            Contents::Absent | Contents::Empty | Contents::Wreck => Ok(()),
            Contents::Labelled(old) if Some(old.id) == start.overwrites => Ok(()),
            _ => Err(BackendError::NotEmpty),
        };
        self.disk.make_directory().during("make the directory")?;
        if let Some(id) = self.array {
            check(self.contents()?)?;
            disk.make_directory().during("make the directory")?;
            if id.number > 0 {
                arrays::update_signposts(&*open_directory(&*self.disk)?, &self.progress)?;
            }
        }
        let files = Files::lock(open_directory(disk)?, self.progress.clone())?;
        match contents(files.directory())? {
            (_, true) if self.array.is_none() => check(self.contents()?),
            (own, _) => check(own),
        }?;
        Ok(files)
    }
}

fn reshaped() -> BackendError {
    BackendError::Unsupported("its pool has been reshaped".to_owned())
}

impl Site for DirectorySite {
    fn name(&self) -> &OsStr {
        &self.name
    }

    fn inspect(&self) -> Result<Found> {
        let contents = self.contents()?;
        let space = self.disk.space().during("measure the disk")?;
        Ok(Found { contents, space })
    }

    fn open(&self) -> Result<Arc<dyn Backend>> {
        let disk = self.own_disk()?;
        let files = Files::lock(open_directory(&*disk)?, self.progress.clone())?;
        // Report missing permissions here, because later an unreadable file would count as damaged.
        let forbidden = files.directory().find_forbidden();
        if let Some(name) = forbidden.during("list the directory")? {
            files.open(&name)?;
        }
        Superblock::evict(&files);
        let Some(superblock) = Superblock::load(files.directory())? else {
            return Err(match contents(files.directory())? {
                (_, true) if self.array.is_none() => reshaped(),
                (Contents::Empty, _) => BackendError::Missing,
                (Contents::Wreck, _) => {
                    BackendError::Damaged("each copy of its superblock".to_owned())
                }
                _ => BackendError::NotEmpty,
            });
        };
        if superblock.is_reshaped && self.array.is_none() {
            return Err(reshaped());
        }
        Ok(Arc::new(DirectoryBackend::load(disk, files, superblock)?))
    }

    fn arrays(&self) -> Result<Vec<(u64, Contents)>> {
        let mut found = arrays::list(&self.disk, &self.progress)?;
        // A crash can come between erasing array 0 and writing the signposts. Report that as remains,
        // so that the pool erases the array again and so writes them.
        if let [(_, first @ Contents::Empty), _, ..] = &mut found[..]
            && !arrays::has_signposts(&*open_directory(&*self.disk)?)
        {
            *first = Contents::Wreck;
        }
        found.retain(|(n, own)| *n > 0 || matches!(own, Contents::Labelled(_) | Contents::Wreck));
        Ok(found)
    }

    fn array(&self, id: ArrayId) -> Result<Arc<dyn Site>> {
        Ok(Arc::new(DirectorySite {
            array: Some(id),
            ..DirectorySite::new(self.name.clone(), self.disk.clone())
        }))
    }

    fn erase_array(&self, id: ArrayId) -> Result<()> {
        arrays::erase(&self.disk, id, self.progress.clone())
    }

    fn locate(&self) -> Result<Whereabouts> {
        self.disk.locate().during("find the disk")
    }

    fn is_spare_of(&self, pool: PoolId) -> Result<bool> {
        spare::has_label(&*self.disk, pool)
    }

    fn set_spare_of(&self, pool: PoolId, is_spare: bool) -> Result<()> {
        spare::set_label(&*self.disk, pool, is_spare)
    }

    fn has_extension(&self, extension: Extension) -> bool {
        let load = || Superblock::load(&*open_directory(&*self.own_disk()?)?);
        matches!(load(), Ok(Some(superblock)) if match extension {
            Extension::Holds => superblock.has_holds,
            Extension::Quotas => superblock.has_quotas,
            Extension::Settings => superblock.has_settings,
        })
    }

    fn progress(&self) -> u64 {
        self.progress.count()
    }

    fn format(&self, label: &Label, start: &Start) -> Result<Arc<dyn Backend>> {
        let geometry = Geometry::new(label.shape)?;
        let superblock = Superblock {
            label: *label,
            coefficients: coefficients(&geometry),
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
            has_snapshots: false,
            is_encrypted: false,
            has_holds: false,
            has_quotas: false,
            has_settings: false,
            is_reshaped: self.array.is_some(),
            lends_log: false,
            unfinished: Default::default(),
            deferral: Default::default(),
            trimmed: None,
        };
        superblock.check(&geometry)?;
        let disk = self.own_disk()?;
        let files = self.claim(&*disk, start)?;
        files.remove_all()?;
        let backend = DirectoryBackend::load(disk, files, superblock)?;
        // The superblock comes first, so that whatever a crash leaves here is known to be ours.
        let written = backend.superblock.update(|_| {});
        if let Err(error) = written.and_then(|()| backend.activate(TxnId(0))) {
            let _ = backend.erase();
            return Err(error);
        }
        Ok(Arc::new(backend))
    }
}
