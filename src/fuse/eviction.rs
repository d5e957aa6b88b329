//! Takes the bytes of a refused write out of the kernel's cache, before the writer hears of it.
//!
//! The kernel copies a write into its cached pages and then asks the daemon. Older kernels stop trusting
//! those pages after an error or a short count, but Linux 7.3 goes on serving them.
//!
//! Evicting a page takes its lock. The write holds that of its last page until it is answered, if it
//! covers only part of that page and the rest is not cached. Such a page is never served, and the pages
//! before it are evicted first. So a thread does the eviction, and the write is answered when that thread
//! has either finished or begun to wait.
//!
//! Nothing can interrupt that wait. The thread therefore has a descriptor table and a channel to the
//! kernel of its own. If the daemon is killed, the main channel closes without it, which fails the write
//! and frees the page.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};

use crate::fs::InodeNumber;

/// The longest that an answer is held back. The eviction is made after it all the same.
const PATIENCE: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_micros(500);
/// One look could catch the thread at some lock that is held for a moment.
const LOOKS_AT_A_WAIT: u32 = 3;

const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const FUSE_NOTIFY_INVAL_INODE: u32 = 2;

pub(super) struct Evictor {
    evictions: Sender<Eviction>,
    /// The thread's line in `/proc`.
    thread_status: File,
}

struct Eviction {
    file: InodeNumber,
    bytes: Range<u64>,
    /// Gets a message as the eviction begins, and is dropped as it ends.
    progress: Sender<()>,
}

impl Evictor {
    /// Needs Linux 5.9, `/proc`, and the right to open `/dev/fuse`.
    pub(super) fn start(connection: BorrowedFd) -> io::Result<Self> {
        // The thread keeps a copy under the same number.
        let own_channel = clone_channel(connection)?;
        let number = own_channel.as_raw_fd();
        let (evictions, queue) = channel::unbounded::<Eviction>();
        let (ready, started) = channel::bounded(1);
        let work = move || {
            let status = File::open("/proc/thread-self/stat");
            // SAFETY: `status` is handed back unused, and `Eviction::send` uses only `number`.
            let status = status.and_then(|own| unsafe { keep_only(number) }.map(|()| own));
            ready.send(status).ok();
            queue.into_iter().for_each(|eviction| eviction.send(number));
        };
        let thread = std::thread::Builder::new().name("fuse-evictor".into());
        thread.spawn(work)?;
        Ok(Self {
            evictions,
            thread_status: started.recv().map_err(io::Error::other)??,
        })
    }

    /// Call this before answering the write that `bytes` belong to.
    pub(super) fn evict(&self, file: InodeNumber, bytes: Range<u64>) {
        let (deadline, (progress, news)) = (Instant::now() + PATIENCE, channel::bounded(1));
        let eviction = Eviction {
            file,
            bytes,
            progress,
        };
        if self.evictions.send(eviction).is_err() || news.recv_deadline(deadline).is_err() {
            return;
        }
        let mut looks = 0;
        while looks < LOOKS_AT_A_WAIT
            && news.recv_timeout(LOOK_INTERVAL) == Err(RecvTimeoutError::Timeout)
            && Instant::now() < deadline
        {
            looks = if self.is_waiting() { looks + 1 } else { 0 };
        }
    }

    /// Whether the thread is in an uninterruptible sleep, and not just short of a processor.
    fn is_waiting(&self) -> bool {
        let mut line = [0; 64];
        let length = self.thread_status.read_at(&mut line, 0).unwrap_or(0);
        line[..length].windows(3).any(|text| text == b") D")
    }
}

impl Eviction {
    /// `fuser` can notify only through the main channel.
    fn send(self, channel: RawFd) {
        let fields = [
            0,
            self.file.0,
            self.bytes.start,
            self.bytes.end - self.bytes.start,
        ];
        let fields = fields.map(u64::to_ne_bytes);
        let header = [8 + size_of_val(&fields) as u32, FUSE_NOTIFY_INVAL_INODE];
        let header = header.map(u32::to_ne_bytes);
        let message = [header.as_flattened(), fields.as_flattened()].concat();
        self.progress.send(()).ok();
        // SAFETY: the descriptor stays in this thread's table until the thread ends.
        let channel = unsafe { BorrowedFd::borrow_raw(channel) };
        // The kernel refuses only what it does not have.
        rustix::io::write(channel, &message).ok();
    }
}

fn clone_channel(connection: BorrowedFd) -> io::Result<File> {
    let clone = File::options().read(true).write(true).open("/dev/fuse")?;
    let original = connection.as_raw_fd() as u32;
    // SAFETY: this request reads one `u32` through the pointer.
    match unsafe { libc::ioctl(clone.as_raw_fd(), FUSE_DEV_IOC_CLONE, &original) } {
        0 => Ok(clone),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Gives the calling thread a table with just one descriptor. It blocks signals, whose handlers use others.
///
/// # Safety
///
/// After a success the thread must use no other descriptor, so it must not log either.
unsafe fn keep_only(kept: RawFd) -> io::Result<()> {
    let mut signals = MaybeUninit::uninit();
    // SAFETY: the set is filled before it is read.
    unsafe {
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
    }
    let close = |first: u32, last: u32| {
        // SAFETY: the flag leaves the other threads' table alone, and the caller answers for this one.
        unsafe {
            libc::syscall(
                libc::SYS_close_range,
                first,
                last,
                libc::CLOSE_RANGE_UNSHARE,
            )
        }
    };
    if close(kept as u32 + 1, u32::MAX) != 0 {
        return Err(io::Error::last_os_error());
    }
    if kept > 0 {
        // Only making the table can fail.
        close(0, kept as u32 - 1);
    }
    Ok(())
}
