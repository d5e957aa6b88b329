//! Computing some planes of absent columns from only the planes that they depend on.
//!
//! The plans for a whole decoding and a whole repair are cut down to the wanted planes, and the one
//! that then reads less is kept.

use std::ops::Range;
use std::sync::Arc;

use crate::code::{NO_INPUTS, check_count, check_length};
use crate::kernel::{Place, Program, Slice};
use crate::limits::MAX_COLUMNS;
use crate::plan::{CompiledPlan, Job, PlanRequest};
use crate::shape::{Shape, contains, members, set_of};
use crate::{Code, CodeError, ColumnRef};

/// What a reader wants of one stripe, and what there is to read from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Wanted {
    /// For each of the `n` columns, a set of planes of its data.
    pub planes: Vec<u64>,
    /// The set of columns that can be read.
    pub present: u64,
    /// The set of columns that bear data: all, unless this is changed.
    pub bearing: u64,
    /// Planes are fetched in aligned runs of this many: 1, unless this is changed.
    pub run_planes: usize,
}

impl Wanted {
    /// These planes of a stripe that has data in every column.
    pub fn new(planes: Vec<u64>, present: u64) -> Wanted {
        Wanted {
            planes,
            present,
            bearing: u64::MAX,
            run_planes: 1,
        }
    }

    fn columns(&self) -> u64 {
        set_of(self.planes.iter().map(|&planes| planes != 0)) & self.bearing
    }

    /// The runs that hold any of `planes`, in a column of `count` planes.
    fn whole_runs(&self, planes: u64, count: usize) -> u64 {
        let run = |plane: usize| plane / self.run_planes.max(1);
        let runs = members(planes).fold(0, |runs, plane| runs | 1 << run(plane));
        set_of((0..count).map(|plane| contains(runs, run(plane))))
    }
}

/// What to fetch for a degraded read, and how to compute the rest. [`Code::recipe`] makes one.
pub struct Recipe {
    shape: Shape,
    /// The planes to fetch of every column's data, and then of every column's parity.
    sources: Vec<u64>,
    computed: u64,
    is_repair: bool,
    bands: Vec<(Range<usize>, Program)>,
}

impl Code {
    /// How to get the wanted planes, by decoding or by repair, whichever fetches less. Columns
    /// that are wanted anyway are preferred as sources. Making a recipe can cost more than running
    /// it, so keep those that recur.
    ///
    /// ```
    /// use mubfs_code::{Code, Kind, Wanted};
    ///
    /// // One page of column 0, which is lost. Four whole columns would be 48 pages.
    /// let code = Code::new(Kind::Coupled, 6, 4, 8 * 4096)?;
    /// let recipe = code.recipe(&Wanted::new(vec![1, 0, 0, 0, 0, 0], 0b111110))?;
    /// assert_eq!(recipe.fetched_bytes(), 9 * 4096);
    /// # Ok::<(), mubfs_code::CodeError>(())
    /// ```
    pub fn recipe(&self, wanted: &Wanted) -> Result<Recipe, CodeError> {
        check_count(wanted.planes.len(), self.columns())?;
        let sources = self.rank_sources(wanted);
        let Some(survivors) = sources.get(..self.needed()) else {
            return Err(CodeError::TooFewColumns {
                present: sources.len(),
                needed: self.needed(),
            });
        };
        let survivors = survivors.iter().map(|column| 1 << column).sum();
        let plan = |job, read: u64| {
            let request = PlanRequest {
                shape: self.shape,
                job,
                bearing: wanted.bearing & read,
            };
            (job, CompiledPlan::get(self.layer(), request))
        };
        let job = Job::Decode {
            survivors,
            wanted: wanted.columns() & !survivors,
        };
        let decoding = plan(job, survivors);
        let repair = self.repair_job(wanted, sources);
        let repair = repair.map(|(job, helpers)| plan(job, helpers));
        let draft = |plan| RecipeDraft::new(self.shape, wanted, plan);
        let (decoding, repair) = (draft(&decoding), repair.as_ref().map(draft));
        let decoding_bytes = decoding.recipe.fetched_bytes();
        let cheaper = repair.filter(|repair| repair.recipe.fetched_bytes() < decoding_bytes);
        Ok(cheaper.unwrap_or(decoding).finish())
    }

    /// The columns that are present, the cheapest to use first.
    fn rank_sources(&self, wanted: &Wanted) -> Vec<usize> {
        let all = 0..self.columns();
        let (mut present, absent): (Vec<_>, _) = all.partition(|&c| contains(wanted.present, c));
        // Using one column of a pair without the other makes each result depend on twice as many planes.
        let partners = absent.iter().filter_map(|&c| self.essential_helpers(c));
        let partners = partners.fold(0, |all, partners| all | partners);
        let dearer = [!wanted.columns(), partners, wanted.bearing];
        present.sort_by_key(|&column| dearer.map(|set| contains(set, column)));
        present
    }

    /// The repair of the one absent column that is wanted, and its helpers, if there are any.
    fn repair_job(&self, wanted: &Wanted, sources: Vec<usize>) -> Option<(Job, u64)> {
        let mut absent = members(wanted.columns() & !wanted.present);
        let (Some(lost), None) = (absent.next(), absent.next()) else {
            return None;
        };
        let helpers = self.choose_helpers(lost, sources)?;
        let job = Job::Repair {
            lost,
            helpers,
            planes: self.repair_planes(lost)?,
            wants_data: true,
        };
        Some((job, helpers))
    }
}

/// A plan that is cut down to the wanted planes, but still addresses its inputs as the whole plan does.
struct RecipeDraft<'a> {
    recipe: Recipe,
    slices: Vec<(Range<usize>, Slice<'a>)>,
    /// The planes that the whole plan's inputs hold.
    input_planes: Vec<usize>,
}

impl<'a> RecipeDraft<'a> {
    fn new(shape: Shape, wanted: &Wanted, (job, plan): &'a (Job, Arc<CompiledPlan>)) -> Self {
        let count = shape.columns;
        let (computed, outputs, planes) = match *job {
            Job::Repair { lost, planes, .. } => (1 << lost, lost..lost + 1, planes),
            Job::Decode { wanted, .. } => (wanted, 0..count, u64::MAX),
            Job::Encode => unreachable!("no recipe encodes"),
        };
        let is_wanted = |place: Place| {
            place.in_buffer().is_some_and(|(buffer, offset)| {
                let planes = wanted.planes[outputs.clone()].get(buffer - 2 * count);
                planes.is_some_and(|&planes| contains(planes, offset / shape.plane_bytes))
            })
        };
        let slice = |(bytes, program): &'a (Range<usize>, Program)| {
            (bytes.clone(), program.slice(is_wanted))
        };
        let mut draft = RecipeDraft {
            recipe: Recipe {
                shape,
                sources: Vec::new(),
                computed,
                is_repair: matches!(job, Job::Repair { .. }),
                bands: Vec::new(),
            },
            slices: plan.bands.iter().map(slice).collect(),
            input_planes: members(planes).collect(),
        };
        draft.recipe.sources = draft.find_sources(wanted);
        draft
    }

    /// The planes that the slices read, with the wanted ones that they do not compute.
    fn find_sources(&self, wanted: &Wanted) -> Vec<u64> {
        let shape = self.recipe.shape;
        let mut sources = vec![0; 2 * shape.columns];
        for column in members(wanted.columns() & !self.recipe.computed) {
            sources[column] = wanted.planes[column];
        }
        let read = self.slices.iter().flat_map(|(_, slice)| slice.sources());
        for (buffer, plane, _) in read.filter_map(|place| self.locate(place)) {
            sources[buffer] |= 1 << plane;
        }
        let widen = |planes| wanted.whole_runs(planes, shape.planes());
        sources.into_iter().map(widen).collect()
    }

    /// The buffer, the plane and the offset in that plane, if `place` is an input.
    fn locate(&self, place: Place) -> Option<(usize, usize, usize)> {
        let is_input = |&(buffer, _): &(usize, usize)| buffer < 2 * self.recipe.shape.columns;
        let (buffer, offset) = place.in_buffer().filter(is_input)?;
        let bytes = self.recipe.plane_bytes(buffer);
        Some((buffer, self.input_planes[offset / bytes], offset % bytes))
    }

    fn finish(self) -> Recipe {
        let moved = |place: Place| match self.locate(place) {
            Some((buffer, plane, offset)) => {
                let before = self.recipe.sources[buffer] & ((1 << plane) - 1);
                let start = before.count_ones() as usize * self.recipe.plane_bytes(buffer);
                Place::new(buffer, start + offset)
            }
            None => place,
        };
        let bands = self.slices.iter().map(|(bytes, slice)| {
            let mut program = slice.to_program(moved);
            program.prefetch_ahead(bytes.len());
            program.shrink_to_fit();
            (bytes.clone(), program)
        });
        Recipe {
            bands: bands.collect(),
            ..self.recipe
        }
    }
}

impl Recipe {
    /// The sets of planes to fetch of a column's data and of its parity.
    ///
    /// # Panics
    /// If there is no such column.
    pub fn sources(&self, column: usize) -> (u64, u64) {
        let parity = self.sources[self.shape.columns..][column];
        (self.sources[column], parity)
    }

    /// The set of columns whose wanted planes [`Recipe::run`] computes. Those of the other columns
    /// are among the sources.
    pub fn computed(&self) -> u64 {
        self.computed
    }

    /// The size of all sources together.
    pub fn fetched_bytes(&self) -> usize {
        let buffers = 0..self.sources.len();
        buffers.map(|buffer| self.source_bytes(buffer)).sum()
    }

    /// The memory that keeping the recipe takes.
    pub fn memory_bytes(&self) -> usize {
        let programs = self.bands.iter().map(|(_, program)| program.memory_bytes());
        size_of::<Recipe>() + size_of_val(&self.sources[..]) + programs.sum::<usize>()
    }

    /// Returns a block for each of the `n` columns, given their sources packed in ascending order.
    /// It is empty unless the column is computed, and only its wanted planes mean anything.
    pub fn run(&self, fetched: &[ColumnRef<'_>]) -> Result<Vec<Vec<u8>>, CodeError> {
        let (shape, count) = (self.shape, self.shape.columns);
        check_count(fetched.len(), count)?;
        let mut inputs = NO_INPUTS;
        for (column, &ColumnRef { data, parity }) in fetched.iter().enumerate() {
            for (buffer, bytes) in [(column, data), (count + column, parity)] {
                check_length(column, bytes, self.source_bytes(buffer))?;
                inputs[buffer] = bytes;
            }
        }
        let block = |column| match contains(self.computed, column) {
            true => vec![0; shape.planes() * shape.plane_bytes],
            false => Vec::new(),
        };
        let mut blocks: Vec<_> = (0..count).map(block).collect();
        let mut outputs: [&mut [u8]; MAX_COLUMNS] = Default::default();
        // A repair may pass through planes of the lost parity on its way to the data.
        let mut parity;
        if self.is_repair {
            parity = vec![0; shape.planes() * shape.plane_parity_bytes()];
            outputs[0] = &mut blocks[self.computed.trailing_zeros() as usize];
            outputs[1] = &mut parity;
        } else {
            (outputs.iter_mut().zip(&mut blocks)).for_each(|(output, block)| *output = block);
        }
        for (bytes, program) in &self.bands {
            program.run(bytes.clone(), &inputs[..2 * count], &mut outputs);
        }
        Ok(blocks)
    }

    fn plane_bytes(&self, buffer: usize) -> usize {
        match buffer < self.shape.columns {
            true => self.shape.plane_bytes,
            false => self.shape.plane_parity_bytes(),
        }
    }

    fn source_bytes(&self, buffer: usize) -> usize {
        self.sources[buffer].count_ones() as usize * self.plane_bytes(buffer)
    }
}
