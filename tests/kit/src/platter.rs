//! A disk image whose 4 KiB sectors can go bad, served by this process through FUSE.
//!
//! A bad sector fails every read and every partial write, until it is written whole.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, LockOwner, OpenFlags, ReplyAttr,
    ReplyData, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

const SECTOR: u64 = 4096;
/// The least that XFS takes.
pub const DISK_BYTES: u64 = 320 << 20;
const FOR_EVER: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Surface {
    pub bad: BTreeSet<u64>,
    pub failed_requests: u64,
}

pub struct Platter {
    pub image: File,
    pub surface: Arc<Mutex<Surface>>,
}

fn attributes(ino: INodeNo) -> FileAttr {
    FileAttr {
        ino,
        size: DISK_BYTES,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: match ino {
            INodeNo::ROOT => FileType::Directory,
            _ => FileType::RegularFile,
        },
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: SECTOR as u32,
    }
}

impl Platter {
    /// Whether a request gets past the bad sectors. A write mends those that it covers.
    fn admits(&self, offset: u64, length: usize, writes: bool) -> bool {
        let (mut surface, end) = (self.surface.lock(), offset + length as u64);
        if writes {
            let covered = offset.div_ceil(SECTOR)..end / SECTOR;
            surface.bad.retain(|sector| !covered.contains(sector));
        }
        let touched = offset / SECTOR..end.div_ceil(SECTOR);
        let fails = surface.bad.range(touched).next().is_some();
        surface.failed_requests += u64::from(fails);
        !fails
    }
}

impl fuser::Filesystem for Platter {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&FOR_EVER, &attributes(INodeNo(2)), fuser::Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOR_EVER, &attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        match self.admits(offset, bytes.len(), false)
            && self.image.read_exact_at(&mut bytes, offset).is_ok()
        {
            true => reply.data(&bytes),
            false => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.admits(offset, bytes.len(), true)
            && self.image.write_all_at(bytes, offset).is_ok()
        {
            true => reply.written(bytes.len() as u32),
            false => reply.error(Errno::EIO),
        }
    }
}
