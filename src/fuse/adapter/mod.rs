//! Answers the kernel's requests from the filesystem.
//!
//! Every change comes through this mount, so the kernel may cache names, attributes and pages
//! indefinitely. Opening and closing a file never reach the daemon: the kernel's lookup count is what
//! keeps an unlinked file alive. The kernel handles locks and `copy_file_range` by itself.
//!
//! `requests` has a method for each kind of request. The state and the steps behind those are here.

mod requests;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{
    Errno, FileAttr, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, Request, WriteFlags,
};

use super::MountOptions;
use super::caller::Caller;
use super::convert::{self, inode};
use super::direct::AsyncWrites;
use super::enquiry::Enquiries;
use super::holes::HoleTracker;
use super::invalidation::{Invalidator, Touched};
use super::listing::Listings;
use super::privileges::Privileges;
use super::reads::Readers;
use super::replies::{CACHE_TIME, attributes, done, expire_attributes};
use super::solo::{Serving, Solo};
use super::syncs::Syncs;
use super::ticker::Ticker;
use super::writes::{Write, Writers};
use crate::fs::{
    AttributeChanges, Attributes, Filesystem, FsError, InodeNumber, NewNode, Requester, SpaceChange,
};
use crate::pool::Impatience;

pub(super) struct Adapter {
    filesystem: Arc<Filesystem>,
    async_direct: bool,
    /// Only if direct I/O is asynchronous, and writes can come.
    async_writes: Option<Arc<AsyncWrites>>,
    pub(super) enquiries: Enquiries,
    holes: Arc<HoleTracker>,
    invalidator: Invalidator,
    listings: Listings,
    privileges: Privileges,
    pub(super) readers: Readers,
    pub(super) solo: Arc<Solo>,
    pub(super) syncs: Arc<Syncs>,
    pub(super) writers: Writers,
    /// The kernel applies `sync` only to writes and ignores `dirsync`, so the daemon syncs other changes.
    syncs_names: bool,
    syncs_attributes: bool,
}

impl Adapter {
    pub(super) fn new(
        invalidator: Invalidator,
        options: &MountOptions,
        ticker: &Ticker,
    ) -> io::Result<Self> {
        let filesystem = Arc::clone(&invalidator.filesystem);
        let is_writable = !options.read_only && filesystem.pool().is_writable();
        let async_direct = options.async_direct.unwrap_or(!is_writable);
        let syncs = Syncs::new(ticker.clone());
        let async_writes = (async_direct && is_writable)
            .then(|| AsyncWrites::new(invalidator.clone(), Arc::clone(&syncs)));
        Ok(Self {
            async_direct,
            enquiries: Enquiries::default(),
            holes: Arc::new(HoleTracker::new(Arc::clone(&filesystem), is_writable)),
            listings: Listings::default(),
            privileges: Privileges {
                filesystem: Arc::clone(&filesystem),
                notifier: Arc::clone(&invalidator.notifier),
            },
            readers: Readers::start(Arc::clone(&filesystem), ticker.clone())?,
            writers: Writers::new(invalidator.clone(), async_writes.clone()),
            async_writes,
            invalidator,
            solo: Arc::default(),
            syncs,
            filesystem,
            syncs_names: options.sync || options.directory_sync,
            syncs_attributes: options.sync,
        })
    }

    /// Keep the result until the request is answered.
    fn serve(&self, request: &Request) -> ((Impatience, Requester), Serving<'_>) {
        let serving = self.solo.serve(request.pid());
        (Caller::of(request).attend(), serving)
    }

    fn note_cached(&self, file: InodeNumber) {
        if let Some(writes) = &self.async_writes {
            writes.note_cached(file);
        }
    }

    fn attr(&self, attributes: &Attributes) -> FileAttr {
        attr(&self.filesystem, &self.holes, attributes)
    }

    /// The kernel puts this in file handles, and refuses a handle whose inode now has another generation.
    fn generation(&self, inode: InodeNumber) -> Result<Generation, FsError> {
        Ok(Generation(self.filesystem.incarnation(inode)?.into()))
    }

    /// The attributes and generation of an inode whose lookup count was just raised. An error lowers it
    /// again.
    fn with_generation(&self, held: Attributes) -> Result<(FileAttr, Generation), FsError> {
        let generation = self.generation(held.inode);
        let generation = generation.inspect_err(|_| self.filesystem.release(held.inode, 1))?;
        Ok((self.attr(&held), generation))
    }

    /// Makes a change of names durable if the mount options ask for that.
    fn named<T>(
        &self,
        outcome: Result<T, FsError>,
        names: &[(INodeNo, &OsStr)],
    ) -> Result<T, Errno> {
        (self.invalidator).conclude(outcome, self.syncs_names, Touched::Names(names))
    }

    /// Like `named`, for a change of extended attributes.
    fn annotated(&self, outcome: Result<(), FsError>, node: INodeNo) -> Result<(), Errno> {
        (self.invalidator).conclude(outcome, self.syncs_attributes, Touched::Attributes(node))
    }

    /// Answers with an inode, for which the kernel counts a lookup.
    fn entry(&self, reply: ReplyEntry, outcome: Result<Attributes, Errno>) {
        match outcome.and_then(|found| Ok((found, self.generation(found.inode)?))) {
            Ok((found, generation)) => {
                self.filesystem.hold(found.inode);
                reply.entry(&CACHE_TIME, &self.attr(&found), generation);
            }
            Err(errno) => reply.error(errno),
        }
    }

    /// The kernel asks for `.` and `..` to resolve a file handle whose inode it no longer has.
    fn find_and_hold(&self, parent: InodeNumber, name: &OsStr) -> Result<Attributes, FsError> {
        let filesystem = &self.filesystem;
        match name.as_bytes() {
            b"." => filesystem.hold_by_number(parent),
            b".." => filesystem.hold_by_number(filesystem.parent(parent)?),
            _ => (filesystem.lookup(parent, name)).inspect(|found| filesystem.hold(found.inode)),
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, node: NewNode) -> Result<Attributes, Errno> {
        self.named(
            self.filesystem.create(inode(parent), name, node),
            &[(parent, name)],
        )
    }

    /// Answers once the change is made, which may be on another thread.
    fn set_attributes(
        &self,
        caller: Caller,
        node: INodeNo,
        mut changes: AttributeChanges,
        reply: ReplyAttr,
    ) {
        let size_bytes = changes.size_bytes;
        if let Err(error) = (self.privileges).before_setattr(caller, inode(node), &mut changes) {
            return reply.error(error.into());
        }
        let (syncs, holes) = (self.syncs_attributes, Arc::clone(&self.holes));
        let invalidator = self.invalidator.clone();
        self.writers.run(caller, move |filesystem| {
            let outcome = filesystem.set_attributes(inode(node), &changes);
            if let (Ok(_), Some(size_bytes)) = (&outcome, size_bytes) {
                holes.note_dropped(inode(node), size_bytes..u64::MAX);
            }
            let outcome = outcome.map(|found| attr(filesystem, &holes, &found));
            let cut = |size_bytes| Touched::Bytes(node, size_bytes..u64::MAX);
            let touched = size_bytes.map_or(Touched::Attributes(node), cut);
            attributes(reply, invalidator.conclude(outcome, syncs, touched));
        });
    }

    /// Like `set_attributes`, for `fallocate`.
    fn change_space(
        &self,
        caller: Caller,
        node: INodeNo,
        (offset, length): (u64, u64),
        change: SpaceChange,
        reply: ReplyEmpty,
    ) {
        let _attending = caller.attend();
        if let Err(error) = self.privileges.before_fallocate(caller, inode(node)) {
            return reply.error(error.into());
        }
        let (syncs, holes) = (self.syncs_attributes, Arc::clone(&self.holes));
        let invalidator = self.invalidator.clone();
        self.writers.run(caller, move |_| {
            let outcome = holes.change_space(inode(node), offset, length, change);
            if outcome.is_err() {
                // A `stat` meanwhile may have counted blocks that are now free again.
                expire_attributes(&invalidator.notifier, inode(node));
            }
            let touched = match change {
                SpaceChange::Allocate { .. } => Touched::Attributes(node),
                _ => Touched::Bytes(node, offset..offset.saturating_add(length)),
            };
            done(reply, invalidator.conclude(outcome, syncs, touched));
        });
    }

    /// Hands a write to the writers, which answer it even if it is refused here.
    fn start_write(&self, write: Write, data: &[u8]) {
        let file = write.file;
        if !write.is_direct() {
            self.note_cached(file);
        }
        let _attending = write.attend();
        let admitted = if file.is_in_snapshots() {
            Err(FsError::ReadOnly)
        } else if write
            .write_flags
            .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
        {
            self.privileges.before_write(write.caller, file)
        } else {
            Ok(())
        };
        self.writers
            .write(write, admitted.map_err(Errno::from), data);
    }
}

fn attr(filesystem: &Filesystem, holes: &HoleTracker, attributes: &Attributes) -> FileAttr {
    let attributes = holes.count_cached(*attributes);
    convert::file_attr(&attributes, filesystem.block_bytes() as u32)
}
