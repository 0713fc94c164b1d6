//! What the keys of a layout's objects are derived from.

use super::lock::{Lock, OpenedLock, Owner};
use super::recipients::Recipients;
use super::tag::TagKey;
use crate::code::Design;
use crate::shares::entropy::Entropy;
use crate::shares::error::Error;

#[derive(Clone)]
pub enum Secrets {
    /// Objects are not encrypted, and the tag key is all there is.
    None,
    /// The headers alone give it.
    Shared(TagKey),
    /// The headers give a part of it, and their lock has not been opened.
    Locked {
        shared: TagKey,
        lock: Lock,
    },
    Unlocked {
        joined: TagKey,
        opened: Box<OpenedLock>,
        lock: Lock,
    },
    /// Too few headers of a layout that encrypts are left. None of its objects can be read.
    Lost,
}

impl Secrets {
    /// For a layout whose key's stripe has these data blocks. `None` if it lacks its lock.
    pub fn of(design: &Design, blocks: &[u8], lock: Option<Lock>) -> Option<Self> {
        let shared = || TagKey::secret_from_blocks(blocks);
        Some(match (design.passphrase, design.compact) {
            (true, _) => Self::Locked { shared: shared(), lock: lock? },
            (false, true) => Self::Shared(shared()),
            (false, false) => Self::None,
        })
    }

    pub fn unlocked(self, opened: OpenedLock) -> Self {
        match self {
            Self::Locked { shared, lock } => {
                let joined = shared.joined_with(&opened.second);
                Self::Unlocked { joined, opened: opened.into(), lock }
            }
            other => other,
        }
    }

    pub fn relocked(
        &self,
        owner: Owner<'_>,
        recipients: &Recipients,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let Self::Unlocked { joined, opened, lock } = self else { return Err(Error::Locked) };
        let recipients = recipients.completed_by(&opened.recipients);
        let serial = lock.serial().saturating_add(1);
        let lock = Lock::new(owner, &opened.second, serial, &recipients, entropy)?;
        let opened = OpenedLock::made(opened.second.clone(), recipients).into();
        Ok(Self::Unlocked { joined: joined.clone(), opened, lock })
    }

    pub fn opened(&self) -> Option<&OpenedLock> {
        let Self::Unlocked { opened, .. } = self else { return None };
        Some(opened)
    }

    /// It stands in for the tag key, and gives the cipher's keys.
    pub fn for_objects(&self) -> Option<&TagKey> {
        match self {
            Self::Shared(secret) | Self::Unlocked { joined: secret, .. } => Some(secret),
            Self::None | Self::Locked { .. } | Self::Lost => None,
        }
    }

    pub fn lock(&self) -> Option<&Lock> {
        match self {
            Self::Locked { lock, .. } | Self::Unlocked { lock, .. } => Some(lock),
            Self::None | Self::Shared(_) | Self::Lost => None,
        }
    }
}
