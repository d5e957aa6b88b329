//! The parser of a metadata run. The first piece is its table, and the others are its batches.

use borsh::BorshDeserialize;

use crate::fixture::{self, LABEL, changes};
use crate::format::{Checksum, Superblock, encode, seal, store_superblock, superblock_file};
use crate::{Input, seed};

/// The table's lengths are not made to fit the pieces.
const OWN_LENGTHS: u8 = 1;

/// Each batch's first key, length and checksum.
type Table = Vec<(Vec<u8>, u32, Checksum)>;

pub fn run(input: &[u8]) -> bool {
    let (input, disk) = (Input::parse(input), fixture::disk());
    let batches = input.pieces[1..].concat();
    let table = seal_table(&input, &batches).unwrap_or_else(|| input.pieces[0].to_vec());
    let mut superblock = Superblock::load(&disk);
    let run = &mut superblock.runs[0];
    (run.bytes, run.table_bytes) = (batches.len() as u64, table.len() as u32);
    run.table_checksum = seal(&LABEL, &table);
    disk.put(&run.name(), &[batches, table].concat());
    store_superblock(&disk, &superblock_file(&encode(&superblock)));
    fixture::use_backend(&disk).is_some_and(|(_, intact)| intact)
}

fn seal_table(input: &Input<'_>, mut batches: &[u8]) -> Option<Vec<u8>> {
    let mut table = Table::try_from_slice(input.pieces[0]).ok()?;
    let mut pieces = input.pieces[1..].iter();
    for (_, bytes, checksum) in &mut table {
        if let Some(piece) = pieces.next().filter(|_| !input.has(OWN_LENGTHS)) {
            *bytes = piece.len() as u32;
        }
        let batch = batches.split_off(..*bytes as usize);
        *checksum = seal(&LABEL, batch.unwrap_or_default());
    }
    Some(encode(&table))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let batches = [
        changes(&[("a", Some("old")), ("b", Some("")), ("c", None)]),
        changes(&[("k", Some("value")), ("n", Some("another"))]),
        changes(&[("z", None)]),
    ];
    let (mut table, mut pieces) = (Table::new(), Vec::new());
    for batch in batches {
        let (first_key, _) = batch.iter().next().unwrap();
        table.push((first_key.to_vec(), batch.as_bytes().len() as u32, [0; 16]));
        pieces.push(batch.as_bytes().to_vec());
    }
    pieces.insert(0, encode(&table));
    vec![seed(0, &pieces), seed(OWN_LENGTHS, &pieces)]
}
