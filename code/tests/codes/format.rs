//! Parity and intermediates are stored on disk. A change that fails a test here breaks every
//! existing pool.

use fastrand::Rng;
use mubfs_code::{Code, Kind};

use crate::dense::{add_multiple, encode_symbols, multiply};
use crate::stripe::{Stripe, coupled, random_bytes, unpadded};

/// Columns of planes of symbols, at one byte a symbol.
type Codeword = Vec<Vec<Vec<u8>>>;

/// A random codeword, built forwards from the paper's definitions and the pinned coefficients.
fn codeword(code: &Code, rounds: usize, random: &mut Rng) -> Codeword {
    let n = code.columns();
    let Some(round) = rounds.checked_sub(1) else {
        return base_codeword(code, random);
    };
    let [mut zero, mut one] = [(); 2].map(|()| codeword(code, round, random));
    let (a, b) = ((2 * round).min(n - 2), (2 * round + 1).min(n - 1));
    one.swap(a, b);
    for (b0, b1) in zero[b].iter_mut().zip(&mut one[a]) {
        for (b0, b1) in b0.iter_mut().zip(b1) {
            (*b0, *b1) = (*b0 ^ *b1, *b0 ^ multiply(code.fingerprint_bytes()[2], *b1));
        }
    }
    zero.into_iter()
        .zip(one)
        .map(|(zero, one)| [zero, one].concat())
        .collect()
}

fn base_codeword(code: &Code, random: &mut Rng) -> Codeword {
    let (n, k) = (code.columns(), code.needed());
    let fingerprint = code.fingerprint_bytes();
    let (spread, gather) = fingerprint[3..].split_at((n - 1) * k);
    let mut columns: Vec<_> = (0..n)
        .map(|_| [random_bytes(random, k), vec![0; n - k]].concat())
        .collect();
    for from in 0..n {
        for (step, weights) in spread.chunks(k).enumerate() {
            let intermediate = weights
                .iter()
                .zip(&columns[from])
                .fold(0, |sum, (&weight, &data)| sum ^ multiply(weight, data));
            let weights: Vec<u8> = gather.chunks(n - 1).map(|row| row[n - 2 - step]).collect();
            add_multiple(
                &mut columns[(from + step + 1) % n][k..],
                intermediate,
                &weights,
            );
        }
    }
    columns.into_iter().map(|column| vec![column]).collect()
}

#[test]
fn encoding_follows_the_papers_definitions_in_gray_code_order() {
    let mut random = Rng::with_seed(1);
    let base = [(2, 1), (4, 3), (6, 4), (9, 6), (32, 1), (32, 16), (32, 31)]
        .map(|(n, k)| unpadded(Kind::Base, n, k));
    for code in base
        .into_iter()
        .chain(coupled(4..=12).map(|(n, k)| unpadded(Kind::Coupled, n, k)))
    {
        let expected = codeword(&code, code.planes().ilog2() as usize, &mut random);
        let stored = |symbols: std::ops::Range<usize>| -> Vec<Vec<u8>> {
            let planes = || (0..code.planes()).map(|position| position ^ (position >> 1));
            expected
                .iter()
                .map(|column| {
                    planes()
                        .flat_map(|plane| column[plane][symbols.clone()].to_vec())
                        .collect()
                })
                .collect()
        };
        let (data, parity) = (
            stored(0..code.needed()),
            stored(code.needed()..code.columns()),
        );
        assert_eq!(encode_symbols(&code, data), parity, "{code:?}");
    }
}

#[test]
fn the_coefficients_are_pinned() {
    let rows: [&[u8]; _] = [
        &[0x1d, 0x01, 2],
        &[1, 0, 0, 0],
        &[0, 1, 0, 0],
        &[0, 0, 1, 0],
        &[0, 0, 0, 1],
        &[1, 1, 1, 1],
        &[0, 1, 1, 1, 1],
        &[1, 1, 70, 0, 245],
    ];
    assert_eq!(
        unpadded(Kind::Coupled, 6, 4).fingerprint_bytes(),
        rows.concat()
    );
    let geometries = (2..=32).flat_map(|n| (1..n).map(move |k| (n, k)));
    let all: Vec<u8> = geometries
        .flat_map(|(n, k)| unpadded(Kind::Base, n, k).fingerprint_bytes())
        .collect();
    assert_eq!(digest(&all), 0x964a_7403_d907_1ba5);
}

/// 64-bit FNV-1a.
fn digest(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

/// Digests of the parity of a fixed stripe, and of the masks and payloads of fixed updates.
fn digests(kind: Kind, n: usize, k: usize) -> [u64; 2] {
    let code = Code::new(kind, n, k, 500 * Code::planes_of(kind, n)).unwrap();
    let byte = |index: usize| (digest(&(index as u64).to_be_bytes()) >> 8) as u8;
    let bytes: Vec<u8> = (0..n * code.block_bytes()).map(byte).collect();
    let stripe = Stripe::encode(
        &code,
        bytes.chunks(code.block_bytes()).map(Vec::from).collect(),
    );
    let mut log = Vec::new();
    for (from, to) in (0..n).flat_map(|from| (0..n).map(move |to| (from, to))) {
        for planes in [code.all_planes(), 1 << (from % code.planes())] {
            let difference = &bytes[..planes.count_ones() as usize * code.plane_bytes()];
            let mask = code.intermediates(from, to, planes, difference, &mut log);
            log.extend(mask.to_le_bytes());
        }
    }
    [digest(&stripe.parity.concat()), digest(&log)]
}

#[test]
fn parity_and_intermediates_are_pinned() {
    let pinned = [
        (
            (Kind::Base, 2, 1),
            [0x388a_05bd_d586_bb0c, 0x1323_31e6_7304_e525],
        ),
        (
            (Kind::Base, 4, 3),
            [0x642c_93d7_a93f_dc74, 0x83df_8e2b_b4bc_b365],
        ),
        (
            (Kind::Base, 6, 4),
            [0xd676_3903_9ec0_97a3, 0xcbda_a20c_7ee8_b84d],
        ),
        (
            (Kind::Base, 9, 6),
            [0xa434_c497_f6db_fa33, 0x8a8f_5c2c_9fed_3ae1],
        ),
        (
            (Kind::Base, 32, 16),
            [0x3365_d1ca_e740_d7c9, 0xe6a1_1cc8_ca64_eff5],
        ),
        (
            (Kind::Coupled, 4, 2),
            [0xb1e3_661a_019c_78d4, 0x43d1_5353_ffd1_c80e],
        ),
        (
            (Kind::Coupled, 5, 3),
            [0x459c_1c0c_832e_16d0, 0x73dc_579d_4091_f61a],
        ),
        (
            (Kind::Coupled, 6, 4),
            [0x2748_929f_fb6d_f265, 0xd8cc_2b66_2df6_ab82],
        ),
        (
            (Kind::Coupled, 7, 5),
            [0xd722_7e4a_fc45_316a, 0x6f68_d181_58b8_63e2],
        ),
        (
            (Kind::Coupled, 8, 6),
            [0x6474_5069_07a4_16f0, 0x7b19_2bc1_77e7_a615],
        ),
        (
            (Kind::Coupled, 11, 9),
            [0x84ad_1154_d8fb_cffa, 0x95ff_ed8c_0fb2_3750],
        ),
        (
            (Kind::Coupled, 12, 10),
            [0x6cec_be18_05d0_e917, 0x9d86_e1e6_8e5c_ded0],
        ),
        (
            (Kind::Coupled, 6, 3),
            [0xd573_b3a6_6470_498d, 0x0912_df47_a063_7cb9],
        ),
        (
            (Kind::Coupled, 9, 6),
            [0xa637_4577_a9e2_e6ba, 0x8c1d_a949_a737_162b],
        ),
        (
            (Kind::Coupled, 11, 8),
            [0x316b_0dea_db58_0f02, 0x4cd1_14f5_0219_6262],
        ),
        (
            (Kind::Coupled, 8, 4),
            [0xd405_5ae5_8386_2bdb, 0x7682_18f4_5d20_d557],
        ),
    ];
    assert_eq!(
        pinned.map(|((kind, n, k), _)| ((kind, n, k), digests(kind, n, k))),
        pinned
    );
}
