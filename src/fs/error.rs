//! Why a filesystem operation failed.

use std::io;
use std::sync::Arc;

use crate::index::IndexError;
use crate::pool::{Operation, PoolError, Refusal};

/// Why a filesystem operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FsError {
    /// No such entry or inode.
    #[error("no such file or directory")]
    NotFound,
    /// The name or extended attribute is taken.
    #[error("the name already exists")]
    Exists,
    /// The operation needs a directory.
    #[error("not a directory")]
    NotDirectory,
    /// The operation does not apply to a directory.
    #[error("is a directory")]
    IsDirectory,
    /// The directory still has entries.
    #[error("the directory is not empty")]
    NotEmpty,
    /// A name or link target is over its limit.
    #[error("the name is too long")]
    NameTooLong,
    /// An offset is past [`super::MAX_FILE_BYTES`].
    #[error("the file would be too large")]
    FileTooLarge,
    /// The link count is at its limit.
    #[error("too many links")]
    TooManyLinks,
    /// A directory cannot have a second name.
    #[error("a directory cannot be hard-linked")]
    LinkToDirectory,
    /// A seek found nothing at or after its offset.
    #[error("no data at or after the offset")]
    PastEnd,
    /// No such extended attribute.
    #[error("no such extended attribute")]
    NoXattr,
    /// One inode's extended attributes are over their limit.
    #[error("the extended attributes of the file would be too large")]
    XattrsTooLarge,
    /// The request is well formed, but not offered.
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    /// The request makes no sense.
    #[error("invalid request: {0}")]
    Invalid(&'static str),
    /// The pool has no free space.
    #[error("the pool is full")]
    Full,
    /// The quota of the file's owner, or of a directory above it, has no room left.
    #[error("the quota is exceeded")]
    QuotaExceeded,
    /// A name cannot move, or a link be made, into or out of a directory with a quota.
    #[error("the two places lie under different quotas")]
    CrossesQuota,
    /// There are [`super::MAX_QUOTAS`] of that kind already.
    #[error(
        "the pool has {} quotas of that kind, which is the most it can have",
        super::MAX_QUOTAS
    )]
    TooManyQuotas,
    /// The pool is open for reading only, or the inode is in a snapshot.
    #[error("the pool is read-only")]
    ReadOnly,
    /// No snapshot has this name.
    #[error("there is no snapshot called {0}")]
    NoSnapshot(String),
    /// A snapshot has this name already.
    #[error("there is a snapshot called {0} already")]
    SnapshotExists(String),
    /// The snapshot cannot be deleted until it is released.
    #[error("the snapshot {0} is held")]
    SnapshotHeld(String),
    /// The name is not fit for a snapshot.
    #[error(
        "the name of a snapshot is 1 to 255 bytes of UTF-8 with no slash and no control character, \
         and is not `.` or `..`"
    )]
    BadSnapshotName,
    /// There are [`super::MAX_SNAPSHOTS`] already.
    #[error(
        "the pool has {} snapshots, which is the most it can have",
        super::MAX_SNAPSHOTS
    )]
    TooManySnapshots,
    /// The inode was in a snapshot that has been deleted.
    #[error("the snapshot has been deleted")]
    SnapshotDeleted,
    /// A rollback has to wait for the end of a reshape.
    #[error("the pool cannot be rolled back while it is being reshaped")]
    RollbackInReshape,
    /// An accepted write could not be stored.
    #[error("a write to data that is damaged beyond repair was lost; replace the file")]
    WriteLost,
    /// A metadata record cannot be decoded or contradicts another.
    #[error("the pool's metadata has a malformed {0}")]
    Malformed(&'static str),
    /// The tree was written in a format that this version does not know.
    #[error("the pool's metadata has unknown version {0}; use a newer mubfs")]
    UnknownVersion(u32),
    /// The filesystem was closed.
    #[error("the filesystem is closed")]
    Closed,
    /// The committer thread, or one for background jobs, could not be started.
    #[error("cannot start a thread: {0}")]
    Thread(Arc<io::Error>),
    /// The pool could not read or commit.
    #[error(transparent)]
    Pool(PoolError),
    /// The index could not be read.
    #[error(transparent)]
    Index(#[from] IndexError),
}

impl From<Refusal> for FsError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Conflict {
                earlier: Operation::Unmount,
                ..
            } => Self::Closed,
            Refusal::Conflict {
                asked: Operation::Rollback,
                earlier: Operation::Move,
            } => Self::RollbackInReshape,
            other => Self::Pool(other.into()),
        }
    }
}

impl From<PoolError> for FsError {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Full => Self::Full,
            PoolError::ReadOnly => Self::ReadOnly,
            other => Self::Pool(other),
        }
    }
}
