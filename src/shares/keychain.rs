//! The keys that this process has for locks, and where it can ask for a passphrase.

use parking_lot::Mutex;

use super::error::Error;
use super::format::{Identity, Layout, Lock, OpenedLock, Passphrase};

/// Gives a passphrase to try, after so many wrong ones; or else why it has none, and the next step.
pub type PassphraseSource = Box<dyn FnMut(usize) -> Result<Passphrase, String> + Send>;

/// It keeps no passphrase, only the keys that right ones gave.
#[derive(Default)]
pub struct Keychain {
    identities: Mutex<Vec<Identity>>,
    source: Mutex<Option<PassphraseSource>>,
}

impl Keychain {
    pub fn set_source(&self, source: Option<PassphraseSource>) {
        *self.source.lock() = source;
    }

    pub fn add(&self, identity: Identity) {
        self.identities.lock().push(identity);
    }

    /// Wipes the keys. Layouts that are open stay so.
    pub fn clear(&self) {
        self.identities.lock().clear();
    }

    /// Opens the layout's lock with a key that is here already.
    pub(super) fn open(&self, layout: &Layout) -> Option<OpenedLock> {
        let (lock, owner) = (layout.secrets.lock()?, (&layout.descriptor, &layout.key));
        self.identities.lock().iter().find_map(|identity| lock.open(owner, identity))
    }

    /// Asks until it has a key for the recipients of one of these locks.
    pub(super) fn ask_for(&self, locks: &[&Lock]) -> Result<(), Error> {
        let mut source = self.source.lock();
        let source = source.as_mut().ok_or(Error::Locked)?;
        let mut recipients: Vec<_> = locks.iter().map(|lock| lock.keys()).collect();
        recipients.dedup();
        for wrong in 0.. {
            let typed = source(wrong).map_err(Error::Passphrase)?;
            for recipients in &recipients {
                if let Some((_, identity)) = recipients.admit(&typed)? {
                    self.add(identity);
                    return Ok(());
                }
            }
        }
        Err(Error::Locked)
    }
}
