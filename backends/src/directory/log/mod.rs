//! The log, and everything else that the stored cells still lack: the unfolded frames, the leftovers of
//! earlier folds, and the stripes that a crash tore.
//!
//! Locks: `appending`, `torn`, `pending`, then those of the ring.

mod lending;
mod pending;
mod replay;
mod ring;
mod unread;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use self::pending::Pending;
pub use self::pending::{Logged, Payload, stripe_as_of};
pub use self::replay::{Replay, read_run};
use self::ring::Ring;
pub use self::unread::{Torn, Unread};
use crate::directory::files::Context;
use crate::directory::superblock::Superblocks;
use crate::error::{Result, require};
use crate::{BackendError, Frame, LogState, StripeRef, Summary, TxnId};

pub struct Log {
    pub cx: Arc<Context>,
    pub superblock: Arc<Superblocks>,
    pub ring: Ring,
    /// Whether the log could be read to its end when the backend was opened.
    pub replayed: Result<()>,
    appending: Mutex<()>,
    torn: RwLock<Torn>,
    pending: RwLock<Pending>,
}

impl Log {
    /// Reads the frames that the superblock says are not folded.
    pub fn open(superblock: &Arc<Superblocks>) -> Result<Log> {
        let (cx, saved) = (&superblock.cx, superblock.lock());
        let ring = Ring::open(cx, saved.lends_log)?;
        let mut pending = Pending::new(saved.folded, saved.mark, cx.column, cx.shape.log_bytes);
        pending.advance_to(saved.folded, &saved.unfinished.leftovers);
        let mut replay = || -> Result<()> {
            while let Some((frame, stored)) = ring.read_frame(pending.tail())?
                && let Ok(payloads) = frame.payloads(&cx.geometry, cx.column)
            {
                let logged = Pending::logged(&frame, payloads, stored);
                pending.push(&frame, logged, stored.end);
                cx.files.advance();
            }
            Ok(())
        };
        let replayed = replay().or_else(|error| {
            let (last, end) = (pending.tail(), pending.start.offset + cx.shape.log_bytes);
            let mark = ring.look_past_bad_sector(last, end).ok_or(error)?;
            log::warn!("backend {}: its log ends at a bad sector", cx.column);
            pending.mark = pending.mark.max(mark);
            Ok(())
        });
        let (all, stripes) = (saved.folding, saved.unfinished.torn.clone());
        Ok(Log {
            cx: cx.clone(),
            superblock: superblock.clone(),
            ring,
            replayed,
            appending: Mutex::default(),
            torn: RwLock::new(Torn { all, stripes }),
            pending: RwLock::new(pending),
        })
    }

    /// No frame is appended while this lives.
    pub fn appending(&self) -> MutexGuard<'_, ()> {
        self.appending.lock()
    }

    pub fn pending(&self) -> RwLockReadGuard<'_, Pending> {
        self.pending.read()
    }

    pub fn torn(&self) -> RwLockReadGuard<'_, Torn> {
        self.torn.read()
    }

    pub fn torn_mut(&self) -> RwLockWriteGuard<'_, Torn> {
        self.torn.write()
    }

    /// Forgets the frames after `keep`, unless they are known to be committed. Returns the mark.
    pub fn drop_after(&self, keep: TxnId) -> TxnId {
        let mut pending = self.pending.write();
        let mark = pending.mark;
        pending.drop_after(keep.max(mark));
        mark
    }

    pub fn pending_mut(&self) -> RwLockWriteGuard<'_, Pending> {
        self.pending.write()
    }

    pub fn summary(&self) -> Summary {
        let superblock = self.superblock.lock();
        let pending = self.pending.read();
        let (mut epoch, mut earlier) = (superblock.epoch.clone(), Vec::new());
        for next in (pending.frames.iter()).filter_map(|frame| frame.starts.clone()) {
            let previous = std::mem::replace(&mut epoch, next);
            earlier.extend((epoch.first() > pending.proven).then_some(previous));
        }
        Summary {
            label: superblock.label,
            epoch,
            earlier,
            head: pending.tail().txn,
            mark: pending.mark,
            proven: pending.proven,
            behind: superblock.behind,
        }
    }

    pub fn raise_mark(&self, committed: TxnId) {
        let mut pending = self.pending.write();
        pending.mark = pending.mark.max(committed.min(pending.tail().txn));
    }

    pub fn append(
        &self,
        frame: &Frame,
        make_room: impl FnOnce(usize) -> Result<()>,
    ) -> Result<LogState> {
        let payloads = frame.payloads(&self.cx.geometry, self.cx.column)?;
        let _turn = self.appending.lock();
        let tail = self.pending.read().tail();
        require(frame.txn == tail.txn.next(), "a frame is out of sequence")?;
        let (bytes, stored) = self.ring.encode(frame, tail)?;
        self.raise_mark(frame.mark);
        make_room(bytes.len())?;
        self.ring.write(tail.offset, &bytes)?;
        let logged = Pending::logged(frame, payloads, stored);
        let mut pending = self.pending.write();
        pending.push(frame, logged, stored.end);
        Ok(pending.state())
    }

    pub fn preview(&self, frame: &Frame) -> Result<()> {
        let payloads = frame.payloads(&self.cx.geometry, self.cx.column)?;
        let _turn = self.appending.lock();
        let mut pending = self.pending.write();
        let follows = pending.mark < frame.txn && frame.txn <= pending.tail().txn.next();
        require(follows, "a frame is out of sequence")?;
        pending.drop_after(TxnId(frame.txn.0 - 1));
        let (bytes, stored) = self.ring.encode(frame, pending.tail())?;
        self.ring.preview(pending.tail().offset, bytes)?;
        pending.push(frame, Pending::logged(frame, payloads, stored), stored.end);
        Ok(())
    }

    /// Fails if committed frames are still in the log after folding all that would fold.
    pub fn check_folded(&self) -> Result<()> {
        let cause = "read errors keep it from folding its log";
        let left = self.pending.read().next_fold();
        left.map_or(Ok(()), |_| Err(BackendError::Io(cause.to_owned())))
    }

    pub fn frame(&self, txn: TxnId) -> Result<Frame> {
        let previous = self.pending.read().before(txn);
        let read = |previous| self.ring.read_frame(previous);
        let found = previous.map_or(Ok(None), read)?;
        let (frame, _) = found.ok_or_else(|| BackendError::Damaged(format!("frame {txn}")))?;
        Ok(frame)
    }

    /// The size of the metadata runs and of the metadata changes that are still in the log.
    pub fn all_metadata_bytes(&self) -> u64 {
        let unfolded_bytes = self.pending.read().metadata_bytes;
        unfolded_bytes.saturating_add(self.superblock.metadata_bytes())
    }

    /// The unfolded updates to a stripe since it was allocated, up to `through`.
    pub fn updates_of(&self, stripe: StripeRef, through: TxnId) -> Vec<Logged> {
        let pending = self.pending.read();
        let chain = pending.updates.get(&stripe.id).into_iter().flatten();
        let wanted = chain.filter(|logged| logged.txn <= through && logged.update.stripe == stripe);
        wanted.cloned().collect()
    }

    /// Each stripe with updates up to `through`, with the allocation number of the last.
    pub fn stripes_through(&self, through: TxnId) -> Vec<StripeRef> {
        let pending = self.pending.read();
        let chains = pending.updates.values();
        Vec::from_iter(chains.filter_map(|chain| stripe_as_of(chain, through)))
    }
}
