//! What autofs asks of a mount helper: until the mount is made, only the automounter's process group
//! may touch the mount point.
//!
//! Not every kernel has autofs. So the mount point lies in a small FUSE filesystem, which sees each
//! look-up of it and who makes it.

use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, ReplyAttr, ReplyEntry,
    Request,
};
use kit::{Rig, binary, run};
use rustix::process::{Pid, getpgid, getpgrp, getsid};

const MOUNTPOINT: INodeNo = INodeNo(2);

/// Counts the look-ups by other process groups.
struct Automounter(Arc<AtomicUsize>);

fn directory(ino: INodeNo) -> FileAttr {
    let never = SystemTime::UNIX_EPOCH;
    FileAttr {
        ino,
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: FileType::Directory,
        perm: 0o755,
        nlink: 2,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl fuser::Filesystem for Automounter {
    fn lookup(&self, request: &Request, parent: INodeNo, _: &OsStr, reply: ReplyEntry) {
        if parent == MOUNTPOINT {
            return reply.error(Errno::ENOENT);
        }
        if getpgid(Pid::from_raw(request.pid() as i32)) != Ok(getpgrp()) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
        reply.entry(&Duration::ZERO, &directory(MOUNTPOINT), Generation(0));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &directory(node));
    }
}

#[test]
fn only_the_automounters_process_group_touches_the_mount_point() {
    let (parent, strangers) = (tempfile::tempdir().unwrap(), Arc::default());
    let automounter = Automounter(Arc::clone(&strangers));
    let _session = fuser::spawn_mount(automounter, &parent, &Config::default()).unwrap();
    let mut pool = Rig::create(3, &[]);
    pool.mountpoint = parent.path().join("pool");
    run(pool.program(binary()).arg("b0,b1,b2").arg(&pool.mountpoint)).succeeds();
    pool.adopt_daemon();
    let daemon = Pid::from_raw(pool.pid() as i32);
    assert_eq!(getsid(daemon).ok(), daemon);
    pool.unmount();
    // A look-up after the unmount would have the pool mounted again.
    assert_eq!(strangers.load(Ordering::Relaxed), 0);
}
