//! Where the random blocks of a stripe come from.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::aead::{Aad, LessSafeKey, Nonce};
use parking_lot::Mutex;
use rand::TryRng;
use rand::rngs::SysRng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::error::Error;
use super::format::tag;
use crate::base::text;

/// A device that gives no byte for this long is stuck.
const DEVICE_PATIENCE: Duration = Duration::from_secs(10);
/// A device's output is judged in pieces of this size.
const SAMPLE_BYTES: usize = 512;
const REMEMBERED_SAMPLES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum EntropySource {
    /// An AES-256 key stream, with a new key from the system for every object.
    #[default]
    Generator,
    /// The system's generator, for every stripe.
    Os,
    /// A character device or a pipe.
    Device(PathBuf),
}

pub trait Entropy: Send + Sync {
    /// Randomness for one object.
    fn stream(&self) -> Result<RandomStream<'_>, Error>;

    /// Bytes that are public, but must never repeat. They come straight from the system, which
    /// knows when a machine is resumed from an image, and never makes a caller wait.
    fn salt(&self) -> Result<[u8; 16], Error> {
        let mut salt = [0; 16];
        fill_from_system(&mut salt).map(|()| salt)
    }
}

/// Fills a buffer with uniform bytes that were never given out before.
pub type RandomStream<'a> = Box<dyn FnMut(&mut [u8]) -> Result<(), Error> + 'a>;

impl EntropySource {
    pub fn open(&self) -> Result<Arc<dyn Entropy>, Error> {
        Ok(match self {
            Self::Generator => Arc::new(Generator),
            Self::Os => Arc::new(Os),
            Self::Device(path) => Arc::new(RandomDevice::open(path)?),
        })
    }
}

fn fill_from_system(bytes: &mut [u8]) -> Result<(), Error> {
    let failed = |error| Error::Entropy {
        name: "of the system".into(),
        problem: format!("failed ({error})"),
    };
    SysRng.try_fill_bytes(bytes).map_err(failed)
}

struct Os;

impl Entropy for Os {
    fn stream(&self) -> Result<RandomStream<'_>, Error> {
        Ok(Box::new(fill_from_system))
    }
}

struct Generator;

impl Entropy for Generator {
    fn stream(&self) -> Result<RandomStream<'_>, Error> {
        let mut seed = zeroize::Zeroizing::new([0; 32]);
        fill_from_system(&mut *seed)?;
        let key = tag::gcm_key(*seed);
        let mut calls = 0;
        Ok(Box::new(move |bytes| {
            calls += 1;
            add_key_stream(&key, calls, bytes);
            Ok(())
        }))
    }
}

/// Whatever `bytes` held, adding a fresh key stream leaves them uniform. GCM is counter mode with a
/// tag that we drop; it is used because the library has its widest vector code for it.
fn add_key_stream(key: &LessSafeKey, call: u64, bytes: &mut [u8]) {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&call.to_le_bytes());
    let sealed =
        key.seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), bytes);
    let _tag = sealed.expect("a stripe is far below GCM's size limit");
}

struct RandomDevice {
    name: String,
    state: Mutex<(File, Monitor)>,
}

impl RandomDevice {
    fn open(path: &Path) -> Result<Self, Error> {
        let name = text::path(path);
        let failed = |problem| Error::Entropy { name: name.clone(), problem };
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let (kind, file) = opened
            .and_then(|file| Ok((file.metadata()?.file_type(), file)))
            .map_err(|error| failed(format!("cannot be opened ({error})")))?;
        if !kind.is_char_device() && !kind.is_fifo() {
            let problem =
                "is not a character device or a pipe, and stored bytes would be used twice";
            return Err(failed(problem.into()));
        }
        let device = Self { name, state: Mutex::new((file, Monitor::default())) };
        device.fill(&mut [0; 2 * SAMPLE_BYTES])?;
        Ok(device)
    }

    fn fill(&self, bytes: &mut [u8]) -> Result<(), Error> {
        let (file, monitor) = &mut *self.state.lock();
        let mut sample = zeroize::Zeroizing::new([0; SAMPLE_BYTES]);
        for piece in bytes.chunks_mut(SAMPLE_BYTES) {
            read_patiently(file, &mut *sample)
                .and_then(|()| monitor.judge(&sample))
                .map_err(|problem| Error::Entropy { name: self.name.clone(), problem })?;
            piece.copy_from_slice(&sample[..piece.len()]);
        }
        Ok(())
    }
}

impl Entropy for RandomDevice {
    fn stream(&self) -> Result<RandomStream<'_>, Error> {
        Ok(Box::new(|bytes| self.fill(bytes)))
    }
}

fn read_patiently(mut file: &File, mut rest: &mut [u8]) -> Result<(), String> {
    let mut last_byte = Instant::now();
    while !rest.is_empty() {
        if last_byte.elapsed() > DEVICE_PATIENCE {
            return Err(format!("is stuck: it gave nothing for {} s", DEVICE_PATIENCE.as_secs()));
        }
        // A pipe that no writer has opened yet reads as ended, but does not poll as ready.
        let second = Timespec { tv_sec: 1, tv_nsec: 0 };
        if poll(&mut [PollFd::new(file, PollFlags::IN)], Some(&second)) != Ok(1) {
            continue;
        }
        match file.read(rest) {
            Ok(0) => return Err("has ended".into()),
            Ok(count) => {
                rest = &mut rest[count..];
                last_byte = Instant::now();
            }
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                std::thread::sleep(Duration::from_millis(1));
            }
            Err(error) => return Err(format!("failed ({error})")),
        }
    }
    Ok(())
}

/// Notices a device that is plainly broken. No test of its output can show that it is good.
#[derive(Default)]
struct Monitor {
    recent_starts: VecDeque<[u8; 16]>,
}

impl Monitor {
    fn judge(&mut self, sample: &[u8; SAMPLE_BYTES]) -> Result<(), String> {
        // Ten standard deviations: a sound source gets this far once in 10^23 samples.
        let ones: u32 = sample.iter().map(|byte| byte.count_ones()).sum();
        if ones.abs_diff(SAMPLE_BYTES as u32 * 4) > 320 {
            return Err("is stuck: its bits are far from evenly zero and one".into());
        }
        let start: [u8; 16] = std::array::from_fn(|index| sample[index]);
        if self.recent_starts.contains(&start)
            || sample[1..].windows(16).any(|later| later == start)
        {
            return Err("is stuck: it repeats itself".into());
        }
        self.recent_starts.truncate(REMEMBERED_SAMPLES - 1);
        self.recent_starts.push_front(start);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path) -> String {
        EntropySource::Device(path.into()).open().err().expect("it is refused").to_string()
    }

    #[test]
    fn no_source_repeats_itself() {
        let device = EntropySource::Device("/dev/urandom".into());
        for source in [EntropySource::Generator, EntropySource::Os, device] {
            let entropy = source.open().unwrap();
            let mut monitor = Monitor::default();
            for _object in 0..3 {
                let mut stream = entropy.stream().unwrap();
                for _stripe in 0..3 {
                    let mut sample = [0; SAMPLE_BYTES];
                    stream(&mut sample).unwrap();
                    assert_eq!(monitor.judge(&sample), Ok(()));
                }
            }
        }
    }

    #[test]
    fn files_and_broken_devices_are_refused() {
        assert!(refusal(tempfile::NamedTempFile::new().unwrap().path()).contains("used twice"));
        assert!(refusal(Path::new("/dev/zero")).contains("stuck"));
        assert!(refusal(Path::new("/dev/null")).contains("ended"));
        assert!(Monitor::default().judge(&[0x55; SAMPLE_BYTES]).is_err());

        let mut monitor = Monitor::default();
        let sample = rand::random();
        assert_eq!((monitor.judge(&sample).is_ok(), monitor.judge(&sample).is_ok()), (true, false));
    }
}
