//! Tags: what lets a reader trust one node's bytes without asking the others.
//!
//! Each object has its own AES-256-GMAC key, derived from the layout's tag key and the object's id.
//! An id is used for one content only: it holds a serial and the writer's random number, and a write
//! that is tried again gets a new serial. Repair tags the same bytes again, which gives the same tag.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{constant_time, digest, hmac};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::cipher::Cipher;
use super::constants::TAG_BYTES;
use crate::node::{Epoch, LayoutId, NodeId, ObjectId, VolumeId};

pub type Tag = [u8; TAG_BYTES];

/// A secret from which a layout's other keys are derived.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagKey([u8; 32]);

impl Drop for TagKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    array(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

pub fn equal(a: &[u8], b: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(a, b).is_ok()
}

impl TagKey {
    /// Hashing all blocks of the key's stripe means that nodes that can read just some learn no key.
    pub fn from_blocks(blocks: &[u8]) -> Self {
        Self(sha256(blocks))
    }

    fn mac(&self, purpose: u8, bytes: &[u8], numbers: &[u64]) -> [u8; 32] {
        let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, &self.0));
        context.update(&[purpose]);
        context.update(bytes);
        numbers.iter().for_each(|number| context.update(&number.to_le_bytes()));
        array(context.sign().as_ref())
    }

    /// Proves knowledge of the key without giving it away.
    pub fn fingerprint(&self) -> Tag {
        array(&self.mac(b'f', &[], &[]))
    }

    pub fn header_tag(&self, header: &[u8]) -> Tag {
        array(&self.mac(b'h', header, &[]))
    }

    pub fn fence_tag(&self, volume: VolumeId, node: NodeId, epoch: Epoch) -> Tag {
        array(&self.mac(b'c', &volume.0, &[node.0, epoch.number, epoch.writer]))
    }

    pub fn for_object(&self, volume: VolumeId, id: ObjectId) -> ObjectKey {
        ObjectKey(gcm_key(self.object_mac(b'o', volume, id)))
    }

    pub fn cipher(&self, volume: VolumeId, id: ObjectId) -> Cipher {
        Cipher::new(&Zeroizing::new(self.object_mac(b'e', volume, id)))
    }

    fn object_mac(&self, purpose: u8, volume: VolumeId, id: ObjectId) -> [u8; 32] {
        let ObjectId { epoch, serial, floor, kind, layout, salt } = id;
        let numbers = [layout.0, epoch.number, epoch.writer, serial, floor, kind as u64];
        let salt = salt.as_ref().map_or(&[][..], |salt| salt);
        self.mac(purpose, &[&volume.0, salt].concat(), &numbers)
    }

    /// The id of the layout with the secret `next`, when it follows the one with this secret and `id`.
    pub fn successor(&self, id: LayoutId, next: &Self) -> LayoutId {
        LayoutId(u64::from_le_bytes(array(&self.mac(b'n', &next.fingerprint(), &[id.0]))))
    }

    pub fn for_locks(&self) -> LessSafeKey {
        gcm_key(self.mac(b'l', &[], &[]))
    }

    /// The secret of a layout that encrypts. The tag key does not give it, since that is still kept
    /// when the layout is gone.
    pub fn secret_from_blocks(blocks: &[u8]) -> Self {
        Self(array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, blocks), b"s").as_ref()))
    }

    /// The same with the secret that a passphrase unlocks.
    pub fn joined_with(&self, second: &[u8; 32]) -> Self {
        Self(self.mac(b'p', second, &[]))
    }
}

pub fn gcm_key(mut bytes: [u8; 32]) -> LessSafeKey {
    let key = UnboundKey::new(&AES_256_GCM, &bytes).expect("AES-256 takes 32 bytes");
    bytes.zeroize();
    LessSafeKey::new(key)
}

/// What a tag is bound to inside its object.
#[derive(Clone, Copy)]
pub enum TagPosition {
    Share { slot: usize, stripe: u64 },
    Note { slot: usize, stripes: u64 },
}

pub struct ObjectKey(LessSafeKey);

impl ObjectKey {
    pub fn tag(&self, position: TagPosition, bytes: &[u8]) -> Tag {
        let (kind, slot, number) = match position {
            TagPosition::Share { slot, stripe } => (0, slot, stripe),
            TagPosition::Note { slot, stripes } => (1, slot, stripes),
        };
        let mut nonce = [kind, slot as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        nonce[4..].copy_from_slice(&number.to_le_bytes());
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(bytes), &mut []);
        array(tag.expect("a share is far below GCM's size limit").as_ref())
    }

    /// Fills the last bytes of `record` with the tag of those before.
    pub fn write_tag(&self, position: TagPosition, record: &mut [u8]) {
        let (bytes, tag) = record.split_at_mut(record.len() - TAG_BYTES);
        tag.copy_from_slice(&self.tag(position, bytes));
    }

    pub fn verify(&self, position: TagPosition, record: &[u8]) -> bool {
        let (bytes, tag) = record.split_at(record.len() - TAG_BYTES);
        equal(&self.tag(position, bytes), tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Kind;

    #[test]
    fn a_tag_is_bound_to_volume_object_position_and_node() {
        let key = TagKey::from_blocks(b"key");
        let volume = VolumeId([1; 16]);
        let epoch = Epoch { number: 1, writer: 2 };
        let id = ObjectId {
            epoch,
            serial: 3,
            floor: 0,
            kind: Kind::Data,
            layout: LayoutId(4),
            salt: None,
        };
        let place = TagPosition::Share { slot: 1, stripe: 2 };
        let mut record = [7; 100];
        key.for_object(volume, id).write_tag(place, &mut record);
        assert!(key.for_object(volume, id).verify(place, &record));

        assert!(!key.for_object(VolumeId([2; 16]), id).verify(place, &record));
        for other in [
            ObjectId { serial: 4, ..id },
            ObjectId { floor: 1, ..id },
            ObjectId { salt: Some([0; 16]), ..id },
            ObjectId { kind: Kind::Commit, ..id },
            ObjectId { layout: LayoutId(5), ..id },
            ObjectId { epoch: Epoch { writer: 3, ..epoch }, ..id },
            ObjectId { epoch: Epoch { number: 2, ..epoch }, ..id },
        ] {
            assert!(!key.for_object(volume, other).verify(place, &record));
        }
        for other in [
            TagPosition::Share { slot: 2, stripe: 2 },
            TagPosition::Share { slot: 1, stripe: 1 },
            TagPosition::Note { slot: 1, stripes: 2 },
        ] {
            assert!(!key.for_object(volume, id).verify(other, &record));
        }
    }
}
