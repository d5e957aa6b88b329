//! Why the pool refused or failed. Names in these errors are already safe to print.

use mubfs_backends::{BackendError, Site};

use crate::index::IndexError;
use crate::text::printable;

/// A refusal or failure of the pool.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PoolError {
    /// There is no room.
    #[error("the pool is full")]
    Full,
    /// The pool is open for reading only.
    #[error("the pool is read-only")]
    ReadOnly,
    /// Some pages are damaged beyond what the parity can restore.
    #[error("{0} pages are damaged beyond repair; `mubfs status` names the files")]
    Unreadable(u64),
    /// The pool has stopped, and writes nothing more.
    #[error("the pool has stopped: {0}")]
    Failed(String),
    /// The local index failed.
    #[error(transparent)]
    Index(#[from] IndexError),
    /// One backend refused or failed.
    #[error("{name}: {source}")]
    Backend {
        /// Its path or URL.
        name: String,
        /// What it said.
        source: BackendError,
    },
    /// Fewer than k backends are current.
    #[error(
        "the pool needs {needed} current backends and has {current}: {absent}; \
         bring them back, or mount with -o salvage to read what is left"
    )]
    TooFew {
        /// How many could be used.
        current: usize,
        /// k.
        needed: usize,
        /// Each of the others, and why it cannot be used.
        absent: String,
    },
    /// Two sets of backends were written separately.
    #[error(
        "the pool has diverged: [{left}] and [{right}] were written separately; \
         mount the side to keep, then empty the other side's directories and rebuild"
    )]
    Diverged {
        /// The backends of one history.
        left: String,
        /// Those of another.
        right: String,
    },
    /// The request cannot be carried out as given.
    #[error("{0}")]
    Refused(String),
    /// The pool's own metadata passed its checksums and still makes no sense.
    #[error("the pool's metadata is inconsistent: {0}")]
    Inconsistent(String),
    /// A long task was cancelled.
    #[error("interrupted")]
    Interrupted,
}

pub(super) type Result<T> = std::result::Result<T, PoolError>;

/// Names the site that an error came from.
pub(super) fn at(site: &dyn Site) -> impl Fn(BackendError) -> PoolError {
    move |source| PoolError::Backend {
        name: printable(site.name()),
        source: match source {
            // These may quote a peer.
            BackendError::Io(cause) => BackendError::Io(printable(cause)),
            BackendError::Unreachable(cause) => BackendError::Unreachable(printable(cause)),
            other => other,
        },
    }
}

pub(super) fn refuse<T>(reason: String) -> Result<T> {
    Err(PoolError::Refused(reason))
}
