//! The one place that uses bincode: little-endian, variable-length integers, with a size limit.
//!
//! The golden bytes below pin the encoding, so the crate can be replaced without a format change.

use serde::{Deserialize, Serialize};

/// The most that one encoded value may take.
pub const MAX_BYTES: usize = 2 << 20;

/// bincode counts every integer at its full width while decoding, up to 16 bytes for a stored one.
/// With this limit, whatever passes [`MAX_BYTES`] also decodes.
const DECODE_BUDGET: usize = 16 * MAX_BYTES;

/// Why a value could not be encoded or decoded. It never quotes the bytes, which may be secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a record is larger than {MAX_BYTES} bytes")]
    TooLarge,
    #[error("a record is malformed")]
    Malformed,
}

fn config() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<DECODE_BUDGET>()
}

/// How many bytes an unsigned integer is encoded in.
pub fn uint_bytes(value: u64) -> u64 {
    match value {
        0..251 => 1,
        251..0x1_0000 => 3,
        0x1_0000..0x1_0000_0000 => 5,
        _ => 9,
    }
}

/// Appends `value` to `out`, or leaves `out` as it was.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), Error> {
    let start = out.len();
    let error = match bincode::serde::encode_into_std_write(value, out, config()) {
        Ok(length) if length <= MAX_BYTES => return Ok(()),
        Ok(_) => Error::TooLarge,
        Err(_) => Error::Malformed,
    };
    out.truncate(start);
    Err(error)
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    let mut out = Vec::new();
    encode_into(value, &mut out)?;
    Ok(out)
}

/// Decodes one value that fills `bytes` exactly.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Error> {
    if bytes.len() > MAX_BYTES {
        return Err(Error::TooLarge);
    }
    match bincode::serde::borrow_decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        _ => Err(Error::Malformed),
    }
}

/// Decodes the value that `bytes` start with.
pub fn decode_prefix<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Error> {
    bincode::serde::borrow_decode_from_slice(bytes, config())
        .map(|(value, _)| value)
        .map_err(|_| Error::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Sample {
        First,
        Second(u8, Vec<u64>, i64, Option<bool>, [u8; 2], String),
    }

    #[test]
    fn golden_bytes() {
        let numbers = vec![250, 251, 1 << 16, 1 << 32];
        let value = Sample::Second(255, numbers, -2, Some(true), [7, 8], "é".into());
        let golden = [
            1, 255, 4, 250, 251, 251, 0, 252, 0, 0, 1, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0, 3, 1, 1, 7,
            8, 2, 0xc3, 0xa9,
        ];
        assert_eq!(encode(&value).unwrap(), golden);
        assert_eq!(decode::<Sample>(&golden).unwrap(), value);
        assert_eq!(encode(&Sample::First).unwrap(), [0]);
    }

    #[test]
    fn the_length_of_an_integer_is_known_without_encoding_it() {
        for value in [0, 250, 251, 0xffff, 0x1_0000, 0xffff_ffff, 0x1_0000_0000, u64::MAX] {
            assert_eq!(uint_bytes(value), encode(&value).unwrap().len() as u64);
        }
    }

    #[test]
    fn whatever_encodes_also_decodes() {
        let largest = vec![0u64; MAX_BYTES - 5];
        assert_eq!(decode::<Vec<u64>>(&encode(&largest).unwrap()).unwrap(), largest);
        assert_eq!(encode(&vec![0u64; MAX_BYTES - 4]), Err(Error::TooLarge));
    }

    #[test]
    fn false_lengths_and_trailing_bytes_are_refused() {
        let huge = [253, 255, 255, 255, 255, 255, 255, 255, 127];
        assert_eq!(decode::<String>(&huge), Err(Error::Malformed));
        assert_eq!(decode::<Vec<u64>>(&huge), Err(Error::Malformed));
        assert_eq!(decode::<u8>(&[1, 2]), Err(Error::Malformed));
    }
}
