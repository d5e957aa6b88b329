//! The SSSE3, AVX2 and AVX-512 kernels: a multiplication is two byte shuffles, one for each nibble.

use std::arch::x86_64::*;
use std::convert::identity;
use std::ops::Range;

use super::Program;
use super::lanes::{self, Lanes, NIBBLE_PRODUCTS};

/// `$widen` repeats a table of 16 bytes across a register. The other arguments are the intrinsics for
/// registers of that width.
macro_rules! shuffle_lanes {
    ($register:ty, $count:literal, $widen:ident, $splat:ident, $and:ident, $xor:ident, $shift:ident, $shuffle:ident) => {
        impl Lanes for $register {
            const REGISTERS: usize = $count;

            #[inline(always)]
            fn prefetch(line: *const u8) {
                // SAFETY: SSE is part of x86-64, and a prefetch never faults.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
            }

            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                // SAFETY: the caller has the instructions for registers of this width.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            unsafe fn scale(self, factor: u8) -> Self {
                let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
                // SAFETY: the caller has SSSE3, AVX2 or AVX-512BW for this width, and each table is 16 bytes long.
                unsafe {
                    let nibble = $splat(15);
                    let low = $widen(_mm_loadu_si128(low.as_ptr().cast()));
                    let high = $widen(_mm_loadu_si128(high.as_ptr().cast()));
                    $xor(
                        $shuffle(low, $and(self, nibble)),
                        $shuffle(high, $and($shift(self, 4), nibble)),
                    )
                }
            }
        }
    };
}

shuffle_lanes! {
    __m128i, 16, identity, _mm_set1_epi8,
    _mm_and_si128, _mm_xor_si128, _mm_srli_epi16, _mm_shuffle_epi8
}
shuffle_lanes! {
    __m256i, 16, _mm256_broadcastsi128_si256, _mm256_set1_epi8,
    _mm256_and_si256, _mm256_xor_si256, _mm256_srli_epi16, _mm256_shuffle_epi8
}
shuffle_lanes! {
    __m512i, 32, _mm512_broadcast_i32x4, _mm512_set1_epi8,
    _mm512_and_si512, _mm512_xor_si512, _mm512_srli_epi16, _mm512_shuffle_epi8
}

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "ssse3")]
pub(super) unsafe fn run_ssse3(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<__m128i, __m128i>(program, starts, bytes) }
}

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "avx2")]
pub(super) unsafe fn run_avx2(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<__m256i, __m128i>(program, starts, bytes) }
}

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "avx512bw")]
pub(super) unsafe fn run_avx512(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<__m512i, __m128i>(program, starts, bytes) }
}
