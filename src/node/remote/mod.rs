//! What the kinds of node that secfs connects to by itself have in common.

pub mod retry;
pub mod url;

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Runtime};

use super::transfer::Transfer;

/// The threads that serve all connections. They start with the first.
pub fn reactor() -> io::Result<&'static Runtime> {
    static REACTOR: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let start = || {
        let threads = std::thread::available_parallelism().map_or(1, |count| count.get().min(4));
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(threads).thread_name("secfs-network").enable_all().build()
    };
    let reactor = REACTOR.get_or_init(start).as_ref();
    reactor.map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))
}

/// Waits until the limit on uploads lets so many bytes through.
pub async fn pace(transfer: &Transfer, bytes: usize) {
    let delay = transfer.delay_for(bytes);
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
}
