//! Removing a volume from its nodes.

use std::path::{Path, PathBuf};

use crate::node::Site;
use crate::shares::erase::{self, Erasure};
use crate::shares::{NodeFault, PATIENCE, unlock};
use crate::store::env::{Env, Options};
use crate::store::error::Error;
use crate::store::report::Progress;

/// A directory that may still hold files of the volume.
pub struct Leftover {
    pub path: PathBuf,
    pub cause: NodeFault,
}

/// If each of the `sites` is an older copy of a node that is among the `others`: where those are.
/// It goes by names, and so needs no key.
pub fn successors(env: &Env, sites: &[Site], others: &[Site]) -> Option<Vec<PathBuf>> {
    let cluster = env.cluster(&[sites, others].concat(), &Options::default()).ok()?;
    unlock::read_headers(&cluster, PATIENCE).ok()?;
    let is_given = |path: &Path| sites.iter().any(|site| site.path == path);
    let (old, new): (Vec<_>, Vec<_>) =
        erase::newest_objects(&cluster).into_iter().partition(|it| is_given(it.0.path()));
    let successor = |site: &Site| {
        let (_, node, last) = old.iter().find(|(member, ..)| member.path() == site.path)?;
        let (member, ..) = new.iter().find(|(_, other, newest)| other == node && newest > last)?;
        Some(member.path().to_owned())
    };
    sites.iter().map(successor).collect()
}

/// Any number of nodes will do, and no passphrase is needed. It can be run again.
pub fn destroy(env: &Env, sites: &[Site], progress: Progress<'_>) -> Result<Vec<Leftover>, Error> {
    let cluster = env.cluster(sites, &Options::default())?;
    unlock::read_headers(&cluster, cluster.deadline)?;
    let erasure = Erasure::plan(&cluster);
    let total = erasure.remaining_bytes();
    while !erasure.is_done() {
        if !progress(total - erasure.remaining_bytes(), total) {
            return Err(Error::Interrupted);
        }
        erasure.step();
    }
    let failures = erasure.failures().into_iter();
    Ok(failures.map(|(member, cause)| Leftover { path: member.path().into(), cause }).collect())
}
