//! Lets small reads go to their disk on the thread that received them, without risking a hang.
//!
//! Such a read leaves its request in a slot. If it is still there after `TIMEOUT`, a watcher thread
//! repeats it through the backend's queue, which times a hung disk out. The slot stays occupied until
//! the first thread returns, so hung disks never block more threads than there are slots.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use fuser::ReplyData;
use parking_lot::Mutex;

use super::caller::Caller;
use super::{REQUEST_THREADS, replies};
use crate::fs::{Filesystem, InodeNumber};

const SLOTS: usize = REQUEST_THREADS / 4;
/// How long a read may take before its watcher repeats it, and how often the watcher checks.
pub(super) const TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct Read {
    pub(super) caller: Caller,
    pub(super) file: InodeNumber,
    pub(super) offset: u64,
    pub(super) length: usize,
    pub(super) reply: ReplyData,
}

#[derive(Default)]
enum ReadSlot {
    #[default]
    Free,
    Reading(Read, Instant),
    /// The watcher has taken the request, and the thread has not returned.
    Overdue,
}

#[derive(Default)]
pub(super) struct ReadSlots(Mutex<[ReadSlot; SLOTS]>);

impl ReadSlots {
    /// Puts `read` in a free slot, or hands it back.
    fn occupy(&self, read: Read) -> Result<usize, Read> {
        let mut slots = self.0.lock();
        let Some(place) = slots.iter().position(|slot| matches!(slot, ReadSlot::Free)) else {
            return Err(read);
        };
        slots[place] = ReadSlot::Reading(read, Instant::now());
        Ok(place)
    }

    fn take_if_overdue(&self, place: usize) -> Option<Read> {
        let slot = &mut self.0.lock()[place];
        let is_overdue = matches!(slot, ReadSlot::Reading(_, since) if since.elapsed() > TIMEOUT);
        is_overdue
            .then(|| std::mem::replace(slot, ReadSlot::Overdue))?
            .into_read()
    }

    /// Whether a request thread is blocked on a disk, and so may never return.
    pub(super) fn has_overdue(&self) -> bool {
        (self.0.lock().iter()).any(|slot| matches!(slot, ReadSlot::Overdue))
    }
}

impl ReadSlot {
    fn into_read(self) -> Option<Read> {
        match self {
            ReadSlot::Reading(read, _) => Some(read),
            _ => None,
        }
    }
}

pub(super) struct Readers {
    filesystem: Arc<Filesystem>,
    pub(super) slots: Arc<ReadSlots>,
    /// One for each slot. They end when `stop` is dropped.
    watchers: Vec<JoinHandle<()>>,
    stop: Option<Sender<()>>,
}

impl Readers {
    pub(super) fn start(filesystem: Arc<Filesystem>) -> io::Result<Self> {
        let slots = Arc::<ReadSlots>::default();
        let (stop, stopped) = channel::bounded(0);
        let spawn = |place| {
            let (filesystem, slots) = (Arc::clone(&filesystem), Arc::clone(&slots));
            let stopped = stopped.clone();
            let thread = std::thread::Builder::new().name("fuse-watcher".into());
            thread.spawn(move || {
                while stopped.recv_timeout(TIMEOUT) == Err(RecvTimeoutError::Timeout) {
                    if let Some(read) = slots.take_if_overdue(place) {
                        read.run(&filesystem);
                    }
                }
            })
        };
        Ok(Self {
            watchers: (0..SLOTS).map(spawn).collect::<Result<_, _>>()?,
            stop: Some(stop),
            filesystem,
            slots,
        })
    }

    pub(super) fn read(&self, read: Read) {
        let (file, offset, length) = (read.file, read.offset, read.length);
        let block_bytes = self.filesystem.block_bytes();
        if offset % block_bytes + length as u64 > block_bytes {
            return read.run(&self.filesystem);
        }
        let place = match self.slots.occupy(read) {
            Ok(place) => place,
            Err(read) => return read.run(&self.filesystem),
        };
        let bytes = self.filesystem.read_unqueued(file, offset, length);
        let slot = std::mem::take(&mut self.slots.0.lock()[place]);
        match (slot.into_read(), bytes) {
            (Some(read), Some(bytes)) => read.reply.data(&bytes),
            (Some(read), None) => read.run(&self.filesystem),
            (None, _) => {}
        }
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        self.stop = None;
        for thread in self.watchers.drain(..) {
            thread.join().ok();
        }
    }
}

impl Read {
    fn run(self, filesystem: &Filesystem) {
        let _impatience = self.caller.wait_while_alive();
        let outcome = filesystem.read(self.file, self.offset, self.length);
        replies::data(self.reply, outcome);
    }
}
