//! Replay of the log. The pieces are the bodies of the frames after the last fold.

use borsh::BorshDeserialize;
use mubfs_backends::disk::Directory;
use mubfs_backends::{EpochId, Frame, PAGE_BYTES, Update};

use crate::fixture::{self, GEOMETRY, LABEL};
use crate::format::{Superblock, encode, seal, store_superblock, superblock_file};
use crate::{Input, seed};

/// Each piece starts with the length that its header claims.
const OWN_LENGTH: u8 = 1;
/// The payload is not made to fit the updates.
const OWN_PAYLOAD: u8 = 2;
/// A crash cut the fold of the first frame short.
const TORN: u8 = 4;
const MAX_FRAMES: usize = 8;

pub fn run(input: &[u8]) -> bool {
    let (input, disk) = (Input::parse(input), fixture::disk());
    let mut superblock = Superblock::load(&disk);
    let (mut offset, mut previous) = (superblock.log_offset, superblock.log_checksum);
    let log = disk.open("log").unwrap();
    for piece in input.pieces.iter().take(MAX_FRAMES) {
        let fitted = fit_payload(piece).filter(|_| !input.has(OWN_PAYLOAD));
        let covered = match input.has(OWN_LENGTH) {
            true => [&previous, *piece].concat(),
            false => encode(&(previous, fitted.as_deref().unwrap_or(piece))),
        };
        previous = seal(&LABEL, &covered);
        let stored = [&previous, &covered[..]].concat();
        log.write(offset, &stored).unwrap();
        offset += stored.len().next_multiple_of(PAGE_BYTES) as u64;
    }
    if input.has(TORN) {
        superblock.mark = superblock.folded.next();
        superblock.folding = Some(superblock.mark);
        store_superblock(&disk, &superblock_file(&encode(&superblock)));
    }
    let last = superblock.folded.0 + input.pieces.len() as u64;
    fixture::use_backend(&disk).is_some_and(|(summary, _)| summary.head.0 == last)
}

fn fit_payload(body: &[u8]) -> Option<Vec<u8>> {
    let mut frame = Frame::try_from_slice(body).ok()?;
    let bytes = |update: &Update| {
        (GEOMETRY.code()).payload_bytes(update.owner.index(), LABEL.column.index(), update.mask)
    };
    let total = frame.updates.iter().map(bytes).sum::<Option<usize>>()?;
    frame.payload.resize(total, 7);
    Some(encode(&frame))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let backend = fixture::disk().site("memory").open().unwrap();
    let summary = backend.summary().unwrap();
    let mut first = backend.frame(summary.head).unwrap();
    first.payload.clear();
    let (seats, txn) = (summary.epoch.seats().to_vec(), summary.head.next());
    let second = Frame {
        epoch: EpochId(2),
        txn,
        mark: summary.head,
        starts: Some(summary.epoch.successor(EpochId(2), txn, seats)),
        ..first.clone()
    };
    let pieces = [encode(&first), encode(&second)];
    vec![seed(0, &pieces), seed(TORN, &pieces)]
}
