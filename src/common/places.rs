//! Turning what the user typed, or left out, into sites and directories.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::DirBuilder;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mubfs::text::printable;
use mubfs_backends::Site;
use rustix::fs::Access;
use rustix::process::geteuid;

use super::failure::{During, Exit, Failure, Result, fail};
use super::mount_table::resolve;

/// The site that a BACKEND argument names.
pub fn site(backend: &OsStr) -> Result<Arc<dyn Site>> {
    if backend.is_empty() {
        return Err(misuse("a backend's name is empty"));
    }
    check_syntax(backend)?;
    mubfs_backends::site(backend)
        .map_err(|error| misuse(format!("{}: {error}", printable(backend))))
}

fn misuse(message: impl Display) -> Failure {
    Failure::new(message).with_exit(Exit::Usage)
}

/// Refuses other tools' ways to name storage, which mubfs would mistake for the name of a directory.
fn check_syntax(backend: &OsStr) -> Result<()> {
    let (shown, path) = (printable(backend), Path::new(backend));
    let first = path.iter().next().unwrap_or_default();
    if let Some((host, rest)) = shown
        .split_once(':')
        .filter(|(host, _)| !host.contains('/'))
        && (rest.starts_with(['/', '~']) || host.contains('@'))
        && !shown.starts_with("ssh://")
        && !Path::new(first).exists()
    {
        let url = match rest.strip_prefix('/') {
            Some(path) if !path.starts_with('/') => format!("ssh://{host}/{path}"),
            _ => "ssh://HOST/PATH".to_owned(),
        };
        return Err(misuse(format!(
            "{shown} is not a backend's name; \
             for a backend on another machine write {url}, and for a directory here ./{shown}"
        )));
    }
    // Only paths in /dev are examined, since any other may be on a disk that hangs.
    if path.starts_with("/dev")
        && path
            .metadata()
            .is_ok_and(|own| own.file_type().is_block_device())
    {
        return fail(format!(
            "{shown} is a block device, and a backend is a directory; make a filesystem on it \
             with mkfs.ext4, which erases it, mount that, and name a directory there"
        ));
    }
    Ok(())
}

/// Refuses backends that are separated by commas, as only `/etc/fstab` has them.
pub fn check_not_a_list(names: &[OsString]) -> Result<()> {
    match names {
        [only]
            if only.as_bytes().contains(&b',')
                && !only.as_bytes().starts_with(b"ssh://")
                && !Path::new(only).exists() =>
        {
            fail(format!(
                "there is no {}; separate backends with spaces, since commas are only for /etc/fstab",
                printable(only)
            ))
        }
        _ => Ok(()),
    }
}

/// Warns of new backends whose names could not be written in `/etc/fstab`.
pub fn warn_of_commas(sites: &[Arc<dyn Site>]) {
    for site in sites
        .iter()
        .filter(|site| site.name().as_bytes().contains(&b','))
    {
        log::warn!(
            "{} has a comma, which separates backends in /etc/fstab; there, write ? in its place",
            printable(site.name())
        );
    }
}

pub fn sites(backends: &[OsString]) -> Result<Vec<Arc<dyn Site>>> {
    backends.iter().map(|backend| site(backend)).collect()
}

/// The backends' names, spelled so that they mean the same to a process in another directory.
pub fn full_names(backends: &[OsString]) -> Result<Vec<OsString>> {
    Ok(sites(backends)?
        .iter()
        .map(|site| site.name().to_owned())
        .collect())
}

/// Refuses `inner` if it is `outer` or lies in it. Each comes with a noun that says what it is.
pub fn check_outside(inner: (&str, &Path), outer: (&str, &Path)) -> Result<()> {
    if !inner.1.starts_with(outer.1) {
        return Ok(());
    }
    let describe = |(noun, path): (&str, &Path)| format!("the {noun} {}", printable(path));
    let relation = if inner.1 == outer.1 {
        "is"
    } else {
        "is inside"
    };
    let (inner, outer) = (describe(inner), describe(outer));
    fail(format!("{inner} {relation} {outer}; keep them apart"))
}

/// Where the indexes of pools are kept.
pub fn index_directory(chosen: Option<&Path>) -> Result<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    if let Some(path) = chosen
        .map(Path::to_owned)
        .or_else(|| variable("MUBFS_INDEX_DIR"))
    {
        return Ok(resolve(&path));
    }
    let caches = [
        variable("XDG_CACHE_HOME"),
        variable("HOME").map(|home| home.join(".cache")),
        Some(PathBuf::from("/var/cache")),
    ];
    let mut candidates = caches
        .into_iter()
        .flatten()
        .map(|cache| cache.join("mubfs"));
    match candidates.find(|path| path.is_absolute() && is_ours(path)) {
        Some(path) => Ok(resolve(&path)),
        None => private_temporary_directory(),
    }
}

/// Whether we own `path`, or the directory it would be made in. Under sudo, HOME may be another's.
fn is_ours(path: &Path) -> bool {
    let nearest = path
        .ancestors()
        .find_map(|path| Some((path, path.metadata().ok()?)));
    nearest.is_some_and(|(path, metadata)| {
        metadata.is_dir()
            && metadata.uid() == geteuid().as_raw()
            && rustix::fs::access(path, Access::WRITE_OK).is_ok()
    })
}

fn private_temporary_directory() -> Result<PathBuf> {
    let user = geteuid().as_raw();
    let path = PathBuf::from(format!("/var/tmp/mubfs-{user}"));
    let action = format!("keep the index in {} (set MUBFS_INDEX_DIR)", path.display());
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&path)
        .during(&action)?;
    let metadata = path.symlink_metadata().during(&action)?;
    if !metadata.is_dir() || metadata.uid() != user || metadata.mode() & 0o077 != 0 {
        return Err("it is not private to this user").during(action);
    }
    Ok(path)
}
