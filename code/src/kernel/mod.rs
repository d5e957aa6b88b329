//! Straight-line programs over runs of bytes, and the kernels that run them.
//!
//! A program is a list of sums, `target = c1 * source1 + c2 * source2 + ...`. Each is kept in
//! Horner form, so that sources which share a coefficient share one multiplication and the
//! running total never leaves the registers. All `unsafe` code of the crate is in this module.

#[cfg(target_arch = "x86_64")]
mod gfni;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod slice;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::cell::RefCell;
use std::collections::HashSet;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::LazyLock;

pub(crate) use self::slice::Slice;
use crate::field::divide;

/// Longer runs are worked through in windows of this size, to keep temporaries in cache.
const WINDOW_BYTES: usize = 2048;
const PREFETCH_LEAD_BYTES: usize = 8192;
const SCRATCH: u8 = 0;

/// Where a symbol starts: in the scratch space, or in one of the buffers passed to a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    buffer: u8,
    offset: u32,
}

impl Place {
    /// Buffers are numbered from zero, inputs first and then outputs.
    pub fn new(buffer: usize, offset: usize) -> Place {
        Place {
            buffer: u8::try_from(buffer + 1).expect("buffer count is limited"),
            offset: u32::try_from(offset).expect("block size is limited"),
        }
    }

    pub fn scratch(slot: usize, run_bytes: usize) -> Place {
        let stride = run_bytes
            .min(WINDOW_BYTES)
            .next_multiple_of(size_of::<CacheLine>());
        Place {
            buffer: SCRATCH,
            ..Place::new(0, slot * stride)
        }
    }
}

/// `total = (total + source) * scale`.
#[derive(Clone, Copy, Debug)]
struct Term {
    offset: u32,
    buffer: u8,
    scale: u8,
}

#[derive(Clone, Copy, Debug)]
struct Sum {
    target: Place,
    terms: u32,
    prefetches: u32,
    /// If not zero, the next sum does not read this one's target, and so many of its first terms
    /// have the same places as this one's.
    shared_terms: u32,
}

/// What a program asks of one buffer.
#[derive(Clone, Copy, Debug, Default)]
struct Demand {
    /// One more than the highest offset named; zero for an unused buffer.
    reach: u32,
    written: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Program {
    sums: Vec<Sum>,
    terms: Vec<Term>,
    prefetches: Vec<Place>,
    demands: Vec<Demand>,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct CacheLine {
    _bytes: [u8; 64],
}

thread_local! {
    static SCRATCH_SPACE: RefCell<Vec<CacheLine>> = const { RefCell::new(Vec::new()) };
}

impl Program {
    /// Whether this processor's kernel computes paired sums together. The others take them in turn.
    pub fn gains_by_pairs() -> bool {
        Kernel::best().gains_by_pairs
    }

    pub fn clear(&mut self) {
        self.sums.clear();
        self.terms.clear();
        self.prefetches.clear();
        self.demands.clear();
    }

    pub fn shrink_to_fit(&mut self) {
        self.sums.shrink_to_fit();
        self.terms.shrink_to_fit();
        self.prefetches.shrink_to_fit();
    }

    pub fn memory_bytes(&self) -> usize {
        fn heap_bytes<T>(items: &Vec<T>) -> usize {
            items.capacity() * size_of::<T>()
        }
        size_of::<Program>()
            + heap_bytes(&self.sums)
            + heap_bytes(&self.terms)
            + heap_bytes(&self.prefetches)
            + heap_bytes(&self.demands)
    }

    /// Appends `target = sum of coefficient * source`. The target may be among the sources, and
    /// no coefficient is zero. It costs least with equal coefficients adjacent and ones last.
    pub fn push(&mut self, target: Place, sources: impl IntoIterator<Item = (u8, Place)>) {
        let first = self.terms.len();
        for (coefficient, place) in sources {
            if let Some(previous) = self.terms[first..].last_mut() {
                previous.scale = divide(previous.scale, coefficient);
            }
            self.push_term(place, coefficient);
        }
        self.end_sum(target, self.terms.len() - first);
    }

    fn push_term(&mut self, place: Place, scale: u8) {
        self.demand(place);
        self.terms.push(Term {
            offset: place.offset,
            buffer: place.buffer,
            scale,
        });
    }

    /// Makes a sum of the last `terms` terms.
    fn end_sum(&mut self, target: Place, terms: usize) {
        self.demand(target).written = true;
        self.sums.push(Sum {
            target,
            terms: terms as u32,
            prefetches: 0,
            shared_terms: 0,
        });
    }

    /// Lets a kernel compute the last two sums together, and load their first terms only once.
    pub fn pair_last_sums(&mut self, shared_terms: usize) {
        let [.., first, second] = &mut self.sums[..] else {
            panic!("a pair is two sums");
        };
        let (earlier, later) = self
            .terms
            .split_at(self.terms.len() - second.terms as usize);
        let earlier = &earlier[earlier.len() - first.terms as usize..];
        let [earlier_places, later_places] =
            [earlier, later].map(|terms| terms[..shared_terms].iter().map(Term::place));
        assert!(
            earlier_places.eq(later_places),
            "a pair shares its first terms"
        );
        assert!(
            later.iter().all(|term| term.place() != first.target),
            "a pair's sums are independent"
        );
        first.shared_terms = shared_terms as u32;
    }

    /// Has each sum fetch symbols that later sums will be the first to touch, at an even pace.
    /// Sums jump between short runs, which the processor's own prefetcher cannot follow.
    pub fn prefetch_ahead(&mut self, run_bytes: usize) {
        let lead = PREFETCH_LEAD_BYTES / run_bytes.min(WINDOW_BYTES);
        let (first_touches, touched_by) = self.first_touches();
        let (mut fetched, mut terms_done) = (0, 0);
        for (index, sum) in self.sums.iter_mut().enumerate() {
            terms_done += sum.terms as usize;
            let paced = lead + first_touches.len() * terms_done / self.terms.len().max(1);
            let next = touched_by.get(index + 1).copied().unwrap_or(0);
            let start = touched_by[index].max(fetched);
            fetched = paced.max(next).clamp(start, first_touches.len());
            self.prefetches.extend(&first_touches[start..fetched]);
            sum.prefetches = (fetched - start) as u32;
        }
    }

    /// The places outside the scratch space in order of first use, and how many of them have been
    /// used after each sum.
    fn first_touches(&self) -> (Vec<Place>, Vec<usize>) {
        let mut seen = HashSet::new();
        let (mut places, mut counts) = (Vec::new(), Vec::new());
        let mut sources = self.terms.iter().map(Term::place);
        for sum in &self.sums {
            let touched = sources
                .by_ref()
                .take(sum.terms as usize)
                .chain([sum.target]);
            places.extend(touched.filter(|&place| place.buffer != SCRATCH && seen.insert(place)));
            counts.push(places.len());
        }
        (places, counts)
    }

    fn demand(&mut self, place: Place) -> &mut Demand {
        let buffer = usize::from(place.buffer);
        if self.demands.len() <= buffer {
            self.demands.resize(buffer + 1, Demand::default());
        }
        let demand = &mut self.demands[buffer];
        demand.reach = demand
            .reach
            .max(place.offset.checked_add(1).expect("block size is limited"));
        demand
    }

    /// Runs the program on the given bytes of every symbol. Panics if a buffer is too short.
    pub fn run(&self, bytes: Range<usize>, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_with(Kernel::best(), bytes, inputs, outputs);
    }

    /// `target += factor * source`. This replaces the program, and reuses its memory.
    pub fn add_multiple(&mut self, target: &mut [u8], factor: u8, source: &[u8]) {
        if factor == 0 {
            return;
        }
        let (input, output) = (Place::new(0, 0), Place::new(1, 0));
        self.clear();
        self.push(output, [(factor, input), (1, output)]);
        self.run(0..source.len(), &[source], &mut [target]);
    }

    fn run_with(
        &self,
        kernel: Kernel,
        bytes: Range<usize>,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) {
        let Some((scratch, demands)) = self.demands.split_first() else {
            return;
        };
        assert!(
            demands.len() <= inputs.len() + outputs.len(),
            "a buffer is missing"
        );
        let inputs = inputs
            .iter()
            .map(|input| (input.as_ptr().cast_mut(), input.len(), false));
        let outputs = outputs
            .iter_mut()
            .map(|output| (output.as_mut_ptr(), output.len(), true));
        let mut starts = [const { MaybeUninit::<*mut u8>::uninit() }; 256];
        for (index, (demand, (start, length, writable))) in
            demands.iter().zip(inputs.chain(outputs)).enumerate()
        {
            let fits = length
                .checked_sub(bytes.end)
                .is_some_and(|slack| demand.reach as usize <= slack + 1);
            assert!(demand.reach == 0 || fits, "a buffer is too short");
            assert!(writable || !demand.written, "an input is written to");
            starts[index + 1].write(start);
        }
        SCRATCH_SPACE.with_borrow_mut(|space| {
            let lines = (scratch.reach as usize + WINDOW_BYTES).div_ceil(size_of::<CacheLine>());
            if space.len() < lines {
                space.resize(lines, CacheLine { _bytes: [0; 64] });
            }
            let mut start = bytes.start;
            while start < bytes.end {
                let end = bytes.end.min(start + WINDOW_BYTES);
                // Every window uses the same scratch bytes, so cancel the offset it will add.
                starts[0].write(space.as_mut_ptr().cast::<u8>().wrapping_sub(start));
                // SAFETY: the processor has the kernel's instructions. Each buffer that the program names has
                // its start set, was checked above to hold this window of every symbol, and is exclusively
                // borrowed if written.
                unsafe { (kernel.run)(self, starts.as_ptr().cast(), start..end) };
                start = end;
            }
        });
    }
}

/// [`lanes::run`] for one instruction set. A value exists only if this processor has that.
#[derive(Clone, Copy)]
struct Kernel {
    run: unsafe fn(&Program, *const *mut u8, Range<usize>),
    gains_by_pairs: bool,
}

impl Kernel {
    /// Each with its name, fastest first. The portable one is always among them.
    fn available() -> Vec<(&'static str, Kernel)> {
        let mut kernels = Vec::new();
        let mut offer = |name, is_supported: bool, run, gains_by_pairs| {
            kernels.extend(is_supported.then_some((
                name,
                Kernel {
                    run,
                    gains_by_pairs,
                },
            )));
        };
        #[cfg(target_arch = "x86_64")]
        {
            let gfni = is_x86_feature_detected!("gfni");
            let avx512 = is_x86_feature_detected!("avx512bw");
            let avx2 = is_x86_feature_detected!("avx2");
            let ssse3 = is_x86_feature_detected!("ssse3");
            offer("GFNI and AVX-512", gfni && avx512, gfni::run_avx512, true);
            offer("GFNI and AVX2", gfni && avx2, gfni::run_avx2, false);
            offer("AVX-512", avx512, x86::run_avx512, false);
            offer("AVX2", avx2, x86::run_avx2, false);
            offer("SSSE3", ssse3, x86::run_ssse3, false);
        }
        #[cfg(target_arch = "aarch64")]
        {
            let neon = std::arch::is_aarch64_feature_detected!("neon");
            offer("NEON", neon, neon::run, false);
        }
        offer("portable", true, lanes::run::<u8, u8>, false);
        kernels
    }

    fn best() -> Kernel {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0].1);
        *BEST
    }
}
