//! The form in which a volume stores its code.

use super::definition::Code;
use super::error::Error;
use super::parameters::NODES;
use super::rotation::Rotation;
use super::scheme::Scheme;
use crate::field::Matrix;

impl Code {
    /// The stored form. Every number is one byte, and entries are elements of GF(2^8) modulo 0x11d.
    ///
    /// | bytes | content |
    /// |---|---|
    /// | 1 | the length of the family's name |
    /// | that many | the name, in ASCII |
    /// | 6 | n, k_D, k_S, t, r, d |
    /// | 1 | the rotation: 0 for column = (slot + turn) mod n, 1 for column = slot XOR turn |
    /// | (k_D + k_S)·n | G, row after row, the k_D data rows first |
    /// | k_D·n | B, row after row |
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let name = self.family().name().as_bytes();
        let numbers = [self.n(), self.k_d(), self.k_s(), self.t(), self.r(), self.d()];
        let numbers = numbers.map(|number| number as u8);
        let rotation = self.0.rotation as u8;
        let Scheme { g, b } = self.scheme();
        [&[name.len() as u8], name, &numbers, &[rotation], g.entries(), b.entries()].concat()
    }

    /// Reads the stored form from untrusted bytes. It checks the shapes and G·Bᵀ = (I; 0), and
    /// leaves proving t and d to the audit.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let short = || Error::Malformed("its stored form is cut short");
        let (&length, rest) = bytes.split_first().ok_or_else(short)?;
        let (name, rest) = rest.split_at_checked(length.into()).ok_or_else(short)?;
        let family = String::from_utf8_lossy(name).parse()?;
        let (numbers, entries) = rest.split_first_chunk::<7>().ok_or_else(short)?;
        let [n, k_d, k_s, t, r, d, rotation] = numbers.map(usize::from);
        let k = k_d + k_s;
        if !NODES.contains(&n) || k_d == 0 || !(1..=k_s).contains(&t) || d == 0 || k + d > n + 1 {
            return Err(Error::Malformed("no code has its parameters"));
        }
        let rotation = match rotation {
            0 => Rotation::Shift,
            1 if n.is_power_of_two() => Rotation::Xor,
            _ => return Err(Error::Malformed("its rotation is unknown")),
        };
        if entries.len() != (k + k_d) * n {
            return Err(Error::Malformed("its matrices have the wrong size"));
        }
        let (g, b) = entries.split_at(k * n);
        let scheme =
            Scheme { g: Matrix::new(k, n, g.to_vec()), b: Matrix::new(k_d, n, b.to_vec()) };
        if !scheme.recovers() {
            return Err(Error::Malformed("B does not recover the data from G"));
        }
        if scheme.r() != r {
            return Err(Error::Malformed("r is not the weight of B's heaviest row"));
        }
        Ok(Self::assemble(family, scheme, t, d, rotation))
    }
}
