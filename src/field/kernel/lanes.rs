//! The loop that all paths share, the forms of a coefficient, and the portable path.

use super::path::{Pass, Path};
use crate::field::arithmetic::{Field, Gf256};

/// A register of bytes. Every bit pattern must be a valid value.
///
/// The methods are unsafe because they need the instructions of their path.
pub trait Lanes: Copy {
    /// The words that one prepared coefficient takes.
    const FACTOR_WORDS: usize;
    /// A register of data, made ready for any number of multiplications.
    type Operand: Copy;

    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn operand(self) -> Self::Operand;
    /// `factor` must point to a prepared coefficient.
    unsafe fn multiply(operand: Self::Operand, factor: *const u64) -> Self;
}

/// The most outputs that [`run`] takes in one pass.
pub const MOST_OUTPUTS: usize = 6;

/// Computes the outputs of `pass` as far as whole steps reach, and returns how far that is.
///
/// # Safety
/// The processor must have the instructions of `L`, the pass must have been prepared for `L`, and
/// each input and output that it names must exist and be `length` bytes long.
#[inline(always)]
pub unsafe fn run<L: Lanes>(
    pass: &Pass,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    length: usize,
) -> usize {
    // SAFETY: the caller's promises are passed on, and each arm has the pass's number of outputs.
    unsafe {
        match pass.outputs.len() {
            1 if pass.factors.is_none() => sweep::<L, 1, 4, false>(pass, inputs, outputs, length),
            1 => sweep::<L, 1, 4, true>(pass, inputs, outputs, length),
            2 => sweep::<L, 2, 2, true>(pass, inputs, outputs, length),
            3 => sweep::<L, 3, 2, true>(pass, inputs, outputs, length),
            4 => sweep::<L, 4, 2, true>(pass, inputs, outputs, length),
            5 => sweep::<L, 5, 2, true>(pass, inputs, outputs, length),
            MOST_OUTPUTS => sweep::<L, MOST_OUTPUTS, 2, true>(pass, inputs, outputs, length),
            _ => unreachable!("a pass has more outputs than any path takes"),
        }
    }
}

/// Keeps `WIDTH` registers of each of `OUTPUTS` sums while it goes through the inputs, so that each
/// input is loaded once and each output is stored once.
///
/// # Safety
/// As for [`run`]. The pass must have `OUTPUTS` outputs, and factors if `MULTIPLY` is set.
// Plain counted loops unroll and inline into the caller's instruction set; closures need not.
#[allow(clippy::needless_range_loop)]
#[inline(always)]
unsafe fn sweep<L: Lanes, const OUTPUTS: usize, const WIDTH: usize, const MULTIPLY: bool>(
    pass: &Pass,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    length: usize,
) -> usize {
    let step = WIDTH * size_of::<L>();
    let targets: [*mut u8; OUTPUTS] =
        std::array::from_fn(|index| outputs[pass.outputs[index]].as_mut_ptr());
    let factors = pass.factors.as_deref().unwrap_or_default().as_ptr();
    let needed = pass.inputs.as_slice();
    let mut offset = 0;
    while offset + step <= length {
        // SAFETY: every access is unaligned and lies in `offset..offset + step` of a block of
        // `length` bytes. The pass holds one factor for each input and output, in this order.
        unsafe {
            let mut sums: [[L; WIDTH]; OUTPUTS] = std::mem::zeroed();
            let mut factor = factors;
            for &input in needed {
                let source = inputs.get_unchecked(input).as_ptr().add(offset);
                let data = source.cast::<[L; WIDTH]>().read_unaligned();
                if MULTIPLY {
                    let mut operands = [data[0].operand(); WIDTH];
                    for lane in 1..WIDTH {
                        operands[lane] = data[lane].operand();
                    }
                    for output in 0..OUTPUTS {
                        for lane in 0..WIDTH {
                            sums[output][lane] =
                                sums[output][lane].xor(L::multiply(operands[lane], factor));
                        }
                        factor = factor.add(L::FACTOR_WORDS);
                    }
                } else {
                    for lane in 0..WIDTH {
                        sums[0][lane] = sums[0][lane].xor(data[lane]);
                    }
                }
            }
            for output in 0..OUTPUTS {
                let target = targets[output].add(offset).cast::<L>();
                for lane in 0..WIDTH {
                    target.add(lane).write_unaligned(sums[output][lane]);
                }
            }
        }
        offset += step;
    }
    offset
}

/// Two tables of 16 bytes for a shuffle instruction: the products with each low nibble, then with
/// each high nibble.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub fn prepare_nibbles(coefficient: u8, factors: &mut Vec<u64>) {
    factors.extend([(0, 0), (8, 0), (0, 4), (8, 4)].map(|(first, shift)| {
        let product = |index| Gf256::multiply(coefficient, (first + index as u8) << shift);
        u64::from_ne_bytes(std::array::from_fn(product))
    }));
}

/// The 8×8 bit matrix of multiplication by `coefficient`, as GF2P8AFFINEQB takes it: byte 7 − i
/// selects the bits whose parity is bit i of the product.
#[cfg(any(target_arch = "x86_64", test))]
pub fn bit_matrix(coefficient: u8) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|row| {
        (0..8)
            .fold(0, |mask, bit| mask | (Gf256::multiply(coefficient, 1 << bit) >> row & 1) << bit)
    }))
}

/// The low bit of each byte.
const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);

pub const PORTABLE: Path = Path {
    name: "portable",
    outputs_at_once: MOST_OUTPUTS,
    prepare: |coefficient, factors| {
        factors
            .extend((0..8).map(|bit| LOW_BITS * u64::from(Gf256::multiply(coefficient, 1 << bit))));
    },
    run: run::<u64>,
};

/// Eight bytes in a word. Each bit of the data becomes a mask for that bit's product.
impl Lanes for u64 {
    const FACTOR_WORDS: usize = 8;
    type Operand = [u64; 8];

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn operand(self) -> [u64; 8] {
        std::array::from_fn(|bit| (self >> bit & LOW_BITS).wrapping_mul(0xff))
    }

    #[inline(always)]
    unsafe fn multiply(masks: [u64; 8], factor: *const u64) -> Self {
        // SAFETY: a prepared coefficient is eight words.
        let products = unsafe { &*factor.cast::<[u64; 8]>() };
        (0..8).fold(0, |sum, bit| sum ^ (masks[bit] & products[bit]))
    }
}
