//! The values that callers of the filesystem see.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::limits::{GENERATION_END, NUMBER_BITS, NUMBER_END};

/// The name in the root under which snapshots appear. Listings leave it out.
pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";

/// The state to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum View {
    Live,
    Snapshot(u32),
}

/// A file in the live tree or in one snapshot. It lasts across mounts, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u64);

impl InodeId {
    pub const ROOT: Self = Self(1);
    /// The directory `.snapshots`.
    pub const SNAPSHOTS: Self = Self((GENERATION_END as u64) << NUMBER_BITS);

    pub(super) fn new(view: View, number: u64) -> Self {
        match view {
            View::Live => Self(number),
            View::Snapshot(generation) => Self(u64::from(generation) << NUMBER_BITS | number),
        }
    }

    pub(super) fn view(self) -> View {
        match (self.0 >> NUMBER_BITS) as u32 {
            0 => View::Live,
            generation => View::Snapshot(generation),
        }
    }

    pub(super) fn number(self) -> u64 {
        self.0 % NUMBER_END
    }

    /// Whether it may be changed: neither in a snapshot nor `.snapshots` itself.
    pub fn is_live(self) -> bool {
        self.view() == View::Live
    }
}

/// A time as in `timespec`. Packed, since every inode holds four.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(Rust, packed(4))]
pub struct Time {
    seconds: i64,
    nanoseconds: u32,
}

impl Time {
    const MAX_NANOSECONDS: u32 = 999_999_999;

    /// Whole seconds since 1970, rounded down.
    pub fn seconds(self) -> i64 {
        self.seconds
    }

    /// Always less than a second, whatever was stored.
    pub fn nanoseconds(self) -> u32 {
        self.nanoseconds.min(Self::MAX_NANOSECONDS)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let total = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(Self::MAX_NANOSECONDS) + 1;
        Self {
            seconds: total.div_euclid(second) as i64,
            nanoseconds: total.rem_euclid(second) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds().unsigned_abs());
        let second = if time.seconds() < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanoseconds().into())
    }
}

/// The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileKind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub id: InodeId,
    pub kind: FileKind,
    /// The low twelve bits of `st_mode`.
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// A device node's number, in the kernel's 32-bit encoding, which is also a valid `dev_t`.
    pub device: u32,
    pub size: u64,
    /// The bytes of a file that are not in holes.
    pub stored: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub created: Time,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub attributes: Attributes,
    /// Continues the listing after this entry.
    pub cookie: u64,
}

/// Who made a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    Person,
    Schedule,
}

/// A snapshot's time also tells its origin. A person may choose any name, but no clock gives these
/// nanoseconds, and the first release keeps them as they are.
impl Origin {
    const SCHEDULE_NANOSECONDS: u32 = u32::MAX;

    pub(super) fn mark(self, created: Time) -> Time {
        match self {
            Self::Person => created,
            Self::Schedule => Time { nanoseconds: Self::SCHEDULE_NANOSECONDS, ..created },
        }
    }

    pub(super) fn marked_in(created: Time) -> Self {
        if created.nanoseconds == Self::SCHEDULE_NANOSECONDS {
            Self::Schedule
        } else {
            Self::Person
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: Vec<u8>,
    /// In seconds since 1970.
    pub created: i64,
    pub origin: Origin,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub snapshot: Snapshot,
    /// The file data that deleting this snapshot alone would give back.
    pub freed_bytes: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes_of_a_schedules_mark() {
        let last = Time { seconds: 1, nanoseconds: Time::MAX_NANOSECONDS };
        let marked = Origin::Schedule.mark(last);
        assert_eq!(crate::base::wire::encode(&marked).unwrap(), [2, 252, 255, 255, 255, 255]);
        assert_eq!([last, marked].map(Origin::marked_in), [Origin::Person, Origin::Schedule]);
    }

    #[test]
    fn every_time_that_the_kernel_can_pass_survives() {
        for seconds in [i64::MIN, -1, 0, 1, i64::MAX] {
            for nanoseconds in [0, 1, Time::MAX_NANOSECONDS] {
                let time = Time { seconds, nanoseconds };
                assert_eq!(Time::from(SystemTime::from(time)), time);
            }
        }
    }
}
