//! How a header holds the secret that a passphrase adds to a layout.
//!
//! The secret is sealed by HPKE to two public keys: the passphrase's and the recovery key's. So a
//! refresh can draw a new secret without knowing either, and who knew an old secret or an old
//! passphrase learns nothing of the new. All of it is encrypted once more under the tag key, so
//! that t nodes have nothing against which to try passphrases.

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_X25519_HKDF_SHA256_AES_256 as HPKE;
use rustls::crypto::hpke::{EncapsulatedSecret, Hpke, HpkePublicKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::ids::LayoutId;
use super::passphrase::{Cost, Identity, Passphrase, PublicKey};
use super::tag::TagKey;
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;
use crate::wire;

const INFO: &[u8] = b"secfs";

pub type Secret = Zeroizing<[u8; 32]>;

/// Who can open a volume. It is no secret from its owner, but allows guessing at the passphrase.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipients {
    cost: Cost,
    salt: [u8; 16],
    passphrase: PublicKey,
    recovery: PublicKey,
}

impl Recipients {
    /// Also draws the recovery key.
    pub fn new(
        passphrase: &Passphrase,
        cost: Cost,
        entropy: &dyn Entropy,
    ) -> Result<(Self, Identity), Error> {
        let mut recovery = Identity(Zeroizing::default());
        entropy.stream()?(&mut recovery.0[..])?;
        Ok((Self::of(passphrase, cost, recovery.public_key(), entropy)?, recovery))
    }

    /// With another passphrase, and the same recovery key.
    pub fn changed_to(
        &self,
        passphrase: &Passphrase,
        cost: Cost,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        Self::of(passphrase, cost, self.recovery, entropy)
    }

    fn of(
        passphrase: &Passphrase,
        cost: Cost,
        recovery: PublicKey,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let salt = entropy.salt()?;
        Ok(Self { cost, salt, passphrase: passphrase.derive(cost, &salt)?.public_key(), recovery })
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn cost(&self) -> Cost {
        self.cost
    }

    fn keys(&self) -> [PublicKey; 2] {
        [self.passphrase, self.recovery]
    }

    /// The key that `typed` stands for, if it is the passphrase or the recovery key.
    pub fn admit(&self, typed: &Passphrase) -> Result<Option<Identity>, Error> {
        if let Some(key) = typed.as_recovery_key().filter(|key| key.public_key() == self.recovery) {
            return Ok(Some(key));
        }
        Ok(Some(typed.derive(self.cost, &self.salt)?)
            .filter(|key| key.public_key() == self.passphrase))
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Sealed {
    encapsulated: Vec<u8>,
    secret: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Content {
    /// It counts the changes of the passphrase. Of two locks of a layout, the later holds.
    serial: u64,
    recipients: Recipients,
    /// For each of their keys.
    sealed: [Sealed; 2],
}

#[derive(Clone)]
pub struct Lock {
    content: Content,
    stored: Vec<u8>,
}

/// It binds the recipients, so that no one without the secret can put their own key among them.
fn context(layout: LayoutId, serial: u64, recipients: &Recipients) -> Vec<u8> {
    let encoded = wire::encode(&(serial, recipients)).expect("it takes a hundred bytes");
    [&layout.0.to_le_bytes()[..], &encoded].concat()
}

impl Lock {
    pub fn new(
        (layout, key): (LayoutId, &TagKey),
        secret: &Secret,
        serial: u64,
        recipients: &Recipients,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let context = context(layout, serial, recipients);
        let seal = |public: PublicKey| {
            let sealed = HPKE.seal(INFO, &context, &secret[..], &HpkePublicKey(public.into()));
            let (EncapsulatedSecret(encapsulated), secret) = sealed.map_err(|_| Error::BadLock)?;
            Ok(Sealed { encapsulated, secret })
        };
        let [first, second] = recipients.keys().map(seal);
        let content = Content { serial, recipients: recipients.clone(), sealed: [first?, second?] };
        let nonce: [u8; NONCE_LEN] = *entropy.salt()?.first_chunk().expect("a salt is longer");
        let mut bytes = wire::encode(&content).expect("it takes some hundred bytes");
        key.for_locks()
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes)
            .map_err(|_| Error::BadLock)?;
        Ok(Self { content, stored: [&nonce[..], &bytes].concat() })
    }

    pub fn parse(stored: &[u8], key: &TagKey) -> Option<Self> {
        let (nonce, rest) = stored.split_first_chunk()?;
        let mut bytes = rest.to_vec();
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let content = key.for_locks().open_in_place(nonce, Aad::empty(), &mut bytes).ok()?;
        Some(Self { content: wire::decode(content).ok()?, stored: stored.into() })
    }

    /// The same in every header of the layout.
    pub fn stored(&self) -> &[u8] {
        &self.stored
    }

    pub fn serial(&self) -> u64 {
        self.content.serial
    }

    pub fn recipients(&self) -> &Recipients {
        &self.content.recipients
    }

    pub fn open(&self, layout: LayoutId, identity: &Identity) -> Option<Secret> {
        let Content { serial, recipients, sealed } = &self.content;
        let public = identity.public_key();
        let sealed = &sealed[recipients.keys().iter().position(|key| *key == public)?];
        let encapsulated = EncapsulatedSecret(sealed.encapsulated.clone());
        let context = context(layout, *serial, recipients);
        let private = identity.0.to_vec().into();
        let opened = HPKE.open(&encapsulated, INFO, &context, &sealed.secret, &private).ok()?;
        Some(Zeroizing::new(Zeroizing::new(opened)[..].try_into().ok()?))
    }

    /// The bytes behind the encryption, changed and then encrypted again.
    #[cfg(any(test, feature = "internals"))]
    pub fn tampered(&self, key: &TagKey, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = wire::encode(&self.content).expect("it was encoded before");
        change(&mut bytes);
        let nonce = Nonce::assume_unique_for_key([0; NONCE_LEN]);
        let sealed = key.for_locks().seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes);
        sealed.map(|()| [&[0; NONCE_LEN][..], &bytes].concat()).expect("it is short")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::EntropySource;

    #[test]
    fn it_opens_for_its_recipients_and_not_once_they_are_tampered_with() {
        let entropy = EntropySource::Generator.open().unwrap();
        let cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };
        let [right, wrong] = [b"right", b"wrong"].map(|typed| Passphrase::new(typed).unwrap());
        let (recipients, recovery) = Recipients::new(&right, cost, &*entropy).unwrap();
        let (layout, key, secret) = (LayoutId(1), TagKey::from_blocks(b"a"), Secret::new([7; 32]));
        let made = Lock::new((layout, &key), &secret, 0, &recipients, &*entropy).unwrap();
        assert!(Lock::parse(made.stored(), &TagKey::from_blocks(b"b")).is_none());
        let mut lock = Lock::parse(made.stored(), &key).unwrap();

        assert!(recipients.admit(&wrong).unwrap().is_none());
        let identity = recipients.admit(&right).unwrap().unwrap();
        assert_eq!(lock.open(layout, &identity), Some(secret.clone()));
        assert_eq!(lock.open(layout, &recovery), Some(secret));
        assert_eq!(lock.open(LayoutId(2), &identity), None);
        lock.content.recipients.recovery = Identity(Zeroizing::new([9; 32])).public_key();
        assert_eq!(lock.open(layout, &identity), None);
    }
}
