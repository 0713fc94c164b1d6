//! How a header holds the secret that a passphrase adds to a layout.
//!
//! The secret is sealed by HPKE to two public keys: the passphrase's and the recovery key's. So a
//! refresh can draw a new secret without knowing either, and who knew an old secret or an old
//! passphrase learns nothing of the new. All of it is encrypted once more under the tag key, so
//! that t nodes have nothing against which to try passphrases.
//!
//! Anyone with enough nodes could seal a secret of their own to those keys. So each recipient also
//! signs the lock, and opens only one that it has signed. The signing keys are sealed with the secret,
//! which is how a refresh gets them.

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_X25519_HKDF_SHA256_AES_256 as HPKE;
use rustls::crypto::hpke::{EncapsulatedSecret, Hpke, HpkePublicKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::descriptor::Descriptor;
use super::passphrase::{Cost, Identity, PublicKey};
use super::recipients::{self, PublicKeys, Recipients, Signer};
use super::tag::TagKey;
use crate::base::wire;
use crate::node::LayoutId;
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;

const INFO: &[u8] = b"secfs";

pub type Secret = Zeroizing<[u8; 32]>;

/// The layout that a lock belongs to.
pub type Owner<'a> = (&'a Descriptor, &'a TagKey);

/// What a lock gives to a recipient.
#[derive(Clone)]
pub struct OpenedLock {
    pub second: Secret,
    pub recipients: Recipients,
    /// The recipient that opened it has signed it.
    pub is_proven: bool,
}

impl OpenedLock {
    /// For a lock that this process has made.
    pub fn made(second: Secret, recipients: Recipients) -> Self {
        Self { second, is_proven: recipients.public.any_signs(), recipients }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct SealedSecret {
    encapsulated: Vec<u8>,
    secret: Vec<u8>,
}

/// What every lock starts with: its serial, cost, salt, public keys, and what is sealed to each.
type Start = (u64, Cost, [u8; 16], [PublicKey; 2], [SealedSecret; 2]);

#[derive(Clone)]
struct Content {
    /// It counts the changes of the keys. Of two locks of a layout, the later holds.
    serial: u64,
    keys: PublicKeys,
    sealed: [SealedSecret; 2],
    /// Empty for a recipient that does not sign.
    signatures: [Vec<u8>; 2],
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    wire::encode(value).expect("a header holds it")
}

/// It binds the recipients, so that no one without the secret can put their own key among them.
fn context(layout: LayoutId, serial: u64, keys: &PublicKeys) -> Vec<u8> {
    let start = encode(&(serial, keys.cost, keys.salt, keys.sealing));
    [&layout.0.to_le_bytes()[..], &start, &verifying_keys(keys)].concat()
}

fn verifying_keys(keys: &PublicKeys) -> Vec<u8> {
    if keys.any_signs() { encode(&keys.verifying) } else { Vec::new() }
}

impl Content {
    fn before_signatures(&self) -> Vec<u8> {
        let Self { serial, keys, sealed, .. } = self;
        [encode(&(serial, keys.cost, keys.salt, keys.sealing, sealed)), verifying_keys(keys)]
            .concat()
    }

    fn message(&self, (descriptor, key): Owner<'_>) -> Vec<u8> {
        [&encode(descriptor)[..], &key.fingerprint(), &self.before_signatures()].concat()
    }

    fn encode(&self) -> Vec<u8> {
        let signatures = if self.keys.any_signs() { encode(&self.signatures) } else { Vec::new() };
        [self.before_signatures(), signatures].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let unsigned = || wire::decode::<Start>(bytes).map(|start| (start, Default::default()));
        let ((serial, cost, salt, sealing, sealed), (verifying, signatures)) =
            wire::decode(bytes).or_else(|_| unsigned()).ok()?;
        let keys = PublicKeys { cost, salt, sealing, verifying };
        Some(Self { serial, keys, sealed, signatures })
    }
}

#[derive(Clone)]
pub struct Lock {
    content: Content,
    stored: Vec<u8>,
}

impl Lock {
    pub fn new(
        owner @ (descriptor, key): Owner<'_>,
        secret: &Secret,
        serial: u64,
        recipients: &Recipients,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        if !recipients.is_complete() {
            return Err(Error::Locked);
        }
        let Recipients { public, signers } = recipients;
        let mut parts = vec![&secret[..]];
        parts.extend(signers.iter().flatten().map(|signer| &signer.0[..]));
        let (plain, context) =
            (Zeroizing::new(parts.concat()), context(descriptor.id, serial, public));
        let seal = |public: PublicKey| {
            let sealed = HPKE.seal(INFO, &context, &plain, &HpkePublicKey(public.into()));
            let (EncapsulatedSecret(encapsulated), secret) = sealed.map_err(|_| Error::BadLock)?;
            Ok(SealedSecret { encapsulated, secret })
        };
        let [first, second] = public.sealing.map(seal);
        let (keys, sealed) = (public.clone(), [first?, second?]);
        let mut content = Content { serial, keys, sealed, signatures: Default::default() };
        let message = content.message(owner);
        content.signatures =
            signers.each_ref().map(|it| it.as_ref().map_or(Vec::new(), |it| it.sign(&message)));

        let nonce: [u8; NONCE_LEN] = *entropy.salt()?.first_chunk().expect("a salt is longer");
        let mut bytes = content.encode();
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
        Some(Self { content: Content::decode(content)?, stored: stored.into() })
    }

    /// The same in every header of the layout.
    pub fn stored(&self) -> &[u8] {
        &self.stored
    }

    pub fn serial(&self) -> u64 {
        self.content.serial
    }

    pub fn keys(&self) -> &PublicKeys {
        &self.content.keys
    }

    pub fn open(&self, owner: Owner<'_>, identity: &Identity) -> Option<OpenedLock> {
        let Content { serial, keys, sealed, signatures } = &self.content;
        let (index, private) = (0..2).find_map(|index| {
            let private = recipients::opening_key(identity, keys.verifying[index].is_some());
            (private.public_key() == keys.sealing[index]).then_some((index, private))
        })?;
        if let Some(verifying) = &keys.verifying[index] {
            let is_own = *verifying == Signer::of(identity).public_key();
            let message = self.content.message(owner);
            if !is_own || !recipients::verify(verifying, &message, &signatures[index]) {
                return None;
            }
        }
        let SealedSecret { encapsulated, secret } = &sealed[index];
        let encapsulated = EncapsulatedSecret(encapsulated.clone());
        let context = context(owner.0.id, *serial, keys);
        let plain = HPKE.open(&encapsulated, INFO, &context, secret, &private.0.to_vec().into());
        let plain = Zeroizing::new(plain.ok()?);
        let ([second, signers @ ..], []) = plain.as_chunks() else { return None };
        let mut rest = signers.iter();
        let signers = keys.verifying.map(|key| key.and_then(|_| rest.next()).map(|it| Signer(*it)));
        let recipients = Recipients { public: keys.clone(), signers };
        (recipients.is_complete() && rest.next().is_none()).then(|| OpenedLock {
            second: Zeroizing::new(*second),
            recipients,
            is_proven: keys.verifying[index].is_some(),
        })
    }

    /// The bytes behind the encryption, changed and then encrypted again.
    #[cfg(any(test, feature = "internals"))]
    pub fn tampered(&self, key: &TagKey, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = self.content.encode();
        change(&mut bytes);
        let nonce = Nonce::assume_unique_for_key([0; NONCE_LEN]);
        let sealed = key.for_locks().seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes);
        sealed.map(|()| [&[0; NONCE_LEN][..], &bytes].concat()).expect("it is short")
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::super::passphrase::Passphrase;
    use super::super::recipients::Recipient;
    use super::*;
    use crate::node::VolumeId;
    use crate::shares::EntropySource;

    const COST: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

    fn entropy() -> Arc<dyn Entropy> {
        EntropySource::Generator.open().unwrap()
    }

    fn layout(id: u64, blocks: &[u8]) -> (Descriptor, TagKey) {
        let (volume, id) = (VolumeId([1; 16]), LayoutId(id));
        let descriptor = Descriptor { volume, id, generation: 0, nodes: vec![], code: vec![] };
        (descriptor, TagKey::from_blocks(blocks))
    }

    /// With the identities of the passphrase and of the recovery key.
    fn recipients(signs: bool) -> (Recipients, [Identity; 2]) {
        let typed = Passphrase::new(b"right").unwrap();
        let (recipients, recovery) = Recipients::new(&typed, COST, signs, &*entropy()).unwrap();
        let (_, identity) = recipients.public.admit(&typed).unwrap().unwrap();
        (recipients, [identity, recovery])
    }

    fn lock(recipients: &Recipients) -> Lock {
        let (descriptor, key) = layout(1, b"a");
        let made = Lock::new((&descriptor, &key), &[7; 32].into(), 0, recipients, &*entropy());
        Lock::parse(made.unwrap().stored(), &key).unwrap()
    }

    /// Whether it is proven to each, if it opens.
    fn opens(lock: &Lock, identities: &[Identity; 2]) -> [Option<bool>; 2] {
        let (descriptor, key) = layout(1, b"a");
        identities.each_ref().map(|identity| {
            let opened = lock.open((&descriptor, &key), identity)?;
            assert_eq!(*opened.second, [7; 32]);
            Some(opened.is_proven)
        })
    }

    #[test]
    fn it_opens_for_its_recipients_and_not_once_they_are_tampered_with() {
        for signs in [false, true] {
            let (recipients, identities) = recipients(signs);
            let mut lock = lock(&recipients);
            assert!(Lock::parse(lock.stored(), &TagKey::from_blocks(b"b")).is_none());
            assert!(lock.keys().admit(&Passphrase::new(b"wrong").unwrap()).unwrap().is_none());
            assert_eq!(opens(&lock, &identities), [Some(signs); 2]);
            let (other, key) = layout(2, b"a");
            assert!(lock.open((&other, &key), &identities[0]).is_none());
            lock.content.keys.sealing[1] = Identity([9; 32].into()).public_key();
            assert_eq!(opens(&lock, &identities), [None; 2]);
        }
    }

    #[test]
    fn a_signed_lock_belongs_to_one_descriptor_and_one_tag_key() {
        let (recipients, [identity, _]) = recipients(true);
        let ((descriptor, key), (_, other_key)) = (layout(1, b"a"), layout(1, b"b"));
        let other = Descriptor { generation: 1, ..descriptor.clone() };
        for owner in [(&other, &key), (&descriptor, &other_key)] {
            assert!(lock(&recipients).open(owner, &identity).is_none());
        }
    }

    #[test]
    fn no_lock_opens_that_was_made_from_the_public_keys_of_a_signed_one() {
        let (owners, identities) = recipients(true);
        let stranger = Some(Signer([9; 32]));
        for signers in [[&None, &None], [&stranger, &None], [&None, &stranger], [&stranger; 2]] {
            let verifying = signers.map(|it| it.as_ref().map(Signer::public_key));
            let public = PublicKeys { verifying, ..owners.public.clone() };
            let mut forged = lock(&Recipients { public, signers: signers.map(Clone::clone) });
            assert_eq!(opens(&forged, &identities), [None; 2]);
            forged.content.keys = owners.public.clone();
            forged.content.signatures = lock(&owners).content.signatures;
            assert_eq!(opens(&forged, &identities), [None; 2]);
        }
    }

    #[test]
    fn each_recipient_of_an_unsigned_lock_begins_to_sign_by_itself() {
        let (unsigned, identities) = recipients(false);
        let first = unsigned.with(Recipient::Passphrase, &identities[0], true);
        assert_eq!(opens(&lock(&first), &identities), [Some(true), Some(false)]);
        let second = Recipients::from(first.public.clone());
        let second = second.with(Recipient::RecoveryKey, &identities[1], true);
        assert_eq!(opens(&lock(&second.completed_by(&first)), &identities), [Some(true); 2]);
    }

    #[test]
    fn the_signers_of_an_old_passphrase_make_no_lock_for_the_new_one() {
        let (old, [_, recovery]) = recipients(true);
        let typed = Passphrase::new(b"new").unwrap();
        let new = old.clone().changed_to(&typed, COST, true, &*entropy()).unwrap();
        let identities = [new.public.admit(&typed).unwrap().unwrap().1, recovery];
        assert_eq!(opens(&lock(&new), &identities), [Some(true); 2]);
        let public = PublicKeys { verifying: old.public.verifying, ..new.public };
        assert_eq!(opens(&lock(&Recipients { public, ..old }), &identities)[0], None);
    }
}
