//! Cutting a program down to the sums that some of its results depend on.

use std::collections::HashSet;

use super::{Place, Program, Term};

impl Place {
    /// The buffer and the offset that [`Place::new`] was given. `None` in the scratch space.
    pub fn in_buffer(self) -> Option<(usize, usize)> {
        let buffer = usize::from(self.buffer).checked_sub(1)?;
        Some((buffer, self.offset as usize))
    }
}

impl Term {
    #[inline(always)]
    pub(super) fn place(&self) -> Place {
        Place {
            buffer: self.buffer,
            offset: self.offset,
        }
    }
}

/// Some of a program's sums, in their order, each as its target and its terms.
pub(crate) struct Slice<'a> {
    sums: Vec<(Place, &'a [Term])>,
}

impl Program {
    /// The sums with a wanted target, and all that they depend on.
    pub fn slice(&self, is_wanted: impl Fn(Place) -> bool) -> Slice<'_> {
        let is_computed = |place: &Place| self.demands[usize::from(place.buffer)].written;
        let (mut sums, mut awaited) = (Vec::new(), HashSet::new());
        let mut earlier = &self.terms[..];
        for sum in self.sums.iter().rev() {
            let terms;
            (earlier, terms) = earlier.split_at(earlier.len() - sum.terms as usize);
            // Scratch places are reused, so only the last write before a read counts.
            if awaited.remove(&sum.target) || is_wanted(sum.target) {
                awaited.extend(terms.iter().map(Term::place).filter(is_computed));
                sums.push((sum.target, terms));
            }
        }
        sums.reverse();
        Slice { sums }
    }
}

impl Slice<'_> {
    /// Every place that is read, with repeats.
    pub fn sources(&self) -> impl Iterator<Item = Place> {
        let terms = self.sums.iter().flat_map(|(_, terms)| *terms);
        terms.map(Term::place)
    }

    /// A program of these sums alone, which finds each source where `moved` says.
    pub fn to_program(&self, moved: impl Fn(Place) -> Place) -> Program {
        let mut program = Program::default();
        for &(target, terms) in &self.sums {
            for term in terms {
                program.push_term(moved(term.place()), term.scale);
            }
            program.end_sum(target, terms.len());
        }
        program
    }
}
