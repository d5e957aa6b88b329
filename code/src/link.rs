//! The update path between two columns: sparse maps that make intermediates and fold them.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::channel::channels;
use crate::coupling::Layer;
use crate::field::multiply;
use crate::kernel::{Place, Program};
use crate::shape::{Band, Shape, packed_index, position_of, set_of};

/// A symbol of the input, which comes in *units*: planes of data, or single intermediates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    unit: usize,
    symbol: usize,
}

/// One symbol of the output.
struct Row {
    units: u64,
    terms: Vec<(u8, Source)>,
}

/// A map under construction: each row's coefficients by source.
type Draft = Vec<BTreeMap<Source, u8>>;

fn finish(draft: Draft) -> Vec<Row> {
    let row = |coefficients: BTreeMap<Source, u8>| {
        let terms = coefficients
            .into_iter()
            .map(|(source, coefficient)| (coefficient, source));
        let mut terms: Vec<_> = terms.filter(|&(coefficient, _)| coefficient != 0).collect();
        terms.sort_by_key(|&(coefficient, _)| Reverse(coefficient));
        let units = terms
            .iter()
            .fold(0, |units, (_, source)| units | 1 << source.unit);
        Row { units, terms }
    };
    draft.into_iter().map(row).collect()
}

pub(crate) struct Link {
    shape: Shape,
    /// From data planes to intermediates; empty on a column's link to itself.
    send: Vec<Row>,
    /// From intermediates, or from data planes on a link to itself, to parity symbols.
    fold: Vec<Row>,
}

thread_local! {
    /// Which planes change differs from call to call, so each call writes its own short program.
    static PROGRAM: RefCell<Program> = RefCell::default();
}

impl Link {
    pub fn new(layer: Layer<'_>, shape: Shape, from: usize, to: usize) -> Link {
        let mut send = Draft::new();
        let mut fold = vec![BTreeMap::new(); shape.planes() * shape.parity()];
        for channel in channels(layer, from, to) {
            let mut sources = BTreeMap::new();
            for &(plane, weight) in &channel.reads {
                for (symbol, &factor) in layer
                    .base
                    .spread(channel.from, channel.to)
                    .iter()
                    .enumerate()
                {
                    sources.insert(
                        Source {
                            unit: position_of(plane),
                            symbol,
                        },
                        multiply(weight, factor),
                    );
                }
            }
            if from != to {
                let intermediate = Source {
                    unit: send.len(),
                    symbol: 0,
                };
                send.push(std::mem::replace(
                    &mut sources,
                    BTreeMap::from([(intermediate, 1)]),
                ));
            }
            for &(plane, weight) in &channel.writes {
                for row in 0..shape.parity() {
                    let weight = multiply(weight, layer.base.gather(channel.from, channel.to, row));
                    let target = &mut fold[position_of(plane) * shape.parity() + row];
                    for (&source, &factor) in &sources {
                        *target.entry(source).or_default() ^= multiply(weight, factor);
                    }
                }
            }
        }
        Link {
            shape,
            send: finish(send),
            fold: finish(fold),
        }
    }

    /// Appends the intermediates that depend on `planes`, and returns which those are.
    pub fn send(&self, planes: u64, difference: &[u8], out: &mut Vec<u8>) -> u64 {
        let mask = set_of(self.send.iter().map(|row| row.units & planes != 0));
        let start = out.len();
        out.resize(
            start + mask.count_ones() as usize * self.shape.symbol_bytes,
            0,
        );
        for band in self.shape.bands() {
            let input = Input {
                units: planes,
                unit_bytes: self.shape.plane_bytes,
                bytes: difference,
                band,
            };
            let rows = self
                .send
                .iter()
                .filter(|row| row.units & planes != 0)
                .enumerate();
            self.apply(rows, &input, &mut out[start..], false);
        }
        mask
    }

    pub fn folded_planes(&self, mask: u64) -> u64 {
        let planes = self.fold.chunks(self.shape.parity());
        set_of(planes.map(|rows| rows.iter().any(|row| row.units & mask != 0)))
    }

    pub fn fold(&self, mask: u64, payload: &[u8], parity: &mut [u8]) {
        let mut fold = |unit_bytes, band| {
            let input = Input {
                units: mask,
                unit_bytes,
                bytes: payload,
                band,
            };
            let rows = self
                .fold
                .iter()
                .enumerate()
                .filter(|(_, row)| row.units & mask != 0);
            self.apply(rows, &input, parity, true);
        };
        if self.send.is_empty() {
            self.shape
                .bands()
                .for_each(|band| fold(self.shape.plane_bytes, band));
        } else {
            fold(
                self.shape.symbol_bytes,
                Band {
                    bytes: 0..self.shape.symbol_bytes,
                    stored_symbols: 1,
                },
            );
        }
    }

    /// Writes or adds each row to the symbol of `output` that it is numbered with.
    fn apply<'a>(
        &self,
        rows: impl Iterator<Item = (usize, &'a Row)>,
        input: &Input<'_>,
        output: &mut [u8],
        add: bool,
    ) {
        let symbol_bytes = self.shape.symbol_bytes;
        let locate = |&(coefficient, Source { unit, symbol }): &(u8, Source)| {
            let offset =
                packed_index(input.units, unit)? * input.unit_bytes + symbol * symbol_bytes;
            (symbol < input.band.stored_symbols).then(|| (coefficient, Place::new(0, offset)))
        };
        PROGRAM.with_borrow_mut(|program| {
            program.clear();
            for (index, row) in rows {
                let target = Place::new(1, index * symbol_bytes);
                program.push(
                    target,
                    row.terms
                        .iter()
                        .filter_map(locate)
                        .chain(add.then_some((1, target))),
                );
            }
            program.run(input.band.bytes.clone(), &[input.bytes], &mut [output]);
        });
    }
}

/// Some units, packed in ascending order, and the band of them to work on.
struct Input<'a> {
    units: u64,
    unit_bytes: usize,
    bytes: &'a [u8],
    band: Band,
}
