//! From what a person types to a key: a passphrase through Argon2id, or a recovery key as it is.

use std::fmt::Write;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use aws_lc_rs::agreement::{PrivateKey, X25519};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::shares::error::Error;

const RECOVERY_PREFIX: &str = "secfs";

/// Bytes that are the same however an editor or a keyboard spelt them.
#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

impl Passphrase {
    /// `None` if nothing is left of it. Bytes that are no text count exactly as they are.
    pub fn new(typed: &[u8]) -> Option<Self> {
        // No buffer here grows, which would leave a copy behind. NFC triples a text at most.
        let mut wide = Zeroizing::new(String::with_capacity(2 * typed.len()));
        let text = match typed {
            [0xff, 0xfe, rest @ ..] => decode_wide(rest, u16::from_le_bytes, &mut wide),
            [0xfe, 0xff, rest @ ..] => decode_wide(rest, u16::from_be_bytes, &mut wide),
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok(),
        };
        let Some(text) = text else { return Some(Self(Zeroizing::new(typed.into()))) };
        let mut normal = Zeroizing::new(String::with_capacity(3 * text.len()));
        let mut characters = text.trim_end_matches(['\r', '\n']).nfc().peekable();
        while let Some(character) = characters.next() {
            if character != '\r' || characters.peek() != Some(&'\n') {
                normal.push(character);
            }
        }
        (!normal.is_empty()).then(|| Self(Zeroizing::new(normal.as_bytes().into())))
    }

    /// The key that it spells, if it has the form of a recovery key. Case, dashes and spaces do not count.
    pub fn as_recovery_key(&self) -> Option<Identity> {
        let mut bytes = self.0.iter().filter(|byte| **byte != b'-' && !byte.is_ascii_whitespace());
        for expected in RECOVERY_PREFIX.bytes() {
            bytes.next().filter(|byte| byte.eq_ignore_ascii_case(&expected))?;
        }
        let mut digit = || Some(char::from(*bytes.next()?).to_digit(16)? as u8);
        let mut key = Identity(Zeroizing::default());
        for byte in key.0.iter_mut() {
            *byte = digit()? << 4 | digit()?;
        }
        bytes.next().is_none().then_some(key)
    }

    pub fn derive(&self, cost: Cost, salt: &[u8; 16]) -> Result<Identity, Error> {
        let parameters = cost.parameters().ok_or(Error::PassphraseCost)?;
        let mut memory: Zeroizing<Vec<Block>> = Zeroizing::default();
        memory.try_reserve_exact(parameters.block_count()).map_err(|_| Error::PassphraseCost)?;
        memory.resize(parameters.block_count(), Block::default());
        let mut key = Identity(Zeroizing::default());
        Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters)
            .hash_password_into_with_memory(&self.0, salt, &mut key.0[..], &mut memory[..])
            .map_err(|_| Error::PassphraseCost)?;
        Ok(key)
    }
}

fn decode_wide<'a>(
    bytes: &[u8],
    unit: fn([u8; 2]) -> u16,
    text: &'a mut String,
) -> Option<&'a str> {
    let (units, []) = bytes.as_chunks() else { return None };
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}

/// The parameters of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// The choice of RFC 9106 for machines that cannot spare gigabytes.
    pub const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// Stored ones may be anything. These bounds keep a try within 1 GiB and some seconds.
    fn parameters(self) -> Option<Params> {
        let Self { memory_kib, passes, lanes } = self;
        let work = u64::from(memory_kib) * u64::from(passes);
        let is_bounded = memory_kib <= 1 << 20 && work <= 4 << 20 && lanes <= 16;
        is_bounded.then(|| Params::new(memory_kib, passes, lanes, None).ok())?
    }
}

/// A private key of X25519, which opens a lock.
#[derive(Clone)]
pub struct Identity(pub(super) Zeroizing<[u8; 32]>);

pub type PublicKey = [u8; 32];

impl Identity {
    pub fn public_key(&self) -> PublicKey {
        let key = PrivateKey::from_private_key(&X25519, &self.0[..]);
        let public = key.expect("any 32 bytes are a key").compute_public_key();
        public.expect("it has a public key").as_ref().try_into().expect("of 32 bytes")
    }

    /// As a recovery key is printed.
    pub fn spelt(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(80));
        text.push_str(RECOVERY_PREFIX);
        for group in self.0.as_chunks::<4>().0 {
            let _ = write!(text, "-{:08x}", u32::from_be_bytes(*group));
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(typed: &[u8]) -> Option<Vec<u8>> {
        Passphrase::new(typed).map(|passphrase| passphrase.0.to_vec())
    }

    #[test]
    fn line_ends_marks_and_accents_make_no_difference() {
        let spellings: [&[u8]; 6] = [
            "é x".as_bytes(),
            "e\u{301} x\n".as_bytes(),
            "\u{feff}é x\r\n".as_bytes(),
            "é x\n\n".as_bytes(),
            b"\xff\xfe\xe9\0 \0x\0\r\0\n\0",
            b"\xfe\xff\0e\x03\x01\0 \0x",
        ];
        for typed in spellings {
            assert_eq!(bytes(typed).unwrap(), "é x".as_bytes(), "{typed:?}");
        }
        assert_eq!(bytes(b"two\r\nlines\r\n").unwrap(), b"two\nlines");
    }

    #[test]
    fn spaces_and_raw_bytes_count_and_nothing_is_no_passphrase() {
        for exact in [&b" x "[..], b"\xff\x00\r\n", b"\xff\xfe\0"] {
            assert_eq!(bytes(exact).unwrap(), exact);
        }
        assert_eq!([bytes(b""), bytes(b"\n"), bytes(b"\xef\xbb\xbf\r\n")], [None, None, None]);
    }

    #[test]
    fn a_recovery_key_can_be_typed_loosely_but_not_wrongly() {
        let key = Identity(Zeroizing::new(std::array::from_fn(|index| 7 * index as u8)));
        let read = |text: &str| Some(*Passphrase::new(text.as_bytes())?.as_recovery_key()?.0);
        let spelt = key.spelt();
        assert_eq!(read(&spelt), Some(*key.0));
        assert_eq!(read(&spelt.to_uppercase().replace('-', " ")), Some(*key.0));
        assert_eq!([read(&spelt[..76]), read(&format!("{}0", *spelt))], [None, None]);
    }

    #[test]
    fn a_stored_cost_is_bounded() {
        let passphrase = Passphrase::new(b"x").unwrap();
        for [memory_kib, passes, lanes] in [[!0, 1, 1], [8, !0, 1], [1 << 10, 1, !0], [0, 0, 0]] {
            assert!(passphrase.derive(Cost { memory_kib, passes, lanes }, &[0; 16]).is_err());
        }
    }
}
