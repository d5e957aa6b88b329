//! Who belongs to the next epoch.

use std::sync::Arc;

use mubfs_backends::{Seat, TxnId};

use crate::pool::members::{Member, Members, remembered_path};

/// The members and seats of the next epoch. All up to `mark` is known to be committed.
pub(super) fn next_seats(members: &Members, mark: TxnId) -> (Vec<Arc<Member>>, Vec<Seat>) {
    let mut seats = members.epoch.read().seats().to_vec();
    let mut moved = false;
    let mut spaces = members.spaces();
    for (member, _) in &spaces {
        let seat = seats.iter().find(|seat| seat.label == member.label);
        moved |= seat.is_some_and(|seat| seat.path != remembered_path(&*member.site));
        if seat.is_none() {
            // A rebuild target takes the seat of a lost backend, or a second one beside a working one.
            let is_live = |label| spaces.iter().any(|(other, _)| other.label == label);
            seats.retain(|seat| seat.column != member.column || is_live(seat.label));
            seats.push(Seat::new(member.label, member.column));
        }
    }
    end_replacements(members, &mut seats);
    spaces.retain(|(member, _)| seats.iter().any(|seat| seat.label == member.label));
    for seat in &mut seats {
        let live = spaces.iter().find(|(member, _)| member.label == seat.label);
        if live.is_some() || seat.member {
            seat.last_seen = mark;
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
fn end_replacements(members: &Members, seats: &mut Vec<Seat>) {
    let is_current = |seat: &Seat| members.find(seat.label).is_some_and(|m| m.is_current());
    let mut dropped = Vec::new();
    for (place, old) in seats.iter().enumerate() {
        let mut later = seats[place + 1..].iter();
        match later.find(|seat| seat.column == old.column) {
            Some(new) if is_current(new) => dropped.push(old.label),
            Some(new) if is_current(old) && members.find(new.label).is_none() => {
                dropped.push(new.label);
            }
            _ => {}
        }
    }
    seats.retain(|seat| !dropped.contains(&seat.label));
    for member in dropped.into_iter().filter_map(|label| members.find(label)) {
        members.remove(&member);
    }
}
