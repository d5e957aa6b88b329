//! Linear equations between symbols, kept in reduced row-echelon form as they arrive.

use crate::field::divide;
use crate::kernel::Program;

/// A weight for each unknown symbol, followed by the bytes of their weighted sum. Both are in one
/// buffer, so that one pass of the kernel adds one equation to another.
pub(crate) type Equation = Vec<u8>;

pub(crate) struct Echelon {
    /// For each unknown, the only equation that has weight on it, if it was chosen as a pivot.
    pivots: Vec<Option<Equation>>,
    rank: usize,
    program: Program,
}

impl Echelon {
    pub fn new(unknowns: usize) -> Echelon {
        Echelon {
            pivots: vec![None; unknowns],
            rank: 0,
            program: Program::default(),
        }
    }

    /// Whether every unknown is determined, so that further equations say nothing new.
    pub fn is_solved(&self) -> bool {
        self.rank == self.pivots.len()
    }

    pub fn insert(&mut self, mut equation: Equation) {
        self.reduce(&mut equation);
        let weights = &equation[..self.pivots.len()];
        let Some(pivot) = weights.iter().position(|&weight| weight != 0) else {
            return;
        };
        let mut scaled = vec![0; equation.len()];
        let factor = divide(1, equation[pivot]);
        self.program.add_multiple(&mut scaled, factor, &equation);
        for other in self.pivots.iter_mut().flatten() {
            let factor = other[pivot];
            // The new equation is zero before its pivot.
            self.program
                .add_multiple(&mut other[pivot..], factor, &scaled[pivot..]);
        }
        self.pivots[pivot] = Some(scaled);
        self.rank += 1;
    }

    /// The bytes of one unknown, if the equations determine it.
    pub fn value(&self, unknown: usize) -> Option<&[u8]> {
        let (weights, bytes) = self.pivots[unknown].as_ref()?.split_at(self.pivots.len());
        is_zero(&weights[unknown + 1..]).then_some(bytes)
    }

    /// The bytes of `sum` plus its weighted unknowns, if the equations determine that total. They
    /// may do so without determining any one of the unknowns.
    pub fn evaluate(&mut self, mut sum: Equation) -> Option<Vec<u8>> {
        self.reduce(&mut sum);
        let bytes = sum.split_off(self.pivots.len());
        is_zero(&sum).then_some(bytes)
    }

    fn reduce(&mut self, equation: &mut [u8]) {
        for (pivot, known) in self.pivots.iter().enumerate() {
            if let Some(known) = known {
                let factor = equation[pivot];
                self.program
                    .add_multiple(&mut equation[pivot..], factor, &known[pivot..]);
            }
        }
    }
}

fn is_zero(weights: &[u8]) -> bool {
    weights.iter().all(|&weight| weight == 0)
}
