//! The rounds that turn the base code into the coupled code; with no rounds it is the base code.
//!
//! A round takes two codewords, *instances* 0 and 1, and stores both in every column. Its pair of
//! columns (a, b) stores them mixed:
//!
//! ```text
//!             column a       column b
//! half 0      a0             b0 + b1
//! half 1      b0 + 2 * b1    a1
//! ```
//!
//! Round `t` decides bit `t` of a plane's number. Planes are in that order here, not as stored.

use crate::base::{Base, Column};
use crate::circuit::{Circuit, Value};
use crate::field::divide;

/// The paper's g. Part of the on-disk format.
pub(crate) const COUPLING: u8 = 2;
/// Turns the sum of a pair's two mixed halves into b1.
pub(crate) const UNCOUPLING: u8 = divide(1, COUPLING ^ 1);

/// The code after some number of rounds.
#[derive(Clone, Copy)]
pub(crate) struct Layer<'a> {
    pub base: &'a Base,
    pub rounds: usize,
}

type Instances = [Vec<Column>; 2];

impl<'a> Layer<'a> {
    /// The code before the last round, and that round's pair; `None` for the base code.
    pub fn peel(self) -> Option<(Layer<'a>, [usize; 2])> {
        let rounds = self.rounds.checked_sub(1)?;
        let first = (2 * rounds).min(self.base.columns - 2);
        Some((Layer { rounds, ..self }, [first, first + 1]))
    }

    /// The bit of a plane's number that selects the planes to repair `lost` from, and its value.
    pub fn repair_bit(self, lost: usize) -> Option<(usize, usize)> {
        let (inner, pair) = self.peel()?;
        match pair.iter().position(|&column| column == lost) {
            Some(side) => Some((inner.rounds, side)),
            None => inner.repair_bit(lost),
        }
    }

    /// The set of columns that every repair of `lost` reads.
    pub fn essential_helpers(self, lost: usize) -> Option<u64> {
        let (inner, [a, b]) = self.peel()?;
        let pair = 1 << a | 1 << b;
        if lost == a || lost == b {
            return Some(pair & !(1 << lost));
        }
        // A partner that this round couples again lies in both columns of its new pair.
        let essential = inner.essential_helpers(lost)?;
        Some(essential | if essential & pair == 0 { 0 } else { pair })
    }

    /// Sets the parity of every column from the data.
    pub fn encode(self, circuit: &mut Circuit, columns: &mut [Column]) {
        let Some((inner, pair)) = self.peel() else {
            return self.base.encode(circuit, columns, 0..self.base.columns);
        };
        let mut instances = uncouple(circuit, columns, pair);
        for instance in &mut instances {
            inner.encode(circuit, instance);
        }
        for (index, column) in columns.iter_mut().enumerate() {
            *column = couple(circuit, &instances, pair, index);
        }
    }

    /// Sets exactly `r` lost columns, data and parity, from the others.
    pub fn decode(self, circuit: &mut Circuit, columns: &mut [Column], lost: &[usize]) {
        let Some((inner, pair)) = self.peel() else {
            return self.base.decode(circuit, columns, lost);
        };
        let instances = solve_both(circuit, columns, pair, lost, |circuit, instance, lost| {
            inner.decode(circuit, instance, lost)
        });
        for &index in lost {
            columns[index] = couple(circuit, &instances, pair, index);
        }
    }

    /// Sets the whole column `lost` from the planes that [`Self::repair_bit`] selects, and those
    /// planes of the `r - 2` columns that are `unasked`. None of these is an essential helper.
    pub fn repair(
        self,
        circuit: &mut Circuit,
        columns: &mut [Column],
        lost: usize,
        unasked: &[usize],
    ) {
        let (inner, pair) = self.peel().expect("every column is in some pair");
        let instances = match pair.iter().position(|&column| column == lost) {
            None => solve_both(
                circuit,
                columns,
                pair,
                unasked,
                |circuit, instance, unasked| inner.repair(circuit, instance, lost, unasked),
            ),
            Some(side) => {
                let (b, mut instances) = (pair[1], uncouple(circuit, columns, pair));
                inner.decode(circuit, &mut instances[side], &[&pair, unasked].concat());
                let partner = &columns[pair[1 - side]];
                instances[1 - side][b] =
                    unmix(circuit, partner, 1 - side, &instances[side][b], side);
                instances
            }
        };
        for &index in unasked.iter().chain([&lost]) {
            columns[index] = couple(circuit, &instances, pair, index);
        }
    }
}

/// Both instances, given `solve`, which fills in the columns that one instance lacks. Each lacks as
/// many as are `missing` from the stored columns.
fn solve_both(
    circuit: &mut Circuit,
    columns: &[Column],
    pair: [usize; 2],
    missing: &[usize],
    solve: impl Fn(&mut Circuit, &mut [Column], &[usize]),
) -> Instances {
    let ([a, b], mut instances) = (pair, uncouple(circuit, columns, pair));
    if missing.contains(&a) == missing.contains(&b) {
        for instance in &mut instances {
            solve(circuit, instance, missing);
        }
        return instances;
    }
    // The pair's survivor holds one instance of a unmixed, so of the pair that instance lacks only
    // b. Solving it unlocks the other instance of b, and that instance then lacks only a.
    let side = usize::from(missing.contains(&a));
    let lacking = |one: usize| -> Vec<usize> {
        let others = missing.iter().filter(|column| !pair.contains(column));
        [one].into_iter().chain(others.copied()).collect()
    };
    solve(circuit, &mut instances[side], &lacking(b));
    let survivor = &columns[pair[side]];
    instances[1 - side][b] = unmix(circuit, survivor, side, &instances[side][b], side);
    solve(circuit, &mut instances[1 - side], &lacking(a));
    instances
}

fn half(column: &[Value], half: usize) -> &[Value] {
    let length = column.len() / 2;
    &column[half * length..][..length]
}

/// The weights of b0 and b1 in the mixed half of the pair's first or second column.
pub(crate) fn mixture(side: usize) -> [u8; 2] {
    [[1, COUPLING], [1, 1]][side]
}

/// One instance of b, from the `known` other one and the stored column on the pair's `side`.
fn unmix(
    circuit: &mut Circuit,
    stored: &[Value],
    side: usize,
    b: &[Value],
    known: usize,
) -> Column {
    let weights = mixture(side);
    let weights = [1, weights[known]].map(|weight| divide(weight, weights[1 - known]));
    circuit.pairwise(weights, half(stored, 1 - side), b)
}

fn uncouple(circuit: &mut Circuit, columns: &[Column], [a, b]: [usize; 2]) -> Instances {
    let mut instances: Instances = [0, 1].map(|index| {
        columns
            .iter()
            .map(|column| half(column, index).to_vec())
            .collect()
    });
    instances[1][a] = half(&columns[b], 1).to_vec();
    instances[1][b] = circuit.pairwise([UNCOUPLING; 2], half(&columns[a], 1), half(&columns[b], 0));
    instances[0][b] = unmix(circuit, &columns[b], 1, &instances[1][b], 1);
    instances
}

/// The stored column `index`.
fn couple(
    circuit: &mut Circuit,
    [zero, one]: &Instances,
    [a, b]: [usize; 2],
    index: usize,
) -> Column {
    let mut mixed = |side| circuit.pairwise(mixture(side), &zero[b], &one[b]);
    if index == a {
        [&zero[a][..], &mixed(0)].concat()
    } else if index == b {
        [&mixed(1)[..], &one[a]].concat()
    } else {
        [&zero[index][..], &one[index]].concat()
    }
}
