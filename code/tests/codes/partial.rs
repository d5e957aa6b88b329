//! From any set of lost planes, `recover` returns exactly what dense linear algebra says it can.

use fastrand::Rng;
use mubfs_code::{Code, CodeError, Kind, PartialColumn};

use crate::dense::rank;
use crate::stripe::{Stripe, members, subsets, unpadded};

/// For each column, the lost planes of its data and of its parity.
type Losses = Vec<[u64; 2]>;

fn code(kind: Kind, n: usize, k: usize, plane_bytes: usize) -> Code {
    Code::new(kind, n, k, plane_bytes * Code::planes_of(kind, n)).unwrap()
}

fn garble(buffer: &mut [u8], planes: usize, lost: u64, random: &mut Rng) {
    let length = buffer.len() / planes;
    members(lost).for_each(|plane| random.fill(&mut buffer[plane * length..][..length]));
}

/// Garbles the lost planes and recovers. Checks that each plane is then either right, or still
/// lost and untouched. Returns those still lost.
fn recover(stripe: &Stripe, losses: &Losses, random: &mut Rng) -> Losses {
    let (code, planes) = (stripe.code, stripe.code.planes());
    let good: Vec<_> = (stripe.data.iter().zip(&stripe.parity))
        .map(|(data, parity)| [data.clone(), parity.clone()])
        .collect();
    let mut garbled = good.clone();
    for (buffer, &lost) in garbled.iter_mut().flatten().zip(losses.iter().flatten()) {
        garble(buffer, planes, lost, random);
    }
    let mut result = garbled.clone();
    let mut columns: Vec<_> = (result.iter_mut().zip(losses))
        .map(|([data, parity], lost)| PartialColumn::new(data, parity, lost[0], lost[1]))
        .collect();
    code.recover(&mut columns).unwrap();
    let left: Losses = (columns.iter())
        .map(|column| [column.lost_data, column.lost_parity])
        .collect();
    for (index, buffer) in result.as_flattened().iter().enumerate() {
        let length = buffer.len() / planes;
        for plane in 0..planes {
            let is_lost = left.as_flattened()[index] >> plane & 1 == 1;
            let expected = &if is_lost { &garbled } else { &good }.as_flattened()[index];
            let bytes = plane * length..(plane + 1) * length;
            assert!(
                buffer[bytes.clone()] == expected[bytes],
                "{code:?}: plane {plane} of buffer {index}, after {losses:x?}"
            );
        }
    }
    left
}

/// What each lost data byte at the start of a symbol adds to each parity symbol, found by
/// encoding. No other offset in a symbol has less padding, so none has more unknowns.
struct Oracle {
    /// A column and a plane for each unknown.
    unknowns: Vec<(usize, usize)>,
    /// By column and plane, the weights of the unknowns in each parity symbol.
    parity: Vec<Vec<Vec<Vec<u8>>>>,
}

impl Oracle {
    fn new(stripe: &Stripe, losses: &Losses) -> Oracle {
        let code = stripe.code;
        let mut oracle = Oracle {
            unknowns: Vec::new(),
            parity: vec![vec![vec![Vec::new(); code.parity()]; code.planes()]; code.columns()],
        };
        for column in (0..code.columns()).filter(|&column| !stripe.data[column].is_empty()) {
            for plane in members(losses[column][0]) {
                for offset in (0..code.plane_bytes()).step_by(code.symbol_bytes()) {
                    oracle.add_unknown(code, column, plane, offset);
                }
            }
        }
        oracle
    }

    fn add_unknown(&mut self, code: &Code, column: usize, plane: usize, offset: usize) {
        let mut data = vec![vec![0; code.block_bytes()]; code.columns()];
        data[column][plane * code.plane_bytes() + offset] = 1;
        let parity = Stripe::encode(code, data).parity.concat();
        let weights = parity.into_iter().step_by(code.symbol_bytes());
        for (row, weight) in self.parity.iter_mut().flatten().flatten().zip(weights) {
            row.push(weight);
        }
        self.unknowns.push((column, plane));
    }

    fn data_rows(&self, column: usize, plane: usize) -> Vec<Vec<u8>> {
        let all = 0..self.unknowns.len();
        (all.clone())
            .filter(|&unknown| self.unknowns[unknown] == (column, plane))
            .map(|unknown| all.clone().map(|one| u8::from(one == unknown)).collect())
            .collect()
    }

    /// A plane is determined if knowing it would add nothing to the rank of what is intact.
    fn undetermined(&self, losses: &Losses) -> Losses {
        let mut intact = Vec::new();
        for (planes, [_, lost]) in self.parity.iter().zip(losses) {
            let kept = (0..planes.len()).filter(|plane| lost >> plane & 1 == 0);
            intact.extend(kept.flat_map(|plane| planes[plane].clone()));
        }
        let known = rank(intact.clone());
        let open = |lost: u64, rows: &dyn Fn(usize) -> Vec<Vec<u8>>| {
            members(lost)
                .filter(|&plane| rank([intact.clone(), rows(plane)].concat()) > known)
                .map(|plane| 1 << plane)
                .sum()
        };
        let column = |(column, &[data, parity]): (usize, &[u64; 2])| {
            [
                open(data, &|plane| self.data_rows(column, plane)),
                open(parity, &|plane| self.parity[column][plane].clone()),
            ]
        };
        losses.iter().enumerate().map(column).collect()
    }
}

fn check_against_oracle(stripe: &Stripe, losses: &Losses, random: &mut Rng) -> Losses {
    let left = recover(stripe, losses, random);
    let expected = Oracle::new(stripe, losses).undetermined(losses);
    assert_eq!(left, expected, "{:?} after {losses:x?}", stripe.code);
    left
}

fn random_losses(code: &Code, chance: f64, random: &mut Rng) -> Losses {
    let mut planes = || {
        (0..code.planes())
            .map(|plane| u64::from(random.f64() < chance) << plane)
            .sum()
    };
    (0..code.columns()).map(|_| [planes(), planes()]).collect()
}

fn count(losses: &Losses) -> u32 {
    losses.iter().flatten().map(|set| set.count_ones()).sum()
}

#[test]
fn random_losses_leave_what_the_oracle_leaves() {
    let mut random = Rng::with_seed(1);
    let base = [(2, 1), (4, 3), (6, 4), (7, 3), (9, 6)].map(|(n, k)| (Kind::Base, n, k, 30));
    let coupled = [
        (4, 2, 30),
        (5, 3, 10),
        (6, 4, 6),
        (7, 5, 1),
        (5, 2, 6),
        (6, 3, 3),
    ];
    let coupled = coupled.map(|(n, k, runs)| (Kind::Coupled, n, k, runs));
    let (mut whole, mut partly) = (0, 0);
    for (kind, n, k, runs) in base.into_iter().chain(coupled) {
        // No padding, padding within the last symbol, and whole symbols of it.
        for plane_bytes in [16 * k, 16 * k - 5, 17, 1] {
            let code = code(kind, n, k, plane_bytes);
            for _ in 0..runs {
                let bearing = random.u64(..) | random.u64(..);
                let stripe = Stripe::random(&code, bearing, &mut random);
                let losses = random_losses(&code, 0.1 + 0.5 * random.f64(), &mut random);
                let left = count(&check_against_oracle(&stripe, &losses, &mut random));
                whole += u32::from(left == 0);
                partly += u32::from(0 < left && left < count(&losses));
            }
        }
    }
    assert!(whole > 100 && partly > 100, "{whole} and {partly}");
}

#[test]
fn three_cells_in_different_planes_of_three_columns_come_back() {
    let mut random = Rng::with_seed(2);
    let code = code(Kind::Coupled, 6, 4, 4096);
    let stripe = Stripe::random(&code, u64::MAX, &mut random);
    for columns in subsets(6, 3) {
        for sorts in 0..8 {
            let mut losses = vec![[0; 2]; 6];
            let mut planes = random.choose_multiple(0..8, 3);
            random.shuffle(&mut planes);
            for (index, column) in members(columns).enumerate() {
                losses[column][sorts >> index & 1] = 1 << planes[index];
            }
            let left = check_against_oracle(&stripe, &losses, &mut random);
            assert_eq!(count(&left), 0, "{losses:x?}");
        }
    }
}

#[test]
fn one_data_page_on_each_of_six_columns_comes_back() {
    let mut random = Rng::with_seed(3);
    let code = code(Kind::Coupled, 6, 4, 4096);
    let stripe = Stripe::random(&code, u64::MAX, &mut random);
    for _ in 0..50 {
        let mut planes: Vec<_> = (0..8).collect();
        random.shuffle(&mut planes);
        let losses = planes[..6].iter().map(|plane| [1 << plane, 0]).collect();
        let left = check_against_oracle(&stripe, &losses, &mut random);
        assert_eq!(count(&left), 0, "{losses:x?}");
    }
}

#[test]
fn the_widest_codes_recover_whole_columns_and_never_give_wrong_bytes() {
    let mut random = Rng::with_seed(4);
    let base = [1, 16, 31].map(|k| (Kind::Base, 32, k));
    let coupled = (8..=12).map(|n| (Kind::Coupled, n, n - 2));
    for (kind, n, k) in base.into_iter().chain(coupled) {
        let code = code(kind, n, k, 4096);
        let stripe = Stripe::random(&code, u64::MAX, &mut random);
        let mut losses = vec![[0; 2]; n];
        for column in random.choose_multiple(0..n, n - k) {
            losses[column] = [code.all_planes(); 2];
        }
        assert_eq!(count(&recover(&stripe, &losses, &mut random)), 0);
        for chance in [0.05, 0.17, 0.5, 1.0] {
            recover(
                &stripe,
                &random_losses(&code, chance, &mut random),
                &mut random,
            );
        }
    }
}

#[test]
fn a_few_cells_of_the_widest_coupled_code_match_the_oracle() {
    let mut random = Rng::with_seed(5);
    let code = unpadded(Kind::Coupled, 12, 10);
    let stripe = Stripe::random(&code, u64::MAX, &mut random);
    let losses = (0..12).map(|column| [u64::from(column < 4) << 37, 1 << 37]);
    check_against_oracle(&stripe, &losses.collect(), &mut random);
}

#[test]
fn wrong_buffers_are_refused_and_bits_of_no_plane_are_cleared() {
    let code = unpadded(Kind::Coupled, 4, 2);
    let mut parity = vec![vec![0; code.parity_bytes()]; 4];
    let mut short = [0];
    let mut columns: Vec<_> = (parity.iter_mut())
        .map(|parity| PartialColumn::new(&mut [], parity, u64::MAX, u64::MAX))
        .collect();
    let refusal = code.recover(&mut columns[..3]);
    assert!(matches!(refusal, Err(CodeError::ColumnCount { .. })));
    code.recover(&mut columns).unwrap();
    assert!(
        columns
            .iter()
            .all(|one| one.lost_data | one.lost_parity == 0)
    );
    columns[2].data = &mut short;
    let refusal = code.recover(&mut columns);
    assert!(matches!(refusal, Err(CodeError::Length { column: 2, .. })));
}
