//! The superblock parser. The one piece is a superblock's body.

use borsh::BorshDeserialize;
use mubfs_backends::{
    Allocation, Behind, Geometry, Label, PAGE_BYTES, StripeId, StripeRef, Update,
};

use crate::format::{
    Superblock, encode, flagged_superblock_file, store_superblock, superblock_file,
};
use crate::{Input, fixture, seed};

/// The piece is the whole file.
const UNSEALED: u8 = 1;
/// The hash of the code's coefficients is not made to fit the shape.
const OWN_COEFFICIENTS: u8 = 2;
/// The body ends with the unfinished repairs. This is also that feature's flag.
const UNFINISHED: u8 = 0x10;

pub fn run(input: &[u8]) -> bool {
    let input = Input::parse(input);
    let mut bytes = input.pieces[0].to_vec();
    if !input.has(UNSEALED) {
        if !input.has(OWN_COEFFICIENTS) {
            fit_coefficients(&mut bytes);
        }
        let features = if input.has(UNFINISHED) { UNFINISHED } else { 0 };
        bytes = flagged_superblock_file(features.into(), &bytes);
    }
    let disk = fixture::disk();
    store_superblock(&disk, &bytes);
    fixture::use_backend(&disk).is_some()
}

fn fit_coefficients(body: &mut [u8]) -> Option<()> {
    let label = Label::deserialize(&mut &body[..]).ok()?;
    let geometry = Geometry::new(label.shape).ok()?;
    let place = body[encode(&label).len()..].first_chunk_mut()?;
    *place = blake3::hash(&geometry.code().fingerprint_bytes()).into();
    Some(())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let plain = Superblock::load(&fixture::disk());
    let mut torn = plain.clone();
    torn.mark = torn.folded.next();
    (torn.folding, torn.behind) = (Some(torn.mark), Some(Behind::default()));
    vec![
        seed(0, &[encode(&plain)]),
        seed(0, &[encode(&torn)]),
        seed(UNFINISHED, &[[encode(&plain), unfinished(&plain)].concat()]),
        seed(UNSEALED, &[superblock_file(&encode(&plain))]),
    ]
}

/// A suspect group, a leftover update, a torn stripe and damaged metadata.
fn unfinished(superblock: &Superblock) -> Vec<u8> {
    let (label, txn) = (superblock.label, superblock.folded);
    let update = Update {
        stripe: StripeRef {
            id: StripeId(0),
            allocation: Allocation(1),
        },
        owner: label.column,
        mask: Geometry::new(label.shape).unwrap().planes_of(1),
    };
    let leftover = (txn, update, 0u64, vec![0u8; PAGE_BYTES]);
    encode(&(vec![(0u64, 1u64)], vec![leftover], vec![(0u64, txn)], true))
}
