//! The file by which a node describes itself.
//!
//! `magic | version | features | lock, if any | body | tag | checksum`. Every later format keeps the first three
//! and the checksum, so that this program can tell a newer header from a damaged one. The checksum
//! covers the node's own bytes only, and serves to set rot aside before the tag key is known.

use serde::{Deserialize, Serialize};

use super::constants::{FORMAT_VERSION, TAG_BYTES};
use super::descriptor::Descriptor;
use super::features::Features;
use super::tag::{self, TagKey};
use crate::base::wire;
use crate::node::NodeId;
use crate::shares::error::Error;

pub const MAX_HEADER_BYTES: usize = 64 << 10;
pub const KEY_BLOCK_BYTES: usize = 32;
const MAGIC: &[u8; 8] = b"secfs\0\r\n";
const CHECKSUM_BYTES: usize = 32;
/// A flipped bit is searched for in a header of up to this size, at one hash for each bit.
const MAX_SEARCHED_BYTES: usize = 1024;

pub type KeyShare = [u8; KEY_BLOCK_BYTES];

#[derive(Clone, Serialize, Deserialize)]
pub struct Body {
    pub descriptor: Descriptor,
    pub slot: u8,
    pub key_share: KeyShare,
}

/// A header that is well-formed, but not yet known to be genuine.
#[derive(Clone)]
pub struct Header {
    pub body: Body,
    pub features: Features,
    /// Empty unless the layout has a passphrase.
    pub lock: Vec<u8>,
    tagged: Vec<u8>,
}

#[derive(Clone, Debug)]
pub enum Unreadable {
    /// With a guess at the cause, for when no header is any better.
    Damaged(Option<Error>),
    Newer(Error),
}

impl Body {
    pub fn encode(&self, key: &TagKey, features: &str, lock: &[u8]) -> Vec<u8> {
        let length = (features.len() as u16).to_le_bytes();
        let mut bytes =
            [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &length, features.as_bytes()].concat();
        if !lock.is_empty() {
            bytes.extend((lock.len() as u16).to_le_bytes());
            bytes.extend(lock);
        }
        wire::encode_into(self, &mut bytes).expect("a code of 64 nodes takes some kilobytes");
        bytes.extend(key.header_tag(&bytes));
        bytes.extend(tag::sha256(&bytes));
        bytes
    }
}

/// Bytes behind their length, and the rest.
fn split_field(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        let damaged = || Unreadable::Damaged(None);
        let (tagged, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or_else(damaged)?;
        let rest = tagged.strip_prefix(MAGIC).ok_or_else(damaged)?;
        let (version, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let version = u32::from_le_bytes(*version);
        let newer = (version > FORMAT_VERSION).then_some(Error::NewerFormat { version });
        if tag::sha256(tagged) != *checksum || version == 0 {
            return Err(Unreadable::Damaged(newer));
        }
        if let Some(newer) = newer {
            return Err(Unreadable::Newer(newer));
        }
        let (names, rest) = split_field(rest).ok_or_else(damaged)?;
        let features = Features::parse(names).map_err(Unreadable::Newer)?;
        let has_lock = names.split(|byte| *byte == b',').any(|name| name == b"passphrase");
        let (lock, rest) =
            if has_lock { split_field(rest).ok_or_else(damaged)? } else { (&[][..], rest) };
        let (body, _tag) = rest.split_last_chunk::<TAG_BYTES>().ok_or_else(damaged)?;
        let body: Body = wire::decode(body).map_err(|_| damaged())?;
        if usize::from(body.slot) >= body.descriptor.nodes.len() {
            return Err(damaged());
        }
        Ok(Self { body, features, lock: lock.into(), tagged: tagged.to_vec() })
    }

    /// What a header with a wrong checksum most likely was: the same with one bit flipped back, or
    /// else with the damage in the checksum itself. Only its tag can tell whether that is right.
    pub fn guess(bytes: &[u8]) -> Option<Self> {
        let (tagged, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        let mut tagged = tagged.to_vec();
        let searched = if bytes.len() <= MAX_SEARCHED_BYTES { tagged.len() } else { 0 };
        for bit in 0..8 * searched {
            tagged[bit / 8] ^= 1 << (bit % 8);
            if tag::sha256(&tagged) == *checksum {
                break;
            }
            tagged[bit / 8] ^= 1 << (bit % 8);
        }
        tagged.extend(tag::sha256(&tagged));
        Self::parse(&tagged).ok()
    }

    pub fn slot(&self) -> usize {
        self.body.slot.into()
    }

    /// The node that it says it is.
    pub fn node(&self) -> NodeId {
        self.body.descriptor.nodes[self.slot()]
    }

    pub fn is_genuine(&self, key: &TagKey) -> bool {
        let (bytes, tag) = self.tagged.split_at(self.tagged.len() - TAG_BYTES);
        tag::equal(&key.header_tag(bytes), tag)
    }
}
