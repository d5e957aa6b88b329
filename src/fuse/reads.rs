//! Keeps many reads in flight, without taking the request threads from other work or risking a hang.
//!
//! A few reads run on the thread that received them, which saves a thread switch. Any more get threads
//! of their own, so that every disk has requests to choose from.
//!
//! A read within one block goes straight to its disk. It holds no view there, so no commit waits for it,
//! but neither has it a timeout. If it takes longer than a tick, a watcher repeats it through the backend's
//! queue, which times a hung disk out, and whichever ends first answers. It stays listed until its own
//! thread returns, so hung disks never block more threads than the list has room for.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use fuser::ReplyData;
use parking_lot::Mutex;

use super::caller::Caller;
use super::crew::Crew;
use super::ticker::{TICK, Ticker};
use super::{REQUEST_THREADS, replies};
use crate::fs::{Filesystem, FsError, InodeNumber};

const INLINE_READS: usize = REQUEST_THREADS / 4;
const MAX_UNQUEUED_READS: usize = 128;
/// Each may hold a few times the largest request in memory. Those that wait for a thread hold none.
const MAX_QUEUED_READS: usize = 32;

pub(super) struct Read {
    pub(super) caller: Caller,
    pub(super) file: InodeNumber,
    pub(super) offset: u64,
    pub(super) length: usize,
    /// Taken by whoever answers.
    pub(super) reply: Mutex<Option<ReplyData>>,
}

struct Unqueued {
    read: Arc<Read>,
    since: Instant,
    /// Whether the watcher has repeated it.
    is_overdue: bool,
}

/// The reads that have gone straight to a disk, and whose threads have not returned.
#[derive(Default)]
pub(super) struct UnqueuedReads(Mutex<Vec<Unqueued>>);

impl UnqueuedReads {
    /// False if there is no room.
    fn add(&self, read: &Arc<Read>) -> bool {
        let mut list = self.0.lock();
        let has_room = list.len() < MAX_UNQUEUED_READS;
        list.extend(has_room.then(|| Unqueued {
            read: Arc::clone(read),
            since: Instant::now(),
            is_overdue: false,
        }));
        has_room
    }

    fn remove(&self, read: &Arc<Read>) {
        self.0.lock().retain(|own| !Arc::ptr_eq(&own.read, read));
    }

    /// The reads that have now become overdue, and whether others still may.
    fn mark_overdue(&self) -> (Vec<Arc<Read>>, bool) {
        let (mut list, mut overdue) = (self.0.lock(), Vec::new());
        for own in list.iter_mut().filter(|own| !own.is_overdue) {
            own.is_overdue = own.since.elapsed() > TICK;
            overdue.extend(own.is_overdue.then(|| Arc::clone(&own.read)));
        }
        (overdue, list.iter().any(|own| !own.is_overdue))
    }

    /// Whether a thread is blocked on a disk, and so may never return.
    pub(super) fn has_overdue(&self) -> bool {
        self.0.lock().iter().any(|own| own.is_overdue)
    }
}

/// What the threads that read have in common.
struct Routes {
    filesystem: Arc<Filesystem>,
    unqueued: Arc<UnqueuedReads>,
    /// Separate from `unqueued_crew`, whose threads may all hang on a disk.
    queued_crew: Arc<Crew>,
    unqueued_crew: Arc<Crew>,
    watcher_ticker: Ticker,
}

pub(super) struct Readers {
    routes: Arc<Routes>,
    inline: AtomicUsize,
    /// The watcher ends when the sender is dropped.
    watcher: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Readers {
    /// `on_overdue` is wound whenever a read becomes overdue.
    pub(super) fn start(filesystem: Arc<Filesystem>, on_overdue: Ticker) -> io::Result<Self> {
        let routes = Arc::new(Routes {
            filesystem,
            unqueued: Arc::default(),
            queued_crew: Crew::new("fuse-reader", MAX_QUEUED_READS),
            unqueued_crew: Crew::new("fuse-unqueued", MAX_UNQUEUED_READS),
            watcher_ticker: Ticker::default(),
        });
        let ((stop, stopped), watched) = (channel::bounded(0), Arc::clone(&routes));
        let thread = std::thread::Builder::new().name("fuse-watcher".into());
        let thread = thread.spawn(move || {
            while watched.watcher_ticker.wait(&stopped) == Err(RecvTimeoutError::Timeout) {
                watched.repeat_overdue(&on_overdue);
            }
        })?;
        Ok(Self {
            routes,
            inline: AtomicUsize::new(0),
            watcher: Some((stop, thread)),
        })
    }

    pub(super) fn unqueued(&self) -> Arc<UnqueuedReads> {
        Arc::clone(&self.routes.unqueued)
    }

    pub(super) fn read(&self, read: Read) {
        let take = |taken| (taken < INLINE_READS).then_some(taken + 1);
        let turn = (self.inline).fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        if turn.is_err() {
            return self.routes.hand_over(Arc::new(read));
        }
        let (routes, read) = (&self.routes, Arc::new(read));
        if !(routes.list_if_small(&read) && routes.answer_unqueued(&read)) {
            read.answer_through_queue(&routes.filesystem);
        }
        self.inline.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.watcher.take() {
            drop(stop);
            thread.join().ok();
        }
        self.routes.queued_crew.finish();
    }
}

impl Routes {
    fn hand_over(self: &Arc<Self>, read: Arc<Read>) {
        if !self.list_if_small(&read) {
            return self.enqueue(read);
        }
        let routes = Arc::clone(self);
        self.unqueued_crew.run(move || {
            if !routes.answer_unqueued(&read) {
                routes.enqueue(read);
            }
        });
    }

    fn enqueue(&self, read: Arc<Read>) {
        let filesystem = Arc::clone(&self.filesystem);
        (self.queued_crew).run(move || read.answer_through_queue(&filesystem));
    }

    /// Whether `read` may go straight to its disk. If so, it is watched from now on.
    fn list_if_small(&self, read: &Arc<Read>) -> bool {
        let block_bytes = self.filesystem.block_bytes();
        let is_small = read.offset % block_bytes + read.length as u64 <= block_bytes;
        let is_listed = is_small && self.unqueued.add(read);
        if is_listed {
            self.watcher_ticker.wind();
        }
        is_listed
    }

    /// False if the read has to go through the queue after all.
    fn answer_unqueued(&self, read: &Arc<Read>) -> bool {
        let bytes = (self.filesystem).read_unqueued(read.file, read.offset, read.length);
        self.unqueued.remove(read);
        bytes.map(|bytes| read.answer(Ok(bytes))).is_some()
    }

    fn repeat_overdue(&self, on_overdue: &Ticker) {
        let (overdue, has_more) = self.unqueued.mark_overdue();
        for read in overdue {
            on_overdue.wind();
            self.enqueue(read);
        }
        if has_more {
            self.watcher_ticker.wind();
        }
    }
}

impl Read {
    fn answer_through_queue(&self, filesystem: &Filesystem) {
        if self.reply.lock().is_some() {
            let _impatience = self.caller.wait_while_alive();
            self.answer(filesystem.read(self.file, self.offset, self.length));
        }
    }

    fn answer(&self, outcome: Result<Vec<u8>, FsError>) {
        let reply = self.reply.lock().take();
        if let Some(reply) = reply {
            replies::data(reply, outcome);
        }
    }
}
