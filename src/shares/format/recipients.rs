//! The keys of a passphrase and of its recovery key, for which a lock is made.
//!
//! Each of the two gives one [`Identity`]. For a lock that it signs, a key to seal to and a key to
//! sign with are derived from that. For any other lock, the identity itself is the key to seal to. So
//! the public key in a signed lock is of no use for making an unsigned one.

use std::fmt;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::passphrase::{Cost, Identity, Passphrase, PublicKey};
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;

/// In the order in which a lock lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Passphrase,
    RecoveryKey,
}

/// A private key of Ed25519.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Signer(pub(super) [u8; 32]);

impl Drop for Signer {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Signer")
    }
}

impl Signer {
    pub(super) fn of(identity: &Identity) -> Self {
        Self(*identity.derived(b"sign").0)
    }

    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.0).expect("any 32 bytes are a key")
    }

    pub(super) fn public_key(&self) -> PublicKey {
        self.pair().public_key().as_ref().try_into().expect("it has 32 bytes")
    }

    pub(super) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.pair().sign(message).as_ref().into()
    }
}

pub(super) fn verify(key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
}

/// The private key that opens what is sealed for `identity`.
pub(super) fn opening_key(identity: &Identity, signs: bool) -> Identity {
    if signs { identity.derived(b"seal") } else { identity.clone() }
}

/// Who can open a volume. It is no secret from its owner, but allows guessing at the passphrase.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKeys {
    pub(in crate::shares) cost: Cost,
    pub(super) salt: [u8; 16],
    pub(super) sealing: [PublicKey; 2],
    /// `None` for a recipient that does not sign.
    pub(super) verifying: [Option<PublicKey>; 2],
}

impl PublicKeys {
    /// Whether it tells a lock that was made without it from the owner's.
    pub fn signs(&self, recipient: Recipient) -> bool {
        self.verifying[recipient as usize].is_some()
    }

    pub fn any_signs(&self) -> bool {
        self.verifying.iter().any(Option::is_some)
    }

    pub fn all_sign(&self) -> bool {
        self.verifying.iter().all(Option::is_some)
    }

    /// Each choice of a passphrase draws a salt, and nothing else does.
    pub fn has_passphrase_of(&self, other: &Self) -> bool {
        self.salt == other.salt
    }

    /// Which of the two `typed` is, and its key. That says nothing of who made the lock.
    pub fn admit(&self, typed: &Passphrase) -> Result<Option<(Recipient, Identity)>, Error> {
        let admit = |recipient: Recipient, identity: Identity| {
            let keys = [true, false].map(|signs| opening_key(&identity, signs).public_key());
            keys.contains(&self.sealing[recipient as usize]).then_some((recipient, identity))
        };
        match typed.as_recovery_key().and_then(|key| admit(Recipient::RecoveryKey, key)) {
            None => Ok(admit(Recipient::Passphrase, typed.derive(self.cost, &self.salt)?)),
            admitted => Ok(admitted),
        }
    }
}

/// What it takes to make a lock: the public keys, and the private ones that sign. Those open nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recipients {
    pub(super) public: PublicKeys,
    /// One that is missing here is taken from the lock that the new one replaces.
    pub(super) signers: [Option<Signer>; 2],
}

impl From<PublicKeys> for Recipients {
    fn from(public: PublicKeys) -> Self {
        Self { public, signers: [None, None] }
    }
}

impl Recipients {
    /// Also draws the recovery key. Only for a volume of an older format do they not sign.
    pub fn new(
        passphrase: &Passphrase,
        cost: Cost,
        signs: bool,
        entropy: &dyn Entropy,
    ) -> Result<(Self, Identity), Error> {
        let mut recovery = Identity(Zeroizing::default());
        entropy.stream()?(&mut recovery.0[..])?;
        let blank = PublicKeys { cost, salt: [0; 16], sealing: [[0; 32]; 2], verifying: [None; 2] };
        let recipients = Self::from(blank).with(Recipient::RecoveryKey, &recovery, signs);
        Ok((recipients.changed_to(passphrase, cost, signs, entropy)?, recovery))
    }

    /// With another passphrase, and the same recovery key.
    pub fn changed_to(
        mut self,
        passphrase: &Passphrase,
        cost: Cost,
        signs: bool,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        (self.public.cost, self.public.salt) = (cost, entropy.salt()?);
        let identity = passphrase.derive(cost, &self.public.salt)?;
        Ok(self.with(Recipient::Passphrase, &identity, signs))
    }

    /// With the keys that `identity` gives for one of the two.
    pub fn with(mut self, recipient: Recipient, identity: &Identity, signs: bool) -> Self {
        let (index, signer) = (recipient as usize, signs.then(|| Signer::of(identity)));
        self.public.sealing[index] = opening_key(identity, signs).public_key();
        self.public.verifying[index] = signer.as_ref().map(Signer::public_key);
        self.signers[index] = signer;
        self
    }

    /// What someone with enough nodes can make a lock for.
    #[cfg(test)]
    pub fn without_signers(&self) -> Self {
        PublicKeys { verifying: [None; 2], ..self.public.clone() }.into()
    }

    pub fn public(&self) -> &PublicKeys {
        &self.public
    }

    /// With the signers that it lacks taken from `old`.
    pub(super) fn completed_by(&self, old: &Self) -> Self {
        let signer = |index: usize| self.signers[index].clone().or(old.signers[index].clone());
        Self { public: self.public.clone(), signers: [0, 1].map(signer) }
    }

    /// Whether it has exactly the signers that its public keys name.
    pub(super) fn is_complete(&self) -> bool {
        self.signers.each_ref().map(|it| it.as_ref().map(Signer::public_key))
            == self.public.verifying
    }
}
