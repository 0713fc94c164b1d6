//! Removing a volume from its nodes.

use crate::node::Site;
use crate::shares::erase::Erasure;
use crate::shares::{Absence, unlock};
use crate::store::env::{Env, Options};
use crate::store::error::Error;
use crate::store::report::Progress;

/// A directory that may still hold files of the volume.
pub struct Leftover {
    pub path: std::path::PathBuf,
    pub cause: Absence,
}

/// Any number of nodes will do, and no passphrase is needed. It can be run again.
pub fn destroy(env: &Env, sites: &[Site], progress: Progress<'_>) -> Result<Vec<Leftover>, Error> {
    let cluster = env.cluster(sites, &Options::default())?;
    unlock::read_headers(&cluster, cluster.deadline())?;
    let erasure = Erasure::plan(&cluster);
    let total = erasure.remaining_bytes();
    loop {
        if !progress(total - erasure.remaining_bytes(), total) {
            return Err(Error::Interrupted);
        }
        if !erasure.step() {
            break;
        }
    }
    let failures = erasure.failures().into_iter();
    Ok(failures.map(|(member, cause)| Leftover { path: member.path().into(), cause }).collect())
}
