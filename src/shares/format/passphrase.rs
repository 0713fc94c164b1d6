//! From what a person types to a key: a passphrase through Argon2id, or a recovery key as it is.

use std::fmt::Write;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use aws_lc_rs::agreement::{PrivateKey, X25519};
use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::shares::error::Error;

const RECOVERY_PREFIX: &str = "secfs";
/// Linux drops the rest of a line that is typed.
const MAX_TYPED_BYTES: usize = 4095;
const ZERO_WIDTH: [char; 6] =
    ['\u{ad}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{feff}'];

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

    /// What would keep its owner from typing it as they know it, to follow "it".
    pub fn obstacle(&self) -> Option<&'static str> {
        let Ok(text) = str::from_utf8(&self.0) else { return Some("is not UTF-8") };
        let is_unseen = |it: char| {
            let is_odd = it.is_control() || it.is_whitespace() || ZERO_WIDTH.contains(&it);
            is_odd && it != ' ' && it != '\t'
        };
        let obstacles = [
            (text.contains(['\n', '\r']), "has several lines"),
            (text.contains(is_unseen), "has characters that cannot be seen"),
            (text.trim() != text, "begins or ends with a space"),
            (text.len() > MAX_TYPED_BYTES, "is longer than a terminal's line"),
        ];
        obstacles.into_iter().find_map(|(applies, obstacle)| applies.then_some(obstacle))
    }

    /// Whether it was most likely meant for a recovery key, even if it is none.
    pub fn resembles_recovery_key(&self) -> bool {
        let words = self.0.split(|byte| *byte == b'-' || byte.is_ascii_whitespace());
        let groups = words.filter(|it| it.len() == 8 && it.iter().all(u8::is_ascii_hexdigit));
        let digits = self.0.iter().filter(|byte| byte.is_ascii_hexdigit()).count();
        let start = self.0.trim_ascii_start().get(..RECOVERY_PREFIX.len());
        let has_prefix =
            start.is_some_and(|it| it.eq_ignore_ascii_case(RECOVERY_PREFIX.as_bytes()));
        groups.count() >= 4 || (has_prefix && digits >= 24)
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

/// What a passphrase or a recovery key comes to. It serves as a private key of X25519.
#[derive(Clone)]
pub struct Identity(pub(super) Zeroizing<[u8; 32]>);

pub type PublicKey = [u8; 32];

impl Identity {
    pub fn public_key(&self) -> PublicKey {
        let key = PrivateKey::from_private_key(&X25519, &self.0[..]);
        let public = key.expect("any 32 bytes are a key").compute_public_key();
        public.expect("it has a public key").as_ref().try_into().expect("of 32 bytes")
    }

    pub(super) fn derived(&self, purpose: &[u8]) -> Self {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0[..]), purpose);
        Self(Zeroizing::new(tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")))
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
    fn a_slip_in_a_recovery_key_still_resembles_one() {
        let key = Identity(Zeroizing::new(std::array::from_fn(|index| 7 * index as u8))).spelt();
        let resembles = |it: &str| Passphrase::new(it.as_bytes()).unwrap().resembles_recovery_key();
        let slips = [&key[..50], &key[6..], &key.replace('0', "O"), &key.replace('-', "")[..60]];
        assert_eq!(slips.map(resembles), [true; 4]);
        assert_eq!(["secfs", "secfs at home", &"0f".repeat(32)].map(resembles), [false; 3]);
    }

    #[test]
    fn what_cannot_be_typed_is_named() {
        let cases: [(&[u8], &str); 8] = [
            (b"heron\nuser: me\n", "lines"),
            (b"\nheron", "lines"),
            (b"caf\xe9\r\n", "UTF-8"),
            (b"h\0i\0", "seen"),
            ("blue\u{a0}heron".as_bytes(), "seen"),
            ("\u{feff}\u{feff}heron".as_bytes(), "seen"),
            (b"heron \r\n", "space"),
            (&[b'x'; 4096], "longer"),
        ];
        let obstacle = |typed: &[u8]| Passphrase::new(typed).unwrap().obstacle();
        for (typed, word) in cases {
            assert!(obstacle(typed).is_some_and(|it| it.contains(word)), "{typed:?}");
        }
        assert_eq!(obstacle("\u{feff}café\tnoir 1\r\n\r\n".as_bytes()), None);
    }

    #[test]
    fn a_stored_cost_is_bounded() {
        let passphrase = Passphrase::new(b"x").unwrap();
        for [memory_kib, passes, lanes] in [[!0, 1, 1], [8, !0, 1], [1 << 10, 1, !0], [0, 0, 0]] {
            assert!(passphrase.derive(Cost { memory_kib, passes, lanes }, &[0; 16]).is_err());
        }
    }
}
