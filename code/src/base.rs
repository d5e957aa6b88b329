//! The base MR-MUB code: one plane of `k` data and `r` parity symbols in each column.
//!
//! A column is a list of values, data first. The coefficients are part of the on-disk format.

use crate::circuit::{Circuit, Value};
use crate::matrix::Matrix;

pub(crate) type Column = Vec<Value>;

#[derive(Debug)]
pub(crate) struct Base {
    pub columns: usize,
    pub needed: usize,
    /// Row `d` makes the intermediate for the column `d + 1` places to the sender's right.
    spread: Matrix,
    /// The paper's V. Column `d` weighs the intermediate from `d + 1` places to the right.
    gather: Matrix,
}

impl Base {
    pub fn new(columns: usize, needed: usize) -> Base {
        let parity = columns - needed;
        let dense = Matrix::cauchy(parity, needed - 1);
        // The first r - 1 senders' intermediates mix all their data, so each gets a column with a
        // single one, which keeps the update complexity at its bound. The last such column could
        // go anywhere: here it gives the paper's (4, 2) example and a sparser coupled code.
        let last_single = (parity + 1).min(columns - 2);
        let gather = Matrix::from_fn(parity, columns - 1, |row, sender| {
            if sender < parity - 1 {
                u8::from(row == sender + 1)
            } else if sender == last_single {
                u8::from(row == 0)
            } else {
                dense.at(row, sender + usize::from(sender < last_single) - parity)
            }
        });
        Base {
            columns,
            needed,
            spread: Matrix::systematic(columns - 1, needed),
            gather,
        }
    }

    pub fn parity(&self) -> usize {
        self.columns - self.needed
    }

    /// Both matrices, row by row.
    pub fn coefficients(&self) -> Vec<u8> {
        [self.spread.rows().concat(), self.gather.rows().concat()].concat()
    }

    fn columns_between(&self, left: usize, right: usize) -> usize {
        (right + self.columns - left - 1) % self.columns
    }

    /// The weight of each data symbol of `from` in its intermediate for `to`.
    pub fn spread(&self, from: usize, to: usize) -> &[u8] {
        &self.spread.rows()[self.columns_between(from, to)]
    }

    /// The weight of that intermediate in one parity symbol of `to`.
    pub fn gather(&self, from: usize, to: usize, row: usize) -> u8 {
        self.gather.at(row, self.columns_between(to, from))
    }

    /// What the data of `senders` adds to the parity of `to`.
    fn parity_from(
        &self,
        circuit: &mut Circuit,
        columns: &[Column],
        senders: impl Iterator<Item = usize>,
        to: usize,
    ) -> Vec<Value> {
        let intermediates: Vec<(usize, Value)> = senders
            .filter(|&from| from != to)
            .map(|from| (from, circuit.dot(self.spread(from, to), &columns[from])))
            .collect();
        let weighed = |row| {
            intermediates
                .iter()
                .map(move |&(from, value)| value.times(self.gather(from, to, row)))
        };
        (0..self.parity())
            .map(|row| circuit.sum(weighed(row)))
            .collect()
    }

    /// Sets the parity of the `targets` from the data of all columns.
    pub fn encode(
        &self,
        circuit: &mut Circuit,
        columns: &mut [Column],
        targets: impl IntoIterator<Item = usize>,
    ) {
        for to in targets {
            let parity = self.parity_from(circuit, columns, 0..self.columns, to);
            columns[to][self.needed..].copy_from_slice(&parity);
        }
    }

    /// Sets exactly `r` lost columns, data and parity, from the others.
    pub fn decode(&self, circuit: &mut Circuit, columns: &mut [Column], lost: &[usize]) {
        let survivors: Vec<usize> = (0..self.columns)
            .filter(|column| !lost.contains(column))
            .collect();
        let received: Vec<Vec<Value>> = survivors
            .iter()
            .map(|&to| self.lost_intermediates(circuit, columns, lost, &survivors, to))
            .collect();
        for (index, &from) in lost.iter().enumerate() {
            let intermediates: Vec<Value> = received.iter().map(|values| values[index]).collect();
            let spread = Matrix::from_fn(self.needed, self.needed, |row, symbol| {
                self.spread(from, survivors[row])[symbol]
            });
            let data = circuit.solve(&spread, &intermediates);
            columns[from][..self.needed].copy_from_slice(&data);
        }
        self.encode(circuit, columns, lost.iter().copied());
    }

    /// What each lost column once sent to the survivor `to`.
    fn lost_intermediates(
        &self,
        circuit: &mut Circuit,
        columns: &[Column],
        lost: &[usize],
        survivors: &[usize],
        to: usize,
    ) -> Vec<Value> {
        let known = self.parity_from(circuit, columns, survivors.iter().copied(), to);
        let stored = &columns[to][self.needed..];
        let remainder = circuit.pairwise([1, 1], &known, stored);
        let gather = Matrix::from_fn(lost.len(), lost.len(), |row, sender| {
            self.gather(lost[sender], to, row)
        });
        circuit.solve(&gather, &remainder)
    }
}
