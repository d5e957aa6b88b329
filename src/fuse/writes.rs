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
use fuser::{Errno, OpenFlags, ReplyWrite, WriteFlags};
use rustix::fs::OFlags;

use super::REQUEST_THREADS;
use crate::fs::{Filesystem, InodeNumber};

const INLINE_WRITERS: usize = REQUEST_THREADS / 2;
const OVERFLOW_THREADS: usize = 4;

type Job = Box<dyn FnOnce(&Filesystem) + Send>;

pub(super) struct Writers {
    filesystem: Arc<Filesystem>,
    inline: AtomicUsize,
    queue: Option<Sender<Job>>,
    threads: Vec<JoinHandle<()>>,
}

/// A write request, without its data.
pub(super) struct Write {
    pub(super) file: InodeNumber,
    pub(super) offset: u64,
    pub(super) write_flags: WriteFlags,
    pub(super) open_flags: OpenFlags,
    pub(super) reply: ReplyWrite,
}

impl Writers {
    pub(super) fn start(filesystem: Arc<Filesystem>) -> io::Result<Self> {
        let (queue, jobs) = channel::unbounded::<Job>();
        let spawn = |_| {
            let (jobs, filesystem) = (jobs.clone(), Arc::clone(&filesystem));
            let thread = std::thread::Builder::new().name("fuse-writer".into());
            thread.spawn(move || jobs.into_iter().for_each(|job| job(&filesystem)))
        };
        let threads = (0..OVERFLOW_THREADS).map(spawn).collect::<Result<_, _>>()?;
        Ok(Self {
            filesystem,
            inline: AtomicUsize::new(0),
            queue: Some(queue),
            threads,
        })
    }

    pub(super) fn write(&self, write: Write, data: &[u8]) {
        self.with_turn(|has_turn| {
            if has_turn {
                return write.run(&self.filesystem, data);
            }
            let data = data.to_vec();
            self.enqueue(Box::new(move |filesystem| write.run(filesystem, &data)));
        });
    }

    pub(super) fn run(&self, job: impl FnOnce(&Filesystem) + Send + 'static) {
        self.with_turn(|has_turn| {
            if has_turn {
                job(&self.filesystem);
            } else {
                self.enqueue(Box::new(job));
            }
        });
    }

    /// Tells `dispatch` whether it may wait on this thread.
    fn with_turn(&self, dispatch: impl FnOnce(bool)) {
        dispatch(self.inline.fetch_add(1, Ordering::Relaxed) < INLINE_WRITERS);
        self.inline.fetch_sub(1, Ordering::Relaxed);
    }

    fn enqueue(&self, job: Job) {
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
    fn run(self, filesystem: &Filesystem, data: &[u8]) {
        let written = match self.store(filesystem, data) {
            Ok(written) => written as u32,
            Err(errno) => return self.reply.error(errno),
        };
        // The kernel follows a synchronous write with an fsync, unless it is asynchronous
        // direct I/O. Every form of O_SYNC has a bit of `OFlags::SYNC`.
        let flags = OFlags::from_bits_retain(self.open_flags.0 as u32);
        if !(flags.contains(OFlags::DIRECT) && flags.intersects(OFlags::SYNC)) {
            return self.reply.written(written);
        }
        filesystem.sync_inode_then(self.file, move |outcome| match outcome {
            Ok(()) => self.reply.written(written),
            Err(error) => self.reply.error(error.into()),
        });
    }

    fn store(&self, filesystem: &Filesystem, data: &[u8]) -> Result<usize, Errno> {
        let mut written = filesystem.write(self.file, self.offset, data)?;
        // The kernel takes any count for mapped pages as success, so they get all or an error.
        while written < data.len() && self.write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            written +=
                filesystem.write(self.file, self.offset + written as u64, &data[written..])?;
        }
        Ok(written)
    }
}
