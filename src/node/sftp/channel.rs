//! The pipe to `ssh` or `rclone`, which tells when it has broken.
//!
//! The library leaves the requests that were under way then waiting for their time limit.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;
use tokio::sync::watch;

pub struct Channel {
    stream: UnixStream,
    is_broken: watch::Sender<bool>,
}

impl Channel {
    /// The receiver turns true when no more answers can come.
    pub fn new(stream: UnixStream) -> (Self, watch::Receiver<bool>) {
        let (is_broken, receiver) = watch::channel(false);
        (Self { stream, is_broken }, receiver)
    }
}

impl AsyncRead for Channel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        let outcome = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        if outcome.is_err() || (room > 0 && buffer.remaining() == room) {
            self.is_broken.send_replace(true);
        }
        Poll::Ready(outcome)
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[test]
    fn it_is_broken_once_the_last_byte_has_been_read() {
        crate::node::remote::reactor().unwrap().block_on(async {
            let (ours, theirs) = UnixStream::pair().unwrap();
            let (mut channel, is_broken) = Channel::new(ours);
            theirs.writable().await.unwrap();
            theirs.try_write(b"last").unwrap();
            drop(theirs);
            assert_eq!(channel.read(&mut [0; 8]).await.unwrap(), 4);
            assert!(!*is_broken.borrow());
            assert_eq!(channel.read(&mut [0; 8]).await.unwrap(), 0);
            assert!(*is_broken.borrow());
        });
    }
}
