//! Why the pool refused or failed. Names in these errors are already safe to print.

use mubfs_backends::{BackendError, Extension, PoolId, Site};
use mubfs_crypto::KeyError;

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
    #[error("{0} pages are damaged beyond repair")]
    Unreadable(u64),
    /// The pool has stopped. If that is for lack of backends, it goes on once they are back.
    #[error("the pool has stopped: {0}")]
    Failed(String),
    /// The local index failed.
    #[error(transparent)]
    Index(#[from] IndexError),
    /// The pool could not be unlocked, or its keys could not be changed.
    #[error(transparent)]
    Key(#[from] KeyError),
    /// One backend refused or failed.
    #[error("{name}: {source}")]
    Backend {
        /// Its path or URL.
        name: String,
        /// What it said.
        source: BackendError,
    },
    /// Fewer than k backends are current.
    #[error("the pool needs {needed} current backends and has {current}: {absent}")]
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
    /// A backend failed while it was being rebuilt, `RebuildOptions::review` refused a target, or the
    /// operation must not overlap with one that is under way.
    /// Programs written against release 0.1 match on this name, and on the text of the first case.
    #[error("{0}")]
    Refused(String),
    /// A backend cannot take the feature flag of snapshots.
    #[error("the mubfs that serves {name} is too old for snapshots")]
    NoSnapshotSupport {
        /// The backend.
        name: String,
    },
    /// A backend cannot take the feature flag of an extension.
    #[error("the mubfs that serves {name} is too old for {}", match extension {
        Extension::Holds => "held snapshots, which a backup needs too",
        other => other.title(),
    })]
    NoSupport {
        /// The backend.
        name: String,
        /// What it does not know.
        extension: Extension,
    },
    /// The pool's own metadata passed its checksums and still makes no sense.
    #[error("the pool's metadata is inconsistent: {0}")]
    Inconsistent(String),
    /// A long task was cancelled.
    #[error("interrupted")]
    Interrupted,
    /// No pool can have these settings, or this many backends.
    #[error("{reason}")]
    BadSettings {
        /// The limit that they break.
        reason: String,
    },
    /// One site is named twice.
    #[error("{name} is given twice")]
    GivenTwice {
        /// Its path or URL.
        name: String,
    },
    /// One site lies within another.
    #[error("{inner} is inside {outer}")]
    Nested {
        /// The one within.
        inner: String,
        /// The one around it.
        outer: String,
    },
    /// A site that should be empty holds a backend.
    #[error("{name}: the directory is not empty: it holds a backend of pool {pool}")]
    Occupied {
        /// Its path or URL.
        name: String,
        /// The pool that the backend belongs to.
        pool: PoolId,
    },
    /// A disk is too small for a new pool.
    #[error("{name} is too small: each backend needs {} MiB free", needed_bytes.div_ceil(1 << 20))]
    TooSmall {
        /// The site on it.
        name: String,
        /// The least that a backend takes.
        needed_bytes: u64,
    },
    /// None of the sites holds a backend that can be opened.
    #[error("no backend was found: {}", causes.join("; "))]
    NoBackend {
        /// What is wrong with each.
        causes: Vec<String>,
    },
    /// The sites belong to more than one pool.
    #[error("{name} belongs to another pool than {other}; leave it out")]
    OtherPool {
        /// A site of the minority.
        name: String,
        /// One of the majority.
        other: String,
    },
    /// Two sites hold copies of one backend.
    #[error("{other} and {name} are copies of one backend; leave one out")]
    Copies {
        /// The later one.
        name: String,
        /// The earlier one.
        other: String,
    },
    /// A backend is lost, and no site is there to take its column.
    #[error("there is nowhere to rebuild backend {column}, which was at {path}")]
    NoTarget {
        /// The column.
        column: usize,
        /// Where it was last seen.
        path: String,
    },
    /// A rebuild has more targets than lost backends.
    #[error("{targets} targets were given for {lost} lost backends")]
    TooManyTargets {
        /// The targets that replace no working backend.
        targets: usize,
        /// The lost backends.
        lost: usize,
    },
    /// The target of a rebuild cannot hold its column.
    #[error("{name} is too small: backend {column} needs {} MiB and {} MiB are free", needed_bytes.div_ceil(1 << 20), free_bytes >> 20)]
    TargetTooSmall {
        /// Its path or URL.
        name: String,
        /// The column.
        column: usize,
        /// What the column takes.
        needed_bytes: u64,
        /// What the target has.
        free_bytes: u64,
    },
    /// The target of a rebuild has its part of the new shape, and cannot hold that of the old one too.
    #[error(
        "{name} has no room for its part of the data that has yet to move; \
         it is up to date once the reshape ends"
    )]
    NoRoomForBothShapes {
        /// Its path or URL.
        name: String,
    },
    /// More backends are to be replaced than there are targets.
    #[error("each backend to replace needs a target")]
    ReplacementWithoutTarget,
    /// The backend to replace is not a member.
    #[error("{name} is not a working backend of this pool")]
    NotInUse {
        /// Its path or URL.
        name: String,
    },
    /// The backend to replace has a successor already.
    #[error("{name} is already being replaced")]
    AlreadyBeingReplaced {
        /// Its path or URL.
        name: String,
    },
    /// Some of a backend's column could be neither copied nor rebuilt.
    #[error(
        "{name} could not be copied in full, and stays in the pool until its successor is healed"
    )]
    ReplacementUnfinished {
        /// The backend that is being replaced.
        name: String,
    },
    /// Only one scrub runs at a time.
    #[error("a scrub is already running")]
    ScrubRunning,
    /// Another reshape has yet to finish.
    #[error("another reshape is under way")]
    ReshapeRunning,
    /// A backend to remove is not part of the pool.
    #[error("{name} is not a backend of this pool")]
    NotInPool {
        /// Its path or URL.
        name: String,
    },
    /// A reshape would keep a backend that is lost, behind or being replaced.
    #[error("{name} is not online, or is being replaced")]
    NotOnline {
        /// Its path or URL.
        name: String,
    },
    /// The new shape cannot hold the data.
    #[error("the data needs {} MiB, and the new shape would hold {} MiB", needed_bytes.div_ceil(1 << 20), usable_bytes >> 20)]
    DoesNotFit {
        /// What the data would take there.
        needed_bytes: u64,
        /// What it would hold.
        usable_bytes: u64,
    },
    /// The new shape can hold the data, but not while the old one still holds a part.
    #[error("the pool is too full to move its data: it needs about {} MiB more free", missing_bytes.div_ceil(1 << 20))]
    NoRoomToMove {
        /// How much data is too much.
        missing_bytes: u64,
    },
    /// A reshape has moved all that it can read.
    #[error("the reshape cannot finish, since some data cannot be read")]
    Unmovable,
    /// A rebalance needs every backend.
    #[error("the pool cannot be rebalanced while {name} is not online")]
    RebalanceDegraded {
        /// Its path or URL.
        name: String,
    },
    /// A rebalance has no room for the data of even one group.
    #[error("the pool is too full to rebalance: it needs about {} MiB free", missing_bytes.div_ceil(1 << 20))]
    NoRoomToRebalance {
        /// How much free space is enough.
        missing_bytes: u64,
    },
    /// A rebalance has moved all that it can read.
    #[error("the rebalance cannot finish, since some data cannot be read")]
    RebalanceBlocked,
    /// The disks do not give back the space that a rebalance frees.
    #[error(
        "the rebalance has stopped, since moving data gains no space: \
         a disk's filesystem cannot punch holes, or something else takes what comes free"
    )]
    RebalanceFutile,
    /// The sites hold one array of a reshaped pool, and not the other that it depends on.
    #[error("the pool has been reshaped, and its {which} backends {cause}")]
    OtherArray {
        /// "old" or "new".
        which: &'static str,
        /// What is wrong with them.
        cause: String,
    },
    /// This machine refused something that the pool cannot do without.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was asked of it.
        action: &'static str,
        /// What it said.
        cause: String,
    },
}

pub(super) type Result<T, E = PoolError> = std::result::Result<T, E>;

/// Turns a backend's error into a `PoolError` that names its site.
pub(super) fn at(site: &dyn Site) -> impl Fn(BackendError) -> PoolError {
    move |source| PoolError::Backend {
        name: printable(site.name()),
        source: match source {
            // These may contain text from a remote host, which is not safe to print as it is.
            BackendError::Io(cause) => BackendError::Io(printable(cause)),
            BackendError::Denied(cause) => BackendError::Denied(printable(cause)),
            BackendError::Unreachable(cause) => BackendError::Unreachable(printable(cause)),
            other => other,
        },
    }
}

/// Turns an error of the operating system into a `PoolError` that names the failed `action`.
pub(super) fn system<E: std::fmt::Display>(action: &'static str) -> impl Fn(E) -> PoolError {
    move |error| PoolError::System {
        action,
        cause: error.to_string(),
    }
}
