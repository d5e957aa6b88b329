//! Keeps operations that may wait for the write buffer from taking every request thread.
//!
//! A few run on the thread that received them, which costs no copy. More than that are queued for
//! threads of their own, so reads always find a thread free. The queue holds one request for each
//! blocked caller, plus the kernel's bounded number of background requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fuser::{Errno, INodeNo, OpenFlags, ReplyWrite, WriteFlags};

use super::REQUEST_THREADS;
use super::caller::Caller;
use super::crew::Crew;
use super::direct::{AsyncWrites, Unanswered};
use super::invalidation::{Invalidator, Touched};
use super::write_back::WriteBack;
use crate::fs::{Filesystem, FsError, InodeNumber, Requester};
use crate::pool::{Impatience, PAGE_BYTES};

const INLINE_WRITERS: usize = REQUEST_THREADS / 2;
const OVERFLOW_THREADS: usize = 4;

pub(super) struct Writers {
    invalidator: Invalidator,
    /// Counts the writes whose pages come from a mapping.
    pub(super) write_back: Arc<WriteBack>,
    async_writes: Option<Arc<AsyncWrites>>,
    inline: AtomicUsize,
    overflow: Arc<Crew>,
}

/// A write request, without its data.
pub(super) struct Write {
    pub(super) caller: Caller,
    pub(super) file: InodeNumber,
    pub(super) offset: u64,
    pub(super) write_flags: WriteFlags,
    pub(super) open_flags: OpenFlags,
    pub(super) reply: ReplyWrite,
}

impl Writers {
    pub(super) fn new(invalidator: Invalidator, async_writes: Option<Arc<AsyncWrites>>) -> Self {
        Self {
            invalidator,
            write_back: Arc::default(),
            async_writes,
            inline: AtomicUsize::new(0),
            overflow: Crew::new("fuse-writer", OVERFLOW_THREADS),
        }
    }

    /// Makes a write if it is `admitted`, and answers it either way.
    pub(super) fn write(&self, write: Write, admitted: Result<(), Errno>, data: &[u8]) {
        if write.is_mapped() {
            self.write_back.note_arrival();
        }
        if let Err(errno) = admitted {
            return write.answer(&self.invalidator, &self.write_back, data.len(), Err(errno));
        }
        let (invalidator, write_back) = (self.invalidator.clone(), Arc::clone(&self.write_back));
        let async_writes = self.async_writes.clone().filter(|_| write.is_direct());
        let run = move |data: &[u8]| match async_writes {
            Some(writes) => writes.conclude(write.run_whole(&invalidator.filesystem, data)),
            None => write.run(&invalidator, &write_back, data),
        };
        self.with_turn(|has_turn| {
            if has_turn {
                return run(data);
            }
            let data = data.to_vec();
            self.overflow.run(move || run(&data));
        });
    }

    pub(super) fn run(&self, caller: Caller, job: impl FnOnce(&Filesystem) + Send + 'static) {
        let filesystem = Arc::clone(&self.invalidator.filesystem);
        let job = move || {
            let _attending = caller.attend();
            job(&filesystem);
        };
        self.with_turn(|has_turn| match has_turn {
            true => job(),
            false => self.overflow.run(job),
        });
    }

    /// Tells `dispatch` whether it may wait on this thread.
    fn with_turn(&self, dispatch: impl FnOnce(bool)) {
        dispatch(self.inline.fetch_add(1, Ordering::Relaxed) < INLINE_WRITERS);
        self.inline.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.overflow.finish();
        if let Some(writes) = &self.async_writes {
            writes.finish();
        }
    }
}

impl Write {
    /// Like `Caller::attend`. Mapped pages must be written even if their program dies, and their request does
    /// not say who stored to them.
    pub(super) fn attend(&self) -> (Option<Impatience>, Requester) {
        match self.is_mapped() {
            true => (None, Requester::new(|| false)),
            false => (
                Some(self.caller.wait_while_alive()),
                self.caller.as_requester(),
            ),
        }
    }

    fn run(self, invalidator: &Invalidator, write_back: &WriteBack, data: &[u8]) {
        let _attending = self.attend();
        let accepted_bytes = self.accepted_bytes(data.len(), invalidator.filesystem.block_bytes());
        let (filesystem, accepted) = (&invalidator.filesystem, &data[..accepted_bytes]);
        let outcome = match self.is_mapped() {
            // The kernel takes a short write of mapped pages as success.
            true => self
                .store_mapped(filesystem, accepted)
                .map(|()| accepted_bytes),
            false => (filesystem.write(self.file, self.offset, accepted)).map_err(Errno::from),
        };
        self.answer(invalidator, write_back, data.len(), outcome);
    }

    /// Makes a direct write that the kernel does not allow to be short.
    fn run_whole(self, filesystem: &Filesystem, data: &[u8]) -> Unanswered {
        let (_attending, length) = (self.attend(), data.len() as u32);
        Unanswered {
            caller: self.caller,
            file: self.file,
            bytes: self.offset..self.offset + u64::from(length),
            // `O_SYNC` includes this bit, and the kernel also sets it for `RWF_DSYNC` and a `sync` mount.
            needs_sync: self.open_flags.0 & libc::O_DSYNC != 0,
            outcome: self.store_all(filesystem, data),
            answer: Box::new(move |outcome| match outcome {
                Ok(()) => self.reply.written(length),
                Err(errno) => self.reply.error(errno),
            }),
        }
    }

    /// Answers a request for `length` bytes, and keeps the kernel from serving those not written.
    fn answer(
        self,
        invalidator: &Invalidator,
        write_back: &WriteBack,
        length: usize,
        outcome: Result<usize, Errno>,
    ) {
        let refused = self.offset + outcome.unwrap_or(0) as u64..self.offset + length as u64;
        let is_mapped = self.is_mapped();
        if is_mapped {
            // In a live file the pages stay, as they do on ext4 when writing them back fails.
            if self.file.is_in_snapshots() {
                invalidator.forget(Touched::Bytes(INodeNo(self.file.0), refused));
            }
        } else if !refused.is_empty() && !self.is_direct() {
            invalidator.evict_refused(self.file, refused);
        }
        match outcome {
            Ok(written) => self.reply.written(written as u32),
            Err(errno) => self.reply.error(errno),
        }
        if is_mapped {
            write_back.note_answer();
        }
    }

    fn is_mapped(&self) -> bool {
        self.write_flags.contains(WriteFlags::FUSE_WRITE_CACHE)
    }

    /// Only a direct write names a lock owner. The open flags miss those of a loop device.
    pub(super) fn is_direct(&self) -> bool {
        self.write_flags.contains(WriteFlags::FUSE_WRITE_LOCKOWNER)
    }

    /// The kernel cuts a direct write where the pages of the caller's memory end, and a commit
    /// between the parts would tear a page of the file. So such a request is taken only up to its
    /// last page boundary, and the kernel then sends the rest through its cache, in whole pages.
    /// A request within one block is taken whole, since it is promised to be atomic.
    fn accepted_bytes(&self, length: usize, block_bytes: u64) -> usize {
        if !self.is_direct() || self.offset % block_bytes + length as u64 <= block_bytes {
            return length;
        }
        length - ((self.offset + length as u64) % PAGE_BYTES as u64) as usize
    }

    /// Saves every page that there is space for, and fails if any is left out. The kernel does not send them again,
    /// so one that is refused must not take the overwrites after it along.
    fn store_mapped(&self, filesystem: &Filesystem, data: &[u8]) -> Result<(), Errno> {
        let (mut done, mut refusal) = (0, None);
        // A block is refused as a whole, though some of its pages may be allocated. So those go one by one.
        let mut refused_block_end = 0;
        while done < data.len() {
            let offset = self.offset + done as u64;
            let is_single = offset < refused_block_end;
            let end = match is_single {
                true => (done + PAGE_BYTES - offset as usize % PAGE_BYTES).min(data.len()),
                false => data.len(),
            };
            match filesystem.write(self.file, offset, &data[done..end]) {
                Ok(written) => done += written,
                Err(error @ (FsError::Full | FsError::QuotaExceeded)) if is_single => {
                    refusal.get_or_insert(error);
                    done = end;
                }
                Err(FsError::Full | FsError::QuotaExceeded) => {
                    refused_block_end = (offset + 1).next_multiple_of(filesystem.block_bytes());
                }
                Err(error) => return Err(error.into()),
            }
        }
        refusal.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Goes on after a short write, so as to write all or learn the error.
    fn store_all(&self, filesystem: &Filesystem, data: &[u8]) -> Result<(), Errno> {
        let mut written = 0;
        while written < data.len() {
            written +=
                filesystem.write(self.file, self.offset + written as u64, &data[written..])?;
        }
        Ok(())
    }
}
