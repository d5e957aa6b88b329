//! Unpacks each of the kernel's requests, and passes it to the part that answers it.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask,
    TimeOrNow, WriteFlags,
};

use super::Adapter;
use crate::fs::{AttributeChanges, DirectoryEntry, FileKind, FsError, NewNode};
use crate::fuse::caller::Caller;
use crate::fuse::convert::{self, inode};
use crate::fuse::reads::Read;
use crate::fuse::replies::{
    CACHE_TIME, attribute_time, attributes, data, done, name_time, sized, usage,
};
use crate::fuse::writes::Write;
use crate::fuse::{listing, negotiate, umount};

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        negotiate(config, self.async_direct);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.serve(request);
        let found = self.find_and_hold(inode(parent), name);
        let (attr, generation) = match found.and_then(|held| self.with_generation(held)) {
            Ok(found) => found,
            Err(FsError::NotFound) => (convert::ABSENT, Generation(0)),
            Err(error) => return reply.error(error.into()),
        };
        reply.entry_with_ttls(
            attribute_time(attr.ino),
            name_time(parent, name),
            &attr,
            generation,
        );
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.filesystem.release(inode(node), lookups);
        self.holes.forget(inode(node));
        if let Some(writes) = &self.async_writes {
            writes.forget(inode(node));
        }
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _serving = self.serve(request);
        let outcome = self.filesystem.attributes(inode(node));
        let outcome = outcome.map(|found| self.attr(&found));
        attributes(reply, outcome.map_err(Errno::from));
    }

    /// The kernel sends this in place of `getattr` when the birth time is wanted.
    fn statx(
        &self,
        request: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _serving = self.serve(request);
        let found = self.filesystem.birth_time(inode(node)).and_then(|btime| {
            let attr = self.attr(&self.filesystem.attributes(inode(node))?);
            Ok(StatxAttr {
                btime,
                ..attr.into()
            })
        });
        match found {
            Ok(found) => reply.statx(attribute_time(node), &found),
            Err(error) => reply.error(error.into()),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        size_bytes: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _serving = self.serve(request);
        let changes = AttributeChanges {
            permissions: mode.map(convert::permissions),
            user,
            group,
            size_bytes,
            accessed: accessed.map(convert::time_change),
            modified: modified.map(convert::time_change),
            drop_privileges,
        };
        self.set_attributes(Caller::of(request), node, changes, reply);
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let _serving = self.serve(request);
        let target = self.filesystem.read_link(inode(node));
        data(reply, target.map(|target| target.into_encoded_bytes()));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.serve(request);
        let outcome = convert::file_kind(mode).and_then(|kind| {
            let node = convert::new_node(kind, mode, umask, owner);
            self.make(parent, name, NewNode { device, ..node })
        });
        self.entry(reply, outcome);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.serve(request);
        let node = convert::new_node(FileKind::Directory, mode, umask, owner);
        self.entry(reply, self.make(parent, name, node));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.serve(request);
        let outcome = self.filesystem.unlink(inode(parent), name);
        done(reply, self.named(outcome, &[(parent, name)]));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.serve(request);
        let outcome = self.filesystem.remove_directory(inode(parent), name);
        done(reply, self.named(outcome, &[(parent, name)]));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.serve(request);
        let (target, owner) = (target.as_os_str(), convert::owner(owner));
        let outcome = self.filesystem.symlink(inode(parent), name, target, owner);
        self.entry(reply, self.named(outcome, &[(parent, name)]));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _serving = self.serve(request);
        let (from, to) = (inode(parent), inode(new_parent));
        let rename = |mode| match whiteout.map(convert::owner) {
            Some(owner) => {
                (self.filesystem).rename_leaving_whiteout((from, name), (to, new_name), mode, owner)
            }
            None => self.filesystem.rename(from, name, to, new_name, mode),
        };
        let outcome = convert::rename_mode(flags - RenameFlags::RENAME_WHITEOUT).map(rename);
        let names = [(parent, name), (new_parent, new_name)];
        done(reply, outcome.and_then(|done| self.named(done, &names)));
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _serving = self.serve(request);
        let outcome = self.filesystem.link(inode(node), inode(parent), name);
        self.entry(reply, self.named(outcome, &[(parent, name)]));
    }

    /// ENOSYS tells the kernel to open and close files by itself from now on, keeping their pages.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    /// ENOSYS tells the kernel to use `mknod`, which no `release` follows.
    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.serve(request);
        let node = convert::new_node(FileKind::File, mode, umask, owner);
        let made = self.filesystem.create_unnamed(inode(parent), node);
        match made.and_then(|held| self.with_generation(held)) {
            Ok((attr, generation)) => {
                let flags = FopenFlags::FOPEN_KEEP_CACHE;
                reply.created(&CACHE_TIME, &attr, generation, FileHandle(0), flags);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Wake all request threads: a read waits for a disk, and the kernel's readahead may send
        // several at once.
        self.solo.end();
        let bytes = offset..offset + u64::from(length);
        // Only a direct read names a lock owner. A file opened with O_DIRECT can still be mapped.
        if lock_owner.is_none() {
            if !self.holes.admit_read(inode(node), bytes) {
                return reply.error(Errno::EAGAIN);
            }
            self.note_cached(inode(node));
        }
        self.readers.read(Read {
            caller: Caller::of(request),
            file: inode(node),
            offset,
            length: length as usize,
            reply: Some(reply).into(),
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _serving = self.solo.serve_write(request.pid(), data.len());
        let write = Write {
            caller: Caller::of(request),
            file: inode(node),
            offset,
            write_flags,
            open_flags,
            reply,
        };
        self.start_write(write, data);
    }

    /// Space is reserved before a write is answered, so `close` has no delayed error to report.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // Stop polling for requests, since the commit needs the processors.
        self.solo.end();
        let answer = Box::new(move |outcome| done(reply, outcome));
        (self.syncs).start(&self.filesystem, Caller::of(request), inode(node), answer);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, node, handle, false, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _serving = self.serve(request);
        reply.opened(self.listings.open(), FopenFlags::empty());
    }

    fn releasedir(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _serving = self.serve(request);
        self.listings.close(handle);
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let _serving = self.serve(request);
        let add = |entry: &DirectoryEntry| {
            let (node, kind) = (INodeNo(entry.inode.0), convert::file_type(entry.kind));
            Ok(reply.add(node, entry.position, kind, &entry.name))
        };
        let open = (inode(node), handle);
        match self.listings.list(&self.filesystem, open, after, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _serving = self.serve(request);
        let add = |entry: &DirectoryEntry| {
            let attr = self.attr(&self.filesystem.attributes(entry.inode)?);
            let (position, name) = (entry.position, &entry.name);
            let time = name_time(node, name).min(attribute_time(attr.ino));
            let generation = self.generation(entry.inode)?;
            let is_full = reply.add(attr.ino, position, name, time, &attr, generation);
            if !is_full && !listing::is_dot(entry) {
                self.filesystem.hold(entry.inode);
            }
            Ok(is_full)
        };
        let open = (inode(node), handle);
        match self.listings.list(&self.filesystem, open, after, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        if Caller::of(request).runs("umount") {
            return umount::answer_statfs(&self.filesystem, reply);
        }
        usage(reply, self.filesystem.usage_at(inode(node)));
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _serving = self.serve(request);
        let outcome = convert::xattr_mode(flags).and_then(|mode| {
            self.privileges
                .before_set_xattr(Caller::of(request), inode(node), name)?;
            let outcome = self.filesystem.set_xattr(inode(node), name, value, mode);
            self.annotated(outcome, node)
        });
        done(reply, outcome);
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        capacity: u32,
        reply: ReplyXattr,
    ) {
        let _serving = self.serve(request);
        let enquiry = self.enquiries.answer(name, Caller::of(request));
        let value = enquiry.map_or_else(|| self.filesystem.xattr(inode(node), name), Ok);
        sized(reply, capacity, value);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, capacity: u32, reply: ReplyXattr) {
        let _serving = self.serve(request);
        let list = (self.privileges).list_xattrs(Caller::of(request), inode(node));
        sized(reply, capacity, list);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.serve(request);
        let outcome = self.filesystem.remove_xattr(inode(node), name);
        done(reply, self.annotated(outcome, node));
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        match convert::space_change(mode) {
            Ok(change) => {
                self.change_space(Caller::of(request), node, (offset, length), change, reply)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA) => self.holes.seek_data(inode(node), offset),
            (Ok(offset), libc::SEEK_HOLE) => self.holes.seek_hole(inode(node), offset),
            (Err(_), _) => Err(FsError::PastEnd),
            _ => Err(FsError::Invalid("unknown kind of seek")),
        };
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(error.into()),
        }
    }

    /// ENOSYS tells the kernel to copy through its page cache from now on.
    fn copy_file_range(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        reply.error(Errno::ENOSYS);
    }

    /// Programs probe files with terminal ioctls all the time, which fuser's default would log.
    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
