//! The arithmetic of single elements.

use std::fmt::Debug;

/// A field of at most 256 elements, numbered from 0 so that 0 and 1 are its zero and its one.
pub trait Field: Copy + Debug + Eq {
    /// The number of elements.
    const ORDER: usize;

    fn add(a: u8, b: u8) -> u8;
    fn negate(a: u8) -> u8;
    fn multiply(a: u8, b: u8) -> u8;

    /// The inverse of `a`, which must not be zero.
    fn invert(a: u8) -> u8 {
        assert_ne!(a, 0, "zero has no inverse");
        Self::power(a, Self::ORDER - 2)
    }

    fn subtract(a: u8, b: u8) -> u8 {
        Self::add(a, Self::negate(b))
    }

    fn power(base: u8, exponent: usize) -> u8 {
        (0..usize::BITS - exponent.leading_zeros()).rev().fold(1, |value, bit| {
            let square = Self::multiply(value, value);
            if exponent >> bit & 1 == 1 { Self::multiply(square, base) } else { square }
        })
    }

    /// The elements whose multiplicative order is exactly `order`, smallest first.
    fn elements_of_order(order: usize) -> impl Iterator<Item = u8> {
        (1..Self::ORDER).map(|element| element as u8).filter(move |&element| {
            (1..=order).find(|&exponent| Self::power(element, exponent) == 1) == Some(order)
        })
    }
}

/// GF(2^8) with the polynomial x^8 + x^4 + x^3 + x^2 + 1 (0x11d).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gf256;

/// The product in [`Gf256`] without branches or look-ups, so that `data` may be secret.
pub const fn multiply_secret(mut factor: u8, data: u8) -> u8 {
    let mut product = 0;
    let mut bit = 0;
    while bit < 8 {
        product ^= factor & (data >> bit & 1).wrapping_neg();
        factor = (factor << 1) ^ (0x1d & (factor >> 7).wrapping_neg());
        bit += 1;
    }
    product
}

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 1;
    while a < 256 {
        let mut b: usize = 1;
        while b < 256 {
            let rest = b & (b - 1);
            table[a][b] = match rest {
                0 => multiply_secret(a as u8, b as u8),
                _ => table[a][rest] ^ table[a][b ^ rest],
            };
            b += 1;
        }
        a += 1;
    }
    table
};

impl Field for Gf256 {
    const ORDER: usize = 256;

    #[inline(always)]
    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    #[inline(always)]
    fn negate(a: u8) -> u8 {
        a
    }

    #[inline(always)]
    fn multiply(a: u8, b: u8) -> u8 {
        PRODUCTS[usize::from(a)][usize::from(b)]
    }
}

/// The integers modulo the prime `P`, in which the paper's examples are written.
#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prime<const P: u8>;

#[cfg(test)]
impl<const P: u8> Field for Prime<P> {
    const ORDER: usize = P as usize;

    fn add(a: u8, b: u8) -> u8 {
        ((u16::from(a) + u16::from(b)) % u16::from(P)) as u8
    }

    fn negate(a: u8) -> u8 {
        (P - a) % P
    }

    fn multiply(a: u8, b: u8) -> u8 {
        (u16::from(a) * u16::from(b) % u16::from(P)) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_are_those_of_polynomials_modulo_0x11d() {
        for (a, b) in (0..=255u8).flat_map(|a| (0..=255u8).map(move |b| (a, b))) {
            let wide = (0..8).fold(0, |sum, bit| sum ^ (u32::from(a) * (u32::from(b) & 1 << bit)));
            let rest =
                (8..15).rev().fold(wide, |x, bit| x ^ ((x >> bit & 1) * (0x11d << (bit - 8))));
            assert_eq!(u32::from(Gf256::multiply(a, b)), rest);
            assert_eq!(u32::from(multiply_secret(a, b)), rest);
        }
    }

    #[test]
    fn inverses_and_generators() {
        assert!((1..=255).all(|a| Gf256::multiply(a, Gf256::invert(a)) == 1));
        assert_eq!(Gf256::elements_of_order(255).count(), 128);
        assert_eq!(Prime::<7>::elements_of_order(6).collect::<Vec<_>>(), [3, 5]);
    }
}
