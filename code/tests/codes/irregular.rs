//! The irregular codes and the closed forms, each checked against the other and against search.

use fastrand::Rng;
use mubfs_code::bounds::Profile;
use mubfs_code::{ColumnRef, IrregularCode};

use crate::dense::{Construction, formulas, measure, rank};
use crate::stripe::{add, members, random_bytes, subsets};

fn encode(code: &IrregularCode, data: &[Vec<u8>]) -> Vec<Vec<u8>> {
    code.encode(&data.iter().map(Vec::as_slice).collect::<Vec<_>>())
        .unwrap()
}

fn construction(k: usize, m: &[u32]) -> Construction {
    let code = IrregularCode::new(k, m, 1).unwrap();
    let data_symbols: Vec<usize> = m.iter().map(|&count| count as usize).collect();
    measure(&data_symbols, |data| encode(&code, &data))
}

/// Small values of k and m for which a construction exists.
fn random_profiles(seed: u64) -> impl Iterator<Item = (usize, Vec<u32>)> {
    let mut random = Rng::with_seed(seed);
    (0..200).map(move |_| {
        let n = random.usize(2..=7);
        let k = random.usize(1..n);
        let mut symbols = || {
            if k == n - 1 {
                random.u32(..12)
            } else {
                k as u32 * random.u32(..4)
            }
        };
        (k, (0..n).map(|_| symbols()).collect())
    })
}

/// Updates every column, then decodes after each loss.
fn round_trip(k: usize, m: &[u32], losses: impl Iterator<Item = u64>, random: &mut Rng) {
    let symbol_bytes = random.usize(1..50);
    let code = IrregularCode::new(k, m, symbol_bytes).unwrap();
    let mut data: Vec<_> = m
        .iter()
        .map(|&count| random_bytes(random, count as usize * symbol_bytes))
        .collect();
    let mut parity = encode(&code, &data);
    for (from, block) in data.iter_mut().enumerate() {
        let difference = random_bytes(random, block.len());
        add(block, &difference);
        for (to, parity) in parity.iter_mut().enumerate() {
            let payload = code.intermediates(from, to, &difference).unwrap();
            code.fold(from, to, &payload, parity).unwrap();
        }
    }
    assert!(parity == encode(&code, &data), "{code:?}");
    for lost in losses {
        let mut columns: Vec<_> = data
            .iter()
            .zip(&parity)
            .map(|(data, parity)| Some(ColumnRef { data, parity }))
            .collect();
        members(lost).for_each(|index| columns[index] = None);
        assert!(
            code.decode(&columns).unwrap() == data,
            "{code:?}: lost {lost:b}"
        );
    }
}

#[test]
fn every_loss_pattern_decodes_after_updates() {
    let mut random = Rng::with_seed(1);
    for (k, m) in random_profiles(2) {
        let losses = (0..=m.len() - k).flat_map(|size| subsets(m.len(), size));
        round_trip(k, &m, losses, &mut random);
    }
}

#[test]
fn the_largest_profiles_decode() {
    let mut random = Rng::with_seed(3);
    round_trip(2, &[256, 128, 64, 64, 0], subsets(5, 3), &mut random);
    round_trip(1, &[200, 56, 0], subsets(3, 2), &mut random);
    round_trip(2, &[256, 255, 1], subsets(3, 1), &mut random);
    round_trip(16, &[128; 32], [0xffff].into_iter(), &mut random);
}

#[test]
fn measured_ranks_and_redundancy_equal_the_closed_forms() {
    for (k, m) in random_profiles(4) {
        let (profile, code) = (
            Profile::new(k, &m).unwrap(),
            IrregularCode::new(k, &m, 1).unwrap(),
        );
        let matrices = construction(k, &m);
        let (mut shipped, mut redundancy) = (0, 0);
        for to in 0..m.len() {
            for (from, matrices) in matrices.iter().enumerate() {
                let payload = code
                    .intermediates(from, to, &vec![0; m[from] as usize])
                    .unwrap();
                assert_eq!(rank(matrices[to].clone()), payload.len(), "{code:?}");
                shipped += payload.len();
            }
            let independent = rank(
                matrices
                    .iter()
                    .flat_map(|matrices| matrices[to].clone())
                    .collect(),
            );
            assert_eq!(independent, code.parity_symbols()[to], "{code:?}");
            redundancy += independent as u64;
        }
        assert_eq!(
            shipped as f64 / m.len() as f64,
            profile.min_update_bandwidth(),
            "{code:?}"
        );
        assert_eq!(Some(redundancy), profile.mub_redundancy(), "{code:?}");
        assert_eq!(
            Some(redundancy == profile.min_redundancy()),
            profile.has_mr_mub_code(),
            "{code:?}"
        );
    }
}

/// The least sum of `length` numbers up to `limit` that `allows` accepts, by trying them all.
fn search(length: usize, limit: u32, allows: impl Fn(&[u32]) -> bool) -> u32 {
    let base = limit + 1;
    let digits = |number: u32| -> Vec<u32> {
        (0..length as u32)
            .map(|place| number / base.pow(place) % base)
            .collect()
    };
    let allowed = (0..base.pow(length as u32))
        .map(digits)
        .filter(|digits| allows(digits));
    allowed.map(|digits| digits.iter().sum()).min().unwrap()
}

fn sum_of_smallest(count: usize, values: impl Iterator<Item = u32>) -> u32 {
    let mut values: Vec<u32> = values.collect();
    values.sort_unstable();
    values[..count].iter().sum()
}

#[test]
fn closed_forms_equal_exhaustive_search_also_where_k_does_not_divide_the_data() {
    let mut random = Rng::with_seed(5);
    for _ in 0..60 {
        let n = random.usize(2..=5);
        let k = random.usize(1..n);
        let m: Vec<u32> = (0..n).map(|_| random.u32(..=12 / n as u32)).collect();
        let profile = Profile::new(k, &m).unwrap();
        let total = m.iter().sum();

        // Any k columns must hold as many symbols as there is data.
        let holds =
            |parity: &[u32]| sum_of_smallest(k, m.iter().zip(parity).map(|(m, p)| m + p)) >= total;
        assert_eq!(
            u64::from(search(n, total, holds)),
            profile.min_redundancy(),
            "{profile:?}"
        );

        // Any k receivers must get as many symbols as the sender has data.
        let least = |&data: &u32| {
            search(n - 1, data, |sent| {
                sum_of_smallest(k, sent.iter().copied()) >= data
            })
        };
        let shipped: u32 = m.iter().map(least).sum();
        assert_eq!(
            f64::from(shipped) / n as f64,
            profile.min_update_bandwidth(),
            "{profile:?}"
        );
    }
}

#[test]
fn only_even_or_single_column_data_has_an_mr_mub_code() {
    let answers = [[4, 4, 4, 4], [0, 6, 0, 0], [4, 4, 4, 2], [3, 3, 3, 3]]
        .map(|m| Profile::new(2, &m).unwrap().has_mr_mub_code());
    assert_eq!(answers, [Some(true), Some(true), Some(false), None]);
}

#[test]
fn columns_without_data_keep_a_regular_code_at_the_smallest_redundancy() {
    for (n, k) in (3..=8).flat_map(|n| (1..n - 1).map(move |k| (n, k))) {
        for bearing in n - k + 1..=n {
            let m: Vec<u32> = (0..n)
                .map(|column| if column < bearing { k as u32 } else { 0 })
                .collect();
            assert_eq!(
                Profile::new(k, &m).unwrap().mub_parity_symbols(),
                Some(vec![(n - k) as u64; n])
            );
        }
    }
}

#[test]
fn the_papers_example_is_reproduced() {
    let m = [4, 2, 2, 0];
    let profile = Profile::new(2, &m).unwrap();
    assert_eq!(
        (profile.mub_redundancy(), profile.min_redundancy()),
        (Some(11), 8)
    );
    assert_eq!(profile.min_update_bandwidth(), 3.0);
    assert_eq!(
        IrregularCode::new(2, &m, 1).unwrap().parity_symbols(),
        [2, 3, 3, 3]
    );

    let matrices = construction(2, &m);
    assert_eq!(formulas(&matrices, 0, 2), ["x21+x22", "x32"]);
    assert_eq!(formulas(&matrices, 1, 3), ["x31+x32", "x11", "x12"]);
    assert_eq!(formulas(&matrices, 2, 3), ["x13", "x14", "x21"]);
    assert_eq!(
        formulas(&matrices, 3, 3),
        ["x11+x13+x31", "x12+x14+x31", "x22+x31"]
    );
    let shipped: Vec<usize> = matrices
        .into_iter()
        .map(|sent| sent.into_iter().map(rank).sum())
        .collect();
    assert_eq!(shipped, [6, 3, 3, 0]);
}
