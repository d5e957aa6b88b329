//! Takes pages and names out of the kernel's caches.
//!
//! That needs kernel locks which a request may hold until it is answered, and the wait cannot be
//! interrupted. So it is done by threads with their own descriptor table and their own channel to the
//! kernel. If the daemon is killed, the main channel closes even though they are blocked, which fails
//! the requests that it has read and frees the locks. A [`Watchdog`] fails the requests that it has not
//! read.
//!
//! The bytes of a refused write must be evicted before the write is answered. The kernel copies a write
//! into its cached pages and then asks the daemon. Older kernels stop trusting those pages after an
//! error or a short count, but Linux 7.3 goes on serving them.
//!
//! Evicting a page takes its lock. A write keeps its last page locked until it is answered, if it
//! covers only part of that page and the rest is not cached. Such a page is never served, and the pages
//! before it are evicted first. So another thread does the eviction, and the write is answered when
//! that thread has either finished or blocked.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use fuser::INodeNo;

use super::watchdog::Watchdog;

/// The longest that an answer waits for its eviction. The eviction still happens after a timeout.
const TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_micros(500);
/// How many polls in a row must find the thread blocked. One alone could catch it at a briefly held lock.
const BLOCKED_POLLS: u32 = 3;

const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const FUSE_NOTIFY_INVAL_INODE: u32 = 2;
const FUSE_NOTIFY_INVAL_ENTRY: u32 = 3;

pub(super) struct Evictor {
    route: Route,
    watchdog: Option<Watchdog>,
}

enum Route {
    OwnChannel {
        evictions: Sender<Eviction>,
        /// The `stat` file in `/proc` of the thread that carries them out.
        thread_status: File,
    },
    /// The fallback if no second channel can be opened. No refused write then waits for its eviction.
    OnMainChannel(Arc<OwnedFd>),
}

struct Eviction {
    notices: Vec<KernelNotice>,
    waiter: EvictionWaiter,
}

/// Who waits for an eviction. The sender is dropped as the eviction ends.
#[derive(Clone)]
enum EvictionWaiter {
    Nobody,
    /// A write that may itself hold the lock of a page. It gets a message as the eviction begins.
    RefusedWrite(Sender<()>),
    DirectWrite {
        _until_done: Sender<()>,
    },
}

/// A message that makes the kernel forget something. `fuser` can send them only through the main channel.
pub(super) struct KernelNotice(Vec<u8>);

impl Route {
    /// Needs Linux 5.9, `/proc`, and the right to open `/dev/fuse`.
    fn with_own_channel(connection: BorrowedFd) -> io::Result<Self> {
        // The thread keeps a copy under the same number.
        let own_channel = clone_channel(connection)?;
        let number = own_channel.as_raw_fd();
        let (evictions, queue) = channel::unbounded::<Eviction>();
        let (ready, started) = channel::bounded(1);
        let work = move || {
            let status = File::open("/proc/thread-self/stat");
            // SAFETY: `status` is handed back unused, and `Eviction::make` uses only `number`.
            let status = status.and_then(|own| unsafe { keep_only(number) }.map(|()| own));
            ready.send(status).ok();
            // SAFETY: the descriptor stays in this table until the last thread that shares it ends.
            let channel = unsafe { BorrowedFd::borrow_raw(number) };
            queue
                .into_iter()
                .for_each(|eviction| eviction.make(channel));
        };
        let thread = std::thread::Builder::new().name("fuse-evictor".into());
        thread.spawn(work)?;
        Ok(Self::OwnChannel {
            evictions,
            thread_status: started.recv().map_err(io::Error::other)??,
        })
    }
}

impl Evictor {
    pub(super) fn start(connection: BorrowedFd, mountpoint: &Path) -> io::Result<Self> {
        let watchdog = Watchdog::prepare(mountpoint)
            .inspect_err(|error| log::debug!("a killed daemon may need `umount -f`: {error}"))
            .ok();
        let route = Route::with_own_channel(connection).or_else(|error| {
            log::warn!("a refused write may be read for a moment afterwards: {error}");
            (connection.try_clone_to_owned()).map(|own| Route::OnMainChannel(own.into()))
        })?;
        Ok(Self { route, watchdog })
    }

    /// Returns at once.
    pub(super) fn evict_soon(&self, notices: Vec<KernelNotice>) {
        self.submit(notices, EvictionWaiter::Nobody);
    }

    /// Call this before answering the write whose bytes `notice` names.
    pub(super) fn evict_first(&self, notice: KernelNotice) {
        let (deadline, (progress, news)) = (Instant::now() + TIMEOUT, channel::bounded(1));
        self.submit(vec![notice], EvictionWaiter::RefusedWrite(progress));
        if news.recv_deadline(deadline).is_err() {
            return;
        }
        let mut polls = 0;
        while polls < BLOCKED_POLLS
            && news.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout)
            && Instant::now() < deadline
        {
            polls = if self.is_waiting() { polls + 1 } else { 0 };
        }
    }

    /// Waits for the end, also behind the reads that are filling some of the pages.
    pub(super) fn evict_wholly(&self, notice: KernelNotice) {
        let (_until_done, done) = channel::bounded(0);
        self.submit(vec![notice], EvictionWaiter::DirectWrite { _until_done });
        _ = done.recv_timeout(TIMEOUT);
    }

    fn submit(&self, notices: Vec<KernelNotice>, waiter: EvictionWaiter) {
        if let Some(Err(error)) = self.watchdog.as_ref().map(Watchdog::attach) {
            log::debug!("a killed daemon may need `umount -f`: {error}");
        }
        match &self.route {
            Route::OwnChannel { evictions, .. } => _ = evictions.send(Eviction { notices, waiter }),
            Route::OnMainChannel(channel) => {
                // A refused write would wait for itself.
                let waiter = match waiter {
                    EvictionWaiter::RefusedWrite(_) => EvictionWaiter::Nobody,
                    other => other,
                };
                if let Err(error) = send_on_new_thread(&notices.into(), Arc::clone(channel), waiter)
                {
                    log::warn!("cannot refresh the kernel's caches: {error}");
                }
            }
        }
    }

    /// Whether the thread is in an uninterruptible sleep, and not just short of a processor.
    fn is_waiting(&self) -> bool {
        let Route::OwnChannel { thread_status, .. } = &self.route else {
            return false;
        };
        let mut line = [0; 64];
        let length = thread_status.read_at(&mut line, 0).unwrap_or(0);
        line[..length].windows(3).any(|text| text == b") D")
    }
}

impl Eviction {
    /// Only the evictions of refused writes run on this thread, so that no other can delay them.
    fn make(self, channel: BorrowedFd<'static>) {
        let notices = self.notices.into();
        match &self.waiter {
            EvictionWaiter::RefusedWrite(progress) => _ = progress.send(()),
            other if send_on_new_thread(&notices, channel, other.clone()).is_ok() => return,
            _ => {}
        }
        send(&notices, channel);
    }
}

fn send_on_new_thread(
    notices: &Arc<[KernelNotice]>,
    channel: impl AsFd + Send + 'static,
    waiter: EvictionWaiter,
) -> io::Result<()> {
    let (notices, thread) = (Arc::clone(notices), std::thread::Builder::new());
    let evict = move || {
        send(&notices, channel);
        drop(waiter);
    };
    thread.spawn(evict).map(drop)
}

fn send(notices: &[KernelNotice], channel: impl AsFd) {
    for notice in notices {
        // This fails only if the kernel has nothing cached to evict.
        rustix::io::write(&channel, &notice.0).ok();
    }
}

impl KernelNotice {
    pub(super) fn attributes(node: INodeNo) -> Self {
        // A negative offset leaves the pages alone.
        Self::inode(node, -1, 0)
    }

    /// With the file's attributes.
    pub(super) fn bytes(node: INodeNo, bytes: Range<u64>) -> Self {
        // A length of zero takes all the rest.
        let length = i64::try_from(bytes.end).map_or(0, |end| end - bytes.start as i64);
        Self::inode(node, bytes.start as i64, length)
    }

    pub(super) fn name(parent: INodeNo, name: &OsStr) -> Self {
        let (length, flags) = ((name.len() as u32).to_ne_bytes(), [0; 4]);
        let parent = parent.0.to_ne_bytes();
        let fields = [&parent[..], &length, &flags, name.as_bytes(), b"\0"];
        Self::new(FUSE_NOTIFY_INVAL_ENTRY, &fields.concat())
    }

    fn inode(node: INodeNo, offset: i64, length: i64) -> Self {
        let fields = [node.0 as i64, offset, length].map(i64::to_ne_bytes);
        Self::new(FUSE_NOTIFY_INVAL_INODE, fields.as_flattened())
    }

    /// The header has the whole length, the code, and a zero where an answer names its request.
    fn new(code: u32, fields: &[u8]) -> Self {
        let header = [16 + fields.len() as u32, code, 0, 0].map(u32::to_ne_bytes);
        Self([header.as_flattened(), fields].concat())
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
/// After a success the thread, and those that it starts, must use no other descriptor, and so must not log.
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
