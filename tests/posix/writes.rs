//! Writes through the cache, past it and through mappings: what each shows, and how they agree.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::FallocateFlags;

use crate::common::{Mapping, random_bytes, sized};
use crate::{mount, remount, sh, volume};

const PAGE: usize = 4096;

/// Runs `work` while another thread repeats what `prepare` gives it.
fn beside<R: FnMut()>(prepare: impl FnOnce() -> R + Send, work: impl FnOnce()) {
    thread::scope(|scope| {
        let (working, ended) = mpsc::channel::<()>();
        let (prepared, ready) = mpsc::channel();
        scope.spawn(move || {
            let mut step = prepare();
            prepared.send(()).unwrap();
            while ended.try_recv() == Err(TryRecvError::Empty) {
                step();
            }
        });
        ready.recv().unwrap();
        work();
        drop(working);
    });
}

fn keep_reading(path: &Path, len: usize) -> impl FnMut() + use<> {
    let (file, mut bytes) = (File::open(path).unwrap(), vec![0; len]);
    move || {
        file.read_at(&mut bytes, 0).unwrap();
    }
}

#[test]
fn tar_finds_the_data_of_files_that_are_still_open() {
    let volume = volume();
    let mount = mount(&volume);
    let data = random_bytes(1, 1 << 20);
    let direct = File::create(mount.join("direct")).unwrap();
    let cached = File::create_new(mount.join("cached")).unwrap();
    for file in [&direct, &cached] {
        file.write_all_at(&data, 0).unwrap();
        assert_eq!(file.metadata().unwrap().blocks(), 2048);
    }
    let mapping = Mapping::new(&mount.join("mapped"), data.len());
    assert_eq!(mapping.file.metadata().unwrap().blocks(), 0);
    mapping.store(0, &data);
    assert_eq!(mapping.file.metadata().unwrap().blocks(), 2048);

    sh(&volume.scratch, "mkdir out; tar --sparse -C mount -c . | tar -C out -x");
    for name in ["direct", "cached", "mapped"] {
        assert!(fs::read(volume.scratch.join("out").join(name)).unwrap() == data, "{name}");
    }
    drop((direct, cached, mapping));
    mount.unmount();
}

#[test]
fn every_change_of_content_sets_the_times_and_a_later_time_holds() {
    let volume = volume();
    let mount = mount(&volume);
    let (path, source) = (mount.join("file"), mount.join("source"));
    fs::write(&source, "text").unwrap();
    let long_ago = UNIX_EPOCH + Duration::from_secs(1000);
    let both = || File::options().read(true).write(true).open(&path).unwrap();
    let allocate = |flags| rustix::fs::fallocate(both(), flags, 0, 9000).unwrap();
    let changes: [(&str, &dyn Fn()); 8] = [
        ("direct", &|| drop(sh(&mount, "echo text >> file"))),
        ("cached", &|| both().write_all_at(b"text", 0).unwrap()),
        ("emptied", &|| drop(File::create(&path).unwrap())),
        ("truncated", &|| both().set_len(1).unwrap()),
        ("allocated", &|| allocate(FallocateFlags::empty())),
        ("punched", &|| allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE)),
        ("copied", &|| {
            let source = File::open(&source).unwrap();
            assert_eq!(rustix::fs::copy_file_range(source, None, both(), None, 4), Ok(4));
        }),
        ("mapped", &|| {
            let mapping = Mapping::new(&path, PAGE);
            mapping.file.set_modified(long_ago).unwrap();
            mapping.store(0, b"text");
        }),
    ];
    for (name, change) in changes {
        File::create(&path).unwrap().set_modified(long_ago).unwrap();
        // Files are stamped by the coarse clock, which lags.
        let start = SystemTime::now() - Duration::from_secs(1);
        change();
        let found = fs::metadata(&path).unwrap();
        assert!(found.modified().unwrap() >= start, "{name}");
        assert_eq!((found.ctime(), found.ctime_nsec()), (found.mtime(), found.mtime_nsec()));
    }

    let mapping = Mapping::new(&path, PAGE);
    mapping.store(0, b"last");
    mapping.file.set_modified(long_ago).unwrap();
    drop(mapping);
    let mount = remount(&volume, mount);
    assert_eq!(fs::metadata(&path).unwrap().modified().unwrap(), long_ago);
    assert!(fs::read(&path).unwrap().starts_with(b"last"));
    mount.unmount();
}

#[test]
fn a_reader_beside_a_direct_writer_sees_each_write_that_has_returned() {
    let volume = volume();
    let mount = mount(&volume);
    let path = mount.join("file");
    let writer = File::create(&path).unwrap();
    let reader = File::open(&path).unwrap();
    let write_and_read = || {
        for round in 0..sized(500, 20_000) {
            // The file grows, and its last page is never full.
            let written = vec![round as u8; 3 * PAGE + round];
            writer.write_all_at(&written, 0).unwrap();
            let mut read = vec![0; written.len() + 1];
            assert_eq!(reader.read_at(&mut read, 0).unwrap(), written.len());
            assert!(read.starts_with(&written), "round {round}");
        }
    };
    beside(|| keep_reading(&path, 4 * PAGE), write_and_read);
    drop((writer, reader));
    mount.unmount();
}

#[test]
fn a_mapping_and_a_direct_writer_share_a_page_and_undo_nothing() {
    let volume = volume();
    let mount = mount(&volume);
    let path = mount.join("file");
    let writer = File::create(&path).unwrap();
    let keep_storing = || {
        let (mapping, mut count) = (Mapping::new(&path, PAGE), 0_u64);
        move || {
            let mut last = [0; 8];
            mapping.file.read_exact_at(&mut last, 0).unwrap();
            assert_eq!(u64::from_le_bytes(last), count);
            count += 1;
            mapping.store(0, &count.to_le_bytes());
        }
    };
    beside(keep_storing, || (8..1000).for_each(|at| writer.write_all_at(&[7], at).unwrap()));
    drop(writer);
    assert_eq!(fs::read(&path).unwrap()[8..1000], [7; 992]);
    let mount = remount(&volume, mount);
    assert_eq!(fs::read(&path).unwrap()[8..1000], [7; 992]);
    mount.unmount();
}

/// Writes at the start of `file` through Linux's asynchronous interface, and waits for the result.
fn write_asynchronously(context: libc::c_ulong, file: &File, data: &[u8]) {
    const PWRITE: u16 = 1;
    // SAFETY: zeros are a valid request.
    let mut request: libc::iocb = unsafe { std::mem::zeroed() };
    request.aio_lio_opcode = PWRITE;
    request.aio_fildes = file.as_raw_fd() as u32;
    request.aio_buf = data.as_ptr() as u64;
    request.aio_nbytes = data.len() as u64;
    let (requests, mut event) = ([&raw mut request], [0_i64; 4]);
    // SAFETY: the request and its data outlive the wait, and an event is four 64-bit words.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1_i64, requests.as_ptr()), 1);
        let (events, no_limit) = (event.as_mut_ptr(), std::ptr::null::<libc::timespec>());
        assert_eq!(
            libc::syscall(libc::SYS_io_getevents, context, 1_i64, 1_i64, events, no_limit),
            1
        );
    }
    assert_eq!(event[2], data.len() as i64);
}

/// What generic/451 of xfstests does.
#[test]
fn buffered_reads_see_an_asynchronous_direct_write_that_has_completed() {
    const BYTES: usize = 160 * PAGE;
    let volume = volume();
    let mount = mount(&volume);
    let mut context: libc::c_ulong = 0;
    // SAFETY: the call only writes the context's id.
    assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1_i64, &raw mut context) }, 0);
    for also_reads in [true, false] {
        let path = mount.join(also_reads.to_string());
        let mut options = File::options();
        options.read(also_reads).write(true).create(true).custom_flags(libc::O_DIRECT);
        let writer = options.open(&path).unwrap();
        writer.set_len(BYTES as u64).unwrap();
        let write_and_read = || {
            for round in 0..sized(60, 5000) {
                let written = vec![round as u8; BYTES];
                write_asynchronously(context, &writer, &written);
                assert!(fs::read(&path).unwrap() == written, "round {round}");
            }
        };
        beside(|| keep_reading(&path, BYTES), write_and_read);
    }
    mount.unmount();
}
