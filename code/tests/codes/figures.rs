//! The traffic and complexity figures in `docs/codes.md`, measured on the codes themselves.

use fastrand::Rng;
use mubfs_code::{Code, Kind, Wanted, bounds};

use crate::dense::{Construction, encode_symbols, formulas, measure, rank};
use crate::stripe::{Stripe, coupled, members, unpadded};

fn construction(code: &Code) -> Construction {
    let data_symbols = vec![code.planes() * code.needed(); code.columns()];
    measure(&data_symbols, |data| encode_symbols(code, data))
}

fn mean(values: impl Iterator<Item = usize>) -> f64 {
    let values: Vec<usize> = values.collect();
    values.iter().sum::<usize>() as f64 / values.len() as f64
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

/// Every column with every single plane.
fn one_plane_updates(code: &Code) -> impl Iterator<Item = (usize, u64)> {
    (0..code.columns()).flat_map(|from| (0..code.planes()).map(move |plane| (from, 1 << plane)))
}

/// The mean number of parity symbols that a data symbol reaches.
fn update_complexity(code: &Code) -> f64 {
    let symbols = code.planes() * code.needed();
    let reached = |matrices: &[Vec<Vec<u8>>], symbol: usize| {
        matrices
            .iter()
            .flat_map(|matrix| &matrix[symbol])
            .filter(|&&weight| weight != 0)
            .count()
    };
    mean(
        construction(code)
            .iter()
            .flat_map(|matrices| (0..symbols).map(|symbol| reached(matrices, symbol))),
    )
}

#[test]
fn traffic_matches_the_table() {
    // Planes; then per byte: a block update, a one-plane update, a rebuild.
    let table = [
        ((Kind::Coupled, 4, 2), (4, [1.5, 2.0, 1.5])),
        ((Kind::Coupled, 5, 3), (8, [1.333, 1.933, 2.0])),
        ((Kind::Coupled, 6, 4), (8, [1.25, 1.75, 2.5])),
        ((Kind::Coupled, 7, 5), (16, [1.2, 1.771, 3.0])),
        ((Kind::Coupled, 8, 6), (16, [1.167, 1.667, 3.5])),
        ((Kind::Coupled, 12, 10), (64, [1.1, 1.6, 5.5])),
        ((Kind::Coupled, 5, 2), (8, [2.0, 2.9, 1.5])),
        ((Kind::Coupled, 6, 3), (8, [1.667, 2.333, 2.0])),
        ((Kind::Coupled, 7, 4), (16, [1.5, 2.214, 2.5])),
        ((Kind::Coupled, 8, 5), (16, [1.4, 2.0, 3.0])),
        ((Kind::Coupled, 9, 6), (32, [1.333, 1.981, 3.5])),
        ((Kind::Coupled, 10, 7), (32, [1.286, 1.857, 4.0])),
        ((Kind::Coupled, 11, 8), (64, [1.25, 1.864, 4.5])),
        ((Kind::Coupled, 12, 9), (64, [1.222, 1.778, 5.0])),
        ((Kind::Coupled, 8, 4), (16, [1.75, 2.5, 2.5])),
        ((Kind::Base, 6, 4), (1, [1.25, 1.25, 4.0])),
        ((Kind::Base, 9, 6), (1, [1.333, 1.333, 6.0])),
        ((Kind::Base, 4, 3), (1, [1.0, 1.0, 3.0])),
    ];
    let mut random = Rng::with_seed(1);
    let measured = table.map(|((kind, n, k), _)| {
        let code = unpadded(kind, n, k);
        let mut stripe = Stripe::random(&code, u64::MAX, &mut random);
        let block = mean((0..n).map(|from| stripe.update(from, code.all_planes(), &mut random)))
            / code.block_bytes() as f64;
        assert_eq!(Ok(block), bounds::update_bandwidth(n, k));
        let plane = mean(
            one_plane_updates(&code).map(|(from, plane)| stripe.update(from, plane, &mut random)),
        ) / code.plane_bytes() as f64;
        let download = mean((0..n).map(|lost| match kind {
            Kind::Coupled => stripe.check_repair(lost),
            Kind::Base => stripe.check_decode(
                (0..n - k).map(|step| 1 << ((lost + step) % n)).sum(),
                1 << lost,
            ),
        })) / (code.block_bytes() + code.parity_bytes()) as f64;
        let helpers = k + usize::from(kind == Kind::Coupled);
        assert_eq!(
            Ok(download),
            bounds::repair_bandwidth_from(n, k, helpers, 1)
        );
        (
            (kind, n, k),
            (code.planes(), [block, plane, download].map(rounded)),
        )
    });
    assert_eq!(measured, table);
}

#[test]
fn no_shorter_payload_could_carry_an_update() {
    for (n, k) in coupled(4..=8) {
        let code = unpadded(Kind::Coupled, n, k);
        for (from, matrices) in construction(&code).into_iter().enumerate() {
            for (to, matrix) in matrices
                .into_iter()
                .enumerate()
                .filter(|&(to, _)| to != from)
            {
                let payload_bytes = code.payload_bytes(from, to, code.all_planes());
                assert_eq!(payload_bytes, Some(rank(matrix) * code.symbol_bytes()));
            }
        }
    }
}

/// The intermediates are the same for every `k`. With two symbols in a plane, some are redundant.
#[test]
fn a_basis_of_its_own_for_each_plane_would_ship_a_little_less_at_two_plus_three() {
    let code = unpadded(Kind::Coupled, 5, 2);
    let matrices = construction(&code);
    let least_symbols = |(from, planes): (usize, u64)| {
        let first = planes.ilog2() as usize * 2;
        let others = (0..5).filter(|&to| to != from);
        (others.map(|to| rank(matrices[from][to][first..first + 2].to_vec()))).sum()
    };
    assert_eq!(mean(one_plane_updates(&code).map(least_symbols)) / 2.0, 2.8);
}

#[test]
fn the_base_code_meets_the_update_complexity_bound_with_up_to_two_parities() {
    for (n, k) in (2..=12).flat_map(|n| [(n, n - 1), (n + 1, n - 1)]) {
        assert_eq!(
            Ok(update_complexity(&unpadded(Kind::Base, n, k))),
            bounds::update_complexity(n, k)
        );
    }
}

#[test]
fn the_price_in_update_complexity_is_as_documented() {
    let codes = [
        (Kind::Base, 6, 4),
        (Kind::Coupled, 6, 4),
        (Kind::Base, 9, 6),
        (Kind::Coupled, 9, 6),
    ];
    let complexities = codes.map(|(kind, n, k)| rounded(update_complexity(&unpadded(kind, n, k))));
    assert_eq!(complexities, [2.75, 5.875, 4.667, 11.13]);

    let code = unpadded(Kind::Coupled, 6, 4);
    let touched = one_plane_updates(&code).map(|(from, plane)| {
        let planes_of = |to| {
            let mask = code.intermediates(from, to, plane, &[0; 64], &mut Vec::new());
            members(code.folded_planes(from, to, mask)).count()
        };
        (0..6).map(planes_of).sum()
    });
    assert_eq!(mean(touched), 11.0);
}

/// A pool counts on this when it fits a transaction into the log.
#[test]
fn no_column_receives_more_than_twice_the_plane_that_changed() {
    for (n, k) in coupled(4..=12).filter(|&(_, k)| k <= 3) {
        let code = unpadded(Kind::Coupled, n, k);
        let difference = vec![0; code.plane_bytes()];
        for (from, plane) in one_plane_updates(&code) {
            for to in 0..n {
                let mut payload = Vec::new();
                code.intermediates(from, to, plane, &difference, &mut payload);
                assert!(payload.len() <= 4 * code.symbol_bytes(), "{code:?}");
            }
        }
    }
}

#[test]
fn a_degraded_read_fetches_what_the_table_says() {
    // With one column absent, per byte read: one of its planes, its block, and the whole stripe.
    let table = [
        ((Kind::Coupled, 6, 4), [9.5, 3.5, 1.0]),
        ((Kind::Coupled, 6, 3), [12.5, 3.5, 1.0]),
        ((Kind::Coupled, 9, 6), [22.847, 5.0, 1.0]),
        ((Kind::Coupled, 11, 8), [28.852, 6.0, 1.0]),
        ((Kind::Base, 9, 6), [9.0, 9.0, 1.0]),
        ((Kind::Base, 2, 1), [1.0, 1.0, 1.0]),
    ];
    let measured = table.map(|((kind, n, k), _)| {
        let code = unpadded(kind, n, k);
        let fetched = |(lost, planes): (usize, u64)| {
            let mut wanted = Wanted::new(vec![0; n], !(1 << lost));
            wanted.planes[lost] = planes;
            code.recipe(&wanted).unwrap().fetched_bytes()
        };
        let plane = mean(one_plane_updates(&code).map(fetched)) / code.plane_bytes() as f64;
        let blocks = (0..n).map(|lost| (lost, code.all_planes()));
        let block = mean(blocks.map(fetched)) / code.block_bytes() as f64;
        let whole = |lost: usize| Wanted::new(vec![code.all_planes(); n], !(1 << lost));
        let stripes = (0..n).map(|lost| code.recipe(&whole(lost)).unwrap().fetched_bytes());
        let stripe = mean(stripes) / (n * code.block_bytes()) as f64;
        ((kind, n, k), [plane, block, stripe].map(rounded))
    });
    assert_eq!(measured, table);
}

#[test]
fn repair_reads_runs_of_at_least_two_planes() {
    for n in 4..=12 {
        let code = unpadded(Kind::Coupled, n, n - 2);
        for planes in (0..n).map(|lost| code.repair_planes(lost).unwrap()) {
            // The first and last plane of a block continue into the blocks beside it.
            let ends = 1 | 1 << (code.planes() - 1);
            assert_eq!(planes & !(planes << 1) & !(planes >> 1) & !ends, 0);
        }
    }
}

#[test]
fn the_base_code_at_two_plus_two_is_the_papers_example() {
    let matrices = construction(&unpadded(Kind::Base, 4, 2));
    let parity = [0, 1, 2, 3].map(|to| formulas(&matrices, to, 2));
    let expected = [
        ["x32+x41", "x21+x22+x32"],
        ["x11+x42", "x31+x32+x42"],
        ["x12+x21", "x12+x41+x42"],
        ["x22+x31", "x11+x12+x22"],
    ];
    assert_eq!(parity, expected);
    for sent in &matrices {
        assert_eq!(sent.iter().cloned().map(rank).sum::<usize>(), 3);
    }

    // Six symbols repair the first column: its own four add nothing to their span.
    let symbol = |&(column, row): &(usize, usize)| -> Vec<u8> {
        let weight = |from: usize, data: usize| match row {
            0 | 1 => u8::from((from, data) == (column, row)),
            _ => matrices[from][column][data][row - 2],
        };
        (0..8).map(|index| weight(index / 2, index % 2)).collect()
    };
    let downloaded = [(1, 0), (1, 1), (2, 1), (2, 2), (3, 0), (3, 3)];
    let lost = [(0, 0), (0, 1), (0, 2), (0, 3)];
    assert_eq!(rank(downloaded.iter().map(symbol).collect()), 6);
    assert_eq!(
        rank(downloaded.iter().chain(&lost).map(symbol).collect()),
        6
    );
}
