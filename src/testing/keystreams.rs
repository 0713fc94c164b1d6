//! Watches the cipher for a key and counter that cover two contents. It acts on one thread.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use super::sabotage::{self, Sabotage};

thread_local! {
    /// For the start of each keystream, a hash of the bytes that it was added to.
    static USED: RefCell<Option<HashMap<[u8; 16], u64>>> = const { RefCell::new(None) };
}

/// Forgets what was seen, and watches from now on.
pub fn watch() {
    USED.set(Some(HashMap::new()));
}

/// Hears of bytes that are about to be encrypted, and says whether they are to be.
pub fn admit(add_keystream: impl FnOnce(&mut [u8]), plaintext: &[u8]) -> bool {
    USED.with_borrow_mut(|used| {
        let Some(used) = used else { return };
        let mut start = [0; 16];
        add_keystream(&mut start);
        let mut hasher = DefaultHasher::new();
        hasher.write(plaintext);
        if used.insert(start, hasher.finish()).is_some_and(|other| other != hasher.finish()) {
            std::panic::resume_unwind(Box::new("a key and counter cover two contents".to_owned()));
        }
    });
    !sabotage::is_on(Sabotage::Cipher)
}
