//! Repairing one column from halves of `k + 1` others, and which sets of helpers can do that.

use crate::code::{NO_INPUTS, check_count};
use crate::plan::Job;
use crate::shape::{contains, plane_at, set_of};
use crate::{Code, CodeError, ColumnRef};

impl Code {
    /// The half of its planes that each helper hands over to repair `lost`. `None` for the base
    /// code, or if there is no such column.
    pub fn repair_planes(&self, lost: usize) -> Option<u64> {
        let (bit, value) = self.layer().repair_bit(lost)?;
        Some(set_of(
            (0..self.planes()).map(|position| plane_at(position) >> bit & 1 == value),
        ))
    }

    /// The set of columns without which `lost` cannot be repaired from halves: its partner, and
    /// for column `n - 3` of an odd `n` the last column too. `None` as for [`Code::repair_planes`].
    pub fn essential_helpers(&self, lost: usize) -> Option<u64> {
        self.layer().essential_helpers(lost)
    }

    /// A set of `k + 1` helpers for `lost`: the essential ones, and the first of the other
    /// `candidates`. `None` if an essential one is not among them, or they are too few.
    ///
    /// ```
    /// use mubfs_code::{Code, Kind};
    ///
    /// let code = Code::new(Kind::Coupled, 6, 3, 8 * 4096)?;
    /// assert_eq!(code.choose_helpers(0, [5, 4, 3, 2, 1]), Some(0b111010));
    /// assert_eq!(code.choose_helpers(0, [5, 4, 3, 2]), None);
    /// # Ok::<(), mubfs_code::CodeError>(())
    /// ```
    pub fn choose_helpers(
        &self,
        lost: usize,
        candidates: impl IntoIterator<Item = usize>,
    ) -> Option<u64> {
        let (mut helpers, mut offered) = (self.essential_helpers(lost)?, 0);
        let is_enough = |helpers: u64| helpers.count_ones() as usize > self.needed();
        let is_other = |&column: &usize| column != lost && column < self.columns();
        for column in candidates.into_iter().filter(is_other) {
            offered |= 1 << column;
            if !is_enough(helpers) {
                helpers |= 1 << column;
            }
        }
        (is_enough(helpers) && helpers & !offered == 0).then_some(helpers)
    }

    /// Writes the whole column `lost`, given an entry for each of the `n` columns. A share holds
    /// the [`Code::repair_planes`] of a column's data and parity, packed in ascending order. Of
    /// those present, only the ones that [`Code::choose_helpers`] takes are read. `data` may be
    /// empty if the lost column bears none.
    pub fn repair_from(
        &self,
        lost: usize,
        shares: &[Option<ColumnRef<'_>>],
        data: &mut [u8],
        parity: &mut [u8],
    ) -> Result<(), CodeError> {
        let columns = self.columns();
        if lost >= columns {
            return Err(CodeError::ColumnNumber {
                column: lost,
                columns,
            });
        }
        let planes = self.repair_planes(lost).ok_or(CodeError::NoRepair)?;
        check_count(shares.len(), columns)?;
        self.check_column(lost, ColumnRef { data, parity }, self.planes())?;
        let present = (0..columns).filter(|&column| shares[column].is_some());
        let helpers = self.choose_helpers(lost, present);
        let helpers = helpers.ok_or(CodeError::TooFewHelpers { lost })?;
        let chosen = (0..columns).filter(|&column| contains(helpers, column));
        let chosen = chosen.filter_map(|column| Some((column, shares[column]?)));
        let mut inputs = NO_INPUTS;
        self.list_inputs(chosen, self.planes() / 2, &mut inputs)?;
        let job = Job::Repair {
            lost,
            helpers,
            planes,
            wants_data: !data.is_empty(),
        };
        self.run(job, &inputs[..2 * columns], &mut [data, parity]);
        Ok(())
    }
}
