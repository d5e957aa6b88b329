//! Recovers as much as possible of a stripe that has lost arbitrary planes of any columns.
//!
//! The lost data symbols are the unknowns. Encoding the stripe with zeros in their place gives the
//! part of each parity symbol that is known. The rest of it is a weighted sum of the unknowns, so
//! each intact parity symbol is an equation, and each lost one is a sum to evaluate.

use std::borrow::Cow;
use std::mem::take;
use std::sync::PoisonError;

use crate::channel::{Channel, channels};
use crate::code::{Losses, check_count};
use crate::echelon::{Echelon, Equation};
use crate::field::multiply;
use crate::shape::{contains, packed_index, position_of};
use crate::{Code, CodeError, ColumnRef};

/// One column of a stripe of which some planes are lost.
#[non_exhaustive]
pub struct PartialColumn<'a> {
    /// The user's bytes. Empty if the column bears no data, which counts as zeros.
    pub data: &'a mut [u8],
    /// The parity, plane after plane.
    pub parity: &'a mut [u8],
    /// The set of planes of `data` whose bytes are not known.
    pub lost_data: u64,
    /// The set of planes of `parity` whose bytes are not known.
    pub lost_parity: u64,
}

impl<'a> PartialColumn<'a> {
    /// A column whose lost planes may hold any bytes.
    pub fn new(data: &'a mut [u8], parity: &'a mut [u8], lost_data: u64, lost_parity: u64) -> Self {
        PartialColumn {
            data,
            parity,
            lost_data,
            lost_parity,
        }
    }
}

const MAX_UNRECOVERABLE: usize = 32;

fn losses(columns: &[PartialColumn<'_>]) -> Losses {
    let of_one = |column: &PartialColumn<'_>| [column.lost_data, column.lost_parity];
    columns.iter().map(of_one).collect()
}

impl Code {
    /// Writes every lost plane of data or parity that the intact planes of the `n` columns
    /// determine, and clears its bit. The others keep their bits and their bytes. Bits that name
    /// no stored plane are cleared too.
    ///
    /// Any planes may be lost, in any number of columns. This solves equations anew on each call,
    /// so where `k` columns are whole, [`Code::decode`] is faster.
    ///
    /// ```
    /// use mubfs_code::{Code, Kind, PartialColumn};
    ///
    /// let code = Code::new(Kind::Coupled, 6, 4, 8 * 4096)?;
    /// let mut data = [(); 6].map(|()| vec![7; code.block_bytes()]);
    /// let mut parity = [(); 6].map(|()| vec![0; code.parity_bytes()]);
    /// code.encode(&data.each_ref().map(Vec::as_slice), &mut parity.each_mut().map(Vec::as_mut_slice));
    ///
    /// // Every column loses a different page, so none is whole.
    /// let mut columns = Vec::new();
    /// for (plane, (data, parity)) in data.iter_mut().zip(&mut parity).enumerate() {
    ///     data[plane * 4096..][..4096].fill(0);
    ///     columns.push(PartialColumn::new(data, parity, 1 << plane, 0));
    /// }
    /// code.recover(&mut columns)?;
    /// assert!(columns.iter().all(|column| column.lost_data == 0 && *column.data == [7; 8 * 4096]));
    /// # Ok::<(), mubfs_code::CodeError>(())
    /// ```
    pub fn recover(&self, columns: &mut [PartialColumn<'_>]) -> Result<(), CodeError> {
        check_count(columns.len(), self.columns())?;
        for (index, PartialColumn { data, parity, .. }) in columns.iter().enumerate() {
            self.check_column(index, ColumnRef { data, parity }, self.planes())?;
        }
        for column in columns.iter_mut() {
            let bears_data = !column.data.is_empty();
            column.lost_data &= if bears_data { self.all_planes() } else { 0 };
            column.lost_parity &= self.all_planes();
        }
        let known = || (self.unrecoverable.lock()).unwrap_or_else(PoisonError::into_inner);
        let before = losses(columns);
        if known().contains(&before) {
            return Ok(());
        }
        solve(self, columns);
        if losses(columns) == before {
            let mut patterns = known();
            patterns.truncate(MAX_UNRECOVERABLE - 1);
            patterns.push_front(before);
        }
        Ok(())
    }
}

fn solve(code: &Code, columns: &mut [PartialColumn<'_>]) {
    let system = System::new(code, columns);
    let mut echelon = Echelon::new(system.unknowns);
    for (to, column) in columns.iter().enumerate() {
        system.learn(&mut echelon, to, column);
    }
    for (index, column) in columns.iter_mut().enumerate() {
        system.write_data(&echelon, index, column);
        system.write_parity(&mut echelon, index, column);
    }
}

struct System<'a> {
    code: &'a Code,
    /// The symbols of a data plane that are not wholly padding. One that is partly padding counts
    /// as unknown: its stored bytes gain nothing from the zeros beside them.
    stored_symbols: usize,
    /// For each column, its lost data planes and the number of its first unknown.
    lost: Vec<(u64, usize)>,
    unknowns: usize,
    /// What the intact data adds to each column's parity.
    known_parity: Vec<Vec<u8>>,
}

impl<'a> System<'a> {
    fn new(code: &'a Code, columns: &[PartialColumn<'_>]) -> System<'a> {
        let stored_symbols = code.plane_bytes().div_ceil(code.symbol_bytes());
        let (mut lost, mut unknowns) = (Vec::new(), 0);
        for column in columns {
            lost.push((column.lost_data, unknowns));
            unknowns += column.lost_data.count_ones() as usize * stored_symbols;
        }
        System {
            code,
            stored_symbols,
            lost,
            unknowns,
            known_parity: encode_intact(code, columns),
        }
    }

    /// The number of the first unknown of a data plane, if the plane is lost.
    fn first_unknown(&self, column: usize, plane: usize) -> Option<usize> {
        let (planes, first) = self.lost[column];
        Some(first + packed_index(planes, plane)? * self.stored_symbols)
    }

    /// Each parity symbol of `to` as stored, in terms of the unknowns and the intact data.
    fn parity_sums(&self, to: usize) -> Vec<Equation> {
        let known = self.known_parity[to].chunks(self.code.symbol_bytes());
        let no_weights = vec![0; self.unknowns];
        let mut sums: Vec<_> = known.map(|bytes| [&no_weights, bytes].concat()).collect();
        for from in (0..self.code.columns()).filter(|&from| self.lost[from].0 != 0) {
            for channel in channels(self.code.layer(), from, to) {
                self.add_weights(&mut sums, from, &channel);
            }
        }
        sums
    }

    fn add_weights(&self, sums: &mut [Equation], from: usize, channel: &Channel) {
        let base = self.code.layer().base;
        let spread = &base.spread(channel.from, channel.to)[..self.stored_symbols];
        for &(read, read_weight) in &channel.reads {
            let Some(first) = self.first_unknown(from, position_of(read)) else {
                continue;
            };
            for &(written, write_weight) in &channel.writes {
                let plane = &mut sums[position_of(written) * base.parity()..][..base.parity()];
                for (row, sum) in plane.iter_mut().enumerate() {
                    let gather = base.gather(channel.from, channel.to, row);
                    let factor = multiply(multiply(read_weight, write_weight), gather);
                    for (weight, &spread) in sum[first..].iter_mut().zip(spread) {
                        *weight ^= multiply(factor, spread);
                    }
                }
            }
        }
    }

    /// Adds an equation for each intact parity symbol of a column.
    fn learn(&self, echelon: &mut Echelon, to: usize, column: &PartialColumn<'_>) {
        if echelon.is_solved() || column.lost_parity == self.code.all_planes() {
            return;
        }
        let stored = column.parity.chunks(self.code.symbol_bytes());
        for (index, (mut sum, stored)) in self.parity_sums(to).into_iter().zip(stored).enumerate() {
            let is_lost = contains(column.lost_parity, index / self.code.parity());
            if is_lost || echelon.is_solved() {
                continue;
            }
            for (byte, stored) in sum[self.unknowns..].iter_mut().zip(stored) {
                *byte ^= stored;
            }
            echelon.insert(sum);
        }
    }

    fn write_data(&self, echelon: &Echelon, index: usize, column: &mut PartialColumn<'_>) {
        for (plane, bytes) in column.data.chunks_mut(self.code.plane_bytes()).enumerate() {
            let Some(first) = self.first_unknown(index, plane) else {
                continue;
            };
            let symbols = (first..first + self.stored_symbols).map(|one| echelon.value(one));
            if let Some(symbols) = symbols.collect::<Option<Vec<_>>>() {
                bytes.copy_from_slice(&symbols.concat()[..bytes.len()]);
                column.lost_data &= !(1 << plane);
            }
        }
    }

    fn write_parity(&self, echelon: &mut Echelon, index: usize, column: &mut PartialColumn<'_>) {
        if column.lost_parity == 0 {
            return;
        }
        let mut sums = self.parity_sums(index);
        let sums = sums.chunks_mut(self.code.parity());
        let planes = column.parity.chunks_mut(self.code.plane_parity_bytes());
        for (plane, (bytes, sums)) in planes.zip(sums).enumerate() {
            if !contains(column.lost_parity, plane) {
                continue;
            }
            let symbols = sums.iter_mut().map(|sum| echelon.evaluate(take(sum)));
            if let Some(symbols) = symbols.collect::<Option<Vec<_>>>() {
                bytes.copy_from_slice(&symbols.concat());
                column.lost_parity &= !(1 << plane);
            }
        }
    }
}

/// The parity of the stripe with zeros for its lost data.
fn encode_intact(code: &Code, columns: &[PartialColumn<'_>]) -> Vec<Vec<u8>> {
    let blocks: Vec<_> = columns.iter().map(|one| intact_data(code, one)).collect();
    let mut parity = vec![vec![0; code.parity_bytes()]; code.columns()];
    code.encode(
        &blocks.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    parity
}

/// Works on a copy, since a plane that stays lost is left as the caller gave it.
fn intact_data<'a>(code: &Code, column: &'a PartialColumn<'_>) -> Cow<'a, [u8]> {
    let mut data = Cow::Borrowed(&*column.data);
    for plane in (0..code.planes()).filter(|&plane| contains(column.lost_data, plane)) {
        data.to_mut()[plane * code.plane_bytes()..][..code.plane_bytes()].fill(0);
    }
    data
}
