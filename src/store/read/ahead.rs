//! How much more to fetch than was asked for, by the reads so far and the nodes' profile. No I/O.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::cache::ChunkKey;
use crate::base::sequential::SequentialReads;
use crate::shares::Profile;
use crate::store::env::Options;

const MAX_AHEAD_BYTES: u64 = 16 << 20;
/// Cloud mounts are read an object at a time, so it takes a few objects to keep them all busy.
const MAX_BILLED_AHEAD_BYTES: u64 = 48 << 20;
/// Where requests are billed, so many chunks are asked for in one.
const CHUNKS_PER_PIECE: u64 = 4;
/// Small files that were written together lie this close.
const NEIGHBOURHOOD_BYTES: u64 = 64 << 10;
/// With nodes this far away, a round trip costs more than a chunk.
const DISTANT: Duration = Duration::from_millis(5);
/// A run that had none of the last so many reads has ended.
const PAUSE_READS: u64 = 32;
const REMEMBERED_MISSES: usize = 32;

/// How the caller's reads relate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadHint {
    /// Part of a large file.
    Part,
    /// A file of at most 256 KiB: its neighbours in the log may be wanted next.
    SmallFile,
}

/// What is known of a read besides its addresses.
#[derive(Clone, Copy)]
pub struct ReadContext {
    pub hint: ReadHint,
    /// The size of the caller's whole request, of which this may be a part.
    pub request_bytes: u64,
    pub profile: Profile,
    /// Shares have lately come from the system's cache, so fetching early would only add a copy.
    pub is_warm: bool,
}

/// What is fetched for bytes that the cache lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FetchSize {
    Blocks,
    Chunk,
    Object,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forecast {
    /// So many bytes behind the read are worth fetching now.
    pub ahead_bytes: u64,
    /// `None` if that is for [`ReadAhead::after_miss`] to say.
    pub on_miss: Option<FetchSize>,
}

pub struct ReadAhead {
    cache_bytes: u64,
    /// A request of this size comes from the kernel's own read-ahead.
    large_request_bytes: u64,
    least_run_bytes: u64,
    runs: SequentialReads<(), ()>,
    misses: VecDeque<ChunkKey>,
}

/// How many bytes of an object go into one request.
pub fn piece_bytes(options: &Options, profile: &Profile, chunk_bytes: u64) -> u64 {
    let most = if profile.is_billed { CHUNKS_PER_PIECE } else { 1 };
    (options.cache_bytes() / 16 / chunk_bytes).clamp(1, most) * chunk_bytes
}

impl ReadAhead {
    pub fn new(options: &Options) -> Self {
        Self {
            cache_bytes: options.cache_bytes(),
            large_request_bytes: options.piece_bytes() / 2,
            least_run_bytes: options.least_run_bytes,
            runs: SequentialReads::default(),
            misses: VecDeque::new(),
        }
    }

    /// Notes a read of these addresses.
    pub fn forecast(&mut self, addresses: Range<u64>, read: &ReadContext) -> Forecast {
        let is_small_file = read.hint == ReadHint::SmallFile;
        let slack = if is_small_file { NEIGHBOURHOOD_BYTES } else { 4 * read.request_bytes };
        let own_bytes = addresses.end - addresses.start;
        let run = self.runs.follow((), addresses, slack, || ()).length - own_bytes;
        let is_cold = !read.is_warm || read.profile.is_billed;
        // Small files are asked for one at a time, so another core can decode the next meanwhile.
        if run >= self.least_run_bytes && (is_cold || is_small_file) {
            let ahead_bytes = self.window(run, &read.profile);
            return Forecast { ahead_bytes, on_miss: Some(FetchSize::Chunk) };
        }
        // The kernel's read-ahead arrives far out of order, but in large requests. Fetching just
        // a part for one of them would fetch that part again with the rest of its chunk.
        let on_miss = match is_cold {
            true if read.request_bytes >= self.large_request_bytes => Some(FetchSize::Chunk),
            true if is_small_file => None,
            _ => Some(FetchSize::Blocks),
        };
        Forecast { ahead_bytes: 0, on_miss }
    }

    /// The more, the longer the `run` has been.
    fn window(&self, run: u64, profile: &Profile) -> u64 {
        if !profile.is_billed {
            return run.min(MAX_AHEAD_BYTES).min(self.cache_bytes / 4);
        }
        let long_runs =
            self.runs.recent(PAUSE_READS).filter(|it| it.length > 8 * self.least_run_bytes);
        let for_all = MAX_BILLED_AHEAD_BYTES.min(self.cache_bytes / 4 * 3);
        (4 * run).min(for_all / long_runs.count().max(1) as u64)
    }

    /// For a small file. A second one from the same chunk suggests a tree being read, and from
    /// distant nodes so does one from the same object.
    pub fn after_miss(
        &mut self,
        (object, start): ChunkKey,
        object_bytes: u64,
        profile: &Profile,
    ) -> FetchSize {
        let is_distant = profile.latency.is_some_and(|latency| latency >= DISTANT);
        let (key, size) = match is_distant && object_bytes <= self.cache_bytes / 2 {
            true => ((object, u64::MAX), FetchSize::Object),
            false => ((object, start), FetchSize::Chunk),
        };
        let is_second = self.misses.contains(&key);
        self.misses.truncate(REMEMBERED_MISSES - 1);
        self.misses.push_front(key);
        if is_second { size } else { FetchSize::Blocks }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::hooks::forge;

    const MIB: u64 = 1 << 20;

    /// How many MiB are read ahead after the one at `at`.
    fn read(ahead: &mut ReadAhead, at: u64, profile: Profile, is_warm: bool) -> u64 {
        let read = ReadContext { hint: ReadHint::Part, request_bytes: MIB, profile, is_warm };
        ahead.forecast(at * MIB..(at + 1) * MIB, &read).ahead_bytes / MIB
    }

    #[test]
    fn the_window_grows_with_the_run_and_stays_shut_while_disks_are_warm() {
        let windows = |profile, is_warm| {
            let mut ahead = ReadAhead::new(&Options::default());
            let all: Vec<u64> = (0..30).map(|at| read(&mut ahead, at, profile, is_warm)).collect();
            [all[0], all[2], all[29]]
        };
        assert_eq!(windows(Profile::DISK, false), [0, 2, 16]);
        assert_eq!(windows(Profile::DISK, true), [0, 0, 0]);
        assert_eq!(windows(Profile::SERVER, true), [0, 8, 48]);
    }

    #[test]
    fn two_readers_share_the_memory_until_one_has_ended() {
        let mut ahead = ReadAhead::new(&Options::default());
        let mut read = |at| read(&mut ahead, at, Profile::SERVER, false);
        assert_eq!((0..20).map(|at| [read(at), read(1000 + at)]).last(), Some([24, 24]));
        assert_eq!((20..60).map(read).last(), Some(48));
    }

    #[test]
    fn a_lone_read_fetches_its_blocks_and_a_second_small_file_its_neighbours() {
        let mut ahead = ReadAhead::new(&Options::default());
        let lone = ReadContext {
            hint: ReadHint::Part,
            request_bytes: 4096,
            profile: Profile::SERVER,
            is_warm: false,
        };
        assert_eq!(ahead.forecast(0..4096, &lone).on_miss, Some(FetchSize::Blocks));
        let small_file = ReadContext { hint: ReadHint::SmallFile, ..lone };
        assert_eq!(ahead.forecast(MIB..MIB + 4096, &small_file).on_miss, None);

        let id = forge::object(1).id;
        let mut misses =
            |profile| [0, MIB, MIB].map(|at| ahead.after_miss((id, at), 4 * MIB, &profile));
        assert_eq!(misses(Profile::DISK), [FetchSize::Blocks, FetchSize::Blocks, FetchSize::Chunk]);
        let distant = Profile { latency: Some(DISTANT), ..Profile::SERVER };
        assert_eq!(misses(distant), [FetchSize::Blocks, FetchSize::Object, FetchSize::Object]);
    }
}
