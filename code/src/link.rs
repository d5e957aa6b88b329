//! The update path between two columns: sparse maps that make intermediates and fold them.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::channel::channels;
use crate::coupling::Layer;
use crate::field::multiply;
use crate::kernel::{Place, Program};
use crate::shape::{Band, Shape, packed_index, position_of, set_of};

/// Each map keeps its programs for the first sets of planes it is asked for, which is room for
/// whole blocks and single pages up to 6 columns. For other sets it writes one each time.
const KEPT_PROGRAMS: usize = 16;

pub(crate) struct Link {
    /// From data planes to intermediates; without rows on a column's link to itself.
    send: SparseMap,
    /// From intermediates, or from data planes on a link to itself, to parity symbols.
    fold: SparseMap,
    /// For each unit of `fold`'s input, the planes of the parity that it changes.
    reach: Vec<u64>,
}

impl Link {
    pub fn new(layer: Layer<'_>, shape: Shape, from: usize, to: usize) -> Link {
        let mut send = Vec::new();
        let mut fold = vec![RowDraft::new(); shape.planes() * shape.parity()];
        for channel in channels(layer, from, to) {
            let mut sources = RowDraft::new();
            let spread = layer.base.spread(channel.from, channel.to);
            for &(plane, weight) in &channel.reads {
                let unit = position_of(plane);
                for (symbol, &factor) in spread.iter().enumerate() {
                    sources.insert(InputSymbol { unit, symbol }, multiply(weight, factor));
                }
            }
            if from != to {
                let intermediate = InputSymbol {
                    unit: send.len(),
                    symbol: 0,
                };
                send.push(sources);
                sources = RowDraft::from([(intermediate, 1)]);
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
        let folded_unit_bytes = if from == to {
            shape.plane_bytes
        } else {
            shape.symbol_bytes
        };
        let fold = SparseMap::new(
            fold,
            folded_unit_bytes,
            shape.symbol_bytes,
            RowPlacement::Added,
        );
        let reach = |unit: usize| {
            let planes = fold.rows.chunks(shape.parity());
            set_of(planes.map(|rows| rows.iter().any(|row| row.units >> unit & 1 == 1)))
        };
        Link {
            send: SparseMap::new(
                send,
                shape.plane_bytes,
                shape.symbol_bytes,
                RowPlacement::Packed,
            ),
            reach: (0..shape.planes()).map(reach).collect(),
            fold,
        }
    }

    /// Appends the intermediates that depend on `planes`, and returns which those are.
    pub fn send(&self, planes: u64, difference: &[u8], out: &mut Vec<u8>) -> u64 {
        let mask = set_of(self.send.rows.iter().map(|row| row.units & planes != 0));
        let start = out.len();
        out.resize(
            start + mask.count_ones() as usize * self.send.symbol_bytes,
            0,
        );
        self.send.apply(planes, difference, &mut out[start..]);
        mask
    }

    pub fn folded_planes(&self, mask: u64) -> u64 {
        let units = self.reach.iter().enumerate();
        units.fold(0, |all, (unit, planes)| all | (planes * (mask >> unit & 1)))
    }

    pub fn fold(&self, mask: u64, payload: &[u8], parity: &mut [u8]) {
        self.fold.apply(mask, payload, parity);
    }
}

/// A symbol of a map's input, which comes in *units*: planes of data, or single intermediates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct InputSymbol {
    unit: usize,
    symbol: usize,
}

/// The coefficients of a row under construction.
type RowDraft = BTreeMap<InputSymbol, u8>;

/// One symbol of a map's output.
struct MapRow {
    units: u64,
    terms: Vec<(u8, InputSymbol)>,
}

impl From<RowDraft> for MapRow {
    fn from(draft: RowDraft) -> MapRow {
        let terms = draft
            .into_iter()
            .map(|(source, coefficient)| (coefficient, source));
        let mut terms: Vec<_> = terms.filter(|&(coefficient, _)| coefficient != 0).collect();
        terms.sort_by_key(|&(coefficient, _)| Reverse(coefficient));
        let units = terms
            .iter()
            .fold(0, |units, (_, source)| units | 1 << source.unit);
        MapRow { units, terms }
    }
}

/// What becomes of the rows that depend on the input.
#[derive(Clone, Copy)]
enum RowPlacement {
    /// They are written one after another.
    Packed,
    /// Each is added to its own symbol.
    Added,
}

struct SparseMap {
    rows: Vec<MapRow>,
    unit_bytes: usize,
    symbol_bytes: usize,
    output: RowPlacement,
    kept: [OnceLock<Box<KeptPrograms>>; KEPT_PROGRAMS],
}

/// A program for each band, for one set of units.
struct KeptPrograms {
    units: u64,
    programs: Vec<(Band, Program)>,
}

impl SparseMap {
    fn new(
        drafts: Vec<RowDraft>,
        unit_bytes: usize,
        symbol_bytes: usize,
        output: RowPlacement,
    ) -> SparseMap {
        let rows = drafts.into_iter().map(MapRow::from).collect();
        SparseMap {
            rows,
            unit_bytes,
            symbol_bytes,
            output,
            kept: Default::default(),
        }
    }

    /// `input` holds the given units, packed in ascending order. The others are zeros.
    fn apply(&self, units: u64, input: &[u8], output: &mut [u8]) {
        thread_local! {
            static SPARE: RefCell<Program> = RefCell::default();
        }
        let mut slots = self
            .kept
            .iter()
            .map(|slot| slot.get_or_init(|| self.keep(units)));
        if let Some(kept) = slots.find(|kept| kept.units == units) {
            for (band, program) in &kept.programs {
                program.run(band.bytes.clone(), &[input], &mut [output]);
            }
            return;
        }
        SPARE.with_borrow_mut(|program| {
            for band in Band::all(self.unit_bytes, self.symbol_bytes) {
                self.write_program(units, &band, program);
                program.run(band.bytes, &[input], &mut [output]);
            }
        });
    }

    fn keep(&self, units: u64) -> Box<KeptPrograms> {
        let programs = Band::all(self.unit_bytes, self.symbol_bytes).map(|band| {
            let mut program = Program::default();
            self.write_program(units, &band, &mut program);
            (band, program)
        });
        Box::new(KeptPrograms {
            units,
            programs: programs.collect(),
        })
    }

    fn write_program(&self, units: u64, band: &Band, program: &mut Program) {
        let locate = |&(coefficient, InputSymbol { unit, symbol }): &(u8, InputSymbol)| {
            let offset = packed_index(units, unit)? * self.unit_bytes + symbol * self.symbol_bytes;
            (symbol < band.stored_symbols).then(|| (coefficient, Place::new(0, offset)))
        };
        let target = |symbol: usize| Place::new(1, symbol * self.symbol_bytes);
        program.clear();
        let rows = self
            .rows
            .iter()
            .enumerate()
            .filter(|(_, row)| row.units & units != 0);
        for (packed, (index, row)) in rows.enumerate() {
            let sources = row.terms.iter().filter_map(locate);
            match self.output {
                RowPlacement::Packed => program.push(target(packed), sources),
                RowPlacement::Added => {
                    program.push(target(index), sources.chain([(1, target(index))]))
                }
            }
        }
    }
}
