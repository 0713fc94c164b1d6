//! The path for 64-bit Arm.

use std::arch::aarch64::*;

use super::lanes::{self, Lanes, MOST_OUTPUTS};
use super::path::Path;

pub fn available() -> Option<Path> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Path {
        name: "neon",
        outputs_at_once: MOST_OUTPUTS,
        prepare: lanes::prepare_nibbles,
        run: lanes::run::<uint8x16_t>,
    })
}

/// Multiplication as two look-ups inside registers, one for each nibble.
impl Lanes for uint8x16_t {
    const FACTOR_WORDS: usize = 4;
    type Operand = (Self, Self);

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has checked for NEON.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn operand(self) -> (Self, Self) {
        // SAFETY: the caller has checked for NEON.
        unsafe { (vandq_u8(self, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(self)) }
    }

    #[inline(always)]
    unsafe fn multiply((low, high): (Self, Self), factor: *const u64) -> Self {
        // SAFETY: the caller has checked for NEON; a factor is two tables of 16 bytes.
        unsafe {
            let lows = vld1q_u8(factor.cast());
            let highs = vld1q_u8(factor.add(2).cast());
            veorq_u8(vqtbl1q_u8(lows, low), vqtbl1q_u8(highs, high))
        }
    }
}
