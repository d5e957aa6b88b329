//! What can go wrong at one backend. The caller adds which backend it was.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};

/// A failed request. Causes are kept as text so that the error can cross a wire.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum BackendError {
    /// The directory or its log is no longer there.
    #[error("it is missing")]
    Missing,
    /// Another process holds the backend's lock.
    #[error("another mubfs process is using it")]
    Busy,
    /// The directory holds something that formatting would destroy.
    #[error("the directory is not empty")]
    NotEmpty,
    /// The host has no room.
    #[error("its disk is full")]
    Full,
    /// Written by a release that this one does not understand.
    #[error("{0}; use a newer mubfs")]
    Unsupported(String),
    /// Stored bytes failed verification.
    #[error("{0} is damaged")]
    Damaged(String),
    /// The request breaks a stated limit or makes no sense for this backend.
    #[error("{0}")]
    Invalid(String),
    /// A system call failed.
    #[error("{0}")]
    Io(String),
    /// The backend could not be reached, or did not answer in time.
    #[error("{0}")]
    Unreachable(String),
    /// Like `Io`, where the permissions of a local file refused the call.
    #[error("{0}")]
    Denied(String),
}

impl BackendError {
    /// Whether a system call failed. That says nothing about the stored bytes, which may be intact.
    pub(crate) fn is_io(&self) -> bool {
        matches!(self, Self::Io(_) | Self::Denied(_))
    }
    /// Earlier releases cannot decode `Denied`, so a server sends it as `Io`.
    pub(crate) fn for_wire(self) -> Self {
        match self {
            Self::Denied(cause) => Self::Io(cause),
            other => other,
        }
    }
}

pub(crate) type Result<T> = std::result::Result<T, BackendError>;

/// Names the action that an I/O error interrupted.
pub(crate) trait During<T> {
    fn during(self, action: &str) -> Result<T>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, action: &str) -> Result<T> {
        self.map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => BackendError::Full,
            _ if error.raw_os_error() == Some(libc::EACCES) => {
                BackendError::Denied(format!("cannot {action}: {error}"))
            }
            _ => BackendError::Io(format!("cannot {action}: {error}")),
        })
    }
}

pub(crate) fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(BackendError::Invalid(otherwise.to_owned()))
    }
}
