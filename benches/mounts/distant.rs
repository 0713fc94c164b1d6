//! Nodes that take 20 ms for every operation. It drives the filesystem without a kernel, as the delay
//! has to go in below it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use secfs::code::{Code, Family};
use secfs::internals::fs::{Filesystem, InodeId, NewContent, NewFile};
use secfs::internals::node::{Backend, Capacity, Entry, Profile, Setup, Shortcuts, Transfer};
use secfs::internals::store::{EntropySource, Env, Options, Site};

use crate::common::{Scratch, random_bytes};
use crate::{MIB, seconds};

const DELAY: Duration = Duration::from_millis(20);
const LONG_BYTES: u64 = 256 * MIB;
const SMALL_FILES: usize = 8000;
const SMALL_BYTES: usize = 12 << 10;

/// When each of one node's operations began and ended.
#[derive(Default)]
struct Timeline(Mutex<Vec<(Instant, Instant)>>);

impl Timeline {
    fn delay<T>(&self, operation: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        std::thread::sleep(DELAY);
        let result = operation();
        self.0.lock().unwrap().push((start, Instant::now()));
        result
    }

    /// The operations since the last call, and the seconds in which any was under way.
    fn take(&self) -> (usize, f64) {
        let mut spans = std::mem::take(&mut *self.0.lock().unwrap());
        spans.sort();
        let mut busy = Duration::ZERO;
        let mut covered = None;
        for (start, end) in &spans {
            busy += end
                .saturating_duration_since(covered.map_or(*start, |covered| (*start).max(covered)));
            covered = covered.max(Some(*end));
        }
        (spans.len(), busy.as_secs_f64())
    }
}

struct Distant(Arc<dyn Backend>, Arc<Timeline>);

impl Shortcuts for Distant {}

impl Setup for Distant {
    fn make_root(&self) -> io::Result<Vec<PathBuf>> {
        self.0.make_root()
    }
}

impl Backend for Distant {
    /// A directory takes four operations for it: create, write, sync and close.
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        for _ in 0..3 {
            self.1.delay(|| ());
        }
        self.1.delay(|| self.0.put(guards, path, transfer))
    }

    fn read(
        &self,
        path: &str,
        offset: u64,
        buffer: &mut [u8],
        progress: &dyn Fn(),
    ) -> io::Result<usize> {
        self.1.delay(|| self.0.read(path, offset, buffer, progress))
    }

    fn list(&self, folder: &str, sizes: bool, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        self.1.delay(|| self.0.list(folder, sizes, progress))
    }

    fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        self.1.delay(|| self.0.delete(guards, path))
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.1.delay(|| self.0.capacity())
    }

    fn profile(&self) -> Profile {
        Profile::DISK
    }
}

fn create(filesystem: &Filesystem, name: &str) -> InodeId {
    let new = NewFile { content: NewContent::File, permissions: 0o644, umask: 0, uid: 0, gid: 0 };
    filesystem.make(InodeId::ROOT, Some(name.as_bytes()), &new).unwrap().id
}

fn read(filesystem: &Filesystem, name: &str, offset: u64, expected: &[u8], buffer: &mut [u8]) {
    let id = filesystem.lookup(InodeId::ROOT, name.as_bytes()).unwrap().id;
    assert_eq!(filesystem.read(id, offset, buffer).unwrap(), expected.len());
    assert!(buffer == expected);
}

pub fn run(place: &Path) {
    let scratch = Scratch::in_folder(place);
    let env = Env::system(&EntropySource::Generator).unwrap();
    let timelines: Vec<Arc<Timeline>> = (0..6).map(|_| Arc::default()).collect();
    let distant = |(index, timeline): (usize, &Arc<Timeline>)| {
        let Site { path, backend } = Site::directory(scratch.join(index.to_string()));
        Site { path, backend: Arc::new(Distant(backend, timeline.clone())) }
    };
    let sites: Vec<Site> = timelines.iter().enumerate().map(distant).collect();
    Filesystem::create_plain(&env, &sites, &Code::new(Family::Grs, 6, 2, 2).unwrap()).unwrap();

    println!(
        "\n| with 20 ms for each node operation | seconds | operations a node | least share of the time that a node is busy |\n|---|--:|--:|--:|"
    );
    let measure = |name: &str, work: &mut dyn FnMut(&Filesystem)| {
        let filesystem = Filesystem::open(&env, &sites, &Options::default()).unwrap();
        let background = filesystem.store().spawn_background();
        timelines.iter().for_each(|timeline| _ = timeline.take());
        let took = seconds(|| {
            work(&filesystem);
            filesystem.store().sync().unwrap();
        });
        let (counts, busy): (Vec<usize>, Vec<f64>) =
            timelines.iter().map(|timeline| timeline.take()).unzip();
        let least = busy.into_iter().fold(took, f64::min);
        println!(
            "| {name} | {took:.2} | {} | {:.0}% |",
            counts.iter().max().unwrap(),
            100.0 * least / took
        );
        drop(background);
        filesystem.close().unwrap();
    };
    let data = random_bytes(1, MIB as usize);
    let mut buffer = vec![0; MIB as usize];
    let offsets = || (0..LONG_BYTES).step_by(MIB as usize);
    measure("write 256 MiB", &mut |filesystem| {
        let id = create(filesystem, "long");
        offsets().for_each(|offset| filesystem.write(id, offset, &data).unwrap());
    });
    measure("read it", &mut |filesystem| {
        offsets().for_each(|offset| read(filesystem, "long", offset, &data, &mut buffer))
    });
    let small = |index: usize| &data[index..][..SMALL_BYTES];
    measure("write 8,000 files of 12 KiB", &mut |filesystem| {
        (0..SMALL_FILES).for_each(|index| {
            filesystem.write(create(filesystem, &index.to_string()), 0, small(index)).unwrap()
        });
    });
    measure("read them", &mut |filesystem| {
        (0..SMALL_FILES).for_each(|index| {
            read(filesystem, &index.to_string(), 0, small(index), &mut buffer[..SMALL_BYTES])
        });
    });
}
