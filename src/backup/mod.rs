//! Copying snapshots to any filesystem, whole or as the changes since an earlier one.
//!
//! [`send`] writes a *stream*, and a [`ReceivedCopy`] applies it to a directory with ordinary system calls.
//! [`diff`] names the same changes for people. `docs/format-stream.md` gives the format.

mod diff;
mod error;
#[cfg(any(test, fuzzing))]
pub mod exercise;
mod items;
mod receive;
mod send;
mod stream;
mod token;

pub use self::diff::{Change, Difference, diff};
pub use self::error::BackupError;
pub use self::items::{SnapshotId, SnapshotLabel, snapshot_labels};
pub use self::receive::{Notice, ReceivedCopy, Standing, Unfinished};
pub use self::send::{Output, SendOptions, send};
pub use self::token::Token;

/// The directory in which a copy keeps its own record. No stream has an entry of this name at its top.
pub const RECORD_DIRECTORY: &str = ".mubfs-received";
