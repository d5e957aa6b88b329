//! Appending frames to all members, and changing who they are.
//!
//! A frame is committed once every member of its epoch has synced it, or once a later epoch
//! without those that failed has begun on all the rest.

use std::sync::Arc;

use mubfs_backends::{Column, Epoch, EpochId, Frame, TxnId};
use parking_lot::MutexGuard;

use super::Writer;
use super::seats::next_seats;
use crate::pool::damage::KnownDamage;
use crate::pool::error::Result;
use crate::pool::members::{Lane, Member, Members, count_columns};
use crate::pool::read::Reader;

/// The end of the chain of frames.
pub(super) struct Tail {
    epoch: EpochId,
    /// The last frame sent.
    head: TxnId,
    /// The members of the epoch, faulted or not, by column.
    members: Vec<Arc<Member>>,
    /// The last transaction that recovery kept, and the last it knew to be committed.
    recovered: (TxnId, TxnId),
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

/// Whoever holds this is the only one to add frames.
pub(in crate::pool) struct ChainLock<'a> {
    tail: MutexGuard<'a, Tail>,
    members: &'a Members,
    damage: &'a KnownDamage,
    reader: &'a Reader,
}

impl<'a> ChainLock<'a> {
    pub(super) fn new(writer: &'a Writer) -> ChainLock<'a> {
        ChainLock {
            tail: writer.tail.lock(),
            members: &writer.members,
            damage: &writer.damage,
            reader: &writer.reader,
        }
    }

    /// The last epoch started. Unless the pool has stopped, it is committed.
    pub fn epoch(&self) -> Epoch {
        self.members.epoch.read().clone()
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
    fn append(&mut self, mut frame_for: impl FnMut(Column) -> Frame) -> Result<bool> {
        self.members.check()?;
        self.tail.head = self.tail.head.next();
        let columns = count_columns(self.tail.members.iter().map(|member| member.column));
        assert!(
            columns >= self.members.needed(),
            "a frame goes to too few columns to be recovered"
        );
        let synced = self
            .members
            .require(&self.tail.members, Lane::Write, |member| {
                let frame = frame_for(member.column);
                move |backend| backend.append(&frame)
            });
        for (member, state) in &synced {
            *member.log.lock() = *state;
        }
        if synced.len() == self.tail.members.len() {
            return Ok(true);
        }
        self.members.check().map(|()| false)
    }

    /// Commits the next frame, and runs `apply` at the instant that readers come to see it.
    pub(super) fn commit_frame<T>(
        &mut self,
        frame_for: impl FnMut(Column) -> Frame,
        apply: impl FnOnce() -> T,
    ) -> Result<()> {
        if self.append(frame_for)? {
            self.reader.publish(self.tail.head, apply);
            return Ok(());
        }
        self.start_epoch()?;
        self.reader.publish(self.tail.head, apply);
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
        self.reader.publish(self.tail.head, || ());
        self.confirm_epoch()
    }

    /// Starts epochs until one has reached all of its members.
    fn start_epoch(&mut self) -> Result<()> {
        loop {
            let (members, seats) = next_seats(self.members, self.damage, self.known_mark());
            self.members.check_quorum(&members)?;
            (self.tail.epoch, self.tail.members) = (EpochId(self.members.draw()), members);
            let mut frame = self.tail.next_frame(self.known_mark());
            let mut epoch = self.members.epoch.write();
            *epoch = epoch.successor(frame.epoch, frame.txn, seats);
            frame.starts = Some(epoch.clone());
            drop(epoch);
            if self.append(|_| frame.clone())? {
                return Ok(());
            }
        }
    }

    /// Puts the epoch's start below every member's mark. Until then recovery could drop it, and
    /// take a backend that it excludes for current.
    fn confirm_epoch(&mut self) -> Result<()> {
        loop {
            let frame = self.next_frame();
            if self.append(|_| frame.clone())? {
                self.reader.publish(self.tail.head, || ());
                return Ok(());
            }
            self.start_epoch()?;
            self.reader.publish(self.tail.head, || ());
        }
    }

    /// The last transaction known to be committed. Until an epoch has begun after recovery, that
    /// is less than what readers see.
    fn known_mark(&self) -> TxnId {
        let committed = self.members.committed();
        match self.tail.recovered {
            (head, mark) if head == committed => mark,
            _ => committed,
        }
    }
}
