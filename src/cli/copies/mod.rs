//! What `send`, `receive` and `backup` share. `session` is the far end of a backup, and `link` the near one.

pub mod link;
pub mod session;

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};

use mubfs::backup::{ReceivedCopy, Standing};
use mubfs::text::printable;

use super::access::PoolArguments;
use crate::common::failure::{During, Exit, Failure, Result, fail};
use crate::common::mount_table;
use crate::common::output::{counted, shell_word};
use crate::control::backup_requests::BackupRequest;
use crate::control::requests::{Request, Update};

/// Why the output of a request has ended early.
pub enum Halt {
    Pool(Failure),
    Output(io::Error),
}

impl From<Halt> for Failure {
    fn from(halt: Halt) -> Failure {
        match halt {
            Halt::Pool(failure) => failure,
            Halt::Output(error) => Failure::new(format!("cannot write the output: {error}")),
        }
    }
}

/// Writes what `request` puts out to `output`, and returns how many bytes that is. `skipped` is given the path
/// of each damaged file, safe to show.
pub fn put_out(
    pool: &PoolArguments,
    request: BackupRequest,
    output: &mut dyn Write,
    skipped: &mut dyn FnMut(String),
) -> std::result::Result<u64, Halt> {
    let (mut written, mut count) = (Ok(()), 0);
    let answer = pool.ask(Request::Backup(request), &mut |update| {
        match update {
            Update::Output(bytes) if written.is_ok() => {
                (written, count) = (output.write_all(bytes), count + bytes.len() as u64);
            }
            Update::Note(path) => skipped(path),
            _ => {}
        }
        written.is_ok()
    });
    written.map_err(Halt::Output)?;
    answer.map(|_| count).map_err(Halt::Pool)
}

/// Exit code 4 if any files were skipped.
pub fn conclude(skipped: usize) -> Result<Exit> {
    match skipped {
        0 => Ok(Exit::Done),
        count => {
            let message = format!(
                "{} could not be copied; all the rest was",
                counted(count, "file")
            );
            Err(Failure::new(message).with_exit(Exit::Unreadable))
        }
    }
}

/// The directory that `--only` names, relative to the root of the pool that is mounted at `mountpoint`.
pub fn directory_in_pool(only: Option<&Path>, mountpoint: Option<&Path>) -> Result<OsString> {
    let mut path = only.unwrap_or(Path::new("")).to_owned();
    if path.is_absolute() {
        let resolved = mount_table::resolve(&path);
        let below = mountpoint
            .and_then(|root| path.strip_prefix(root).or(resolved.strip_prefix(root)).ok());
        let Some(below) = below else {
            return fail(format!(
                "{} is not under the pool's mount point",
                printable(path)
            ));
        };
        path = below.to_owned();
    }
    if path.components().any(|own| own == Component::ParentDir) {
        return fail("a path in the pool cannot have `..`");
    }
    Ok(PathBuf::from_iter(path.components().filter(|own| *own != Component::CurDir)).into())
}

/// Opens the copy at `path`, whose directory is made if it is missing. Its parent is not, since a disk that is
/// not mounted would look like that.
pub fn open(path: &Path, restrict: Option<&Path>) -> Result<(ReceivedCopy, File)> {
    let opened = match restrict {
        Some(root) => mubfs_backends::open_confined(root, path).map(File::from),
        None => match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let parent = printable(path.parent().unwrap_or(path));
                return fail(format!("{parent} does not exist; mount or make it first"));
            }
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => File::open(path.join(".")),
        },
    };
    let both = opened.and_then(|own| Ok((own.try_clone()?, own)));
    let (directory, second) = both.during(format!("open {}", printable(path)))?;
    Ok((ReceivedCopy::open(directory.into())?, second))
}

/// How to finish a copy that is incomplete.
pub fn advice(standing: &Standing) -> Option<String> {
    let unfinished = standing.unfinished.as_ref()?;
    let directory = standing.directory.as_deref().filter(|own| !own.is_empty());
    let only = directory.map_or(String::new(), |own| {
        format!("--only {} ", shell_word(OsStr::from_bytes(own)))
    });
    Some(format!(
        "the copy is incomplete; give it the same stream again, or the rest of it from \
         `mubfs send {only}--resume {} {} POOL`",
        unfinished.token,
        shell_word(&unfinished.snapshot.name)
    ))
}
