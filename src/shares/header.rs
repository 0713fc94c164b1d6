//! The file by which a node describes itself.
//!
//! `magic | version | features | body | tag | checksum`. Every later format keeps the first three
//! and the checksum, so that this program can tell a newer header from a damaged one. The checksum
//! covers the node's own bytes only, and serves to set rot aside before the tag key is known.

use serde::{Deserialize, Serialize};

use super::tag::{TAG_BYTES, equal, sha256};
use super::{Descriptor, Error, NodeId, TagKey};
use crate::{text, wire};

pub const FORMAT_VERSION: u32 = 1;
pub const MAX_HEADER_BYTES: usize = 64 << 10;
pub const KEY_BLOCK_BYTES: usize = 32;
const MAGIC: &[u8; 8] = b"secfs\0\r\n";
const CHECKSUM_BYTES: usize = 32;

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
    tagged: Vec<u8>,
}

#[derive(Clone, Debug)]
pub enum Unreadable {
    /// With a guess at the cause, for when no header is any better.
    Damaged(Option<Error>),
    Newer(Error),
}

/// Refuses, by name, any feature in a volume's comma-separated list: this program knows none.
/// Only a writer must know those that start with `+`.
pub fn check_features(list: &[u8]) -> Result<(), Error> {
    let mut required =
        list.split(|byte| *byte == b',').filter(|name| !matches!(name, [] | [b'+', ..]));
    required.next().map_or(Ok(()), |name| Err(Error::UnknownFeature { name: text::escape(name) }))
}

impl Body {
    pub fn encode(&self, key: &TagKey) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &0u16.to_le_bytes()].concat();
        wire::encode_into(self, &mut bytes).expect("a code of 64 nodes takes some kilobytes");
        bytes.extend(key.header_tag(&bytes));
        bytes.extend(sha256(&bytes));
        bytes
    }
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        let damaged = || Unreadable::Damaged(None);
        let (tagged, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or_else(damaged)?;
        let rest = tagged.strip_prefix(MAGIC).ok_or_else(damaged)?;
        let (version, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let version = u32::from_le_bytes(*version);
        let newer = (version > FORMAT_VERSION).then_some(Error::NewerFormat { version });
        if sha256(tagged) != *checksum || version == 0 {
            return Err(Unreadable::Damaged(newer));
        }
        if let Some(newer) = newer {
            return Err(Unreadable::Newer(newer));
        }
        let (length, rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let (features, rest) =
            rest.split_at_checked(u16::from_le_bytes(*length).into()).ok_or_else(damaged)?;
        check_features(features).map_err(Unreadable::Newer)?;
        let (body, _tag) = rest.split_last_chunk::<TAG_BYTES>().ok_or_else(damaged)?;
        let body: Body = wire::decode(body).map_err(|_| damaged())?;
        if usize::from(body.slot) >= body.descriptor.nodes.len() {
            return Err(damaged());
        }
        Ok(Self { body, tagged: tagged.to_vec() })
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
        equal(&key.header_tag(bytes), tag)
    }
}
