//! A passphrase that costs next to nothing to check.

use std::sync::{Arc, LazyLock};

use crate::shares::{Cost, EntropySource, Identity, Keychain, Passphrase, Recipient, Recipients};

pub const CHEAP: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

static LOCK: LazyLock<(Recipients, Identity)> = LazyLock::new(|| {
    let entropy = EntropySource::Generator.open().expect("the system has randomness");
    Recipients::new(&typed(), CHEAP, true, &*entropy).expect("the cost is within bounds")
});

/// The same recovery key and words, in a lock that none, one and both of them sign.
pub fn of_every_kind() -> [Recipients; 3] {
    let (recipients, recovery) = &*LOCK;
    let admitted = recipients.public().admit(&typed()).ok().flatten();
    let (passphrase, identity) = admitted.expect("they are made from it");
    let one = recipients.clone().with(Recipient::RecoveryKey, recovery, false);
    [one.clone().with(passphrase, &identity, false), one, recipients.clone()]
}

pub fn typed() -> Passphrase {
    Passphrase::new(b"open sesame").expect("it is not empty")
}

pub fn recipients() -> &'static Recipients {
    &LOCK.0
}

/// It has the recovery key, which a change of the passphrase leaves as it is.
pub fn keychain() -> Arc<Keychain> {
    let keychain = Keychain::default();
    keychain.add(LOCK.1.clone());
    keychain.into()
}
