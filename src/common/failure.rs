//! How a command ends: its exit code, and the sentence that explains a failure.

use std::fmt::Display;

use mubfs::backup::BackupError;
use mubfs::fs::FsError;
use mubfs::fuse::MountError;
use mubfs::pool::{IndexError, PoolError};
use mubfs_crypto::KeyError;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    Unreadable = 4,
}

/// Why a command failed. The cause is kept as text so that a daemon can send it.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    message: String,
    /// Whether a pool did not open because too few of its backends were there.
    #[serde(skip)]
    pub lacks_backends: bool,
    /// The end of `message` that `with_advice` has added, kept so that other advice can replace it.
    #[serde(skip)]
    advice: String,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(message: impl Display) -> Failure {
        Failure {
            exit: Exit::Failed,
            message: message.to_string(),
            lacks_backends: false,
            advice: String::new(),
        }
    }

    pub fn with_exit(self, exit: Exit) -> Failure {
        Failure { exit, ..self }
    }

    /// Puts `advice` in place of the usual one.
    pub fn with_advice(self, advice: impl Display) -> Failure {
        let cause = self.message.strip_suffix(&self.advice);
        let advice = format!("; {advice}");
        Failure {
            message: format!("{}{advice}", cause.unwrap_or(&self.message)),
            advice,
            ..self
        }
    }
}

pub fn fail<T>(message: impl Display) -> Result<T> {
    Err(Failure::new(message))
}

/// Names the action that an error interrupted.
pub trait During<T> {
    fn during(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> During<T> for std::result::Result<T, E> {
    fn during(self, action: impl Display) -> Result<T> {
        self.or_else(|error| fail(format!("cannot {action}: {error}")))
    }
}

const ALTERED_ADVICE: &str =
    "one backend may be to blame: try again with each left out in turn, and an empty --index-dir";

/// What to run next. The library names causes, and knows nothing of commands and flags.
fn advice(error: &PoolError) -> Option<&'static str> {
    Some(match error {
        PoolError::Unreadable(_) | PoolError::ReplacementUnfinished { .. } => {
            "`mubfs status` names the files"
        }
        PoolError::TooFew { .. } => {
            "bring them back, or mount with -o salvage to read what is left"
        }
        PoolError::NoTarget { .. } => "name an empty directory with --onto",
        PoolError::TooManyTargets { .. } => "to replace one that works, use --replace",
        PoolError::ReplacementWithoutTarget => "name one with --onto",
        PoolError::ScrubRunning => "`mubfs status` shows its progress",
        PoolError::ReshapeRunning => "`mubfs reshape` with no change waits for it",
        PoolError::NotInPool { .. } => "`mubfs status` lists the backends",
        PoolError::NotOnline { .. } => "run `mubfs rebuild` first, or leave it out with --remove",
        PoolError::DoesNotFit { .. } => "add a backend, lower the parity, or delete some files",
        PoolError::NoRoomToMove { .. } => "move that much out of it until the reshape is done",
        PoolError::Unmovable => {
            "`mubfs status` names the files; restore or delete them, and run `mubfs reshape` again"
        }
        PoolError::RebalanceDegraded { .. } => {
            "bring it back or run `mubfs rebuild`, and then `mubfs reshape --rebalance` again"
        }
        PoolError::NoRoomToRebalance { .. } => {
            "move that much out of it, and run `mubfs reshape --rebalance` again"
        }
        PoolError::RebalanceBlocked => {
            "`mubfs status` names the files; restore or delete them, and run `mubfs reshape --rebalance` again"
        }
        PoolError::RebalanceFutile => "see to that, and run `mubfs reshape --rebalance` again",
        PoolError::OtherArray { .. } => "name all backends, old and new",
        PoolError::NoSnapshotSupport { .. } | PoolError::NoSupport { .. } => {
            "upgrade it on that host"
        }
        PoolError::Key(KeyError::NotEncrypted) => "`mubfs reshape --encrypt` encrypts it",
        PoolError::Key(KeyError::Wrong) => "nothing was changed",
        PoolError::Key(KeyError::EmptySlot(_) | KeyError::SlotInUse(_) | KeyError::NoFreeSlot) => {
            "`mubfs key list` shows the slots"
        }
        PoolError::Key(KeyError::LastSlot) => "`mubfs key add` adds another",
        PoolError::Key(KeyError::Altered(_)) | PoolError::Index(IndexError::Altered(_)) => {
            ALTERED_ADVICE
        }
        _ => return None,
    })
}

impl From<PoolError> for Failure {
    fn from(error: PoolError) -> Failure {
        let mut failure = Failure::new(&error);
        if let Some(advice) = advice(&error) {
            failure = failure.with_advice(advice);
        }
        failure.lacks_backends = matches!(
            error,
            PoolError::TooFew { .. } | PoolError::NoBackend { .. } | PoolError::OtherArray { .. }
        );
        failure.with_exit(match error {
            PoolError::TooFew { .. }
            | PoolError::Failed(_)
            | PoolError::Unreadable(_)
            | PoolError::Unmovable => Exit::Unreadable,
            _ => Exit::Failed,
        })
    }
}

impl From<KeyError> for Failure {
    fn from(error: KeyError) -> Failure {
        PoolError::Key(error).into()
    }
}

impl From<BackupError> for Failure {
    fn from(error: BackupError) -> Failure {
        let advice = match error {
            BackupError::Source(error) => return error.into(),
            BackupError::Changed(_) => "; start a new copy in an empty directory",
            _ => "",
        };
        Failure::new(format!("{error}{advice}"))
    }
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Failure {
        let advice = match error {
            FsError::Pool(error) => return error.into(),
            FsError::Index(error) => return PoolError::Index(error).into(),
            FsError::SnapshotHeld(_) => "; `mubfs snapshot release` ends that",
            FsError::NoSnapshot(_) => "; `mubfs snapshot list` shows them",
            FsError::TooManySnapshots => "; `mubfs snapshot prune` deletes old ones",
            FsError::RollbackInReshape => "; `mubfs reshape` finishes that",
            _ => "",
        };
        Failure::new(format!("{error}{advice}"))
    }
}

impl From<MountError> for Failure {
    fn from(error: MountError) -> Failure {
        Failure::new(error.to_string().trim_end())
    }
}
