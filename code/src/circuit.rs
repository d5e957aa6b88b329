//! Records arithmetic on symbols instead of doing it, and compiles the record into a program.
//!
//! The codes are written once, layer by layer, over [`Value`]s. Compiling drops what is zero or
//! unwanted and merges the layers wherever a result is used only once.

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

#[derive(Default)]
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

#[derive(Default)]
pub(crate) struct Circuit {
    nodes: Vec<Node>,
}

impl Circuit {
    fn add(&mut self, node: Node) -> Value {
        self.nodes.push(node);
        Value {
            node: self.nodes.len() as u32 - 1,
            factor: 1,
        }
    }

    pub fn input(&mut self, place: Place) -> Value {
        self.add(Node {
            place: Some(place),
            ..Node::default()
        })
    }

    pub fn sum(&mut self, terms: impl IntoIterator<Item = Value>) -> Value {
        let terms = simplified(terms.into_iter().collect());
        match terms[..] {
            [] => Value::ZERO,
            [only] => only,
            _ => self.add(Node {
                terms,
                ..Node::default()
            }),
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
            value = self.add(Node {
                terms: simplified(vec![value]),
                ..Node::default()
            });
        }
        let node = &mut self.nodes[value.index()];
        node.place = Some(place);
        node.is_output = true;
    }

    /// The program for runs of at most `run_bytes`.
    pub fn compile(mut self, run_bytes: usize) -> Program {
        self.merge_single_uses();
        let mut uses = self.uses();
        let mut slots = vec![None; self.nodes.len()];
        let (mut free_slots, mut slot_count) = (Vec::new(), 0);
        let mut program = Program::default();
        for index in self.schedule(&uses) {
            let mut terms = std::mem::take(&mut self.nodes[index].terms);
            for term in &terms {
                uses[term.index()] -= 1;
                if uses[term.index()] == 0 {
                    free_slots.extend(slots[term.index()]);
                }
            }
            let target = *self.nodes[index].place.get_or_insert_with(|| {
                let slot = free_slots.pop().unwrap_or(slot_count);
                slot_count = slot_count.max(slot + 1);
                slots[index] = Some(slot);
                Place::scratch(slot, run_bytes)
            });
            terms.sort_by_key(|term| std::cmp::Reverse(term.factor));
            let place = |term: &Value| self.nodes[term.index()].place.expect("computed earlier");
            program.push(target, terms.iter().map(|term| (term.factor, place(term))));
        }
        program.prefetch_ahead(run_bytes);
        program.shrink_to_fit();
        program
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
            let mut merged = Vec::new();
            for term in std::mem::take(&mut self.nodes[index].terms) {
                let source = &self.nodes[term.index()];
                if source.place.is_none() && uses[term.index()] == 1 {
                    merged.extend(source.terms.iter().map(|inner| inner.times(term.factor)));
                } else {
                    merged.push(term);
                }
            }
            self.nodes[index].terms = simplified(merged);
        }
    }

    /// The sums to compute, each after its terms.
    fn schedule(&self, uses: &[u32]) -> Vec<usize> {
        let needed = |index: usize| self.nodes[index].is_output || uses[index] > 0;
        (0..self.nodes.len())
            .filter(|&index| needed(index) && !self.nodes[index].is_input())
            .collect()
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
