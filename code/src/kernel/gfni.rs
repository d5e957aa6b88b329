//! The GFNI kernels: a multiplication is one instruction, which applies a matrix of bits to each byte.
//!
//! GFNI's own multiplication is in the field of AES, which has another polynomial.

use std::arch::x86_64::*;
use std::ops::Range;

use super::Program;
use super::lanes::{self, Lanes};
use crate::field::multiply;

/// For each factor, the matrix that multiplies by it. Byte 7 - i selects the bits that add up to
/// bit i of the product.
static MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (factor, to, from) = (index / 64, index / 8 % 8, index % 8);
        let bit = multiply(factor as u8, 1 << from) >> to & 1;
        matrices[factor] |= (bit as i64) << (8 * (7 - to) + from);
        index += 1;
    }
    matrices
};

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Affine<L>(L);

macro_rules! affine_lanes {
    ($register:ty, $broadcast:ident, $transform:ident) => {
        impl Lanes for Affine<$register> {
            const REGISTERS: usize = <$register>::REGISTERS;
            const COMPUTES_PAIRS: bool = Self::REGISTERS >= 32;

            #[inline(always)]
            fn prefetch(line: *const u8) {
                <$register>::prefetch(line);
            }

            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                // SAFETY: the caller has the instructions for registers of this width.
                Affine(unsafe { self.0.add(other.0) })
            }

            #[inline(always)]
            unsafe fn scale(self, factor: u8) -> Self {
                let matrix = MATRICES[usize::from(factor)];
                // SAFETY: the caller has those, and GFNI.
                Affine(unsafe { $transform::<0>(self.0, $broadcast(matrix)) })
            }
        }
    };
}

affine_lanes!(__m128i, _mm_set1_epi64x, _mm_gf2p8affine_epi64_epi8);
affine_lanes!(__m256i, _mm256_set1_epi64x, _mm256_gf2p8affine_epi64_epi8);
affine_lanes!(__m512i, _mm512_set1_epi64, _mm512_gf2p8affine_epi64_epi8);

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "avx2,gfni")]
pub(super) unsafe fn run_avx2(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<Affine<__m256i>, Affine<__m128i>>(program, starts, bytes) }
}

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "avx512bw,gfni")]
pub(super) unsafe fn run_avx512(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<Affine<__m512i>, Affine<__m128i>>(program, starts, bytes) }
}
