//! Giving members the frames that they missed because of a crash.
//!
//! The intermediates of an update are an erasure code of its difference. Added to zeroed parity,
//! they form the columns of a stripe that holds only that difference. So the frames of any k
//! columns are enough to compute the frame of any other.

use std::sync::Arc;

use mubfs_backends::{Column, Frame, Geometry, PAGE_BYTES, TxnId, Update, bits};
use mubfs_code::ColumnRef;

use crate::pool::error::Result;
use crate::pool::members::{Lane, Member, Members, count_columns};
use crate::pool::read::Decoded;
use crate::pool::{Access, PoolError};

/// One column's frame, with each update's place in the payload.
struct HeldFrame {
    column: Column,
    frame: Frame,
    payloads: Vec<std::ops::Range<usize>>,
}

/// Brings each member from the transaction that it holds up to `head`. A read-only pool keeps the
/// added frames only in memory. Returns false if so many members failed meanwhile that fewer than k
/// of them hold some frame.
pub(super) fn complete_frames(
    members: &Members,
    geometry: &Arc<Geometry>,
    held: &[(Arc<Member>, TxnId)],
    head: TxnId,
) -> Result<bool> {
    let least = held.iter().map(|(_, txn)| *txn).min().unwrap_or(head);
    for txn in (least.0 + 1..=head.0).map(TxnId) {
        let those = |holding: bool| -> Vec<_> {
            let chosen = held.iter().filter(|(_, own)| (*own >= txn) == holding);
            chosen.map(|(member, _)| member.clone()).collect()
        };
        let frames = members.require(&those(true), Lane::Read, |member| {
            let (geometry, column) = (geometry.clone(), member.column);
            move |backend| {
                let frame = backend.frame(txn)?;
                let payloads = frame.payloads(&geometry, column)?;
                Ok(HeldFrame {
                    column,
                    frame,
                    payloads,
                })
            }
        });
        members.check()?;
        let frames: Vec<_> = frames.into_iter().map(|(_, held)| held).collect();
        let Some(updates) = decode_updates(geometry, &frames) else {
            let reason = format!("the backends hold transaction {txn} in ways that do not agree");
            return match held.iter().all(|(member, _)| member.is_live()) {
                true => Err(PoolError::Failed(reason)),
                false => Ok(false),
            };
        };
        members.require(&those(false), Lane::Write, |member| {
            let mut frame = Frame {
                updates: Vec::new(),
                payload: Vec::new(),
                ..frames[0].frame.clone()
            };
            for (update, difference) in &updates {
                frame.push(geometry, member.column, *update, difference);
            }
            let writes = members.access == Access::ReadWrite;
            move |backend| match writes {
                true => backend.append(&frame).map(drop),
                false => backend.preview(&frame),
            }
        });
    }
    members.check().map(|()| true)
}

/// Each update as its owner got it, with its difference. `None` if the frames are too few or differ.
fn decode_updates(geometry: &Geometry, frames: &[HeldFrame]) -> Option<Vec<(Update, Vec<u8>)>> {
    let blocks = |held: &HeldFrame| -> Vec<_> {
        let updates = held.frame.updates.iter();
        updates
            .map(|update| (update.stripe, update.owner))
            .collect()
    };
    let expected = blocks(frames.first()?);
    let enough = count_columns(frames.iter().map(|held| held.column)) >= geometry.code().needed();
    if !enough || frames.iter().any(|held| blocks(held) != expected) {
        return None;
    }
    (0..expected.len())
        .map(|number| decode_update(geometry, frames, number))
        .collect()
}

fn decode_update(
    geometry: &Geometry,
    frames: &[HeldFrame],
    number: usize,
) -> Option<(Update, Vec<u8>)> {
    let (code, mut update) = (geometry.code(), frames[0].frame.updates[number]);
    let part = |held: &HeldFrame| (held.frame.updates[number], held.payloads[number].clone());
    if let Some(own) = frames.iter().find(|held| held.column == update.owner) {
        let (update, payload) = part(own);
        return Some((update, own.frame.payload[payload].to_vec()));
    }
    let fold = |held: &HeldFrame| {
        let (mut parity, (own, payload)) = (vec![0; code.parity_bytes()], part(held));
        let (owner, payload) = (own.owner.index(), &held.frame.payload[payload]);
        code.fold(owner, held.column.index(), own.mask, payload, &mut parity);
        parity
    };
    let parities: Vec<_> = frames.iter().map(fold).collect();
    let mut known = vec![None; code.columns()];
    for (held, parity) in frames.iter().zip(&parities) {
        known[held.column.index()] = Some(ColumnRef { data: &[], parity });
    }
    let decoded = Decoded::new(code, known, [update.owner].into_iter())?;
    let (pages, _) = decoded
        .block(update.owner.index())
        .as_chunks::<PAGE_BYTES>();
    let changed = (0..pages.len()).filter(|page| pages[*page] != [0; PAGE_BYTES]);
    // An update that changes nothing keeps its place in the frame, as one page of zeros.
    let mask = changed.fold(0, |mask, page| mask | 1 << page).max(1);
    update.mask = geometry.planes_of(mask);
    Some((update, bits(mask).flat_map(|page| pages[page]).collect()))
}
