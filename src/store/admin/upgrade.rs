//! Turning on the features of the format that an older program would refuse.

use crate::shares::{Features, Keyring, headers};
use crate::store::error::Error;
use crate::store::reconnect::Retry;
use crate::store::upkeep::context::Upkeep;
use crate::store::upkeep::heal::{self, Scope};

/// Rewrites the headers and the metadata with these features.
pub fn set_features(upkeep: &Upkeep, features: Features) -> Result<(), Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    let cluster = &log.cluster;
    log.refuse_on_hold()?;
    let mut lock = upkeep.lock();
    writer.reconnect(Retry::All);
    let membership = writer.lock_membership();
    // The headers come first, and no commit may slip in. An older program then refuses the
    // volume before it meets a commit that it would take for a torn one.
    let mut committer = writer.committer.lock();
    log.lock().check_writable()?;
    cluster.set_keyring(Keyring { features, ..Keyring::clone(&cluster.keyring()) });
    headers::restore_on_write_set(cluster);
    committer.commit()?;
    drop(committer);
    drop(membership);
    while heal::next_batch(&mut lock, Scope::Metadata)? {}
    writer.sweep_if_due();
    Ok(())
}
