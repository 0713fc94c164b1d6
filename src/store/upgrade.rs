//! Turning on the features of the format that an older program would refuse.

use super::edit::writable;
use super::history::members_where;
use super::{Error, Features, Store};
use crate::shares::Keyring;

impl Store {
    /// Turns on every feature, and rewrites the metadata with them. A node that is away gets its
    /// share of that when it returns. It can be run again.
    pub fn upgrade(&self) -> Result<(), Error> {
        self.set_features(Features::ALL)
    }

    /// Gives the volume the format of the first release.
    #[cfg(test)]
    pub fn downgrade(&self) -> Result<(), Error> {
        self.set_features(Features::default())
    }

    fn set_features(&self, features: Features) -> Result<(), Error> {
        self.refuse_on_hold()?;
        let _upkeep = self.upkeep.lock();
        self.reconnect(true);
        let membership = self.membership.lock();
        // The headers come first, and no commit may slip in. An older program then refuses the
        // volume before it meets a commit that it would take for a torn one.
        let mut committer = self.committer.lock();
        writable(&self.state.lock())?;
        let keyring = Keyring { features, ..Keyring::clone(&self.cluster.keyring()) };
        self.cluster.set_keyring(keyring);
        let write_set = members_where(&self.cluster, |member| member.state().is_claimed());
        self.cluster.restore_headers(&write_set, false);
        self.commit(&mut committer)?;
        drop((committer, membership));
        while self.heal_metadata()? {}
        self.sweep_if_due();
        Ok(())
    }
}
