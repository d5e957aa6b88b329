//! Why sending or receiving failed.

use std::io;
use std::path::Path;

use crate::fs::{FsError, MAX_DEPTH};
use crate::text::printable;

/// Why sending or receiving failed. Names in it are safe to show.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The pool could not be read.
    #[error(transparent)]
    Source(#[from] FsError),
    /// The directory to send is missing from a snapshot.
    #[error("{0} is not a directory in each snapshot that is needed")]
    NoDirectory(String),
    /// A path below this directory has too many names.
    #[error("a path under {0} has more than {MAX_DEPTH} names; move or remove it")]
    TooDeep(String),
    /// The token is not one that a receiver gave for this stream.
    #[error("the token is not for this snapshot and directory, or its base has been deleted")]
    WrongToken,
    /// The caller's output or visitor has asked to stop.
    #[error("it was called off")]
    CalledOff,
    /// The input does not start with a stream's header.
    #[error("the input is not a stream from `mubfs send`")]
    NotAStream,
    /// The stream has a format that this release does not know.
    #[error("the stream has version {0}; use a newer mubfs to receive it")]
    LaterVersion(u32),
    /// The input has ended too soon.
    #[error("the stream is cut short after {0} bytes")]
    CutShort(u64),
    /// A checksum is wrong, or a length is past its limit.
    #[error("the stream is damaged at byte {0}")]
    Damaged(u64),
    /// The checksums are right, and the stream still makes no sense.
    #[error("the stream is malformed: {0}")]
    Malformed(&'static str),
    /// The stream does not follow on from what the copy has.
    #[error("{0}")]
    OtherBase(String),
    /// The directory for a new copy has other files.
    #[error("the directory is not empty, and holds no copy: it has {0}")]
    NotEmpty(String),
    /// Someone else has changed the copy.
    #[error("the copy has been changed since it was received: {0}")]
    Changed(String),
    /// Another process is receiving into the directory.
    #[error("another process is receiving into this directory")]
    Busy,
    /// A system call has failed.
    #[error("cannot {action}: {source}")]
    Io {
        /// What was being done.
        action: String,
        /// Why it failed.
        source: io::Error,
    },
}

pub(super) type Result<T> = std::result::Result<T, BackupError>;

/// Says what a system call was for.
pub(super) trait Doing<T> {
    fn doing(self, verb: &str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for std::result::Result<T, E> {
    fn doing(self, verb: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| BackupError::Io {
            action: format!("{verb} {}", shown(path.as_ref())),
            source: error.into(),
        })
    }
}

/// A path in a copy, for a message.
pub(super) fn shown(path: &Path) -> String {
    match path.as_os_str().is_empty() {
        true => "its top directory".to_owned(),
        false => printable(path),
    }
}
