//! The arrays in a site's directory. Array 0 has its files at the top, and each later one a subdirectory.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::files::{Files, Progress, SUPERBLOCKS, is_ours};
use super::superblock::{Superblock, has_length_of_signpost, signpost};
use crate::disk::{Directory, Disk, File};
use crate::error::{During, Result};
use crate::{ArrayId, BackendError, Contents};

/// The root of a freshly made ext4 disk holds this and nothing else.
const LOST_AND_FOUND: &str = "lost+found";
const PREFIX: &str = "array.";
/// The name of a spare's label is this and a pool's identity. A directory with nothing else counts as empty.
pub(super) const SPARE_PREFIX: &str = "spare-of.";

fn name_of(number: u64) -> String {
    format!("{PREFIX}{number}")
}

fn number_in(name: &str) -> Option<u64> {
    let number = name.strip_prefix(PREFIX)?.parse().ok()?;
    (number > 0 && name_of(number) == name).then_some(number)
}

/// Where the backend of an array is, on the site at `top`.
pub(super) fn disk_of(top: &Arc<dyn Disk>, number: u64) -> Result<Arc<dyn Disk>> {
    match number {
        0 => Ok(top.clone()),
        _ => (top.subdirectory(&name_of(number))).during("use a subdirectory"),
    }
}

/// Fails with `Missing` if the directory does not exist.
pub(super) fn open_directory(disk: &dyn Disk) -> Result<Arc<dyn Directory>> {
    match disk.directory() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(BackendError::Missing),
        other => other.during("open the directory"),
    }
}

fn is_signpost(directory: &dyn Directory, name: &str) -> bool {
    let mut bytes = signpost();
    let is_one = |file: Arc<dyn File>| match file.read(0, &mut bytes) {
        Ok(()) => bytes == signpost(),
        Err(_) => has_length_of_signpost(&*file),
    };
    SUPERBLOCKS.contains(&name) && directory.open(name).is_ok_and(is_one)
}

pub(super) fn has_signposts(directory: &dyn Directory) -> bool {
    SUPERBLOCKS.iter().all(|name| is_signpost(directory, name))
}

/// What a directory itself holds, and whether it has arrays' subdirectories (not checked if it is
/// labelled).
pub(super) fn contents(directory: &dyn Directory) -> Result<(Contents, bool)> {
    if let Some(superblock) = Superblock::load(directory)? {
        return Ok((Contents::Labelled(superblock.label), false));
    }
    let mut names = directory.list().during("list the directory")?;
    let has_arrays = names.iter().any(|name| number_in(name).is_some());
    names.retain(|name| {
        name != LOST_AND_FOUND && !name.starts_with(SPARE_PREFIX) && number_in(name).is_none()
    });
    if names.iter().all(|name| is_signpost(directory, name)) {
        return Ok((Contents::Empty, has_arrays));
    }
    // A lone file called `log` is more likely the user's than the remains of a backend.
    let recognisable = names.len() > 1 || names.iter().any(|name| name.contains('.'));
    let is_remnant = |name: &String| is_ours(name) && !is_signpost(directory, name);
    let is_wreck = match has_arrays {
        true => names.iter().any(is_remnant),
        false => recognisable && names.iter().all(|name| is_ours(name)),
    };
    match is_wreck {
        true => Ok((Contents::Wreck, has_arrays)),
        false => Ok((Contents::Foreign, has_arrays)),
    }
}

/// What the directory of the array `number` holds. In a subdirectory, even a lone `log` is ours.
fn contents_of(directory: &dyn Directory, number: u64) -> Result<Contents> {
    let found = contents(directory)?.0;
    if found != Contents::Foreign || number == 0 {
        return Ok(found);
    }
    let names = directory.list().during("list the directory")?;
    Ok(match names.iter().all(|name| is_ours(name)) {
        true => Contents::Wreck,
        false => Contents::Foreign,
    })
}

fn contents_at(top: &Arc<dyn Disk>, number: u64, progress: &Progress) -> Result<Contents> {
    progress.advance();
    match open_directory(&*disk_of(top, number)?) {
        Err(BackendError::Missing) => Ok(Contents::Absent),
        directory => contents_of(&*directory?, number),
    }
}

/// What each array has on the site at `top`. Array 0 comes first, whatever it has.
pub(super) fn list(top: &Arc<dyn Disk>, progress: &Progress) -> Result<Vec<(u64, Contents)>> {
    progress.advance();
    let directory = match open_directory(&**top) {
        Err(BackendError::Missing) => return Ok(vec![(0, Contents::Absent)]),
        directory => directory?,
    };
    let mut found = vec![(0, contents(&*directory)?.0)];
    let names = directory.list().during("list the directory")?;
    for number in BTreeSet::from_iter(names.iter().filter_map(|name| number_in(name))) {
        found.push((number, contents_at(top, number, progress)?));
    }
    Ok(found)
}

/// What the site holds as a whole: its newest backend, if it has any.
pub(super) fn newest(top: &Arc<dyn Disk>, progress: &Progress) -> Result<Contents> {
    let (_, found): (Vec<_>, Vec<_>) = list(top, progress)?.into_iter().unzip();
    let is_labelled = |contents: &&Contents| matches!(contents, Contents::Labelled(_));
    Ok(match found.iter().rfind(is_labelled) {
        Some(labelled) => *labelled,
        None if found.contains(&Contents::Foreign) => Contents::Foreign,
        None => Contents::Wreck,
    })
}

/// What the site holds for one array. Other arrays of the same pool do not make the site occupied.
pub(super) fn contents_for(
    top: &Arc<dyn Disk>,
    id: ArrayId,
    progress: &Progress,
) -> Result<Contents> {
    let own = contents_at(top, id.number, progress)?;
    if matches!(own, Contents::Labelled(_) | Contents::Foreign) {
        return Ok(own);
    }
    let found = list(top, progress)?;
    // Once the site has a backend of this pool, the user's files beside it are no obstacle.
    let is_member = (found.iter())
        .any(|(_, own)| matches!(own, Contents::Labelled(label) if label.pool == id.pool));
    let is_in_the_way = |(_, contents): &&(u64, Contents)| match contents {
        Contents::Labelled(label) => label.pool != id.pool,
        other => *other == Contents::Foreign && !is_member,
    };
    Ok(match found.iter().find(is_in_the_way) {
        Some((_, contents)) => *contents,
        None if own == Contents::Absent && found[0].1 != Contents::Absent => Contents::Empty,
        None => own,
    })
}

/// Writes the signposts if the directory has arrays' subdirectories but no backend of its own, and
/// removes them once the last subdirectory is gone.
pub(super) fn update_signposts(top: &dyn Directory, progress: &Progress) -> Result<()> {
    let has_arrays = match contents(top)? {
        (Contents::Empty, has_arrays) => has_arrays,
        (Contents::Foreign, false) => false,
        _ => return Ok(()),
    };
    for name in SUPERBLOCKS {
        progress.advance();
        let updated = match (has_arrays, is_signpost(top, name)) {
            (true, false) => (top.create(name))
                .and_then(|file| file.write(0, &signpost()).and_then(|()| file.sync())),
            (false, true) => top.remove(name),
            _ => Ok(()),
        };
        updated.during("mark the directory")?;
    }
    top.sync().during("sync the directory")
}

/// Removes the backend of one array, or its remains.
pub(super) fn erase(top: &Arc<dyn Disk>, id: ArrayId, progress: Arc<Progress>) -> Result<()> {
    let files = match open_directory(&*disk_of(top, id.number)?) {
        Err(BackendError::Missing) => return Ok(()),
        directory => Files::lock(directory?, progress.clone())?,
    };
    match contents_of(files.directory(), id.number)? {
        Contents::Labelled(label) if label.pool != id.pool => return Err(BackendError::NotEmpty),
        Contents::Foreign => return Err(BackendError::NotEmpty),
        _ => files.remove_all()?,
    }
    let directory = open_directory(&**top)?;
    if id.number > 0 {
        (directory.remove_directory(&name_of(id.number))).during("remove a subdirectory")?;
    }
    directory.update_free_space();
    update_signposts(&*directory, &progress)
}
