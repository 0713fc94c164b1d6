//! A frame is a version byte, a length in four little-endian bytes, and one encoded message.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::wire;

const VERSION: u8 = 3;

fn invalid(problem: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, problem.to_string())
}

fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = wire::encode(message).map_err(invalid)?;
    Ok([&[VERSION][..], &(body.len() as u32).to_le_bytes(), &body].concat())
}

fn decode<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<T> {
    let mut header = [0; 5];
    input.read_exact(&mut header)?;
    let [version, length @ ..] = header;
    if version != VERSION {
        return Err(invalid(
            "it is another version of secfs. Unmount with umount, and mount again",
        ));
    }
    let length = u32::from_le_bytes(length) as usize;
    if length > wire::MAX_BYTES {
        return Err(invalid(wire::Error::TooLarge));
    }
    let mut body = vec![0; length];
    input.read_exact(&mut body)?;
    wire::decode(&body).map_err(invalid)
}

/// One connection.
pub struct ControlChannel(pub(super) UnixStream);

impl ControlChannel {
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        (&self.0).write_all(&encode(message)?)
    }

    pub(super) fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        decode(&mut &self.0)
    }

    /// The user and the process at the other end, as the kernel vouches for them. The process is 0
    /// if it is in another namespace.
    pub(super) fn peer(&self) -> io::Result<libc::ucred> {
        let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut size = size_of::<libc::ucred>() as libc::socklen_t;
        let socket = std::os::fd::AsRawFd::as_raw_fd(&self.0);
        // SAFETY: the kernel writes at most `size` bytes to `peer`, which has that size.
        let result = unsafe {
            let peer = (&raw mut peer).cast();
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, peer, &mut size)
        };
        if result == 0 { Ok(peer) } else { Err(io::Error::last_os_error()) }
    }
}

/// Reads `bytes` as what a client sent, and as what a host sent.
#[cfg(any(test, feature = "internals"))]
pub fn fuzz(bytes: &[u8]) {
    fn read_all<T: DeserializeOwned + Serialize>(mut input: &[u8]) {
        while let Ok(message) = decode::<T>(&mut input) {
            let frame = encode(&message).expect("what was decoded encodes");
            let again: T = decode(&mut &frame[..]).expect("what was encoded decodes");
            assert_eq!(encode(&again).ok(), Some(frame));
        }
    }
    read_all::<super::message::ControlRequest>(bytes);
    read_all::<super::message::ControlReply>(bytes);
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::volume::control::ControlRequest;

    #[test]
    fn other_versions_false_lengths_and_short_frames_are_refused() {
        let frame = encode(&ControlRequest::Unmount { force: true }).unwrap();
        assert_eq!(frame, [3, 2, 0, 0, 0, 14, 1]);
        let read =
            |mut bytes: &[u8]| decode::<ControlRequest>(&mut bytes).map_err(|error| error.kind());
        assert!(matches!(read(&frame), Ok(ControlRequest::Unmount { force: true })));
        assert_eq!(read(&frame[..6]).err(), Some(ErrorKind::UnexpectedEof));
        assert_eq!(read(&[1, 1, 0, 0, 0, 0]).err(), Some(ErrorKind::InvalidData));
        assert_eq!(read(&[3, 255, 255, 255, 255]).err(), Some(ErrorKind::InvalidData));
    }

    #[test]
    fn random_frames_never_panic() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let length = random.random_range(0..12);
            let mut frame = vec![VERSION, length, 0, 0, 0];
            frame.extend((0..length).map(|_| random.random_range(0..16u8).wrapping_sub(5)));
            fuzz(&frame);
        }
    }
}
