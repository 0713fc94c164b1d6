//! A passphrase that costs next to nothing to check.

use std::sync::{Arc, LazyLock};

use crate::shares::{Cost, EntropySource, Identity, Keychain, Passphrase, Recipients};

pub const CHEAP: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

static LOCK: LazyLock<(Recipients, Identity)> = LazyLock::new(|| {
    let entropy = EntropySource::Generator.open().expect("the system has randomness");
    Recipients::new(&typed(), CHEAP, &*entropy).expect("the cost is within bounds")
});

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
