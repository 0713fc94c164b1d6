//! The encryption of an object's data, in a layout that is compact or has a passphrase.
//!
//! Each object has its own AES-256 key, derived from the layout's secret and the object's id. That
//! id holds a salt which is drawn from the system for this one content. So no key and counter ever
//! cover two contents, even if a machine is resumed twice from one image. The tags authenticate
//! what is stored, and are checked before anything is decrypted.

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use zeroize::Zeroizing;

const AES_BLOCK_BYTES: u64 = 16;

pub struct Cipher(EncryptingKey);

impl Cipher {
    pub(super) fn new(key: &Zeroizing<[u8; 32]>) -> Self {
        let key = UnboundCipherKey::new(&AES_256, &key[..]).and_then(EncryptingKey::ctr);
        Self(key.expect("AES-256 takes 32 bytes"))
    }

    /// In counter mode it is the same step.
    pub fn decrypt(&self, offset: u64, bytes: &mut [u8]) {
        self.encrypt(offset, bytes);
    }

    /// For `bytes` that lie at this offset of the object's data.
    pub fn encrypt(&self, offset: u64, bytes: &mut [u8]) {
        assert!(offset.is_multiple_of(AES_BLOCK_BYTES), "the counter counts whole blocks");
        let counter = u128::from(offset / AES_BLOCK_BYTES).to_be_bytes();
        let outcome = self.0.less_safe_encrypt(bytes, EncryptionContext::Iv128(counter.into()));
        outcome.expect("CTR takes any length");
    }
}
