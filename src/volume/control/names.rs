//! The names of the abstract sockets.
//!
//! `secfs/volume/ID` is the lock and the listener. `secfs/mount/DEVICE/ID` is only a signpost: it
//! leads from the table of mounts to the volume without a request to a mount that may be stuck,
//! or closed to root. Its name cannot be guessed, so no one can take it first.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::store::VolumeId;

pub fn volume(volume: VolumeId) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("secfs/volume/{volume}"))
}

pub fn put_up_signpost(device: &str, volume: VolumeId) -> io::Result<UnixDatagram> {
    let name = format!("secfs/mount/{device}/{volume}");
    let signpost = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
    signpost.shutdown(std::net::Shutdown::Read)?;
    Ok(signpost)
}

/// The volumes that claim to be mounted as `device`. Anyone can make such a claim.
pub fn follow_signposts(device: &str) -> io::Result<Vec<VolumeId>> {
    let sockets = std::fs::read("/proc/net/unix")?;
    let prefix = format!(" @secfs/mount/{device}/");
    let volume = |line: &str| u128::from_str_radix(line.split_once(&prefix)?.1, 16).ok();
    let sockets = String::from_utf8_lossy(&sockets);
    Ok(sockets.lines().filter_map(volume).map(|id| VolumeId(id.to_be_bytes())).collect())
}
