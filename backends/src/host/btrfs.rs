//! What btrfs does differently: it copies on write, gives each subvolume a device number, and can
//! run out of room for its own metadata while it reports free space.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{IFlags, Mode, OFlags, ioctl_getflags, ioctl_setflags};
use rustix::ioctl::{Getter, Opcode, Setter, Updater, ioctl, opcode};

const MAGIC: u32 = 0x9123_683e;
/// `FS_NOCOMP_FL`.
const NEVER_COMPRESSED: IFlags = IFlags::from_bits_retain(0x400);
/// `BTRFS_IOC_FS_INFO`.
const DESCRIBE: Opcode = opcode::read::<Description>(0x94, 31);
/// `BTRFS_IOC_SPACE_INFO`. Its number counts only the two words before the list.
const LIST_CHUNKS: Opcode = opcode::read_write::<[u64; 2]>(0x94, 20);
/// `BTRFS_IOC_START_SYNC`.
const START_COMMIT: Opcode = opcode::read::<u64>(0x94, 24);
/// `BTRFS_IOC_WAIT_SYNC`.
const AWAIT_COMMIT: Opcode = opcode::write::<u64>(0x94, 22);

/// `BTRFS_BLOCK_GROUP_DATA`, `BTRFS_BLOCK_GROUP_METADATA` and `BTRFS_SPACE_INFO_GLOBAL_RSV`.
const DATA: u64 = 1;
const METADATA: u64 = 1 << 2;
const GLOBAL_RESERVE: u64 = 1 << 49;
/// Each write and sync first reserves a few hundred KiB of metadata, and many run at once.
const METADATA_MARGIN_BYTES: u64 = 8 << 20;
/// What `mkfs.btrfs -m single` gives the metadata, on a disk of any size.
const FIRST_CHUNK_BYTES: u64 = 8 << 20;
/// A new chunk takes a tenth of the disk, in these steps and up to these limits.
const CHUNK_STEP_BYTES: u64 = 16 << 20;
const MAX_DATA_CHUNK_BYTES: u64 = 1 << 30;
const MAX_METADATA_CHUNK_BYTES: u64 = 256 << 20;

/// `struct btrfs_ioctl_space_info`: all chunks of one kind.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Chunks {
    flags: u64,
    total_bytes: u64,
    used_bytes: u64,
}

/// `struct btrfs_ioctl_space_args`.
#[derive(Default)]
#[repr(C)]
struct ChunkList {
    capacity: u64,
    found: u64,
    kinds: [Chunks; 32],
}

/// `struct btrfs_ioctl_fs_info_args`.
#[repr(C)]
struct Description {
    devices: [u64; 2],
    id: [u8; 16],
    rest: [u8; 992],
}

pub(super) fn holds(file: impl AsFd) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|filesystem| filesystem.f_type as u32 == MAGIC)
}

/// Opens `directory` if it is on btrfs. A descriptor that only names a path takes no ioctl.
fn reopen(directory: impl AsFd) -> Option<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    holds(&directory).then(|| rustix::fs::openat(directory, ".", flags, Mode::empty()).ok())?
}

/// How much of the free space data must leave alone, if `directory` is on btrfs.
///
/// btrfs hands out its disk in chunks, each for data or for metadata. Once data has taken the last,
/// metadata cannot grow, and even a write over allocated space is refused.
pub(super) fn kept_bytes(directory: impl AsFd, disk_bytes: u64) -> Option<u64> {
    let (opened, mut list) = (reopen(directory)?, ChunkList::default());
    list.capacity = list.kinds.len() as u64;
    // SAFETY: the list is laid out as the kernel's, and has room for `capacity` kinds.
    unsafe { ioctl(opened, Updater::<LIST_CHUNKS, _>::new(&mut list)) }.ok()?;
    let kinds = list.kinds.get(..list.found as usize)?;
    let with = |flags: u64| kinds.iter().filter(move |own| own.flags & flags == flags);
    if with(DATA | METADATA).next().is_some() {
        return None;
    }
    // btrfs adds and removes empty chunks at will, so later ones count only once the first is full.
    let passing = with(METADATA)
        .filter(|own| own.flags == METADATA && own.used_bytes <= FIRST_CHUNK_BYTES)
        .map(|own| own.total_bytes.saturating_sub(FIRST_CHUNK_BYTES));
    let unused = with(METADATA).map(|own| own.total_bytes.saturating_sub(own.used_bytes));
    let reserve = with(GLOBAL_RESERVE).map(|own| own.total_bytes);
    let passing_bytes = passing.sum::<u64>();
    let spare_bytes = (unused.sum::<u64>()).saturating_sub(passing_bytes + reserve.sum::<u64>());
    // A single page of data can take a whole chunk. Metadata needs room for two, since the place of
    // one that btrfs has just removed is not free until its next commit.
    let chunk_bytes = (disk_bytes / 10).next_multiple_of(CHUNK_STEP_BYTES);
    let wanted_bytes =
        chunk_bytes.min(MAX_DATA_CHUNK_BYTES) + 2 * chunk_bytes.min(MAX_METADATA_CHUNK_BYTES);
    (spare_bytes < METADATA_MARGIN_BYTES).then(|| wanted_bytes.saturating_sub(passing_bytes))
}

/// The id that all subvolumes share, if `directory` is on btrfs.
pub(super) fn filesystem_id(directory: impl AsFd) -> Option<u128> {
    let opened = reopen(directory)?;
    let mut description = Description {
        devices: [0; 2],
        id: [0; 16],
        rest: [0; 992],
    };
    // SAFETY: on btrfs this call reads and fills 1,024 bytes, which is the description's size.
    unsafe { ioctl(opened, Updater::<DESCRIBE, _>::new(&mut description)) }.ok()?;
    Some(u128::from_le_bytes(description.id))
}

/// Commits the filesystem's transaction, if `directory` is on btrfs. Only then does its free space
/// show what was taken and returned. `syncfs` would also wait for other programs' data.
pub(super) fn commit(directory: impl AsFd) {
    if !holds(&directory) {
        return;
    }
    // SAFETY: on btrfs the first call fills in a transaction's number, and the second reads one.
    let _ = unsafe {
        ioctl(&directory, Getter::<START_COMMIT, u64>::new())
            .and_then(|number| ioctl(&directory, Setter::<AWAIT_COMMIT, u64>::new(number)))
    };
}

pub(super) fn copies_on_write(file: impl AsFd) -> bool {
    holds(&file) && ioctl_getflags(file).is_ok_and(|flags| !flags.contains(IFlags::NOCOW))
}

/// Does `chattr +C`, which works on an empty file, and on a directory for its future files.
///
/// A failure leaves a file that works, and that `copies_on_write` reports.
pub(super) fn overwrite_in_place(file: impl AsFd) {
    if copies_on_write(&file)
        && let Ok(flags) = ioctl_getflags(&file)
    {
        // btrfs refuses the flag beside either of those about compression.
        let others = flags - IFlags::COMPRESSED - NEVER_COMPRESSED;
        let _ = ioctl_setflags(file, others | IFlags::NOCOW);
    }
}
