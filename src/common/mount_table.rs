//! The kernel's list of mounts. Reading it sends no request to a daemon, which may have failed.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use mubfs::text::printable;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::failure::{During, Result, fail};
use super::output::shell_word;

/// A program that is exiting, or was just forked, can hold a mount for a moment.
const BUSY_WAIT: Duration = Duration::from_secs(1);

/// A mounted mubfs filesystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub path: PathBuf,
    /// `MAJOR:MINOR`, which no other mounted filesystem has.
    pub device: String,
    /// The user who mounted it.
    pub owner: u32,
}

/// The mount of mubfs that is uppermost at `path`.
pub fn at(path: &Path) -> Result<Option<Mount>> {
    let path = resolve(path);
    let uppermost = read(|_| true)?
        .into_iter()
        .rfind(|(place, _)| *place == path);
    Ok(uppermost.and_then(|(_, mount)| mount))
}

/// The mount of mubfs that `path` is the top of, or lies in.
pub fn around(path: &Path) -> Result<Option<Mount>> {
    let path = resolve(path);
    let on_the_way = (read(|_| true)?.into_iter()).filter(|(place, _)| path.starts_with(place));
    let innermost = on_the_way.max_by_key(|(place, _)| place.as_os_str().len());
    Ok(innermost.and_then(|(_, mount)| mount))
}

/// Like `at`, where a mount is required.
pub fn require(path: &Path) -> Result<Mount> {
    at(path)?.map_or_else(
        || fail(format!("{} is not a mubfs mount point", printable(path))),
        Ok,
    )
}

/// A mount of `device`.
pub fn of_device(device: &str) -> Result<Option<Mount>> {
    Ok(all_of_device(device)?.into_iter().next())
}

/// The mounts of `device`, bind mounts among them.
pub fn all_of_device(device: &str) -> Result<Vec<Mount>> {
    let mounts = read(|_| true)?.into_iter().filter_map(|(_, mount)| mount);
    Ok(mounts.filter(|mount| mount.device == device).collect())
}

/// One mount of each pool, oldest first.
pub fn pools() -> Result<Vec<Mount>> {
    let mut devices = BTreeSet::new();
    let mounts = read(|_| true)?.into_iter().filter_map(|(_, mount)| mount);
    Ok(mounts
        .filter(|mount| devices.insert(mount.device.clone()))
        .collect())
}

/// The mount points that may be disks of this machine.
pub fn local_filesystems() -> Result<Vec<PathBuf>> {
    const ELSEWHERE: [&str; 8] = [
        "autofs", "nfs", "cifs", "smb", "ceph", "9p", "fuse.", "devtmpfs",
    ];
    let is_local = |line: &&[u8]| {
        let kind = line.rsplit(|byte| *byte == b' ').nth(2).unwrap_or_default();
        !ELSEWHERE.iter().any(|own| kind.starts_with(own.as_bytes()))
    };
    let is_pseudo = |path: &PathBuf| path.starts_with("/proc") || path.starts_with("/sys");
    let places = read(is_local)?.into_iter().map(|(path, _)| path);
    let places = BTreeSet::from_iter(places.filter(|path| !is_pseudo(path)));
    Ok(Vec::from_iter(places))
}

/// `path` as the table would spell it, even if it is a mount that answers nothing or is not there.
pub fn resolve(path: &Path) -> PathBuf {
    // A trailing slash would make `canonicalize` look inside.
    let path: PathBuf = std::path::absolute(path)
        .unwrap_or_default()
        .components()
        .collect();
    path.canonicalize()
        .unwrap_or_else(|_| match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => resolve(parent).join(name),
            _ => path,
        })
}

/// The mount points whose line of the table `is_wanted`, oldest first.
fn read(is_wanted: impl Fn(&&[u8]) -> bool) -> Result<Vec<(PathBuf, Option<Mount>)>> {
    let table = std::fs::read("/proc/self/mountinfo").during("read /proc/self/mountinfo")?;
    let lines = table.split(|byte| *byte == b'\n');
    Ok(lines.filter(is_wanted).filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<(PathBuf, Option<Mount>)> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let (&[_, _, device, _, path], rest) = fields.split_first_chunk()?;
    let &[kind, _source, options] = rest.last_chunk()?;
    let path = PathBuf::from(unescape(path));
    let options = String::from_utf8_lossy(options);
    let owner = options
        .split(',')
        .find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
    let mount = owner.filter(|_| kind == b"fuse.mubfs").map(|owner| Mount {
        path: path.clone(),
        device: String::from_utf8_lossy(device).into_owned(),
        owner,
    });
    Some((path, mount))
}

/// Undoes the kernel's `\040` for blanks and backslashes.
fn unescape(field: &[u8]) -> OsString {
    let mut pieces = field.split(|byte| *byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes)
}

impl Mount {
    /// Whether its daemon has died. Call this only if no daemon was found, since a hung one would block it.
    pub fn is_abandoned(&self) -> bool {
        matches!(
            rustix::fs::statfs(&self.path),
            Err(Errno::NOTCONN | Errno::CONNABORTED)
        )
    }

    /// Identifies this filesystem for as long as it is mounted or in use, in any namespace. The next
    /// filesystem may get the same device number at once, but gets another instance number.
    pub fn instance(&self) -> Option<u64> {
        let entry = Path::new("/sys/class/bdi").join(&self.device);
        entry.metadata().ok().map(|metadata| metadata.ino())
    }

    /// Unmounts it, unless it stays in use.
    pub fn unmount(&self) -> Result<()> {
        let started = Instant::now();
        while self.remove(UnmountFlags::empty(), "-u")? == Removal::Busy {
            if started.elapsed() > BUSY_WAIT {
                let (path, word) = (printable(&self.path), shell_word(&self.path));
                return fail(format!(
                    "cannot unmount {path}: it is busy; close what is open in it, \
                     which `fuser -vm {word}` lists"
                ));
            }
            std::thread::sleep(BUSY_WAIT / 10);
        }
        Ok(())
    }

    /// Takes it out of the tree, even if it is in use.
    pub fn detach(&self) -> Result<()> {
        self.remove(UnmountFlags::DETACH, "-uz").map(drop)
    }

    fn remove(&self, flags: UnmountFlags, helper_flags: &str) -> Result<Removal> {
        let action = format!("unmount {}", printable(&self.path));
        match rustix::mount::unmount(&self.path, flags | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => {}
            Err(Errno::BUSY) => return Ok(Removal::Busy),
            outcome => return outcome.map(|()| Removal::Done).during(action),
        }
        let mut helper = Command::new("fusermount3");
        helper.args([helper_flags, "--"]).arg(&self.path);
        let output = helper.env("LC_ALL", "C").stdin(Stdio::null()).output();
        let output = output.during("run fusermount3, which is in the package fuse3")?;
        fusermount_outcome(&output).during(action)
    }
}

#[derive(PartialEq)]
enum Removal {
    Done,
    Busy,
}

/// fusermount3 exits with 1 for every failure, and the kernel tells only a privileged process that a
/// mount is busy. So the only evidence is the message, which ends with `strerror` in the C locale.
fn fusermount_outcome(output: &Output) -> std::result::Result<Removal, String> {
    match printable(String::from_utf8_lossy(&output.stderr).trim()) {
        _ if output.status.success() => Ok(Removal::Done),
        message if message.ends_with("busy") => Ok(Removal::Busy),
        message => Err(message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_whatever_its_path_and_optional_fields() {
        let line =
            br"9 1 0:52 / /a\040b\134c rw shared:1 master:2 - fuse.mubfs x rw,user_id=7,group_id=8";
        let mount = parse(line).unwrap().1.unwrap();
        assert_eq!(mount.path, Path::new(r"/a b\c"));
        assert_eq!((&*mount.device, mount.owner), ("0:52", 7));
        let other = parse(b"9 1 0:52 / /a rw - fuse.sshfs x rw,user_id=7");
        assert_eq!(other, Some(("/a".into(), None)));
    }
}
