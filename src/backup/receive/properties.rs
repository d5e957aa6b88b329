//! Setting an inode's owner, extended attributes, mode and times, as far as the target can hold them.

use std::ops::Range;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::beneath::Found;
use super::notices::{Notices, is_inability};
use crate::backup::items::{Properties, Time};

/// The longest list of names that Linux returns.
const NAMES_BYTES: usize = 64 << 10;
const USUAL_NAMES_BYTES: usize = 512;
/// From 1981 to 2038.
const SECONDS_THAT_ALL_HOLD: Range<i64> = 347_155_200..1 << 31;
/// The target gives these to files by itself, and they are not the stream's to remove.
const TARGETS_OWN: [&[u8]; 4] = [
    b"security.selinux",
    b"system.nfs4_acl",
    b"btrfs.",
    b"trusted.SGI_ACL_",
];

/// The order matters. A change of owner clears setuid bits and capabilities, and an ACL changes the mode.
pub(super) fn set(
    found: &Found,
    wanted: &Properties,
    path: &Path,
    notices: &mut Notices,
) -> Result<()> {
    let mut tolerate = |what, outcome: Result<()>| match outcome {
        Err(error) if is_inability(error) => {
            notices.cannot_hold(what, path, error);
            Ok(false)
        }
        other => other.map(|()| true),
    };
    let (handle, mut mode) = (
        found.handle(),
        Mode::from_raw_mode(wanted.permissions.into()),
    );
    found.loosen();
    if (found.stat.st_uid, found.stat.st_gid) != (wanted.user, wanted.group)
        && !tolerate("owners", set_owner(found, wanted))?
    {
        // These would otherwise give the receiver's rights to whoever runs the file.
        mode -= Mode::SUID | Mode::SGID;
    }
    for name in list_xattrs(&handle)?.split(|byte| *byte == 0) {
        let is_kept = wanted.xattrs.iter().any(|(own, _)| own == name);
        if !name.is_empty() && !is_kept && !TARGETS_OWN.iter().any(|own| name.starts_with(own)) {
            tolerate(
                "extended attributes",
                rustix::fs::removexattr(&handle, name),
            )?;
        }
    }
    // An ACL can take away the owner's right to set the other attributes, so those come first.
    let is_acl = |name: &[u8]| name.starts_with(b"system.posix_acl");
    for (what, are_acls) in [("extended attributes", false), ("ACLs", true)] {
        for (name, value) in wanted
            .xattrs
            .iter()
            .filter(|(name, _)| is_acl(name) == are_acls)
        {
            tolerate(what, set_xattr(found, name, value))?;
        }
    }
    if found.kind() != FileType::Symlink {
        tolerate("modes", rustix::fs::chmod(&handle, mode))?;
    }
    tolerate("times", set_times(&handle, wanted)).map(drop)
}

fn set_times(handle: &Path, wanted: &Properties) -> Result<()> {
    let times = Timestamps {
        last_access: timespec(wanted.accessed),
        last_modification: timespec(wanted.modified),
    };
    rustix::fs::utimensat(CWD, handle, &times, AtFlags::empty())?;
    // For a time outside its range, a filesystem silently takes the nearest that it has.
    let seconds = wanted.modified.seconds;
    match SECONDS_THAT_ALL_HOLD.contains(&seconds)
        || seconds.abs_diff(rustix::fs::stat(handle)?.st_mtime as _) <= 2
    {
        true => Ok(()),
        false => Err(Errno::RANGE),
    }
}

fn set_owner(found: &Found, wanted: &Properties) -> Result<()> {
    if wanted.user == u32::MAX || wanted.group == u32::MAX {
        return Err(Errno::INVAL);
    }
    let (user, group) = (Uid::from_raw(wanted.user), Gid::from_raw(wanted.group));
    rustix::fs::chownat(
        &found.descriptor,
        "",
        Some(user),
        Some(group),
        AtFlags::EMPTY_PATH,
    )
}

/// Names that each end in a zero byte.
fn list_xattrs(handle: &Path) -> Result<Vec<u8>> {
    let list = |room| {
        let mut names = vec![0; room];
        let length = rustix::fs::listxattr(handle, &mut names[..])?;
        names.truncate(length);
        Ok(names)
    };
    // The kernel allocates as much as it is offered.
    match list(USUAL_NAMES_BYTES) {
        Err(Errno::RANGE) => list(NAMES_BYTES),
        Err(Errno::NOTSUP | Errno::NOSYS) => Ok(Vec::new()),
        other => other,
    }
}

fn set_xattr(found: &Found, name: &[u8], value: &[u8]) -> Result<()> {
    let has_room = || {
        rustix::fs::fstatvfs(&found.descriptor)
            .is_ok_and(|own| own.f_bavail.saturating_mul(own.f_frsize) > 1 << 20)
    };
    match rustix::fs::setxattr(found.handle(), name, value, XattrFlags::empty()) {
        // ext4 says this when an inode's attributes outgrow one block.
        Err(Errno::NOSPC) if has_room() => Err(Errno::TOOBIG),
        Err(Errno::ACCESS) => Err(Errno::PERM),
        other => other,
    }
}

fn timespec(time: Time) -> Timespec {
    Timespec {
        tv_sec: time.seconds,
        // Some larger values would mean "now" or "as it is".
        tv_nsec: time.nanoseconds.min(Time::SECOND - 1) as _,
    }
}
