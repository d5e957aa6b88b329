//! What NFS servers and overlayfs need, and birth times.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use kit::{Rig, run};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::pools::mounted;

/// A `struct file_handle` with room for the largest.
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let (length, kind, bytes) = (128, 0, [0; 128]);
        let (mut handle, mut mount_id) = (
            Handle {
                length,
                kind,
                bytes,
            },
            0i32,
        );
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the path ends in a zero, and the handle has the room that it states.
        let outcome = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                0,
            )
        };
        assert_eq!(outcome, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, mount: &Rig) -> io::Result<File> {
        let (root, flags) = (
            File::open(mount.path(""))?,
            libc::O_RDONLY | libc::O_CLOEXEC,
        );
        // SAFETY: the handle holds the bytes that it states.
        match unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                &raw const *self,
                flags,
            )
        } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }
}

#[track_caller]
fn assert_stale(handle: &Handle, mount: &Rig) {
    let error = handle.open(mount).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ESTALE));
}

#[test]
fn file_handles_outlive_a_remount_and_not_their_files() {
    let mount = mounted("");
    mount.shell("mkdir -p a/b/c; echo text > a/file; touch doomed");
    let [file, directory, doomed] =
        ["a/file", "a/b/c", "doomed"].map(|name| Handle::of(&mount.path(name)));
    mount.shell("mv a/file a/b/moved; rm doomed; touch doomed");
    mount.remount();
    let mut text = String::new();
    file.open(&mount)
        .unwrap()
        .read_to_string(&mut text)
        .unwrap();
    assert_eq!(text, "text\n");
    let directory = directory.open(&mount).unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    assert_eq!(path.unwrap(), mount.path("a/b/c"));
    assert_stale(&doomed, &mount);
}

#[test]
fn a_handle_never_reaches_another_file_with_the_same_number() {
    let mount = mounted("");
    let number = |mount: &Rig, name| fs::metadata(mount.path(name)).unwrap().ino();
    let copy = |pool: &Rig, from: &str, to: &str| {
        for backend in &pool.backends {
            let [from, to] = [from, to].map(|extension| backend.with_extension(extension));
            let _ = fs::remove_dir_all(&to);
            run(pool.program("cp").arg("-a").args([from, to])).succeeds();
        }
    };
    mount.while_unmounted(|pool| copy(pool, "", "before"));
    mount.shell("echo text > lost");
    let (handle, lost) = (Handle::of(&mount.path("lost")), number(&mount, "lost"));
    // This is what a crash before the commit leaves.
    mount.while_unmounted(|pool| copy(pool, "before", ""));
    mount.shell("echo secret > other");
    assert_eq!(number(&mount, "other"), lost);
    for _ in 0..2 {
        assert_stale(&handle, &mount);
        mount.remount();
    }
}

#[test]
fn a_handle_in_a_snapshot_ends_with_that_snapshot() {
    let mount = mounted("");
    let snapshot = |mount: &Rig, verb| {
        mount.while_unmounted(|pool| drop(pool.offline("snapshot", &[verb, "only"]).succeeds()));
    };
    mount.shell("echo old > file");
    snapshot(&mount, "create");
    let handle = Handle::of(&mount.path(".mubfs/snapshots/only/file"));
    mount.remount();
    let text = io::read_to_string(handle.open(&mount).unwrap());
    assert_eq!(text.unwrap(), "old\n");
    mount.shell("echo new > file");
    snapshot(&mount, "delete");
    snapshot(&mount, "create");
    assert_stale(&handle, &mount);
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    let mount = mounted("");
    mount.shell("echo text > old");
    let rename = |flags| {
        renameat_with(
            CWD,
            mount.path("old"),
            CWD,
            mount.path("new"),
            RenameFlags::WHITEOUT | flags,
        )
    };
    rename(RenameFlags::empty()).unwrap();
    assert_eq!(
        rename(RenameFlags::NOREPLACE),
        Err(rustix::io::Errno::EXIST)
    );
    let describe = "cat new; stat -c '%F %t:%T' old";
    assert_eq!(mount.shell(describe), "text\ncharacter special file 0:0");
    mount.remount();
    assert_eq!(mount.shell(describe), "text\ncharacter special file 0:0");
}

#[test]
fn it_can_be_the_upper_layer_of_an_overlay() {
    let mount = mounted("");
    mount.shell("mkdir -p upper work ../merged ../lower/directory; cd ../lower; echo a > a; echo b > b; echo c > directory/c");
    let in_overlay = |mount: &Rig, script: &str| {
        let options = "lowerdir=../lower,upperdir=upper,workdir=work";
        mount.shell(&format!("unshare -m sh -ec 'mount -t overlay -o {options} none ../merged; cd ../merged; {script}'"))
    };
    in_overlay(
        &mount,
        "mv a renamed; echo more >> b; rm -r directory; mkdir directory",
    );
    mount.remount();
    assert_eq!(
        in_overlay(&mount, "find . | sort; cat b renamed"),
        ".\n./b\n./directory\n./renamed\nb\nmore\na"
    );
}

#[test]
fn the_birth_time_stays() {
    let mount = mounted("");
    let before = SystemTime::now();
    mount.shell("echo text > file");
    let born = |path: &Path| fs::metadata(path).unwrap().created().unwrap();
    let time = born(&mount.path("file"));
    assert!((before..SystemTime::now()).contains(&time));
    mount.shell("touch -d 2001-01-01 file; mv file moved");
    mount.while_unmounted(|pool| drop(pool.offline("snapshot", &["create", "first"]).succeeds()));
    assert_eq!(born(&mount.path("moved")), time);
    mount.shell("rm moved");
    assert_eq!(born(&mount.path(".mubfs/snapshots/first/moved")), time);
}
