//! What btrfs does differently: it copies on write, and gives each subvolume a device number.

use std::os::fd::AsFd;

use rustix::fs::{IFlags, Mode, OFlags, ioctl_getflags, ioctl_setflags};
use rustix::ioctl::{Getter, Opcode, Setter, Updater, ioctl, opcode};

const MAGIC: u32 = 0x9123_683e;
/// `FS_NOCOMP_FL`.
const NEVER_COMPRESSED: IFlags = IFlags::from_bits_retain(0x400);
/// `BTRFS_IOC_FS_INFO`.
const DESCRIBE: Opcode = opcode::read::<Description>(0x94, 31);
/// `BTRFS_IOC_START_SYNC`.
const START_COMMIT: Opcode = opcode::read::<u64>(0x94, 24);
/// `BTRFS_IOC_WAIT_SYNC`.
const AWAIT_COMMIT: Opcode = opcode::write::<u64>(0x94, 22);

/// `struct btrfs_ioctl_fs_info_args`.
#[repr(C)]
struct Description {
    devices: [u64; 2],
    id: [u8; 16],
    rest: [u8; 992],
}

fn holds(file: impl AsFd) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|filesystem| filesystem.f_type as u32 == MAGIC)
}

/// The id that all subvolumes share, if `directory` is on btrfs.
pub(super) fn filesystem_id(directory: impl AsFd) -> Option<u128> {
    if !holds(&directory) {
        return None;
    }
    // A descriptor that only names a path takes no ioctl.
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let opened = rustix::fs::openat(directory, ".", flags, Mode::empty()).ok()?;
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
