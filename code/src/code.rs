//! The public API of the regular codes: checks each call and hands it to a plan or a link.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Mutex, OnceLock};

use crate::CodeError;
use crate::base::Base;
use crate::coupling::{COUPLING, Layer};
use crate::field::POLYNOMIAL;
use crate::limits::MAX_COLUMNS;
use crate::link::Link;
use crate::plan::{Job, PlanRequest};
use crate::shape::{Kind, Shape, rounds, set_of};

pub(crate) const NO_INPUTS: [&[u8]; 2 * MAX_COLUMNS] = [&[]; _];

/// For each column, its lost planes of data and of parity.
pub(crate) type Losses = Vec<[u64; 2]>;

/// What one column of a stripe stores, or its share of a repair.
#[derive(Clone, Copy)]
pub struct ColumnRef<'a> {
    /// The user's bytes. Empty if the column bears no data, which counts as zeros.
    pub data: &'a [u8],
    /// The parity, plane after plane.
    pub parity: &'a [u8],
}

/// An MDS code of `n` columns, each with a block of data and some parity, of which any `k` hold
/// everything.
///
/// A set of planes is a bit mask, in which bit `p` stands for the `p`-th plane of a buffer.
/// A code is cheap to build and can be shared between threads.
pub struct Code {
    pub(crate) shape: Shape,
    base: Base,
    links: Vec<OnceLock<Box<Link>>>,
    /// The latest patterns of loss from which nothing could be recovered. With too many columns gone, every
    /// stripe has the same pattern, and with many planes it is slow to solve again.
    pub(crate) unrecoverable: Mutex<VecDeque<Losses>>,
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Code")
            .field("kind", &self.kind())
            .field("columns", &self.columns())
            .field("needed", &self.needed())
            .field("block_bytes", &self.block_bytes())
            .finish()
    }
}

impl Code {
    /// The base code takes `2 <= n <= 32` and `1 <= k < n`, the coupled code `n <= 12` and
    /// `2 <= k <= n - 2`. A block is a multiple of [`Code::planes_of`] bytes, and at most 64 MiB.
    pub fn new(kind: Kind, n: usize, k: usize, block_bytes: usize) -> Result<Code, CodeError> {
        let shape = Shape::new(kind, n, k, block_bytes)?;
        let links = (0..n * n).map(|_| OnceLock::new()).collect();
        Ok(Code {
            shape,
            base: Base::new(n, k),
            links,
            unrecoverable: Mutex::default(),
        })
    }

    /// The planes in a column: 1 in the base code, else 2^⌈n/2⌉, or the largest power of two
    /// if that overflows.
    pub fn planes_of(kind: Kind, n: usize) -> usize {
        1 << rounds(kind, n).min(usize::BITS as usize - 1)
    }

    /// The construction in use.
    pub fn kind(&self) -> Kind {
        if self.shape.rounds == 0 {
            Kind::Base
        } else {
            Kind::Coupled
        }
    }

    /// `n`, the columns in a stripe.
    pub fn columns(&self) -> usize {
        self.shape.columns
    }

    /// `k`, the columns that together hold everything.
    pub fn needed(&self) -> usize {
        self.shape.needed
    }

    /// `r = n - k`, the columns that may be lost.
    pub fn parity(&self) -> usize {
        self.shape.parity()
    }

    /// The planes in a column.
    pub fn planes(&self) -> usize {
        self.shape.planes()
    }

    /// The set of all planes.
    pub fn all_planes(&self) -> u64 {
        u64::MAX >> (64 - self.planes())
    }

    /// The data in a column.
    pub fn block_bytes(&self) -> usize {
        self.planes() * self.plane_bytes()
    }

    /// The data in a plane.
    pub fn plane_bytes(&self) -> usize {
        self.shape.plane_bytes
    }

    /// A `k`-th of a plane, rounded up to a multiple of 16. The padding is zeros and is not stored.
    pub fn symbol_bytes(&self) -> usize {
        self.shape.symbol_bytes
    }

    /// The parity in a plane: `r` symbols.
    pub fn plane_parity_bytes(&self) -> usize {
        self.shape.plane_parity_bytes()
    }

    /// The parity in a column.
    pub fn parity_bytes(&self) -> usize {
        self.planes() * self.plane_parity_bytes()
    }

    /// The coefficients, for a stored format to pin: the field polynomial (two bytes,
    /// little-endian), the coupling constant, then both matrices of the base code row by row.
    pub fn fingerprint_bytes(&self) -> Vec<u8> {
        [
            &POLYNOMIAL.to_le_bytes()[..],
            &[COUPLING],
            &self.base.coefficients(),
        ]
        .concat()
    }

    /// Overwrites the parity of all `n` columns. An empty data slice counts as zeros.
    ///
    /// # Panics
    /// If there are not `n` buffers of each sort, or one has the wrong length.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert_eq!(
            (data.len(), parity.len()),
            (self.columns(), self.columns()),
            "one buffer a column"
        );
        for (index, (data, parity)) in data.iter().zip(parity.iter()).enumerate() {
            if let Err(error) = self.check_column(index, ColumnRef { data, parity }, self.planes())
            {
                panic!("{error}");
            }
        }
        self.run(Job::Encode, data, parity);
    }

    /// Appends to `out` what column `to` must receive when column `from` changes, and returns the
    /// mask to pass to [`Code::fold`] with it.
    ///
    /// `difference` is old XOR new for the given `planes`, packed in ascending order. Another
    /// column receives those of its intermediates that depend on these planes, so the mask does
    /// not depend on the bytes. The column itself receives the difference, and its mask is `planes`.
    ///
    /// # Panics
    /// If a column or plane is out of range, or `difference` has the wrong length.
    pub fn intermediates(
        &self,
        from: usize,
        to: usize,
        planes: u64,
        difference: &[u8],
        out: &mut Vec<u8>,
    ) -> u64 {
        assert_eq!(
            self.payload_bytes(from, from, planes),
            Some(difference.len()),
            "a difference holds its planes"
        );
        if from == to {
            out.extend_from_slice(difference);
            return planes;
        }
        self.link(from, to).send(planes, difference, out)
    }

    /// The length of what [`Code::intermediates`] appends with this mask, or `None` if an argument
    /// is out of range. A payload of this length is safe to fold, wherever it came from.
    pub fn payload_bytes(&self, from: usize, to: usize, mask: u64) -> Option<usize> {
        let unit_bytes = if from == to {
            self.plane_bytes()
        } else {
            self.symbol_bytes()
        };
        let in_range = from.max(to) < self.columns() && mask <= self.all_planes();
        in_range.then(|| mask.count_ones() as usize * unit_bytes)
    }

    /// The planes of `to`'s parity that [`Code::fold`] may change.
    ///
    /// # Panics
    /// If a column is out of range.
    pub fn folded_planes(&self, from: usize, to: usize, mask: u64) -> u64 {
        self.link(from, to).folded_planes(mask)
    }

    /// Adds a payload to the whole parity buffer of `to`, touching only [`Code::folded_planes`].
    /// With `from == to` this is the change to the owner's own parity; its data is the caller's job.
    ///
    /// # Panics
    /// If the payload does not match [`Code::payload_bytes`], or `parity` has the wrong length.
    pub fn fold(&self, from: usize, to: usize, mask: u64, payload: &[u8], parity: &mut [u8]) {
        assert_eq!(
            self.payload_bytes(from, to, mask),
            Some(payload.len()),
            "a payload matches its mask"
        );
        assert_eq!(
            parity.len(),
            self.parity_bytes(),
            "parity is a whole column's"
        );
        self.link(from, to).fold(mask, payload, parity);
    }

    /// Writes the data of each wanted column, given `n` entries of which at least `k` are present.
    /// Only the first `k` of those are read. An empty wanted buffer is left alone.
    pub fn decode(
        &self,
        columns: &[Option<ColumnRef<'_>>],
        wanted: &mut [(usize, &mut [u8])],
    ) -> Result<(), CodeError> {
        let count = self.columns();
        check_count(columns.len(), count)?;
        let mut inputs = NO_INPUTS;
        self.list_inputs(
            first_present(columns, self.needed())?,
            self.planes(),
            &mut inputs,
        )?;
        let survivors = set_of(
            inputs[count..2 * count]
                .iter()
                .map(|parity| !parity.is_empty()),
        );

        let mut outputs: [&mut [u8]; MAX_COLUMNS] = Default::default();
        for (column, data) in wanted {
            if *column >= count || !outputs[*column].is_empty() {
                return Err(CodeError::ColumnNumber {
                    column: *column,
                    columns: count,
                });
            }
            check_data(*column, data, self.block_bytes())?;
            outputs[*column] = data;
        }
        let wanted = set_of(outputs[..count].iter().map(|data| !data.is_empty()));
        self.run(
            Job::Decode { survivors, wanted },
            &inputs[..2 * count],
            &mut outputs,
        );
        Ok(())
    }

    pub(crate) fn layer(&self) -> Layer<'_> {
        Layer {
            base: &self.base,
            rounds: self.shape.rounds,
        }
    }

    fn link(&self, from: usize, to: usize) -> &Link {
        assert!(from.max(to) < self.columns(), "no such column");
        self.links[from * self.columns() + to]
            .get_or_init(|| Box::new(Link::new(self.layer(), self.shape, from, to)))
    }

    pub(crate) fn run(&self, job: Job, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let bearing = set_of(inputs[..self.columns()].iter().map(|data| !data.is_empty()));
        let request = PlanRequest {
            shape: self.shape,
            job,
            bearing,
        };
        request.run(self.layer(), inputs, outputs);
    }

    /// Lists the data of every column and then the parity of every column.
    pub(crate) fn list_inputs<'a>(
        &self,
        given: impl Iterator<Item = (usize, ColumnRef<'a>)>,
        planes: usize,
        inputs: &mut [&'a [u8]],
    ) -> Result<(), CodeError> {
        for (index, column) in given {
            self.check_column(index, column, planes)?;
            inputs[index] = column.data;
            inputs[self.columns() + index] = column.parity;
        }
        Ok(())
    }

    pub(crate) fn check_column(
        &self,
        index: usize,
        column: ColumnRef<'_>,
        planes: usize,
    ) -> Result<(), CodeError> {
        check_data(index, column.data, planes * self.plane_bytes())?;
        check_length(index, column.parity, planes * self.plane_parity_bytes())
    }
}

/// The first `needed` columns that are present, with their numbers.
pub(crate) fn first_present<'a>(
    columns: &[Option<ColumnRef<'a>>],
    needed: usize,
) -> Result<impl Iterator<Item = (usize, ColumnRef<'a>)>, CodeError> {
    let present = columns.iter().flatten().count();
    if present < needed {
        return Err(CodeError::TooFewColumns { present, needed });
    }
    let numbered = columns
        .iter()
        .enumerate()
        .filter_map(|(index, column)| Some((index, (*column)?)));
    Ok(numbered.take(needed))
}

pub(crate) fn check_count(given: usize, columns: usize) -> Result<(), CodeError> {
    if given != columns {
        return Err(CodeError::ColumnCount { given, columns });
    }
    Ok(())
}

fn check_data(column: usize, data: &[u8], expected_bytes: usize) -> Result<(), CodeError> {
    if data.is_empty() {
        return Ok(());
    }
    check_length(column, data, expected_bytes)
}

pub(crate) fn check_length(
    column: usize,
    buffer: &[u8],
    expected_bytes: usize,
) -> Result<(), CodeError> {
    if buffer.len() != expected_bytes {
        return Err(CodeError::Length {
            column,
            given_bytes: buffer.len(),
            expected_bytes,
        });
    }
    Ok(())
}
