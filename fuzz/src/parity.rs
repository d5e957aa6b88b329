//! The parser of a parity run. The pieces are its unswept stripes, its table, and then each batch's
//! records and payloads.

use borsh::BorshDeserialize;
use mubfs_backends::{Column, StripeId, TxnId, Update};

use crate::fixture::{self, GEOMETRY, LABEL, stripe};
use crate::format::{
    Checksum, HAS_DEFERRAL, Superblock, encode, flagged_superblock_file, seal, store_superblock,
};
use crate::{Input, seed};

/// The table's counts and lengths are not made to fit the pieces.
const OWN_LENGTHS: u8 = 1;
/// A crash has cut a sweep short.
const TORN: u8 = 2;
const NUMBER: u64 = 1000;
const RECORD_BYTES: usize = 41;

/// Each batch's range and mask of stripes, count of records, length of payloads, and checksum.
type Table = Vec<([u64; 3], u32, u32, Checksum)>;

pub fn run(input: &[u8]) -> bool {
    let (input, disk) = (Input::parse(input), fixture::disk());
    let [unswept, table, batches @ ..] = &input.pieces[..] else {
        return false;
    };
    let table = seal_table(&input, table, batches).unwrap_or_else(|| table.to_vec());
    let (batches, mut superblock) = (batches.concat(), Superblock::load(&disk));
    let mut scope = encode(&0u8);
    if input.has(TORN) {
        (superblock.folding, scope) = (Some(superblock.folded), encode(&(2u8, 0u64, 4u64)));
    }
    let lengths = (batches.len() as u64, table.len() as u32);
    let listed = (NUMBER, superblock.folded, lengths, seal(&LABEL, &table));
    let body = [
        encode(&superblock),
        scope,
        encode(&vec![listed]),
        unswept.to_vec(),
    ];
    disk.put(&format!("parity.{NUMBER:08}"), &[batches, table].concat());
    store_superblock(
        &disk,
        &flagged_superblock_file(HAS_DEFERRAL, &body.concat()),
    );
    fixture::has_intact_parity(&disk) & fixture::use_backend(&disk).is_some()
}

fn seal_table(input: &Input<'_>, table: &[u8], pieces: &[&[u8]]) -> Option<Vec<u8>> {
    let (mut table, batches) = (Table::try_from_slice(table).ok()?, pieces.concat());
    let (mut pairs, mut rest) = (pieces.chunks_exact(2), &batches[..]);
    for (_, records, payload_bytes, checksum) in &mut table {
        if let Some(pair) = pairs.next().filter(|_| !input.has(OWN_LENGTHS)) {
            *records = (pair[0].len() / RECORD_BYTES) as u32;
            *payload_bytes = (pair[0].len() % RECORD_BYTES + pair[1].len()) as u32;
        }
        let list = rest.split_off(..*records as usize * RECORD_BYTES);
        *checksum = seal(&LABEL, list.unwrap_or_default());
        rest = rest.get(*payload_bytes as usize..).unwrap_or_default();
    }
    Some(encode(&table))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let code = GEOMETRY.code();
    let (mut table, mut pieces) = (Table::new(), Vec::new());
    // Another's intermediate, and a change to the backend's own parity.
    for (number, owner, bytes) in [
        (1, 1, code.symbol_bytes()),
        (2, 0, code.plane_parity_bytes()),
    ] {
        let update = Update {
            stripe: stripe(number),
            owner: Column(owner),
            mask: 1,
        };
        let payload = vec![5; bytes];
        table.push(([number, number + 1, 1 << number], 1, bytes as u32, [0; 16]));
        pieces.push(encode(&(TxnId(1), update, crc_fast::crc64_nvme(&payload))));
        pieces.push(payload);
    }
    let unswept = encode(&vec![(StripeId(1), StripeId(3))]);
    pieces.splice(..0, [unswept, encode(&table)]);
    [0, OWN_LENGTHS, TORN]
        .map(|flags| seed(flags, &pieces))
        .into()
}
