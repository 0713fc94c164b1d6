//! The paths for x86-64.

use std::arch::x86_64::*;

use super::lanes::{self, Lanes, MOST_OUTPUTS};
use super::path::{Pass, Path};

/// A path whose loop is compiled for the given features, if the processor has them.
macro_rules! path {
    ($name:literal, $lanes:ty, $outputs:expr, $prepare:expr, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn run(pass: &Pass, from: &[&[u8]], to: &mut [&mut [u8]], length: usize) -> usize {
            // SAFETY: the caller makes the promises that `lanes::run` asks for.
            unsafe { lanes::run::<$lanes>(pass, from, to, length) }
        }
        let path = Path { name: $name, outputs_at_once: $outputs, prepare: $prepare, run };
        ($(is_x86_feature_detected!($feature))&&+).then_some(path)
    }};
}

pub fn available() -> impl Iterator<Item = Path> {
    let affine = |coefficient, factors: &mut Vec<u64>| factors.push(lanes::bit_matrix(coefficient));
    let paths = [
        path!("gfni-avx512", Affine512, MOST_OUTPUTS, affine, "gfni", "avx512f", "avx512bw"),
        path!("gfni-avx2", Affine256, MOST_OUTPUTS, affine, "gfni", "avx2"),
        path!("avx2", Shuffle256, 4, lanes::prepare_nibbles, "avx2"),
    ];
    paths.into_iter().flatten()
}

/// Multiplication as one GFNI instruction, on a register of the given width.
macro_rules! affine_lanes {
    ($name:ident, $register:ty, $xor:ident, $broadcast:ident, $affine:ident) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        struct $name($register);

        impl Lanes for $name {
            const FACTOR_WORDS: usize = 1;
            type Operand = Self;

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller has checked for the instructions.
                Self(unsafe { $xor(self.0, other.0) })
            }

            #[inline(always)]
            unsafe fn operand(self) -> Self {
                self
            }

            #[inline(always)]
            unsafe fn multiply(data: Self, factor: *const u64) -> Self {
                // SAFETY: the caller has checked for the instructions; a factor is one word.
                Self(unsafe { $affine::<0>(data.0, $broadcast(factor.read() as i64)) })
            }
        }
    };
}

affine_lanes!(
    Affine512,
    __m512i,
    _mm512_xor_si512,
    _mm512_set1_epi64,
    _mm512_gf2p8affine_epi64_epi8
);
affine_lanes!(
    Affine256,
    __m256i,
    _mm256_xor_si256,
    _mm256_set1_epi64x,
    _mm256_gf2p8affine_epi64_epi8
);

/// Multiplication as two look-ups inside registers, one for each nibble.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shuffle256(__m256i);

impl Lanes for Shuffle256 {
    const FACTOR_WORDS: usize = 4;
    type Operand = (__m256i, __m256i);

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has checked for AVX2.
        Self(unsafe { _mm256_xor_si256(self.0, other.0) })
    }

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        // SAFETY: the caller has checked for AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            (_mm256_and_si256(self.0, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(self.0), mask))
        }
    }

    #[inline(always)]
    unsafe fn multiply((low, high): Self::Operand, factor: *const u64) -> Self {
        // SAFETY: the caller has checked for AVX2; a factor is two tables of 16 bytes.
        unsafe {
            let lows = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.cast()));
            let highs = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.add(2).cast()));
            Self(_mm256_xor_si256(_mm256_shuffle_epi8(lows, low), _mm256_shuffle_epi8(highs, high)))
        }
    }
}
