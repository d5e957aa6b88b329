//! Appending frames to all members, and changing who they are.
//!
//! A frame is committed once every member of its epoch has synced it, or once a later epoch
//! without those that failed has begun on all the rest. If an outage comes first, the chain goes back
//! to its last committed frame, and resuming drops the later ones from the backends.
//!
//! Each frame carries the *mark*: the last transaction known to be committed. Recovery drops no
//! frame at or below any backend's mark.

use std::sync::Arc;

use mubfs_backends::{Backend, BackendError, Epoch, EpochId, Frame, TxnId};
use parking_lot::MutexGuard;

use super::Writer;
use super::envelope::Frames;
use super::seats::next_seats;
use crate::index::{ChangeSet, Index, Position};
use crate::pool::damage::KnownDamage;
use crate::pool::error::Result;
use crate::pool::members::{Lane, Member, Members, count_columns};
use crate::pool::read::Reader;

/// The work that an outage has interrupted: a parked transaction, or records of the pool to commit.
#[derive(Default)]
pub(super) struct Interrupted {
    pub has_parked: bool,
    pub records: ChangeSet,
}

/// The end of the chain of frames.
pub(super) struct Tail {
    epoch: EpochId,
    /// The last frame sent.
    head: TxnId,
    /// The members of the epoch, faulted or not, by column.
    members: Vec<Arc<Member>>,
    /// The last transaction that recovery kept, and the last it knew to be committed.
    recovered: (TxnId, TxnId),
    /// The epoch of the last committed frame, while a later one is being started.
    committed_epoch: Option<Epoch>,
    pub interrupted: Interrupted,
}

impl Tail {
    pub fn new(members: &Members, mark: TxnId) -> Tail {
        let head = members.committed();
        let epoch = members.epoch.read().id();
        Tail {
            epoch,
            head,
            members: members.live(),
            recovered: (head, mark),
            committed_epoch: None,
            interrupted: Interrupted::default(),
        }
    }

    pub fn next_frame(&self, committed: TxnId) -> Frame {
        Frame {
            epoch: self.epoch,
            txn: self.head.next(),
            mark: committed,
            ..Frame::default()
        }
    }
}

/// The exclusive right to append frames.
pub(in crate::pool) struct ChainLock<'a> {
    pub(super) tail: MutexGuard<'a, Tail>,
    members: &'a Members,
    damage: &'a KnownDamage,
    reader: &'a Reader,
    index: &'a Index,
}

impl<'a> ChainLock<'a> {
    pub(super) fn new(writer: &'a Writer) -> ChainLock<'a> {
        ChainLock {
            tail: writer.tail.lock(),
            members: &writer.members,
            damage: &writer.damage,
            reader: &writer.reader,
            index: &writer.index,
        }
    }

    /// The last epoch started, which is committed.
    pub fn epoch(&self) -> Epoch {
        self.members.epoch.read().clone()
    }

    /// The epoch that the next frame belongs to.
    pub(super) fn epoch_id(&self) -> EpochId {
        self.tail.epoch
    }

    /// The last frame sent.
    pub fn head(&self) -> TxnId {
        self.tail.head
    }

    /// Those that the next frame goes to, by column.
    pub(super) fn recipients(&self) -> &[Arc<Member>] {
        &self.tail.members
    }

    /// The next frame, still empty.
    pub(super) fn next_frame(&self) -> Frame {
        self.tail.next_frame(self.members.committed())
    }

    /// Sends the next frame. True if every member synced it.
    fn append(&mut self, frames: &mut impl Frames) -> Result<bool> {
        self.check_or_go_back()?;
        self.tail.head = self.tail.head.next();
        let columns = count_columns(self.tail.members.iter().map(|member| member.column));
        assert!(
            columns >= self.members.needed(),
            "a frame goes to too few columns to be recovered"
        );
        let (mut synced, refusers) = self.hand_out(self.recipients(), frames);
        if !refusers.is_empty() {
            synced += self.send_whole(&refusers, frames);
        }
        if synced == self.tail.members.len() {
            return Ok(true);
        }
        self.check_or_go_back().map(|()| false)
    }

    /// Returns how many of `members` synced their frames, and those that refused for lack of a parcel.
    fn hand_out(
        &self,
        members: &[Arc<Member>],
        frames: &mut impl Frames,
    ) -> (usize, Vec<Arc<Member>>) {
        let append = |member: &Member| {
            let envelope = frames.for_member(member);
            member.count_written(envelope.bytes());
            move |backend: &dyn Backend| envelope.hand_to(backend)
        };
        let mut answers = self.members.require(members, Lane::Write, append);
        let answered = answers.len();
        answers.retain(|(member, state)| state.map(|state| member.note_log(state)).is_none());
        let refusers = Vec::from_iter(answers.into_iter().map(|(member, _)| member));
        (answered - refusers.len(), refusers)
    }

    /// Sends `refusers` their frames with every byte in them, and returns how many synced those.
    fn send_whole(&self, refusers: &[Arc<Member>], frames: &mut impl Frames) -> usize {
        match frames.make_whole() {
            Ok(()) => return self.hand_out(refusers, frames).0,
            Err(_) if self.members.check_writes().is_err() => {}
            // Others have logged the frame, so these can only be left behind, and catch up later.
            Err(error) => refusers.iter().for_each(|member| {
                let cause =
                    format!("it lost its part of a write, which cannot be made again: {error}");
                self.members.fault(member, BackendError::Unreachable(cause));
            }),
        }
        0
    }

    /// Fails if the pool has stopped, and then forgets the frames that are not committed.
    fn check_or_go_back(&mut self) -> Result<()> {
        self.members.check_writes().inspect_err(|_| {
            self.tail.head = self.members.committed();
            if let Some(epoch) = self.tail.committed_epoch.take() {
                self.tail.epoch = epoch.id();
                *self.members.epoch.write() = epoch;
            }
        })
    }

    /// Commits all frames so far, together with what `apply` does.
    fn publish(&mut self, apply: impl FnOnce()) {
        self.tail.committed_epoch = None;
        let (epoch, txn) = (self.tail.epoch, self.tail.head);
        (self.index).advance(Position { epoch, txn }, || self.reader.publish(txn, apply));
    }

    /// Commits the next frame, and runs `apply` atomically with making it visible to readers. If a
    /// member fails to store the frame, an error from `check_losses` keeps the pool from going on
    /// without that member.
    pub(super) fn commit_frame(
        &mut self,
        mut frames: impl Frames,
        check_losses: impl FnOnce() -> Result<()>,
        apply: impl FnOnce(),
    ) -> Result<()> {
        if self.append(&mut frames)? {
            self.publish(apply);
            return Ok(());
        }
        check_losses().or_else(|error| self.check_or_go_back().and(Err(error)))?;
        self.start_epoch()?;
        self.publish(apply);
        self.confirm_epoch()
    }

    pub(super) fn exclude_faulted(&mut self) -> Result<()> {
        match self.tail.members.iter().all(|member| member.is_live()) {
            true => Ok(()),
            false => self.change_epoch(),
        }
    }

    /// Makes the live backends the members, durably.
    pub fn change_epoch(&mut self) -> Result<()> {
        self.start_epoch()?;
        self.publish(|| ());
        self.confirm_epoch()
    }

    /// Starts epochs until one has reached all of its members.
    fn start_epoch(&mut self) -> Result<()> {
        loop {
            self.members.flag_members();
            let (members, seats) = next_seats(self.members, self.damage, self.known_mark());
            self.check_or_go_back()?;
            if !self.members.has_quorum(&members) {
                let reason = "an epoch would have too few current members";
                self.members.fail(reason.to_owned());
                return self.check_or_go_back();
            }
            (self.tail.epoch, self.tail.members) = (EpochId(self.members.draw()), members);
            let mut frame = self.tail.next_frame(self.known_mark());
            let mut epoch = self.members.epoch.write();
            let successor = epoch.successor(frame.epoch, frame.txn, seats);
            let earlier = std::mem::replace(&mut *epoch, successor);
            self.tail.committed_epoch.get_or_insert(earlier);
            frame.starts = Some(epoch.clone());
            drop(epoch);
            if self.append(&mut frame)? {
                return Ok(());
            }
        }
    }

    /// Writes one more frame, so that every member knows that the new epoch is committed. Until
    /// then recovery could drop the epoch, and treat a backend that it excludes as current.
    fn confirm_epoch(&mut self) -> Result<()> {
        loop {
            if self.append(&mut self.next_frame())? {
                self.publish(|| ());
                return Ok(());
            }
            self.start_epoch()?;
            self.publish(|| ());
        }
    }

    /// The last transaction known to be committed. Recovery may keep later ones, which readers see,
    /// but those count as committed only once a new epoch has begun.
    fn known_mark(&self) -> TxnId {
        let committed = self.members.committed();
        match self.tail.recovered {
            (head, mark) if head == committed => mark,
            _ => committed,
        }
    }
}
