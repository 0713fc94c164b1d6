//! The settings with which a volume is opened, and how a user writes them.

use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::text;
use crate::store::{self, EntropySource};

#[derive(Clone, Debug, Default)]
pub struct VolumeOptions {
    pub store: store::Options,
    pub entropy: EntropySource,
}

impl VolumeOptions {
    pub fn read_only() -> Self {
        let mut options = Self::default();
        options.store.read_only = true;
        options
    }

    /// Only a mount lives long enough to list folders later, or to gain from journal files.
    pub fn set_for_mounting(&mut self, uses_journal: bool) {
        self.store.lists_later = true;
        self.store.staging = uses_journal.then(store::StagingPolicy::default);
    }

    /// For a command that writes shares with randomness from `entropy`.
    pub fn writing(entropy: EntropySource) -> Self {
        Self { entropy, ..Self::default() }
    }
}

pub fn parse_deadline(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    match text.strip_suffix('s').unwrap_or(text).parse() {
        Ok(seconds @ 0.1..=86_400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give a number of seconds from 0.1 to 86400".into()),
    }
}

/// A number with a unit, such as `256M`, `1 GB` or `1.5MiB`. All units are binary.
fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let is_digit = |byte: &u8| byte.is_ascii_digit() || *byte == b'.';
    let (number, unit) = text.split_at(text.bytes().take_while(is_digit).count());
    let scale: u64 = match unit.trim_start().to_ascii_uppercase().as_str() {
        "" | "B" => 1,
        "K" | "KB" | "KI" | "KIB" => 1 << 10,
        "M" | "MB" | "MI" | "MIB" => 1 << 20,
        "G" | "GB" | "GI" | "GIB" => 1 << 30,
        "T" | "TB" | "TI" | "TIB" => 1 << 40,
        _ => return None,
    };
    Some((number.parse::<f64>().ok()? * scale as f64) as u64)
}

pub fn parse_memory(text: &str) -> Result<u64, String> {
    let least = store::Options::MIN_MEMORY;
    parse_size(text)
        .filter(|bytes| (least..=1 << 40).contains(bytes))
        .ok_or_else(|| format!("give a size from {}M to 1024G, such as 256M or 2G", least >> 20))
}

/// Bytes a second. With less than the least, a commit could outlast the deadline.
pub fn parse_rate(text: &str) -> Result<NonZeroU64, String> {
    let size = text.trim().trim_end_matches("/s");
    // Providers sell bits, and write them as `Mb`.
    let is_bits = size.ends_with("Mb") || size.ends_with("Kb") || size.ends_with("Gb");
    let rate = parse_size(size).filter(|_| !is_bits);
    rate.filter(|rate| *rate >= 16 << 10).and_then(NonZeroU64::new).ok_or_else(|| {
        "give bytes a second from 16K on, such as 500K or 2.5M. 8 Mbit/s are about 1M".into()
    })
}

pub fn parse_entropy(source: PathBuf) -> Result<EntropySource, String> {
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
