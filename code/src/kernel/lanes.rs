//! The interpreter, written once for any register width, and its portable one-byte form.

use std::ops::Range;

use super::{CacheLine, Place, Program, Term};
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
    let (mut rest, mut later) = (&program.terms[..], &program.prefetches[..]);
    for sum in &program.sums {
        let (terms, prefetches);
        (prefetches, later) = later.split_at(sum.prefetches as usize);
        (terms, rest) = rest.split_at(sum.terms as usize);
        // SAFETY: the caller's promise, passed on.
        unsafe {
            let target = locate(starts, sum.target.buffer, sum.target.offset as usize);
            let mut at = bytes.start;
            if Wide::REGISTERS >= 32 {
                at = sweep::<Wide, 16>(target, terms, prefetches, starts, at..bytes.end);
            }
            if at < bytes.end {
                at = sweep::<Wide, 8>(target, terms, prefetches, starts, at..bytes.end);
            }
            if at < bytes.end {
                at = sweep::<Wide, 4>(target, terms, prefetches, starts, at..bytes.end);
            }
            if at < bytes.end {
                at = sweep::<Wide, 1>(target, terms, prefetches, starts, at..bytes.end);
                at = sweep::<Narrow, 1>(target, terms, prefetches, starts, at..bytes.end);
                sweep::<u8, 1>(target, terms, prefetches, starts, at..bytes.end);
            }
        }
    }
}

/// # Safety
/// `starts[buffer]` is set.
#[inline(always)]
unsafe fn locate(starts: *const *mut u8, buffer: u8, offset: usize) -> *mut u8 {
    // SAFETY: the caller's promise.
    unsafe { *starts.add(usize::from(buffer)) }.wrapping_add(offset)
}

/// Computes one sum, `COUNT` registers at a time, and returns where too few bytes were left.
///
/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn sweep<L: Lanes, const COUNT: usize>(
    target: *mut u8,
    terms: &[Term],
    prefetches: &[Place],
    starts: *const *mut u8,
    bytes: Range<usize>,
) -> usize {
    let mut at = bytes.start;
    while at + size_of::<[L; COUNT]>() <= bytes.end {
        // SAFETY: every access is unaligned and within `bytes` of a place in the program.
        unsafe {
            let mut total: [L; COUNT] = std::mem::zeroed();
            for term in terms {
                let source = locate(starts, term.buffer, term.offset as usize + at).cast::<L>();
                for (index, register) in total.iter_mut().enumerate() {
                    *register = register.add(source.add(index).read_unaligned());
                }
                if term.scale != 1 {
                    for register in &mut total {
                        *register = register.scale(term.scale);
                    }
                }
            }
            for place in prefetches {
                let start = locate(starts, place.buffer, place.offset as usize + at);
                for line in 0..size_of::<[L; COUNT]>() / size_of::<CacheLine>() {
                    L::prefetch(start.wrapping_add(line * size_of::<CacheLine>()));
                }
            }
            for (index, register) in total.into_iter().enumerate() {
                target
                    .wrapping_add(at)
                    .cast::<L>()
                    .add(index)
                    .write_unaligned(register);
            }
        }
        at += size_of::<[L; COUNT]>();
    }
    at
}
