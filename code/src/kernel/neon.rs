//! The NEON kernel: a multiplication is two table look-ups, one for each nibble.

use std::arch::aarch64::*;
use std::ops::Range;

use super::Program;
use super::lanes::{self, Lanes, NIBBLE_PRODUCTS};

impl Lanes for uint8x16_t {
    const REGISTERS: usize = 32;

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller has NEON.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn scale(self, factor: u8) -> Self {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller has NEON, and each table is 16 bytes long.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(self, vdupq_n_u8(15))),
                vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(self)),
            )
        }
    }
}

/// # Safety
/// As for [`lanes::run`].
#[target_feature(enable = "neon")]
pub(super) unsafe fn run(program: &Program, starts: *const *mut u8, bytes: Range<usize>) {
    // SAFETY: the caller's promise, passed on.
    unsafe { lanes::run::<uint8x16_t, uint8x16_t>(program, starts, bytes) }
}
