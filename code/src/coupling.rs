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
        let mut instances = uncouple(circuit, columns, pair);
        let [a, b] = pair;
        if lost.contains(&a) == lost.contains(&b) {
            for instance in &mut instances {
                inner.decode(circuit, instance, lost);
            }
        } else {
            // The pair's survivor holds one instance of a unmixed, so that instance lacks only b
            // and the other lost column. Decoding it unlocks the other instance of b.
            let side = usize::from(lost.contains(&a));
            let other = lost[usize::from(pair.contains(&lost[0]))];
            inner.decode(circuit, &mut instances[side], &[b, other]);
            instances[1 - side][b] = unmix(
                circuit,
                &columns[pair[side]],
                side,
                &instances[side][b],
                side,
            );
            inner.decode(circuit, &mut instances[1 - side], &[a, other]);
        }
        for &index in lost {
            columns[index] = couple(circuit, &instances, pair, index);
        }
    }

    /// The whole column `lost`. It depends only on the planes that [`Self::repair_bit`] selects.
    pub fn repair(self, circuit: &mut Circuit, columns: &[Column], lost: usize) -> Column {
        let (inner, pair) = self.peel().expect("every column is in some pair");
        let mut instances = uncouple(circuit, columns, pair);
        let Some(side) = pair.iter().position(|&column| column == lost) else {
            return instances
                .map(|instance| inner.repair(circuit, &instance, lost))
                .concat();
        };
        let b = pair[1];
        inner.decode(circuit, &mut instances[side], &pair);
        instances[1 - side][b] = unmix(
            circuit,
            &columns[pair[1 - side]],
            1 - side,
            &instances[side][b],
            side,
        );
        couple(circuit, &instances, pair, lost)
    }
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
    if index == a {
        [
            zero[a].clone(),
            circuit.pairwise(mixture(0), &zero[b], &one[b]),
        ]
        .concat()
    } else if index == b {
        [
            circuit.pairwise(mixture(1), &zero[b], &one[b]),
            one[a].clone(),
        ]
        .concat()
    } else {
        [&zero[index][..], &one[index]].concat()
    }
}
