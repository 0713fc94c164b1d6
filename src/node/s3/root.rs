//! What the last listing showed at the top of a node's prefix. No I/O.
//!
//! A store cannot make one request depend on another key. So guards are checked against a recent
//! listing, which every commit renews. It also tells when a header need not be read again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// How long a listing vouches for a guard, and a read for a header's bytes.
const LIFETIME: Duration = Duration::from_secs(10);
/// Bounds on what is kept of the contents.
const MAX_CONTENTS: usize = 8;
const MAX_CONTENT_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct RootCache {
    /// When the listing was asked for.
    listed_at: Option<Instant>,
    /// Each name with its ETag, if that is known.
    names: BTreeMap<String, Option<String>>,
    contents: BTreeMap<String, CachedHeader>,
}

struct CachedHeader {
    read_at: Instant,
    version: String,
    bytes: Vec<u8>,
}

impl RootCache {
    pub fn set(&mut self, asked_at: Instant, names: BTreeMap<String, Option<String>>) {
        if self.listed_at.is_none_or(|last| last <= asked_at) {
            self.listed_at = Some(asked_at);
            self.names = names;
        }
    }

    pub fn add(&mut self, name: &str) {
        self.names.insert(name.into(), None);
    }

    pub fn remove(&mut self, name: &str) {
        self.names.remove(name);
    }

    pub fn vouches_for(&self, guards: &[String], now: Instant) -> bool {
        self.listed_at.is_some_and(|listed_at| now < listed_at + LIFETIME)
            && guards.iter().all(|guard| self.names.contains_key(guard))
    }

    /// Notes the whole content of a file that was just read.
    pub fn keep(&mut self, name: &str, bytes: &[u8], now: Instant) {
        self.contents.retain(|_, content| now < content.read_at + LIFETIME);
        let has_room = self.contents.len() < MAX_CONTENTS && bytes.len() <= MAX_CONTENT_BYTES;
        if has_room && let Some(Some(version)) = self.names.get(name) {
            let content =
                CachedHeader { read_at: now, version: version.clone(), bytes: bytes.into() };
            self.contents.insert(name.into(), content);
        }
    }

    pub fn content(&self, name: &str, now: Instant) -> Option<&[u8]> {
        let content = self.contents.get(name)?;
        let is_same = self.names.get(name)?.as_ref() == Some(&content.version);
        (is_same && now < content.read_at + LIFETIME).then_some(&content.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(version: &str) -> BTreeMap<String, Option<String>> {
        [("header".into(), Some(version.into()))].into()
    }

    #[test]
    fn only_the_latest_listing_vouches_and_not_for_long() {
        let (mut root, now) = (RootCache::default(), Instant::now());
        let guards = ["header".to_owned()];
        assert!(!root.vouches_for(&guards, now));
        root.set(now, listing("1"));
        assert!(root.vouches_for(&guards, now) && !root.vouches_for(&guards, now + LIFETIME));
        root.set(now + LIFETIME / 2, BTreeMap::new());
        root.set(now, listing("1"));
        assert!(!root.vouches_for(&guards, now + LIFETIME / 2));
    }

    #[test]
    fn a_header_that_has_changed_is_read_again() {
        let (mut root, now) = (RootCache::default(), Instant::now());
        root.set(now, listing("1"));
        root.keep("header", b"bytes", now);
        assert_eq!(root.content("header", now), Some(&b"bytes"[..]));
        assert_eq!(root.content("header", now + LIFETIME), None);
        root.set(now, listing("2"));
        assert_eq!(root.content("header", now), None);
    }
}
