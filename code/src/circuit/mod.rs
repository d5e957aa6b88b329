//! Records arithmetic on symbols instead of doing it, and compiles the record into a program.
//!
//! The codes are written once, layer by layer, over [`Value`]s. Compiling drops what is zero or
//! unwanted and merges the layers wherever a result is used only once.

mod pairs;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use crate::field::multiply;
use crate::kernel::{Place, Program};
use crate::matrix::Matrix;

/// A multiple of a symbol that is read or computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Value {
    node: u32,
    factor: u8,
}

impl Value {
    pub const ZERO: Value = Value { node: 0, factor: 0 };

    pub fn times(self, factor: u8) -> Value {
        Value {
            factor: multiply(self.factor, factor),
            ..self
        }
    }

    fn index(self) -> usize {
        self.node as usize
    }
}

struct Node {
    /// Earlier nodes; none for an input.
    terms: Vec<Value>,
    /// Set from the start for inputs and outputs, and while compiling for temporaries.
    place: Option<Place>,
    is_output: bool,
}

impl Node {
    fn is_input(&self) -> bool {
        self.place.is_some() && !self.is_output
    }
}

/// The scratch space, in which a slot is used again once its last reader is done.
#[derive(Default)]
struct ScratchSlots {
    /// By node.
    held: Vec<Option<usize>>,
    readers_left: Vec<u32>,
    free: Vec<usize>,
    count: usize,
}

impl ScratchSlots {
    fn note_read(&mut self, node: usize) {
        self.readers_left[node] -= 1;
        if self.readers_left[node] == 0 {
            self.free.extend(self.held[node]);
        }
    }

    fn take(&mut self, node: usize) -> usize {
        let slot = self.free.pop().unwrap_or(self.count);
        self.count = self.count.max(slot + 1);
        self.held[node] = Some(slot);
        slot
    }
}

#[derive(Default)]
pub(crate) struct Circuit {
    nodes: Vec<Node>,
}

impl Circuit {
    fn add(&mut self, terms: Vec<Value>, place: Option<Place>) -> Value {
        self.nodes.push(Node {
            terms,
            place,
            is_output: false,
        });
        Value {
            node: self.nodes.len() as u32 - 1,
            factor: 1,
        }
    }

    pub fn input(&mut self, place: Place) -> Value {
        self.add(Vec::new(), Some(place))
    }

    pub fn sum(&mut self, terms: impl IntoIterator<Item = Value>) -> Value {
        let terms = simplified(terms.into_iter().collect());
        match terms[..] {
            [] => Value::ZERO,
            [only] => only,
            _ => self.add(terms, None),
        }
    }

    pub fn dot(&mut self, factors: &[u8], values: &[Value]) -> Value {
        self.sum(
            values
                .iter()
                .zip(factors)
                .map(|(value, &factor)| value.times(factor)),
        )
    }

    /// The weighted sum of two vectors.
    pub fn pairwise(&mut self, weights: [u8; 2], left: &[Value], right: &[Value]) -> Vec<Value> {
        left.iter()
            .zip(right)
            .map(|(&left, &right)| self.dot(&weights, &[left, right]))
            .collect()
    }

    pub fn apply(&mut self, matrix: &Matrix, values: &[Value]) -> Vec<Value> {
        matrix
            .rows()
            .iter()
            .map(|row| self.dot(row, values))
            .collect()
    }

    /// The values that `matrix`, whose columns are independent, maps to `results`.
    pub fn solve(&mut self, matrix: &Matrix, results: &[Value]) -> Vec<Value> {
        self.apply(&matrix.left_inverse(), results)
    }

    pub fn output(&mut self, place: Place, mut value: Value) {
        if value.factor != 1 || self.nodes[value.index()].place.is_some() {
            value = self.add(simplified(vec![value]), None);
        }
        let node = &mut self.nodes[value.index()];
        node.place = Some(place);
        node.is_output = true;
    }

    /// The program for runs of at most `run_bytes`.
    pub fn compile(self, run_bytes: usize) -> Program {
        self.compile_with(Program::gains_by_pairs(), run_bytes)
    }

    fn compile_with(mut self, pairs: bool, run_bytes: usize) -> Program {
        self.merge_single_uses();
        let steps = match pairs {
            true => self.schedule_in_pairs(),
            false => self.schedule().map(|sum| (sum, None)).collect(),
        };
        let mut program = Program::default();
        let mut slots = ScratchSlots {
            held: vec![None; self.nodes.len()],
            readers_left: self.uses(),
            ..ScratchSlots::default()
        };
        for (sum, partner) in steps {
            if let Some(partner) = partner {
                let shared_terms = self.align([sum, partner]);
                self.emit(sum, &mut slots, run_bytes, &mut program);
                self.emit(partner, &mut slots, run_bytes, &mut program);
                program.pair_last_sums(shared_terms);
            } else {
                self.nodes[sum]
                    .terms
                    .sort_by_key(|term| Reverse(term.factor));
                self.emit(sum, &mut slots, run_bytes, &mut program);
            }
        }
        program.prefetch_ahead(run_bytes);
        program.shrink_to_fit();
        program
    }

    fn emit(
        &mut self,
        sum: usize,
        slots: &mut ScratchSlots,
        run_bytes: usize,
        program: &mut Program,
    ) {
        let terms = std::mem::take(&mut self.nodes[sum].terms);
        terms.iter().for_each(|term| slots.note_read(term.index()));
        let place = &mut self.nodes[sum].place;
        let target = *place.get_or_insert_with(|| Place::scratch(slots.take(sum), run_bytes));
        let place = |term: &Value| self.nodes[term.index()].place.expect("computed earlier");
        program.push(target, terms.iter().map(|term| (term.factor, place(term))));
    }

    /// How many sums that lead to an output read each node.
    fn uses(&self) -> Vec<u32> {
        let mut uses = vec![0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate().rev() {
            if node.is_output || uses[index] > 0 {
                node.terms.iter().for_each(|term| uses[term.index()] += 1);
            }
        }
        uses
    }

    fn merge_single_uses(&mut self) {
        let uses = self.uses();
        for index in 0..self.nodes.len() {
            if uses[index] == 0 && !self.nodes[index].is_output {
                continue;
            }
            let is_single = |node: usize| self.nodes[node].place.is_none() && uses[node] == 1;
            self.nodes[index].terms = self.expanded(index, is_single);
        }
    }

    /// The terms of a sum, with those that are chosen replaced by their own.
    fn expanded(&self, sum: usize, is_chosen: impl Fn(usize) -> bool) -> Vec<Value> {
        let mut terms = Vec::new();
        for &term in &self.nodes[sum].terms {
            if is_chosen(term.index()) {
                let inner = &self.nodes[term.index()].terms;
                terms.extend(inner.iter().map(|inner| inner.times(term.factor)));
            } else {
                terms.push(term);
            }
        }
        simplified(terms)
    }

    /// The sums to compute, each after its terms.
    fn schedule(&self) -> impl Iterator<Item = usize> {
        let uses = self.uses();
        (0..self.nodes.len()).filter(move |&index| {
            let node = &self.nodes[index];
            node.is_output || (uses[index] > 0 && !node.is_input())
        })
    }
}

/// Adds up the multiples of each node and drops the zeros.
fn simplified(mut terms: Vec<Value>) -> Vec<Value> {
    terms.retain(|term| term.factor != 0);
    terms.sort_unstable();
    terms.dedup_by(|later, earlier| {
        let same = later.node == earlier.node;
        if same {
            earlier.factor ^= later.factor;
        }
        same
    });
    terms.retain(|term| term.factor != 0);
    terms
}
