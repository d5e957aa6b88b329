//! The values that the operations of a filesystem take and return.

use std::ffi::OsString;
use std::time::SystemTime;

use borsh::{BorshDeserialize, BorshSerialize};

/// Names an inode for the life of the pool. A number that has been committed is never reused.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct InodeNumber(pub u64);

impl InodeNumber {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

/// How a filesystem runs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether threads commit and look for events on a timer. Otherwise only a sync, a full buffer or a
    /// full pool commits, in the calling thread, and the same calls always make the same writes.
    pub background: bool,
    /// When reading a file updates its access time.
    pub atime: AtimePolicy,
    /// Whether listing a directory counts as an access under that policy.
    pub directory_atime: bool,
    /// The source of timestamps.
    pub clock: fn() -> SystemTime,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            background: true,
            atime: AtimePolicy::default(),
            directory_atime: true,
            clock: SystemTime::now,
        }
    }
}

/// When a read updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AtimePolicy {
    /// Never: `noatime`.
    Never,
    /// If the inode changed since the last access, or that was a day ago: `relatime`.
    #[default]
    Relative,
    /// Always: `strictatime`.
    Always,
}

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// The name of a Unix socket.
    Socket,
    /// A character device.
    CharacterDevice,
    /// A block device.
    BlockDevice,
}

/// A user and a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Owner {
    /// The user id.
    pub user: u32,
    /// The group id.
    pub group: u32,
}

impl Owner {
    pub(super) fn this_process() -> Self {
        Self {
            user: rustix::process::geteuid().as_raw(),
            group: rustix::process::getegid().as_raw(),
        }
    }
}

/// What `stat` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The inode described.
    pub inode: InodeNumber,
    /// Its type.
    pub kind: FileKind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Its owner.
    pub owner: Owner,
    /// Its link count.
    pub links: u32,
    /// Its length.
    pub size_bytes: u64,
    /// The pages that it holds or has set aside, without parity.
    pub allocated_bytes: u64,
    /// The device number of a device node, else 0.
    pub device: u32,
    /// The access time.
    pub accessed: SystemTime,
    /// The modification time.
    pub modified: SystemTime,
    /// The status change time.
    pub changed: SystemTime,
}

/// An inode to make.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewNode {
    /// Its type.
    pub kind: FileKind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Bits to clear from those, unless the directory has a default ACL.
    pub umask: u16,
    /// Who makes it. A setgid directory overrides the group.
    pub owner: Owner,
    /// The device number of a device node.
    pub device: u32,
}

impl NewNode {
    /// An inode with exactly these permissions, owned by root.
    pub fn new(kind: FileKind, permissions: u16) -> Self {
        Self {
            kind,
            permissions,
            umask: 0,
            owner: Owner::default(),
            device: 0,
        }
    }
}

/// A new value for a timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeChange {
    /// The time of the change.
    Now,
    /// The given time.
    To(SystemTime),
}

/// Attributes to set together; `None` leaves one alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AttributeChanges {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owning user.
    pub user: Option<u32>,
    /// The owning group.
    pub group: Option<u32>,
    /// The length of a regular file.
    pub size_bytes: Option<u64>,
    /// The access time.
    pub accessed: Option<TimeChange>,
    /// The modification time.
    pub modified: Option<TimeChange>,
    /// Clears setuid, and setgid if the group may execute, except on a directory.
    pub drop_privileges: bool,
}

/// What a rename does about an existing destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RenameMode {
    /// Replaces it.
    Replace,
    /// Fails.
    NoReplace,
    /// Needs it, and swaps the two.
    Exchange,
}

/// Whether setting an extended attribute needs it to exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Either way.
    Set,
    /// It must not.
    Create,
    /// It must.
    Replace,
}

/// The forms of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SpaceChange {
    /// Sets space aside for the holes in the range.
    Allocate {
        /// Leaves the length of the file alone.
        keep_size: bool,
    },
    /// The same, and overwrites the data in the range with zeros.
    Zero {
        /// Leaves the length of the file alone.
        keep_size: bool,
    },
    /// Frees the whole blocks in the range and zeroes the rest.
    PunchHole,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryEntry {
    /// The name.
    pub name: OsString,
    /// The inode that it names.
    pub inode: InodeNumber,
    /// The type of that inode.
    pub kind: FileKind,
    /// Its fixed place in the listing, from 3 up, which leaves 1 and 2 for `.` and `..`.
    pub position: u64,
}

/// What `statfs` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The data that the pool can hold, or that a quota allows.
    pub total_bytes: u64,
    /// The part of that still free.
    pub free_bytes: u64,
    /// The part of that which can be written. It is less if the pool or an outer quota has less left.
    pub available_bytes: u64,
    /// Inodes in use.
    pub inodes: u64,
    /// About how many more can be made.
    pub free_inodes: u64,
}
