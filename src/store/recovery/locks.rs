//! How far a passphrase vouches for the state that was loaded.

use crate::shares::{Keyring, Layout};

/// `opened` has the layouts that the headers describe, and `trusted` those of the state.
pub fn warnings(opened: &Keyring, trusted: &Keyring) -> Vec<String> {
    let has_passphrase = |keyring: &Keyring| keyring.live.iter().any(|it| it.design.passphrase);
    let mut warnings = Vec::new();
    if trusted.live.iter().any(|layout| layout.has_unproven_lock()) {
        warnings.push(
            "the lock is of the old kind for this passphrase or recovery key, so anyone with enough \
             nodes could have made it. `secfs upgrade` with the same one mends that. If you have \
             done so before, someone has changed the headers: use a copy of the nodes instead",
        );
    }
    if has_passphrase(opened) && !has_passphrase(trusted) {
        warnings.push(
            "the nodes asked for a passphrase, but this state has none. Unless you were just setting \
             or removing it, or went back to before that, someone with enough nodes has put another \
             volume in the place of yours",
        );
    }
    if let [old, new] = &trusted.live[..] {
        if !old.design.passphrase && new.design.passphrase {
            warnings.push(
                "the passphrase is still being set, and does not protect what has yet to move. If \
                 `secfs passphrase set` had ended, someone has put back an older state",
            );
        } else if old.has_unproven_lock() && !new.follows(old) {
            warnings.push(
                "nothing proves that the reshape or refresh under way was begun with the passphrase. \
                 Unless you began it with secfs 1.1, open the volume only to read",
            );
        }
    }
    warnings.into_iter().map(String::from).collect()
}

/// Whether a follower that has shown the layouts of `shown` may go on to a commit in `next`. No one
/// sees its warnings, so what a signed lock has vouched for gives way to nothing weaker.
pub fn may_follow(shown: &Keyring, next: &Layout) -> bool {
    let Some(last) = shown.live.last().filter(|it| it.has_signed_lock()) else { return true };
    let is_known = shown.live.iter().any(|known| known.is_same_as(next));
    is_known || next.follows(last) || (next.design.passphrase && !next.has_unproven_lock())
}
