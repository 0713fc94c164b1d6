//! What the keys of a layout's objects are derived from.

use super::ids::LayoutId;
use super::lock::{Lock, Recipients, Secret};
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
        second: Secret,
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

    /// Draws the second secret of a new layout.
    pub fn locking(
        layout: (LayoutId, &TagKey),
        blocks: &[u8],
        recipients: &Recipients,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let mut second = Secret::default();
        entropy.stream()?(&mut second[..])?;
        let lock = Lock::new(layout, &second, 0, recipients, entropy)?;
        Ok(Self::Locked { shared: TagKey::secret_from_blocks(blocks), lock }.unlocked(second))
    }

    pub fn unlocked(self, second: Secret) -> Self {
        match self {
            Self::Locked { shared, lock } => {
                Self::Unlocked { joined: shared.joined_with(&second), second, lock }
            }
            other => other,
        }
    }

    pub fn relocked(
        &self,
        layout: (LayoutId, &TagKey),
        recipients: &Recipients,
        entropy: &dyn Entropy,
    ) -> Result<Self, Error> {
        let Self::Unlocked { joined, second, lock } = self else { return Err(Error::Locked) };
        let serial = lock.serial().saturating_add(1);
        let lock = Lock::new(layout, second, serial, recipients, entropy)?;
        Ok(Self::Unlocked { joined: joined.clone(), second: second.clone(), lock })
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
