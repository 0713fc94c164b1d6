//! The settings with which a volume is opened, and how a user writes them.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::store::{self, EntropySource};
use crate::text;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub store: store::Options,
    pub entropy: EntropySource,
}

impl Options {
    pub fn read_only() -> Self {
        let mut options = Self::default();
        options.store.read_only = true;
        options
    }

    /// For a command that writes shares with randomness from `entropy`.
    pub fn writing(entropy: EntropySource) -> Self {
        Self { entropy, ..Self::default() }
    }
}

pub fn parse_deadline(text: &str) -> std::result::Result<Duration, String> {
    match text.strip_suffix('s').unwrap_or(text).parse() {
        Ok(seconds @ 0.1..=86_400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a number of seconds from 0.1 to 86400".into()),
    }
}

pub fn parse_memory(text: &str) -> std::result::Result<u64, String> {
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let scale = match unit.to_ascii_uppercase().as_str() {
        "" => Some(1),
        "K" | "KIB" => Some(1 << 10),
        "M" | "MIB" => Some(1 << 20),
        "G" | "GIB" => Some(1 << 30),
        _ => None,
    };
    let bytes = scale.and_then(|scale| number.parse::<u64>().ok()?.checked_mul(scale));
    let least = store::Options::MIN_MEMORY;
    bytes
        .filter(|bytes| (least..=1 << 40).contains(bytes))
        .ok_or_else(|| format!("give a size from {}M to 1024G, such as 256M or 2G", least >> 20))
}

pub fn parse_entropy(source: PathBuf) -> std::result::Result<EntropySource, String> {
    match source.to_str() {
        Some("default") => Ok(EntropySource::Generator),
        Some("os") => Ok(EntropySource::Os),
        _ if source.as_os_str().as_bytes().contains(&b'/') => {
            std::path::absolute(source).map(EntropySource::Device).map_err(|why| why.to_string())
        }
        _ => Err("give `default`, `os` or the path of a device, such as /dev/hwrng".into()),
    }
}

/// The source as the user would write it.
pub fn entropy_name(source: &EntropySource) -> String {
    match source {
        EntropySource::Generator => "default".into(),
        EntropySource::Os => "os".into(),
        EntropySource::Device(path) => text::path(path),
    }
}
