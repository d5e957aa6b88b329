//! MUB codes whose columns hold different amounts of data.

use std::fmt;

use crate::bounds::Profile;
use crate::circuit::{Circuit, Value};
use crate::code::{check_count, check_length, first_present};
use crate::kernel::Place;
use crate::limits::{MAX_SYMBOL_BYTES, MAX_SYMBOLS};
use crate::matrix::Matrix;
use crate::{CodeError, ColumnRef};

/// The paper's A and B for one sender and receiver.
struct RouteMatrices {
    /// From the sender's data to the intermediates.
    spread: Matrix,
    /// From the intermediates to the receiver's parity.
    gather: Matrix,
}

/// A code that ships the least possible on an update, with the least parity that allows it
/// ([`Profile::mub_redundancy`]), for a given number of data symbols in each column.
///
/// ```
/// use mubfs_code::{ColumnRef, IrregularCode};
///
/// // Any two of four columns hold everything. A symbol is one byte.
/// let code = IrregularCode::new(2, &[4, 2, 2, 0], 1)?;
/// let mut parity = code.encode(&[b"wolf", b"ox", b"ai", b""])?;
///
/// // "wolf" becomes "golf", and each other column receives two symbols.
/// let difference = [b'w' ^ b'g', 0, 0, 0];
/// for to in 1..4 {
///     let payload = code.intermediates(0, to, &difference)?;
///     assert_eq!(payload.len(), 2);
///     code.fold(0, to, &payload, &mut parity[to])?;
/// }
///
/// let third = ColumnRef { data: b"ai", parity: &parity[2] };
/// let fourth = ColumnRef { data: b"", parity: &parity[3] };
/// let data = code.decode(&[None, None, Some(third), Some(fourth)])?;
/// assert_eq!(data.concat(), b"golfoxai");
/// # Ok::<(), mubfs_code::CodeError>(())
/// ```
pub struct IrregularCode {
    needed: usize,
    symbol_bytes: usize,
    data_symbols: Vec<usize>,
    parity_symbols: Vec<usize>,
    /// By receiver, then sender. A column's route to itself has no intermediates.
    routes: Vec<Vec<RouteMatrices>>,
}

impl fmt::Debug for IrregularCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("IrregularCode")
            .field("needed", &self.needed)
            .field("data_symbols", &self.data_symbols)
            .field("symbol_bytes", &self.symbol_bytes)
            .finish()
    }
}

impl IrregularCode {
    /// There are 2 to 32 columns, and `1 <= k < n`. Unless `k == n - 1`, `k` divides the data
    /// symbols of every column. A column has at most 256 data symbols, all together have at most
    /// `256 * k`, and a symbol has from 1 byte to 1 MiB.
    pub fn new(
        k: usize,
        data_symbols: &[u32],
        symbol_bytes: usize,
    ) -> Result<IrregularCode, CodeError> {
        let parity_symbols = Profile::new(k, data_symbols)?
            .mub_parity_symbols()
            .ok_or(CodeError::Indivisible { needed: k })?;
        if data_symbols.iter().any(|&symbols| symbols > MAX_SYMBOLS)
            || data_symbols.iter().sum::<u32>() > MAX_SYMBOLS * k as u32
        {
            return Err(CodeError::TooManySymbols { needed: k });
        }
        if !(1..=MAX_SYMBOL_BYTES).contains(&symbol_bytes) {
            return Err(CodeError::SymbolSize { symbol_bytes });
        }
        let data_symbols = Vec::from_iter(data_symbols.iter().map(|&count| count as usize));
        let parity_symbols = Vec::from_iter(parity_symbols.iter().map(|&count| count as usize));
        let columns = data_symbols.len();
        let routes = (0..columns).map(|to| match columns - k {
            1 => single_parity_routes(&data_symbols, &parity_symbols, to),
            _ => mub_routes(k, &data_symbols, parity_symbols[to], to),
        });
        let routes = routes.collect();
        Ok(IrregularCode {
            needed: k,
            symbol_bytes,
            data_symbols,
            parity_symbols,
            routes,
        })
    }

    /// The parity symbols in each column.
    pub fn parity_symbols(&self) -> &[usize] {
        &self.parity_symbols
    }

    /// The parity of every column, from the data of every column.
    pub fn encode(&self, data: &[&[u8]]) -> Result<Vec<Vec<u8>>, CodeError> {
        check_count(data.len(), self.columns())?;
        let mut work = Work::new(self.symbol_bytes);
        let data = (0..self.columns())
            .map(|column| work.read(column, data[column], self.data_symbols[column]))
            .collect::<Result<Vec<_>, _>>()?;
        let parity: Vec<_> = (0..self.columns())
            .map(|to| self.parity_from(&mut work.circuit, &data, to))
            .collect();
        Ok(work.evaluate(&parity))
    }

    /// What column `to` must receive when the data of `from` changes by `difference`, which is old
    /// XOR new. A column's own parity does not change, so it receives nothing.
    pub fn intermediates(
        &self,
        from: usize,
        to: usize,
        difference: &[u8],
    ) -> Result<Vec<u8>, CodeError> {
        self.apply(&self.route(from, to)?.spread, from, difference)
    }

    /// Adds what [`IrregularCode::intermediates`] gave to the parity of `to`.
    pub fn fold(
        &self,
        from: usize,
        to: usize,
        payload: &[u8],
        parity: &mut [u8],
    ) -> Result<(), CodeError> {
        let change = self.apply(&self.route(from, to)?.gather, from, payload)?;
        check_length(to, parity, change.len())?;
        parity
            .iter_mut()
            .zip(change)
            .for_each(|(byte, change)| *byte ^= change);
        Ok(())
    }

    /// The data of every column, given `n` entries of which at least `k` are present. Only the
    /// first `k` of those are read.
    pub fn decode(&self, columns: &[Option<ColumnRef<'_>>]) -> Result<Vec<Vec<u8>>, CodeError> {
        check_count(columns.len(), self.columns())?;
        let mut work = Work::new(self.symbol_bytes);
        let mut data: Vec<_> = self
            .data_symbols
            .iter()
            .map(|&count| vec![Value::ZERO; count])
            .collect();
        let mut lost: Vec<usize> = (0..self.columns()).collect();
        let mut survivors = Vec::new();
        for (index, column) in first_present(columns, self.needed)? {
            data[index] = work.read(index, column.data, self.data_symbols[index])?;
            survivors.push((
                index,
                work.read(index, column.parity, self.parity_symbols[index])?,
            ));
            lost.retain(|&other| other != index);
        }

        let mut sent = vec![Vec::new(); self.columns()];
        for (to, stored) in &survivors {
            let known = self.parity_from(&mut work.circuit, &data, *to);
            let remainder = work.circuit.pairwise([1, 1], &known, stored);
            let gathers = lost.iter().map(|&from| &self.routes[*to][from].gather);
            let mut received = work
                .circuit
                .solve(&Matrix::beside(gathers), &remainder)
                .into_iter();
            for &from in &lost {
                sent[from].extend(
                    received
                        .by_ref()
                        .take(self.routes[*to][from].gather.width()),
                );
            }
        }
        for from in lost {
            let spreads = survivors
                .iter()
                .map(|&(to, _)| &self.routes[to][from].spread);
            data[from] = work.circuit.solve(&Matrix::stacked(spreads), &sent[from]);
        }
        Ok(work.evaluate(&data))
    }

    fn columns(&self) -> usize {
        self.data_symbols.len()
    }

    fn route(&self, from: usize, to: usize) -> Result<&RouteMatrices, CodeError> {
        let route = self.routes.get(to).and_then(|routes| routes.get(from));
        route.ok_or(CodeError::ColumnNumber {
            column: from.max(to),
            columns: self.columns(),
        })
    }

    fn parity_from(&self, circuit: &mut Circuit, data: &[Vec<Value>], to: usize) -> Vec<Value> {
        let routes = &self.routes[to];
        let received: Vec<Value> = routes
            .iter()
            .zip(data)
            .flat_map(|(route, data)| circuit.apply(&route.spread, data))
            .collect();
        circuit.apply(
            &Matrix::beside(routes.iter().map(|route| &route.gather)),
            &received,
        )
    }

    fn apply(&self, matrix: &Matrix, column: usize, bytes: &[u8]) -> Result<Vec<u8>, CodeError> {
        let mut work = Work::new(self.symbol_bytes);
        let input = work.read(column, bytes, matrix.width())?;
        let output = work.circuit.apply(matrix, &input);
        Ok(work.evaluate(&[output]).swap_remove(0))
    }
}

/// The paper's construction: a sender encodes its data as `k` equal parts with an `(n - 1, k)` MDS
/// code, and the receiver compresses all it gets with a matrix of which any `height` columns are
/// independent.
fn mub_routes(needed: usize, data: &[usize], height: usize, to: usize) -> Vec<RouteMatrices> {
    let columns = data.len();
    let depth = |from: usize| if from == to { 0 } else { data[from] / needed };
    let parts = Matrix::systematic(columns - 1, needed);
    let mixer = Matrix::systematic((0..columns).map(depth).sum(), height);
    let route = |from: usize| {
        let part = (to + columns - from - 1) % columns;
        let first: usize = between(to, from, columns).map(depth).sum();
        let depth = depth(from);
        RouteMatrices {
            spread: Matrix::from_fn(depth, data[from], |row, symbol| {
                u8::from(symbol % depth == row) * parts.at(part, symbol / depth)
            }),
            gather: Matrix::from_fn(height, depth, |row, symbol| mixer.at(first + symbol, row)),
        }
    };
    (0..columns).map(route).collect()
}

/// With one parity, a sender maps its data symbols one to one onto the parity symbols of the columns to
/// its right, in order.
fn single_parity_routes(data: &[usize], parity: &[usize], to: usize) -> Vec<RouteMatrices> {
    let route = |from: usize| {
        let dealt: usize = between(from, to, data.len())
            .map(|column| parity[column])
            .sum();
        let count = if from == to {
            0
        } else {
            data[from].saturating_sub(dealt).min(parity[to])
        };
        RouteMatrices {
            spread: Matrix::from_fn(count, data[from], |row, symbol| {
                u8::from(symbol == dealt + row)
            }),
            gather: Matrix::from_fn(parity[to], count, |row, symbol| u8::from(symbol == row)),
        }
    };
    (0..data.len()).map(route).collect()
}

/// The columns passed when going right from `left` to `right`, round the end if need be.
fn between(left: usize, right: usize, columns: usize) -> impl Iterator<Item = usize> {
    (1..columns)
        .map(move |step| (left + step) % columns)
        .take_while(move |&column| column != right)
}

/// A circuit that is run once, and the buffers it reads.
struct Work<'a> {
    circuit: Circuit,
    inputs: Vec<&'a [u8]>,
    symbol_bytes: usize,
}

impl<'a> Work<'a> {
    fn new(symbol_bytes: usize) -> Work<'a> {
        Work {
            circuit: Circuit::default(),
            inputs: Vec::new(),
            symbol_bytes,
        }
    }

    fn read(
        &mut self,
        column: usize,
        bytes: &'a [u8],
        symbols: usize,
    ) -> Result<Vec<Value>, CodeError> {
        check_length(column, bytes, symbols * self.symbol_bytes)?;
        let buffer = self.inputs.len();
        self.inputs.push(bytes);
        Ok((0..symbols)
            .map(|symbol| {
                self.circuit
                    .input(Place::new(buffer, symbol * self.symbol_bytes))
            })
            .collect())
    }

    fn evaluate(mut self, results: &[Vec<Value>]) -> Vec<Vec<u8>> {
        for (index, values) in results.iter().enumerate() {
            for (symbol, &value) in values.iter().enumerate() {
                self.circuit.output(
                    Place::new(self.inputs.len() + index, symbol * self.symbol_bytes),
                    value,
                );
            }
        }
        let mut buffers: Vec<_> = results
            .iter()
            .map(|values| vec![0; values.len() * self.symbol_bytes])
            .collect();
        let mut outputs: Vec<_> = buffers.iter_mut().map(Vec::as_mut_slice).collect();
        self.circuit.compile(self.symbol_bytes).run(
            0..self.symbol_bytes,
            &self.inputs,
            &mut outputs,
        );
        buffers
    }
}
