//! How a volume keeps its data secret: by a code alone, or also by a cipher.

use super::definition::Code;
use super::error::Error;
use super::rotation::Rotation;
use super::scheme::Scheme;
use crate::field::{Field, Gf256, Matrix};

/// Stands where a code's stored form has the length of its family's name, which is never 0.
const MARK: u8 = 0;
const COMPACT: u8 = 1;
const PASSPHRASE: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Design {
    /// It shares the layout's key, and unless `compact` the data too.
    pub code: Code,
    /// Data is encrypted, and then needs no random blocks.
    pub compact: bool,
    /// Data is encrypted, under a key that the nodes alone do not give.
    pub passphrase: bool,
}

impl From<Code> for Design {
    fn from(code: Code) -> Self {
        Self { code, compact: false, passphrase: false }
    }
}

impl Design {
    pub fn n(&self) -> usize {
        self.code.n()
    }

    pub fn t(&self) -> usize {
        self.code.t()
    }

    pub fn d(&self) -> usize {
        self.code.d()
    }

    pub fn encrypts(&self) -> bool {
        self.compact || self.passphrase
    }

    /// The code of the stripes of objects. A compact one has t = 0, and is for this crate alone.
    pub fn stripes(&self) -> Code {
        if !self.compact {
            return self.code.clone();
        }
        let n = self.n();
        let k = n + 1 - self.d();
        // The blocks themselves, and then a Cauchy matrix.
        let g = Matrix::from_fn(k, n, |row, column| match column < k {
            true => u8::from(row == column),
            false => Gf256::invert((row ^ column) as u8),
        });
        let scheme = Scheme { g, b: Matrix::identity(k, n) };
        Code::assemble(self.code.family(), scheme, 0, self.d(), Rotation::Shift)
    }

    /// The features of the format that it needs.
    pub fn features(&self) -> impl Iterator<Item = &'static str> + use<> {
        let names = [(self.compact, "compact"), (self.passphrase, "passphrase")];
        names.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name)
    }

    /// Without a cipher, it is just the code's stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let flags = u8::from(self.compact) * COMPACT + u8::from(self.passphrase) * PASSPHRASE;
        let prefix = if self.encrypts() { &[MARK, flags][..] } else { &[] };
        [prefix, &self.code.to_bytes()].concat()
    }

    /// The bytes are untrusted.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        match bytes {
            [MARK, flags @ 1..=3, code @ ..] => Ok(Self {
                code: Code::from_bytes(code)?,
                compact: flags & COMPACT != 0,
                passphrase: flags & PASSPHRASE != 0,
            }),
            code => Code::from_bytes(code).map(Self::from),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Family, is_mds};

    fn compact(n: usize, tolerate: usize) -> Design {
        Design { compact: true, ..Code::new(Family::Grs, n, 1, tolerate).unwrap().into() }
    }

    #[test]
    fn compact_stripes_are_systematic_and_any_k_shares_decode() {
        for (n, tolerate) in [(2, 0), (3, 1), (6, 2), (9, 7), (64, 21), (64, 62)] {
            let code = compact(n, tolerate).stripes();
            assert_eq!((code.k_d(), code.k_s(), code.r()), (n - tolerate, 0, 1));
            assert!(code.scheme().recovers() && is_mds(&code.generator()).unwrap());
        }
    }

    #[test]
    fn the_matrix_of_six_nodes_is_the_one_that_volumes_are_stored_with() {
        let rows = compact(6, 2).stripes().generator();
        let parity: Vec<&[u8]> = rows.iter().map(|row| &row[4..]).collect();
        assert_eq!(parity, [[0x47, 0xa7], [0xa7, 0x47], [0x7a, 0xba], [0xba, 0x7a]]);
    }

    #[test]
    fn only_known_flags_are_read() {
        let design = Design { passphrase: true, ..compact(3, 1) };
        let mut bytes = design.to_bytes();
        assert_eq!(Design::from_bytes(&bytes).unwrap(), design);
        for flags in [0, 4] {
            bytes[1] = flags;
            assert!(Design::from_bytes(&bytes).is_err());
        }
    }
}
