//! Translation between the filesystem's values and the kernel's.

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, TimeOrNow};
use rustix::fs::{FallocateFlags, XattrFlags};

use crate::fs::{
    Attributes, FileKind, FsError, InodeNumber, NewNode, Owner, RenameMode, SpaceChange,
    TimeChange, XattrMode,
};

const SECTOR_BYTES: u64 = 512;

impl From<FsError> for Errno {
    fn from(error: FsError) -> Self {
        match error {
            FsError::NotFound | FsError::NoSnapshot(_) => Self::ENOENT,
            FsError::SnapshotDeleted => Self::ESTALE,
            FsError::RollbackInReshape | FsError::SnapshotHeld(_) => Self::EBUSY,
            FsError::Exists | FsError::SnapshotExists(_) => Self::EEXIST,
            FsError::NotDirectory => Self::ENOTDIR,
            FsError::IsDirectory => Self::EISDIR,
            FsError::NotEmpty => Self::ENOTEMPTY,
            FsError::NameTooLong => Self::ENAMETOOLONG,
            FsError::FileTooLarge => Self::EFBIG,
            FsError::TooManyLinks => Self::EMLINK,
            FsError::LinkToDirectory => Self::EPERM,
            FsError::PastEnd => Self::ENXIO,
            FsError::NoXattr => Self::ENODATA,
            FsError::Unsupported(_) => Self::EOPNOTSUPP,
            FsError::Invalid(_) | FsError::BadSnapshotName => Self::EINVAL,
            FsError::Full | FsError::XattrsTooLarge | FsError::TooManySnapshots => Self::ENOSPC,
            FsError::QuotaExceeded | FsError::TooManyQuotas => Self::EDQUOT,
            FsError::CrossesQuota => Self::EXDEV,
            FsError::ReadOnly => Self::EROFS,
            // The pool logs its own faults, once each rather than once a request.
            FsError::Pool(_) | FsError::Closed | FsError::WriteLost => {
                log::debug!("answering EIO: {error}");
                Self::EIO
            }
            FsError::Malformed(_)
            | FsError::UnknownVersion(_)
            | FsError::Thread(_)
            | FsError::Index(_) => {
                log::error!("answering EIO: {error}");
                Self::EIO
            }
        }
    }
}

pub(super) fn inode(node: INodeNo) -> InodeNumber {
    InodeNumber(node.0)
}

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharacterDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn file_kind(mode: u32) -> Result<FileKind, Errno> {
    use rustix::fs::FileType;
    match FileType::from_raw_mode(mode) {
        FileType::RegularFile => Ok(FileKind::File),
        FileType::Fifo => Ok(FileKind::Fifo),
        FileType::Socket => Ok(FileKind::Socket),
        FileType::CharacterDevice => Ok(FileKind::CharacterDevice),
        FileType::BlockDevice => Ok(FileKind::BlockDevice),
        FileType::Directory | FileType::Symlink | FileType::Unknown => Err(Errno::EINVAL),
    }
}

pub(super) fn file_attr(attributes: &Attributes, block_bytes: u32) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: attributes.size_bytes,
        blocks: attributes.allocated_bytes / SECTOR_BYTES,
        atime: attributes.accessed,
        mtime: attributes.modified,
        ctime: attributes.changed,
        kind: file_type(attributes.kind),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.owner.user,
        gid: attributes.owner.group,
        rdev: attributes.device,
        blksize: block_bytes,
        ..ABSENT
    }
}

/// The answer to a lookup that lets the kernel remember that a name does not exist.
pub(super) const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: std::time::UNIX_EPOCH,
    mtime: std::time::UNIX_EPOCH,
    ctime: std::time::UNIX_EPOCH,
    crtime: std::time::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub(super) fn owner(owner: fuser::Owner) -> Owner {
    Owner {
        user: owner.uid,
        group: owner.gid,
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub(super) fn new_node(kind: FileKind, mode: u32, umask: u32, maker: fuser::Owner) -> NewNode {
    NewNode {
        umask: permissions(umask),
        owner: owner(maker),
        ..NewNode::new(kind, permissions(mode))
    }
}

pub(super) fn time_change(time: TimeOrNow) -> TimeChange {
    match time {
        TimeOrNow::Now => TimeChange::Now,
        TimeOrNow::SpecificTime(time) => TimeChange::To(time),
    }
}

pub(super) fn rename_mode(flags: RenameFlags) -> Result<RenameMode, Errno> {
    match flags {
        _ if flags.is_empty() => Ok(RenameMode::Replace),
        _ if flags == RenameFlags::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        _ if flags == RenameFlags::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::EINVAL),
    }
}

pub(super) fn xattr_mode(flags: i32) -> Result<XattrMode, Errno> {
    match XattrFlags::from_bits_retain(flags as u32) {
        flags if flags.is_empty() => Ok(XattrMode::Set),
        XattrFlags::CREATE => Ok(XattrMode::Create),
        XattrFlags::REPLACE => Ok(XattrMode::Replace),
        _ => Err(Errno::EINVAL),
    }
}

pub(super) fn space_change(mode: i32) -> Result<SpaceChange, Errno> {
    let flags = FallocateFlags::from_bits_retain(mode as u32);
    let keep_size = flags.contains(FallocateFlags::KEEP_SIZE);
    match flags - FallocateFlags::KEEP_SIZE {
        form if form.is_empty() => Ok(SpaceChange::Allocate { keep_size }),
        FallocateFlags::ZERO_RANGE => Ok(SpaceChange::Zero { keep_size }),
        FallocateFlags::PUNCH_HOLE if keep_size => Ok(SpaceChange::PunchHole),
        _ => Err(Errno::EOPNOTSUPP),
    }
}
