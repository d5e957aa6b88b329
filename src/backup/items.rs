//! What a stream consists of. The order of the variants and fields is the format.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::RECORD_DIRECTORY;
pub(super) use crate::fs::Timestamp as Time;
use crate::fs::{Filesystem, FsError, MAX_DEPTH, check_entry_name};

/// Tells a snapshot from all others, of any pool.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
pub struct SnapshotId([u8; 16]);

/// A snapshot as a stream names it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotLabel {
    /// Its identity, which a later snapshot of the same name does not share.
    pub id: SnapshotId,
    /// Its name in its pool. Pass it through [`printable`](crate::text::printable) to show it.
    pub name: String,
    /// When it was taken.
    pub unix_seconds: i64,
}

/// The labels of a pool's snapshots, oldest first.
pub fn snapshot_labels(filesystem: &Filesystem) -> Result<Vec<SnapshotLabel>, FsError> {
    let pool = filesystem.pool().id();
    let labels = filesystem.snapshot_identities()?.into_iter().map(|own| {
        let (mut id, taken) = ([0; 16], Time::from(own.taken));
        let facts =
            borsh::to_vec(&(pool, own.generation, taken)).expect("encoding to memory cannot fail");
        id.copy_from_slice(&blake3::hash(&facts).as_bytes()[..16]);
        SnapshotLabel {
            id: SnapshotId(id),
            name: own.name,
            unix_seconds: taken.seconds,
        }
    });
    Ok(labels.collect())
}

/// A point from which a stream can be resumed: how many steps of the second pass are done, and how much of the next.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub(super) struct Progress {
    pub steps: u64,
    pub offset: u64,
}

/// The snapshot and directory that a stream carries, and the snapshot that it follows on from.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Transfer {
    pub base: Option<SnapshotLabel>,
    pub snapshot: SnapshotLabel,
    /// Relative to the pool's root.
    pub directory: Vec<u8>,
}

/// A path that stays within a copy, and out of its record. It is empty for the top directory.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize)]
pub(super) struct InnerPath(Vec<u8>);

impl InnerPath {
    pub fn of(path: &Path) -> InnerPath {
        InnerPath(path.as_os_str().as_bytes().to_vec())
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// Its directory and its last name. `None` for the top.
    pub fn split(&self) -> Option<(&Path, &OsStr)> {
        self.as_path().parent().zip(self.as_path().file_name())
    }
}

impl AsRef<Path> for InnerPath {
    fn as_ref(&self) -> &Path {
        self.as_path()
    }
}

impl BorshDeserialize for InnerPath {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let bytes = Vec::<u8>::deserialize_reader(reader)?;
        let is_sound = |(depth, name): (usize, &[u8])| {
            check_entry_name(name).is_ok()
                && depth < MAX_DEPTH
                && (depth > 0 || name != RECORD_DIRECTORY.as_bytes())
        };
        match bytes.is_empty() || bytes.split(|byte| *byte == b'/').enumerate().all(is_sound) {
            true => Ok(InnerPath(bytes)),
            false => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(super) struct Properties {
    pub permissions: u16,
    pub user: u32,
    pub group: u32,
    pub accessed: Time,
    pub modified: Time,
    /// Names and values, ACLs among them.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Anything but a regular file. Devices have a major and a minor number.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum Special {
    Directory,
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharacterDevice(u32, u32),
    BlockDevice(u32, u32),
}

/// Each `u64` that comes with a path is the number of its inode in the pool.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(super) enum Item {
    Begin(Transfer, Progress),
    Remove(InnerPath),
    Park(InnerPath, u64),
    ParkLink(InnerPath, u64),
    Turn,
    Unpark(InnerPath, u64),
    Make(InnerPath, Special),
    Link {
        path: InnerPath,
        first: InnerPath,
    },
    /// Opens a file for the `Data` and `Hole` items that follow. With `is_whole`, it is made or emptied first.
    File {
        path: InnerPath,
        inode: u64,
        size_bytes: u64,
        is_whole: bool,
    },
    /// The bytes follow it in its frame.
    Data {
        offset: u64,
    },
    Hole {
        offset: u64,
        length: u64,
    },
    Describe(InnerPath, Properties),
    /// The sender cannot read this file. With `is_new`, what it has sent of it is dropped.
    Skip {
        path: InnerPath,
        inode: u64,
        is_new: bool,
    },
    /// A file that was skipped before is sent again later in this stream, unless it has gone.
    Retry(u64),
    Reached(Progress),
    End,
}

impl Item {
    pub fn paths(&self) -> impl Iterator<Item = &InnerPath> {
        let paths = match self {
            Item::Link { path, first } => [Some(path), Some(first)],
            Item::Remove(path)
            | Item::Park(path, _)
            | Item::ParkLink(path, _)
            | Item::Unpark(path, _)
            | Item::Make(path, _)
            | Item::File { path, .. }
            | Item::Describe(path, _)
            | Item::Skip { path, .. } => [Some(path), None],
            _ => [None; 2],
        };
        paths.into_iter().flatten()
    }
}
