//! The SSSE3, AVX2 and AVX-512 kernels: a multiplication is two byte shuffles, one for each nibble.

use std::arch::x86_64::*;
use std::ops::Range;

use super::Program;
use super::lanes::{self, Lanes, NIBBLE_PRODUCTS};

impl Lanes for __m128i {
    #[inline(always)]
    fn prefetch(line: *const u8) {
        // SAFETY: SSE is part of x86-64, and a prefetch never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: SSE2 is part of x86-64.
        unsafe { _mm_xor_si128(self, other) }
    }

    #[inline(always)]
    unsafe fn scale(self, factor: u8) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller has SSSE3, and each table is 16 bytes long.
        unsafe {
            let nibble = _mm_set1_epi8(15);
            let low = _mm_loadu_si128(low.as_ptr().cast());
            let high = _mm_loadu_si128(high.as_ptr().cast());
            _mm_xor_si128(
                _mm_shuffle_epi8(low, _mm_and_si128(self, nibble)),
                _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi16(self, 4), nibble)),
            )
        }
    }
}

impl Lanes for __m256i {
    #[inline(always)]
    fn prefetch(line: *const u8) {
        __m128i::prefetch(line);
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn scale(self, factor: u8) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller has AVX2, and each table is 16 bytes long.
        unsafe {
            let nibble = _mm256_set1_epi8(15);
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
            _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(self, nibble)),
                _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16(self, 4), nibble)),
            )
        }
    }
}

impl Lanes for __m512i {
    const REGISTERS: usize = 32;

    #[inline(always)]
    fn prefetch(line: *const u8) {
        __m128i::prefetch(line);
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has AVX-512F.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn scale(self, factor: u8) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller has AVX-512BW, and each table is 16 bytes long.
        unsafe {
            let nibble = _mm512_set1_epi8(15);
            let low = _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast()));
            _mm512_xor_si512(
                _mm512_shuffle_epi8(low, _mm512_and_si512(self, nibble)),
                _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi16(self, 4), nibble)),
            )
        }
    }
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
