//! SIGKILL under load. `SECFS_KILLS` sets how many.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::{command, is_mounted, random_bytes, run, sized};
use crate::rig::{MIB, Rig, store};

const PAGE: usize = 4096;

/// How a client stores its numbered values. Each value is written again and again.
#[derive(Clone, Copy, Debug)]
enum Habit {
    /// Each is a file of up to so many bytes, replaced by renaming, as an editor does.
    Replace(usize),
    /// Each is a page of one file, overwritten in place, as a database does.
    Overwrite,
}

struct Client {
    habit: Habit,
    name: String,
    /// For each value, the seed of what fsync last acknowledged.
    acknowledged: Vec<Option<u64>>,
    /// The value and seed that were under way. They may or may not have been stored.
    attempt: (usize, u64),
    syncs: u64,
}

impl Client {
    fn new(number: u64, habit: Habit, values: usize) -> Self {
        let (name, acknowledged) = (format!("client{number}"), vec![None; values]);
        Self { habit, name, acknowledged, attempt: (0, number << 32), syncs: 0 }
    }

    fn bytes(&self, seed: u64) -> Vec<u8> {
        match self.habit {
            Habit::Replace(most) => random_bytes(seed, 1 + (seed * 7919 * 131) as usize % most),
            Habit::Overwrite => random_bytes(seed, PAGE),
        }
    }

    fn put(&self, top: &Path, value: usize, seed: u64) -> io::Result<()> {
        let path = top.join(&self.name);
        if let Habit::Replace(_) = self.habit {
            store(&path, &self.bytes(seed))?;
            fs::rename(&path, path.with_extension(value.to_string()))?;
            return File::open(top)?.sync_all();
        }
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
        file.write_all_at(&self.bytes(seed), (value * PAGE) as u64)?;
        file.sync_data()
    }

    fn get(&self, top: &Path, value: usize) -> io::Result<Vec<u8>> {
        let path = top.join(&self.name);
        if let Habit::Replace(_) = self.habit {
            return fs::read(path.with_extension(value.to_string()));
        }
        let mut page = vec![0; PAGE];
        File::open(path)?.read_exact_at(&mut page, (value * PAGE) as u64).map(|()| page)
    }

    fn work_until_the_mount_dies(&mut self, top: &Path, killed: &AtomicBool) {
        let mut random = StdRng::seed_from_u64(self.attempt.1);
        loop {
            let (value, seed) =
                (random.random_range(0..self.acknowledged.len()), self.attempt.1 + 1);
            self.attempt = (value, seed);
            if let Err(error) = self.put(top, value, seed) {
                // The kernel reports a write-back that was cut off as EIO.
                let code = error.raw_os_error();
                let died = matches!(code, Some(libc::ENOTCONN | libc::ECONNABORTED | libc::EIO));
                return assert!(died && killed.load(SeqCst), "{}: {error}", self.name);
            }
            (self.acknowledged[value], self.syncs) = (Some(seed), self.syncs + 1);
        }
    }

    /// Checks every acknowledged value, and says whether the attempt was stored too.
    fn check(&self, top: &Path) -> bool {
        let holds = |value, seed| self.get(top, value).is_ok_and(|bytes| bytes == self.bytes(seed));
        let stored = holds(self.attempt.0, self.attempt.1);
        for (value, seed) in self.acknowledged.iter().enumerate() {
            let kept = seed.is_none_or(|seed| holds(value, seed));
            assert!(kept || (stored && value == self.attempt.0), "{} lost {value}", self.name);
        }
        stored
    }
}

#[test]
fn no_acknowledged_byte_is_lost_to_sigkill() {
    let kills = std::env::var("SECFS_KILLS").map_or(sized(8, 200), |count| count.parse().unwrap());
    let rig = Rig::new();
    let mut random = StdRng::seed_from_u64(kills);
    let mut clients = [
        Client::new(1, Habit::Replace(3 * MIB), 4),
        Client::new(2, Habit::Replace(20_000), 200),
        Client::new(3, Habit::Overwrite, 300),
    ];
    let mut mount = rig.mount();
    for kill in 0..kills {
        let killed = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for client in &mut clients {
                scope.spawn(|| client.work_until_the_mount_dies(&rig.point, &killed));
            }
            std::thread::sleep(Duration::from_millis(random.random_range(20..700)));
            killed.store(true, SeqCst);
            mount.kill();
        });
        assert!(is_mounted(&rig.point));
        run(command("ls").arg(&rig.point)).complains("not connected");

        // Every other crash takes two nodes with it, which return once the next mount has begun.
        let first = random.random_range(0..6);
        let away = [first, (first + random.random_range(1..6)) % 6];
        mount = rig.without(if kill % 2 == 0 { &[] } else { &away }, || {
            let mount = rig.mount();
            for client in &mut clients {
                if client.check(&mount) {
                    client.acknowledged[client.attempt.0] = Some(client.attempt.1);
                }
            }
            mount
        });
        // Until then, losing two more would be beyond the tolerance.
        rig.wait_until_healthy();
    }
    eprintln!("{kills} kills; acknowledged: {:?}", clients.each_ref().map(|client| client.syncs));
    assert!(clients.iter().all(|client| client.syncs > 0));
    rig.drill_mounted(mount, "repair");
    rig.without(&[4, 5], || {
        let mount = rig.mount_with("--read-only");
        clients.iter().for_each(|client| _ = client.check(&mount));
        mount.unmount();
    });
}
