//! Keeps operations that may wait for the write buffer from taking every request thread.
//!
//! A few run on the thread that received them, which costs no copy. More than that are queued for
//! threads of their own, so reads always find a thread free. The queue holds one request for each
//! blocked caller, plus the kernel's bounded number of background requests.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;

use crossbeam::channel::{self, Sender};
use fuser::{Errno, INodeNo, ReplyWrite, WriteFlags};

use super::REQUEST_THREADS;
use super::caller::Caller;
use super::invalidation::{Invalidator, Touched};
use super::write_back::WriteBack;
use crate::fs::{Filesystem, InodeNumber};
use crate::pool::{Impatience, PAGE_BYTES};

const INLINE_WRITERS: usize = REQUEST_THREADS / 2;
const OVERFLOW_THREADS: usize = 4;

type WriteJob = Box<dyn FnOnce(&Filesystem) + Send>;

pub(super) struct Writers {
    invalidator: Invalidator,
    /// Counts the writes whose pages come from a mapping.
    pub(super) write_back: Arc<WriteBack>,
    inline: AtomicUsize,
    queue: Option<Sender<WriteJob>>,
    threads: Vec<JoinHandle<()>>,
}

/// A write request, without its data.
pub(super) struct Write {
    pub(super) caller: Caller,
    pub(super) file: InodeNumber,
    pub(super) offset: u64,
    pub(super) write_flags: WriteFlags,
    pub(super) reply: ReplyWrite,
}

impl Writers {
    pub(super) fn start(invalidator: Invalidator) -> io::Result<Self> {
        let (queue, jobs) = channel::unbounded::<WriteJob>();
        let spawn = |_| {
            let (jobs, filesystem) = (jobs.clone(), Arc::clone(&invalidator.filesystem));
            let thread = std::thread::Builder::new().name("fuse-writer".into());
            thread.spawn(move || jobs.into_iter().for_each(|job| job(&filesystem)))
        };
        let threads = (0..OVERFLOW_THREADS).map(spawn).collect::<Result<_, _>>()?;
        Ok(Self {
            invalidator,
            write_back: Arc::default(),
            inline: AtomicUsize::new(0),
            queue: Some(queue),
            threads,
        })
    }

    /// Makes a write if it is `admitted`, and answers it either way.
    pub(super) fn write(&self, write: Write, admitted: Result<(), Errno>, data: &[u8]) {
        if write.is_mapped() {
            self.write_back.note_arrival();
        }
        if let Err(errno) = admitted {
            return write.answer(&self.invalidator, &self.write_back, data.len(), Err(errno));
        }
        self.with_turn(|has_turn| {
            if has_turn {
                return write.run(&self.invalidator, &self.write_back, data);
            }
            let (invalidator, data) = (self.invalidator.clone(), data.to_vec());
            let write_back = Arc::clone(&self.write_back);
            self.enqueue(Box::new(move |_| {
                write.run(&invalidator, &write_back, &data)
            }));
        });
    }

    pub(super) fn run(&self, caller: Caller, job: impl FnOnce(&Filesystem) + Send + 'static) {
        let job = move |filesystem: &Filesystem| {
            let _impatience = caller.wait_while_alive();
            job(filesystem);
        };
        self.with_turn(|has_turn| match has_turn {
            true => job(&self.invalidator.filesystem),
            false => self.enqueue(Box::new(job)),
        });
    }

    /// Tells `dispatch` whether it may wait on this thread.
    fn with_turn(&self, dispatch: impl FnOnce(bool)) {
        dispatch(self.inline.fetch_add(1, Ordering::Relaxed) < INLINE_WRITERS);
        self.inline.fetch_sub(1, Ordering::Relaxed);
    }

    fn enqueue(&self, job: WriteJob) {
        // A job that cannot be sent is dropped, and its reply then answers EIO.
        if let Some(queue) = &self.queue {
            queue.send(job).ok();
        }
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.queue = None;
        for thread in self.threads.drain(..) {
            thread.join().ok();
        }
    }
}

impl Write {
    /// Like `Caller::wait_while_alive`, but not for mapped pages, which must be written even if their
    /// program dies.
    pub(super) fn wait_while_wanted(&self) -> Option<Impatience> {
        (!self.is_mapped()).then(|| self.caller.wait_while_alive())
    }

    fn run(self, invalidator: &Invalidator, write_back: &WriteBack, data: &[u8]) {
        let _impatience = self.wait_while_wanted();
        let accepted_bytes = self.accepted_bytes(data.len(), invalidator.filesystem.block_bytes());
        let outcome = self.store(&invalidator.filesystem, &data[..accepted_bytes]);
        self.answer(invalidator, write_back, data.len(), outcome);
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
    fn is_direct(&self) -> bool {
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

    fn store(&self, filesystem: &Filesystem, data: &[u8]) -> Result<usize, Errno> {
        let mut written = filesystem.write(self.file, self.offset, data)?;
        // The kernel takes a short write of mapped pages as success, so write all or fail.
        while written < data.len() && self.is_mapped() {
            written +=
                filesystem.write(self.file, self.offset + written as u64, &data[written..])?;
        }
        Ok(written)
    }
}
