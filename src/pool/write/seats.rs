//! Who belongs to the next epoch.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mubfs_backends::{LabelId, Seat, TxnId};

use crate::pool::damage::KnownDamage;
use crate::pool::members::{Member, Members, remembered_path};

/// The members and seats of the next epoch. All up to `mark` is known to be committed.
pub(super) fn next_seats(
    members: &Members,
    damage: &KnownDamage,
    mark: TxnId,
) -> (Vec<Arc<Member>>, Vec<Seat>) {
    let mut seats = members.epoch.read().seats().to_vec();
    let mut moved = false;
    let mut spaces = members.spaces();
    for (member, _) in &spaces {
        let seat = seats.iter().find(|seat| seat.label == member.label);
        moved |= seat.is_some_and(|seat| seat.path != remembered_path(&*member.site));
        if seat.is_none() {
            // A rebuild target takes the seat of a lost backend, or a second one beside one that stays for now.
            let is_live = |label| spaces.iter().any(|(other, _)| other.label == label);
            let mut column = seats.iter().filter(|seat| seat.column == member.column);
            let is_lost = !column.clone().any(|seat| is_live(seat.label));
            let keeps = is_lost && member.keeps_predecessor.load(Ordering::Relaxed);
            let kept = column.next().map(|seat| seat.label).filter(|_| keeps);
            seats.retain(|seat| {
                seat.column != member.column || is_live(seat.label) || Some(seat.label) == kept
            });
            seats.push(Seat::new(member.label, member.column));
        }
    }
    end_replacements(members, damage, &mut seats);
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
    let members = spaces.into_iter().map(|(member, _)| member).collect();
    (members, seats)
}

/// Each backend that is being replaced, with its successor.
pub(super) fn replacements(seats: &[Seat]) -> impl Iterator<Item = (&Seat, &Seat)> {
    seats.iter().enumerate().filter_map(|(place, old)| {
        let mut later = seats[place + 1..].iter();
        Some((old, later.find(|seat| seat.column == old.column)?))
    })
}

/// Whether a replacement is current and has no known damage. Until then the old backend stays,
/// since what could not be copied from it may become readable again.
fn is_complete(members: &Members, damage: &KnownDamage, successor: &Seat) -> bool {
    (members.find(successor.label)).is_some_and(|member| member.is_current())
        && damage.suspects().count(successor.label) == (0, 0)
}

/// The seats to drop from columns that have two: the old backend's if its replacement is complete,
/// or the replacement's if that is lost and the old backend is current.
pub(super) fn leftover_seats(
    members: &Members,
    damage: &KnownDamage,
    seats: &[Seat],
) -> Vec<LabelId> {
    let is_current = |seat: &Seat| members.find(seat.label).is_some_and(|m| m.is_current());
    let leftover = |(old, new): (&Seat, &Seat)| match is_complete(members, damage, new) {
        true => Some(old.label),
        false => (is_current(old) && members.find(new.label).is_none()).then_some(new.label),
    };
    replacements(seats).filter_map(leftover).collect()
}

fn end_replacements(members: &Members, damage: &KnownDamage, seats: &mut Vec<Seat>) {
    let dropped = leftover_seats(members, damage, seats);
    seats.retain(|seat| !dropped.contains(&seat.label));
    for member in dropped.into_iter().filter_map(|label| members.find(label)) {
        members.remove(&member);
    }
}
