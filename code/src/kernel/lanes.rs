//! The interpreter, written once for any register width, and its portable one-byte form.

use std::ops::Range;

use super::{CacheLine, Place, Program, Sum, Term};
use crate::field::multiply;

/// For each factor, its products with the 16 low nibbles and with the 16 high nibbles.
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut products = [[[0; 16]; 2]; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (factor, nibble) = (index / 16, index % 16);
        products[factor][0][nibble] = multiply(factor as u8, nibble as u8);
        products[factor][1][nibble] = multiply(factor as u8, (nibble << 4) as u8);
        index += 1;
    }
    products
};

/// A register of field elements, for which all zero bits is a valid value.
///
/// The methods are unsafe because they need the implementation's instruction set.
pub(super) trait Lanes: Copy {
    /// How many of them the processor has. A sum takes up to half, for its running total.
    const REGISTERS: usize = 16;

    /// Whether it has the registers for two totals, and multiplies fast enough to gain by that.
    const COMPUTES_PAIRS: bool = false;

    unsafe fn add(self, other: Self) -> Self;
    unsafe fn scale(self, factor: u8) -> Self;

    #[inline(always)]
    fn prefetch(_line: *const u8) {}
}

impl Lanes for u8 {
    #[inline(always)]
    unsafe fn add(self, other: u8) -> u8 {
        self ^ other
    }

    #[inline(always)]
    unsafe fn scale(self, factor: u8) -> u8 {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        low[usize::from(self & 15)] ^ high[usize::from(self >> 4)]
    }
}

/// Runs `program` on the given bytes of every symbol, in `Wide` registers as far as they fit.
///
/// # Safety
/// The processor has the instructions of both register types. For every place in the program,
/// `starts[buffer] + offset + bytes` is readable, and writable if it is a target.
#[inline(always)]
pub(super) unsafe fn run<Wide: Lanes, Narrow: Lanes>(
    program: &Program,
    starts: *const *mut u8,
    bytes: Range<usize>,
) {
    let (mut at, end) = (bytes.start, bytes.end);
    // SAFETY: the caller's promise, passed on.
    unsafe {
        if Wide::REGISTERS >= 32 {
            at = pass::<Wide, 16, 8>(program, starts, at..end);
        }
        at = pass::<Wide, 8, 8>(program, starts, at..end);
        at = pass::<Wide, 4, 4>(program, starts, at..end);
        at = pass::<Wide, 2, 2>(program, starts, at..end);
        at = pass::<Wide, 1, 1>(program, starts, at..end);
        at = pass::<Narrow, 1, 1>(program, starts, at..end);
        pass::<u8, 1, 1>(program, starts, at..end);
    }
}

/// Runs the whole program on as many tiles of `COUNT` registers as fit, and returns where they end.
/// Each sum of a pair takes `PAIRED` registers, which divides `COUNT`.
///
/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn pass<L: Lanes, const COUNT: usize, const PAIRED: usize>(
    program: &Program,
    starts: *const *mut u8,
    bytes: Range<usize>,
) -> usize {
    let end = bytes.end - bytes.len() % size_of::<[L; COUNT]>();
    if end == bytes.start {
        return end;
    }
    let (mut terms, mut prefetches) = (&program.terms[..], &program.prefetches[..]);
    let mut sums = program.sums.iter();
    while let Some(sum) = sums.next() {
        let first = SumParts::take(sum, &mut terms, &mut prefetches);
        let mut at = bytes.start;
        // SAFETY: the caller's promise, and every tile lies within `bytes`. All zero bits is a valid
        // register.
        unsafe {
            if L::COMPUTES_PAIRS
                && sum.shared_terms > 0
                && let Some(next) = sums.next()
            {
                let second = SumParts::take(next, &mut terms, &mut prefetches);
                while at < end {
                    compute_pair::<L, PAIRED>(
                        [first, second],
                        sum.shared_terms as usize,
                        Tile { starts, at },
                    );
                    at += size_of::<[L; PAIRED]>();
                }
            } else {
                while at < end {
                    let (tile, mut total) = (Tile { starts, at }, std::mem::zeroed::<[L; COUNT]>());
                    tile.add_terms(&mut total, first.terms);
                    tile.finish(total, first);
                    at += size_of::<[L; COUNT]>();
                }
            }
        }
    }
    end
}

/// A sum with its parts of the program's lists.
#[derive(Clone, Copy)]
struct SumParts<'a> {
    target: Place,
    terms: &'a [Term],
    prefetches: &'a [Place],
}

impl<'a> SumParts<'a> {
    #[inline(always)]
    fn take(sum: &Sum, terms: &mut &'a [Term], prefetches: &mut &'a [Place]) -> SumParts<'a> {
        let (own_terms, own_prefetches);
        (own_terms, *terms) = terms.split_at(sum.terms as usize);
        (own_prefetches, *prefetches) = prefetches.split_at(sum.prefetches as usize);
        SumParts {
            target: sum.target,
            terms: own_terms,
            prefetches: own_prefetches,
        }
    }
}

/// # Safety
/// As for [`Tile`].
#[inline(always)]
unsafe fn compute_pair<L: Lanes, const COUNT: usize>(
    [first, second]: [SumParts<'_>; 2],
    shared_terms: usize,
    tile: Tile,
) {
    let (first_shared, first_own) = first.terms.split_at(shared_terms);
    let (second_shared, second_own) = second.terms.split_at(shared_terms);
    // SAFETY: the caller's promise, passed on. All zero bits is a valid register.
    unsafe {
        let [mut first_total, mut second_total] = std::mem::zeroed::<[[L; COUNT]; 2]>();
        for (term, twin) in first_shared.iter().zip(second_shared) {
            let source = tile.locate(term.place()).cast::<L>();
            for index in 0..COUNT {
                let value = source.add(index).read_unaligned();
                first_total[index] = first_total[index].add(value);
                second_total[index] = second_total[index].add(value);
            }
            scale(&mut first_total, term.scale);
            scale(&mut second_total, twin.scale);
        }
        tile.add_terms(&mut first_total, first_own);
        tile.add_terms(&mut second_total, second_own);
        tile.finish(first_total, first);
        tile.finish(second_total, second);
    }
}

/// # Safety
/// The processor has the instructions of `L`.
#[inline(always)]
unsafe fn scale<L: Lanes, const COUNT: usize>(total: &mut [L; COUNT], factor: u8) {
    if factor != 1 {
        for register in total {
            // SAFETY: the caller's promise.
            *register = unsafe { register.scale(factor) };
        }
    }
}

/// The `COUNT` registers' worth of every symbol that begins `at` bytes into it.
///
/// # Safety
/// Its methods ask what [`run`] does, with the tile as the bytes and places from the program.
#[derive(Clone, Copy)]
struct Tile {
    starts: *const *mut u8,
    at: usize,
}

impl Tile {
    #[inline(always)]
    unsafe fn locate(self, place: Place) -> *mut u8 {
        // SAFETY: the start of every buffer in the program is set.
        let start = unsafe { *self.starts.add(usize::from(place.buffer)) };
        start.wrapping_add(place.offset as usize + self.at)
    }

    #[inline(always)]
    unsafe fn add_terms<L: Lanes, const COUNT: usize>(
        self,
        total: &mut [L; COUNT],
        terms: &[Term],
    ) {
        for term in terms {
            // SAFETY: the reads are unaligned and within the tile of a source.
            unsafe {
                let source = self.locate(term.place()).cast::<L>();
                for (index, register) in total.iter_mut().enumerate() {
                    *register = register.add(source.add(index).read_unaligned());
                }
                scale(total, term.scale);
            }
        }
    }

    /// Makes the sum's prefetches, and stores its total.
    #[inline(always)]
    unsafe fn finish<L: Lanes, const COUNT: usize>(self, total: [L; COUNT], sum: SumParts<'_>) {
        // SAFETY: the writes are unaligned and within the tile of a target.
        unsafe {
            for &place in sum.prefetches {
                let start = self.locate(place);
                for line in 0..size_of::<[L; COUNT]>() / size_of::<CacheLine>() {
                    L::prefetch(start.wrapping_add(line * size_of::<CacheLine>()));
                }
            }
            let target = self.locate(sum.target).cast::<L>();
            for (index, register) in total.into_iter().enumerate() {
                target.add(index).write_unaligned(register);
            }
        }
    }
}
