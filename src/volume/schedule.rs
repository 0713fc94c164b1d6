//! Takes and expires the snapshots of a mounted volume.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Context, Result};
use super::mount_point::MountPoint;
use super::retention::Retention;
use crate::base::{Background, history, text};
use crate::fs::{self, Filesystem, Origin, Snapshot, Time};

/// It looks at the clock this often, since that may be set and the machine may sleep.
const INTERVAL: Duration = Duration::from_secs(10);
/// Each try on a full volume asks the nodes for room.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(120);

/// What a schedule works on.
trait Subject {
    /// In seconds since 1970.
    fn now(&self) -> i64;
    /// Oldest first.
    fn snapshots(&self) -> Vec<Snapshot>;
    fn take(&mut self, name: &[u8]) -> Result<(), fs::Error>;
    /// Returns how many it has deleted.
    fn expire(&mut self, retention: &Retention) -> Result<usize, fs::Error>;
}

struct MountedSubject {
    filesystem: Arc<Filesystem>,
    mount_point: Arc<dyn MountPoint>,
}

impl Subject for MountedSubject {
    fn now(&self) -> i64 {
        Time::from(self.filesystem.now()).seconds()
    }

    fn snapshots(&self) -> Vec<Snapshot> {
        self.filesystem.snapshots()
    }

    fn take(&mut self, name: &[u8]) -> Result<(), fs::Error> {
        self.mount_point.write_back();
        self.filesystem.create_snapshot_by(name, Origin::Schedule)
    }

    fn expire(&mut self, retention: &Retention) -> Result<usize, fs::Error> {
        Ok(self.filesystem.delete_snapshots(|all| retention.expired(all))?.len())
    }
}

/// Takes a snapshot that is due now before it returns.
pub fn start(
    filesystem: Arc<Filesystem>,
    mount_point: Arc<dyn MountPoint>,
    retention: Retention,
) -> Result<Background> {
    let volume = filesystem.store().volume();
    let mut background = filesystem.background();
    let mut subject = MountedSubject { filesystem, mount_point };
    let mut has_failed = false;
    let mut look = move || {
        let outcome = step(&mut subject, &retention);
        match &outcome {
            Ok((0, 0)) => {}
            Ok((taken, expired)) => history::record(
                volume,
                format_args!(
                    "the schedule has taken {taken} and deleted {expired} of its snapshots"
                ),
            ),
            Err(_) if has_failed => {}
            Err(error) => log::warn!("the schedule of snapshots will try again: {error}"),
        }
        has_failed = outcome.is_err();
        if has_failed { PAUSE_AFTER_FAILURE } else { INTERVAL }
    };
    background.every("secfs-snapshots", look(), move |_| look()).to("start a thread")?;
    Ok(background)
}

/// Returns how many snapshots it has taken and deleted. It touches no node unless it must.
fn step(subject: &mut impl Subject, retention: &Retention) -> Result<(usize, usize), fs::Error> {
    let now = subject.now();
    let before = subject.snapshots();
    let is_due = retention.is_due(&before, now);
    let taken = if is_due { subject.take(&free_name(&before, now)) } else { Ok(()) };
    // Even if that has failed: a volume may be full of snapshots that a shorter schedule gives up.
    let has_expired = !retention.expired(subject.snapshots()).is_empty();
    let expired = if has_expired { subject.expire(retention)? } else { 0 };
    taken.map(|()| (usize::from(is_due), expired))
}

/// Such as `auto-2031-05-17-140000`.
fn free_name(snapshots: &[Snapshot], now: i64) -> Vec<u8> {
    let stem = format!("auto-{}", text::date(now).replace('T', "-").replace([':', 'Z'], ""));
    let names = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}.{number}")));
    let mut free = names.map(String::into_bytes);
    free.find(|name| snapshots.iter().all(|it| it.name != *name)).expect("the numbers have no end")
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3600;
    const DAY: i64 = 24 * HOUR;
    /// Wednesday, 1 January 2031.
    const NEW_YEAR: i64 = 1_924_992_000;

    /// A machine with a simulated clock.
    #[derive(Clone)]
    struct Machine {
        clock: i64,
        snapshots: Vec<Snapshot>,
        is_full: bool,
    }

    impl Subject for Machine {
        fn now(&self) -> i64 {
            self.clock
        }

        fn snapshots(&self) -> Vec<Snapshot> {
            self.snapshots.clone()
        }

        fn take(&mut self, name: &[u8]) -> Result<(), fs::Error> {
            if self.is_full {
                return Err(fs::Error::NoSpace);
            }
            self.add(name, Origin::Schedule);
            Ok(())
        }

        fn expire(&mut self, retention: &Retention) -> Result<usize, fs::Error> {
            let expired = retention.expired(self.snapshots());
            self.snapshots.retain(|snapshot| !expired.contains(snapshot));
            Ok(expired.len())
        }
    }

    impl Machine {
        fn new() -> Self {
            Self { clock: NEW_YEAR, snapshots: Vec::new(), is_full: false }
        }

        fn add(&mut self, name: &[u8], origin: Origin) {
            assert!(self.snapshots.iter().all(|snapshot| snapshot.name != name));
            self.snapshots.push(Snapshot { name: name.to_vec(), created: self.clock, origin });
        }

        /// Looks three times an hour. Each hour must bring one snapshot, which stays the newest.
        fn run(&mut self, schedule: &str, hours: i64) {
            let retention = Retention::parse_schedule(schedule).unwrap();
            let most: u32 = retention.periods.values().sum();
            for _ in 0..hours {
                let start = self.clock;
                let mut taken = 0;
                for _ in 0..3 {
                    taken += step(self, &retention).unwrap().0;
                    self.clock += HOUR / 3;
                }
                assert_eq!((taken, self.snapshots.last().unwrap().created), (1, start));
                assert!(self.scheduled().len() <= most as usize);
            }
        }

        fn look_at(&mut self, schedule: &str, time: i64) {
            self.clock = time;
            step(self, &Retention::parse_schedule(schedule).unwrap()).unwrap();
        }

        /// Such as `2031-12-31T23`.
        fn scheduled(&self) -> Vec<String> {
            let scheduled = self.snapshots.iter().filter(|it| it.origin == Origin::Schedule);
            scheduled.map(|it| text::date(it.created)[..13].into()).collect()
        }
    }

    const USUAL: &str = "hourly=24,daily=7,weekly=4,monthly=12";

    #[test]
    fn a_year_leaves_the_last_of_each_period_and_all_that_a_person_made() {
        let mut machine = Machine::new();
        machine.add(b"auto-2031-01-01-000000", Origin::Person);
        machine.run(USUAL, 100 * 24);
        machine.add(b"mine", Origin::Person);
        machine.run(USUAL, 265 * 24);

        let days = "01-31 02-28 03-31 04-30 05-31 06-30 07-31 08-31 09-30 10-31 11-30 \
            12-14 12-21 12-25 12-26 12-27 12-28 12-29 12-30";
        let mut expected: Vec<_> = days.split(' ').map(|day| format!("2031-{day}T23")).collect();
        expected.extend((0..24).map(|hour| format!("2031-12-31T{hour:02}")));
        assert_eq!(machine.scheduled(), expected);
        assert_eq!(machine.snapshots.len(), expected.len() + 2);
    }

    #[test]
    fn a_month_with_the_machine_off_expires_no_more_than_a_night() {
        let mut machine = Machine::new();
        machine.run(USUAL, 200 * 24);
        let before = machine.scheduled();
        machine.clock += 31 * DAY;
        machine.run(USUAL, 1);
        let after = machine.scheduled();
        let gone: Vec<_> = before.iter().filter(|it| !after.contains(it)).collect();
        // The oldest hour goes, and the oldest week and day unless another rule keeps them.
        assert_eq!(gone, ["2031-06-29T23", "2031-07-19T00"]);
        machine.run(USUAL, 134 * 24 - 1);
        let months = machine.scheduled().into_iter().map(|it| it[..7].to_owned());
        assert_eq!(months.collect::<std::collections::BTreeSet<_>>().len(), 12);
    }

    #[test]
    fn a_clock_that_is_set_back_stops_nothing_and_costs_no_history() {
        let mut settled = Machine::new();
        settled.run(USUAL, 180 * 24);
        for jump in [-2 * HOUR, -3 * DAY, -400 * DAY, -NEW_YEAR, 3650 * DAY] {
            let mut machine = settled.clone();
            let months = machine.scheduled()[..5].to_vec();
            let start = machine.clock;
            for hour in 0..23 * 24 {
                let time = start + hour * HOUR + if hour < 3 * 24 { jump } else { 0 };
                machine.look_at(USUAL, time);
                assert!(machine.snapshots.iter().any(|it| it.created == time), "{jump}");
                assert!(machine.snapshots.len() <= 2 * (24 + 7 + 4 + 12), "{jump}");
            }
            assert_eq!(machine.scheduled()[..5], months, "{jump}");
        }
    }

    #[test]
    fn a_wrong_clock_expires_no_real_snapshot_and_its_own_go_in_time() {
        for count in [1, 3] {
            for wrong in [30, NEW_YEAR - 2 * DAY, NEW_YEAR + 365 * DAY, NEW_YEAR + 9000 * DAY] {
                let schedule = format!("daily={count}");
                let mut machine = Machine::new();
                (0..3).for_each(|day| machine.look_at(&schedule, NEW_YEAR + day * DAY));
                let real = machine.snapshots();
                for time in [wrong, NEW_YEAR + 2 * DAY + HOUR, wrong + 9, NEW_YEAR + 2 * DAY + HOUR]
                {
                    machine.look_at(&schedule, time);
                    assert!(machine.snapshots.starts_with(&real), "{count} {wrong}");
                }
                (3..7).for_each(|day| machine.look_at(&schedule, NEW_YEAR + day * DAY));
                let days = ["2031-01-05T00", "2031-01-06T00", "2031-01-07T00"];
                assert_eq!(machine.scheduled(), days[3 - count..], "{wrong}");
            }
        }
    }

    #[test]
    fn a_full_volume_keeps_its_snapshots_until_the_schedule_is_shortened() {
        let mut machine = Machine::new();
        machine.run("hourly=5", 9);
        machine.is_full = true;
        machine.clock += 9 * DAY;
        for (schedule, left) in [("hourly=5", 5), ("hourly=2", 2)] {
            assert!(step(&mut machine, &Retention::parse_schedule(schedule).unwrap()).is_err());
            assert_eq!(machine.snapshots.len(), left);
        }
    }

    #[test]
    fn a_slip_in_a_schedule_is_named() {
        for (schedule, problem) in [
            ("", "no snapshot"),
            ("daily=0", "no snapshot"),
            ("hourley=3", "`hourley` is no period"),
            ("daily", "daily=7"),
            ("daily=-1", "daily=7"),
            ("daily=1,daily=2", "twice"),
        ] {
            assert!(Retention::parse_schedule(schedule).unwrap_err().contains(problem));
        }
        assert_eq!(Retention::parse_schedule("Daily=7, hourly=2\r").unwrap().periods.len(), 2);
    }
}
