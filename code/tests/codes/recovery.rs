//! Whatever was encoded or updated comes back after any loss that the code allows.

use fastrand::Rng;
use mubfs_code::{Code, Kind};

use crate::stripe::{Stripe, coupled, members, subsets};

fn code(kind: Kind, n: usize, k: usize, plane_bytes: usize) -> Code {
    Code::new(kind, n, k, plane_bytes * Code::planes_of(kind, n)).unwrap()
}

/// Every code of up to 8 columns. Planes end inside their last symbol.
fn small_codes() -> impl Iterator<Item = Code> {
    let base = (2..=8).flat_map(|n| (1..n).map(move |k| (Kind::Base, n, k)));
    let coupled = coupled(4..=8).map(|(n, k)| (Kind::Coupled, n, k));
    base.chain(coupled)
        .map(|(kind, n, k)| code(kind, n, k, 32 * k - 5))
}

fn large_codes() -> impl Iterator<Item = Code> {
    let base = [
        (12, 10),
        (11, 9),
        (9, 6),
        (2, 1),
        (32, 1),
        (32, 31),
        (32, 16),
    ]
    .map(|(n, k)| (Kind::Base, n, k));
    let wide = [(9, 6), (11, 8), (12, 9), (12, 2)];
    let coupled = (9..=12).map(|n| (n, n - 2)).chain(wide);
    let coupled = coupled.map(|(n, k)| (Kind::Coupled, n, k));
    base.into_iter()
        .chain(coupled)
        .map(|(kind, n, k)| code(kind, n, k, 4096))
}

/// Planes of a few bytes, with whole symbols of padding, and with symbols of many windows.
fn odd_sized_codes() -> impl Iterator<Item = Code> {
    let sizes = [1, 15, 16, 17, 33, 512, 4096, 20_001].into_iter();
    sizes.flat_map(|bytes| {
        [
            code(Kind::Base, 7, 4, bytes),
            code(Kind::Coupled, 5, 3, bytes),
            code(Kind::Coupled, 6, 4, bytes),
            code(Kind::Coupled, 6, 3, bytes),
        ]
    })
}

fn random_set(columns: usize, size: usize, random: &mut Rng) -> u64 {
    random
        .choose_multiple(0..columns, size)
        .iter()
        .map(|column| 1 << column)
        .sum()
}

/// A stripe with data on all columns, and one with data on only `r + 1`.
fn stripes<'a>(code: &'a Code, random: &mut Rng) -> [Stripe<'a>; 2] {
    let few = random_set(code.columns(), code.parity() + 1, random);
    [u64::MAX, few].map(|bearing| Stripe::random(code, bearing, random))
}

#[test]
fn every_loss_pattern_decodes_up_to_eight_columns() {
    let mut random = Rng::with_seed(1);
    for code in small_codes() {
        for stripe in stripes(&code, &mut random) {
            for lost in (1..=code.parity()).flat_map(|size| subsets(code.columns(), size)) {
                stripe.check_decode(lost, lost);
                stripe.check_decode(lost, 1 << random.usize(..code.columns()));
            }
        }
    }
}

#[test]
fn sampled_loss_patterns_decode_in_large_and_odd_sized_codes() {
    let mut random = Rng::with_seed(2);
    for code in large_codes().chain(odd_sized_codes()) {
        for stripe in stripes(&code, &mut random) {
            for size in [1, code.parity(), code.parity(), code.parity()] {
                let lost = random_set(code.columns(), size, &mut random);
                stripe.check_decode(lost, lost);
            }
        }
    }
}

#[test]
fn every_pair_of_losses_decodes_in_the_largest_coupled_codes() {
    let mut random = Rng::with_seed(3);
    for n in 9..=12 {
        let code = code(Kind::Coupled, n, n - 2, 16 * (n - 2));
        let stripe = Stripe::random(&code, u64::MAX, &mut random);
        for lost in subsets(n, 2) {
            stripe.check_decode(lost, lost);
        }
    }
}

#[test]
fn every_column_is_repaired_from_halves() {
    let mut random = Rng::with_seed(4);
    let codes = small_codes().chain(large_codes()).chain(odd_sized_codes());
    for code in codes.filter(|code| code.kind() == Kind::Coupled) {
        for stripe in stripes(&code, &mut random) {
            for lost in 0..code.columns() {
                assert_eq!(
                    members(code.repair_planes(lost).unwrap()).count(),
                    code.planes() / 2
                );
                stripe.check_repair(lost);
            }
        }
    }
}

#[test]
fn folded_updates_equal_a_fresh_encoding() {
    let mut random = Rng::with_seed(5);
    for code in small_codes().chain(large_codes()).chain(odd_sized_codes()) {
        let mut stripe = Stripe::random(&code, u64::MAX, &mut random);
        for from in 0..code.columns() {
            let (one, some) = (
                1 << random.usize(..code.planes()),
                random.u64(..=code.all_planes()),
            );
            for planes in [0, one, some, code.all_planes()] {
                stripe.update(from, planes, &mut random);
            }
            let fresh = Stripe::encode(&code, stripe.data.clone());
            assert!(stripe.parity == fresh.parity, "{code:?}: column {from}");
        }
    }
}

#[test]
fn every_set_of_planes_can_be_updated() {
    let mut random = Rng::with_seed(8);
    for code in [code(Kind::Coupled, 5, 3, 91), code(Kind::Coupled, 6, 4, 64)] {
        let mut stripe = Stripe::random(&code, u64::MAX, &mut random);
        for planes in 0..=code.all_planes() {
            for from in 0..code.columns() {
                stripe.update(from, planes, &mut random);
            }
            let fresh = Stripe::encode(&code, stripe.data.clone());
            assert!(stripe.parity == fresh.parity, "{code:?}: planes {planes:b}");
        }
    }
}

#[test]
fn a_column_without_data_counts_as_zeros() {
    let mut random = Rng::with_seed(6);
    for code in small_codes() {
        for bearing in [0, 1, random.u64(..), random.u64(..)] {
            let sparse = Stripe::random(&code, bearing, &mut random);
            let mut data = sparse.data.clone();
            data.iter_mut()
                .for_each(|block| block.resize(code.block_bytes(), 0));
            assert!(
                sparse.parity == Stripe::encode(&code, data).parity,
                "{code:?}"
            );
        }
    }
}

/// A log of intermediates survives the same losses as the data does.
#[test]
fn a_difference_is_recovered_from_the_intermediates_of_any_k_columns() {
    let mut random = Rng::with_seed(7);
    for code in small_codes() {
        let from = random.usize(..code.columns());
        let mut data = vec![Vec::new(); code.columns()];
        data[from] = vec![0; code.block_bytes()];
        let mut stripe = Stripe::encode(&code, data);
        stripe.update(from, random.u64(1..=code.all_planes()), &mut random);
        for lost in subsets(code.columns(), code.parity()) {
            stripe.check_decode(lost, 1 << from);
        }
    }
}
