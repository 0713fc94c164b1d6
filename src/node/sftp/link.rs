//! Keeps one session with a server, and makes a new one when that breaks.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::server::Server;
use super::session::{Handle, Session};
use crate::node::remote::retry::{Failure, Retrier, Retryability};

/// Well below 128, from which on the library garbles the handles of OpenSSH.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(24).unwrap();
const DURABLE_FOLDERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// After a failure no connection is tried for this long. Servers ban those who keep knocking.
const REST_IF_UNREACHABLE: Duration = Duration::from_secs(1);
const REST_IF_REFUSED: Duration = Duration::from_secs(60);

pub struct ServerLink {
    pub server: Arc<Server>,
    state: Mutex<LinkState>,
    retrier: Arc<Retrier>,
}

enum LinkState {
    Idle,
    Connected(Arc<Connection>),
    Resting { until: Instant, cause: Failure },
}

/// A session, with what is good for only as long as it is.
pub struct Connection {
    pub session: Arc<Session>,
    /// Each with the size that it had when it was opened.
    pub open_files: Mutex<LruCache<String, (Arc<Handle>, u64)>>,
    /// The folders whose paths we have made and synced.
    pub durable_folders: Mutex<LruCache<String, ()>>,
}

impl ServerLink {
    pub fn new(server: Arc<Server>) -> Self {
        Self { server, state: Mutex::new(LinkState::Idle), retrier: Arc::default() }
    }

    /// One more to the same server.
    pub fn another(&self) -> Self {
        Self { retrier: self.retrier.clone(), ..Self::new(self.server.clone()) }
    }

    /// Runs `work`, and again on a new connection if that one breaks.
    pub fn ask<T>(
        &self,
        mut work: impl AsyncFnMut(&Connection) -> Result<T, Failure>,
    ) -> io::Result<T> {
        self.retrier.run(|| {
            let connection = self.connect()?;
            let outcome = connection.session.run(work(&connection));
            if outcome
                .as_ref()
                .is_err_and(|failure| failure.retryability == Retryability::Unreachable)
            {
                let mut state = self.state.lock();
                if matches!(&*state, LinkState::Connected(it) if Arc::ptr_eq(it, &connection)) {
                    *state = LinkState::Idle;
                }
            }
            outcome
        })
    }

    /// The connection, unless there is none or one is being made.
    pub fn current(&self) -> Option<Arc<Connection>> {
        match &*self.state.try_lock_for(Duration::from_millis(100))? {
            LinkState::Connected(connection) => Some(connection.clone()),
            _ => None,
        }
    }

    fn connect(&self) -> Result<Arc<Connection>, Failure> {
        let mut state = self.state.lock();
        match &*state {
            LinkState::Connected(connection) => return Ok(connection.clone()),
            LinkState::Resting { until, cause } if Instant::now() < *until => {
                return Err(cause.clone());
            }
            LinkState::Idle | LinkState::Resting { .. } => {}
        }
        let session = Session::connect(&self.server).inspect_err(|cause| {
            let is_refused = cause.kind == io::ErrorKind::PermissionDenied;
            let rest = if is_refused { REST_IF_REFUSED } else { REST_IF_UNREACHABLE };
            *state = LinkState::Resting { until: Instant::now() + rest, cause: cause.clone() };
        })?;
        let open_files = Mutex::new(LruCache::new(OPEN_FILES));
        let durable_folders = Mutex::new(LruCache::new(DURABLE_FOLDERS));
        let connection = Arc::new(Connection { session, open_files, durable_folders });
        *state = LinkState::Connected(connection.clone());
        Ok(connection)
    }
}
