//! What secfs makes of the storage under its nodes: who may read it, which nodes share a disk, how
//! much room there is, and whether it is still there. Each test runs on three nodes and on six.

#[path = "../common/mod.rs"]
mod common;

mod crowded;
mod idle;
mod placing;
mod privacy;
mod remote_space;
mod shared_disks;
mod storage;

const NODE_COUNTS: [usize; 2] = [3, 6];
const MIB: u64 = 1 << 20;
