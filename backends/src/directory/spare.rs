//! The label of a spare: an empty file that is named after the pool which may take the directory over.

use std::io::ErrorKind;

use super::arrays::open_directory;
use crate::disk::Disk;
use crate::error::{During, Result};
use crate::{BackendError, PoolId};

pub(super) fn has_label(disk: &dyn Disk, pool: PoolId) -> Result<bool> {
    let directory = match open_directory(disk) {
        Err(BackendError::Missing) => return Ok(false),
        directory => directory?,
    };
    match directory.open(&name_of(pool)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        opened => opened.map(|_| true).during("read the spare's label"),
    }
}

pub(super) fn set_label(disk: &dyn Disk, pool: PoolId, is_spare: bool) -> Result<()> {
    if !is_spare && !has_label(disk, pool)? {
        return Ok(());
    }
    disk.make_directory().during("make the directory")?;
    let (directory, name) = (open_directory(disk)?, name_of(pool));
    let changed = match is_spare {
        true => directory.create(&name).and_then(|file| file.sync()),
        false => directory.remove(&name),
    };
    match changed {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        other => other,
    }
    .and_then(|()| directory.sync())
    .during("change the spare's label")
}

fn name_of(pool: PoolId) -> String {
    format!("{}{pool}", super::arrays::SPARE_PREFIX)
}
