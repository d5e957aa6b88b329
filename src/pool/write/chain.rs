//! Appending frames to all members, and changing who they are.
//!
//! A frame is committed once every member of its epoch has synced it, or once a later epoch
//! without those that failed has begun on all the rest.

use std::sync::Arc;

use mubfs_backends::{Column, EpochId, Frame, Seat, TxnId};

use super::Pool;
use super::error::Result;
use super::link::Lane;
use super::member::Member;
use super::sites::remembered_path;

/// The end of the chain. Whoever holds this is the only one to add frames.
pub(super) struct Writer {
    pub epoch: EpochId,
    /// The last frame sent.
    pub head: TxnId,
    /// The members of the epoch, faulted or not, by column.
    pub members: Vec<Arc<Member>>,
}

impl Writer {
    pub fn next_frame(&self, committed: TxnId) -> Frame {
        Frame {
            epoch: self.epoch,
            txn: self.head.next(),
            mark: committed,
            ..Frame::default()
        }
    }
}

impl Pool {
    /// Sends the next frame. True if every member synced it.
    fn append(
        &self,
        writer: &mut Writer,
        mut frame_for: impl FnMut(Column) -> Frame,
    ) -> Result<bool> {
        self.check()?;
        writer.head = writer.head.next();
        let synced = self
            .members
            .require(&writer.members, Lane::Write, |member| {
                let frame = frame_for(member.column);
                move |backend| backend.append(&frame)
            });
        for (member, state) in &synced {
            *member.log.lock() = *state;
        }
        if synced.len() == writer.members.len() {
            return Ok(true);
        }
        self.check().map(|()| false)
    }

    /// Shows readers all frames sent, together with what `apply` does. Returns its result once the
    /// readers can go on.
    fn publish<T>(&self, writer: &Writer, apply: impl FnOnce() -> T) -> T {
        let _no_views = self.views.write();
        self.members.set_committed(writer.head);
        apply()
    }

    /// Commits the next frame, and runs `apply` at the instant that readers come to see it.
    pub(super) fn commit_frame<T>(
        &self,
        writer: &mut Writer,
        frame_for: impl FnMut(Column) -> Frame,
        apply: impl FnOnce() -> T,
    ) -> Result<()> {
        if self.append(writer, frame_for)? {
            self.publish(writer, apply);
            return Ok(());
        }
        self.start_epoch(writer)?;
        self.publish(writer, apply);
        self.confirm_epoch(writer)
    }

    pub(super) fn exclude_faulted(&self, writer: &mut Writer) -> Result<()> {
        match writer.members.iter().all(|member| member.is_live()) {
            true => Ok(()),
            false => self.change_epoch(writer),
        }
    }

    /// Makes the live backends the members, durably.
    pub(super) fn change_epoch(&self, writer: &mut Writer) -> Result<()> {
        self.start_epoch(writer)?;
        self.publish(writer, || ());
        self.confirm_epoch(writer)
    }

    /// Starts epochs until one has reached all of its members.
    fn start_epoch(&self, writer: &mut Writer) -> Result<()> {
        loop {
            let (members, seats) = self.next_seats();
            self.members.check_quorum(&members)?;
            (writer.epoch, writer.members) = (EpochId(self.members.draw()), members);
            let mut frame = writer.next_frame(self.known_mark());
            let mut epoch = self.members.epoch.write();
            *epoch = epoch.successor(frame.epoch, frame.txn, seats);
            frame.starts = Some(epoch.clone());
            drop(epoch);
            if self.append(writer, |_| frame.clone())? {
                return Ok(());
            }
        }
    }

    /// Puts the epoch's start below every member's mark. Until then recovery could drop it, and
    /// take a backend that it excludes for current.
    fn confirm_epoch(&self, writer: &mut Writer) -> Result<()> {
        loop {
            let frame = writer.next_frame(self.members.committed());
            if self.append(writer, |_| frame.clone())? {
                self.publish(writer, || ());
                return Ok(());
            }
            self.start_epoch(writer)?;
            self.publish(writer, || ());
        }
    }

    /// The last transaction known to be committed. Until an epoch has begun after recovery, that
    /// is less than what readers see.
    fn known_mark(&self) -> TxnId {
        let committed = self.members.committed();
        match self.recovered {
            (head, mark) if head == committed => mark,
            _ => committed,
        }
    }

    /// The members and seats of the next epoch.
    fn next_seats(&self) -> (Vec<Arc<Member>>, Vec<Seat>) {
        let mut seats = self.members.epoch.read().seats().to_vec();
        let mut moved = false;
        let mut spaces = self.member_spaces();
        for (member, _) in &spaces {
            let seat = seats.iter().find(|seat| seat.label == member.label);
            moved |= seat.is_some_and(|seat| seat.path != remembered_path(&*member.site));
            if seat.is_none() {
                // A rebuild target takes the place of the lost, and stands beside the living.
                let is_live = |label| spaces.iter().any(|(other, _)| other.label == label);
                seats.retain(|seat| seat.column != member.column || is_live(seat.label));
                seats.push(Seat::new(member.label, member.column));
            }
        }
        self.end_replacements(&mut seats);
        spaces.retain(|(member, _)| seats.iter().any(|seat| seat.label == member.label));
        for seat in &mut seats {
            let live = spaces.iter().find(|(member, _)| member.label == seat.label);
            if live.is_some() || seat.member {
                seat.last_seen = self.known_mark();
            }
            seat.member = live.is_some();
            seat.others_moved = live.is_none() && (seat.others_moved || moved);
            if let Some((member, space)) = live {
                seat.path = remembered_path(&*member.site);
                seat.disk_bytes = space.total_bytes;
            }
        }
        (
            spaces.into_iter().map(|(member, _)| member).collect(),
            seats,
        )
    }

    /// Where a column has two seats, drops the older if the newer is complete, or else the newer if
    /// it is gone.
    fn end_replacements(&self, seats: &mut Vec<Seat>) {
        let is_current = |seat: &Seat| {
            self.members
                .find(seat.label)
                .is_some_and(|m| m.is_current())
        };
        let mut dropped = Vec::new();
        for (place, old) in seats.iter().enumerate() {
            let mut later = seats[place + 1..].iter();
            match later.find(|seat| seat.column == old.column) {
                Some(new) if is_current(new) => dropped.push(old.label),
                Some(new) if is_current(old) && self.members.find(new.label).is_none() => {
                    dropped.push(new.label);
                }
                _ => {}
            }
        }
        seats.retain(|seat| !dropped.contains(&seat.label));
        for member in dropped
            .into_iter()
            .filter_map(|label| self.members.find(label))
        {
            self.members.remove(&member);
            (self.members.sites.lock()).retain(|site| site.name() != member.site.name());
        }
    }

    /// For each backend that is away or behind, a transaction that it is known to hold in full.
    pub(super) fn absent_since(&self) -> Vec<TxnId> {
        let held = |seat: &Seat| match self.members.find(seat.label) {
            Some(member) => member.behind.lock().map(|behind| behind.since),
            None => Some(seat.last_seen),
        };
        let epoch = self.members.epoch.read();
        epoch.seats().iter().filter_map(held).collect()
    }
}
