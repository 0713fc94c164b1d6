//! Which snapshots to keep, and when the next one is due. It reads no clock.
//!
//! Periods count only if they have a snapshot, so time in which none was made expires nothing.
//!
//! Nothing tells whether a clock was wrong before it was set, or is wrong since. So snapshots are
//! sorted into *runs*, within which the clock has only gone forward, and each run is counted by
//! itself. A rule such as `daily=7` gives up a run once more than seven days have had a snapshot
//! after its last.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::fs::{Origin, Snapshot};

const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;

/// Periods are those of UTC, and a week starts on Monday.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

impl Period {
    pub fn named(word: &str) -> Option<Self> {
        Some(match word.to_ascii_lowercase().as_str() {
            "hourly" => Self::Hourly,
            "daily" => Self::Daily,
            "weekly" => Self::Weekly,
            "monthly" => Self::Monthly,
            "yearly" => Self::Yearly,
            _ => return None,
        })
    }

    /// Which of these periods a time is in.
    fn number_at(self, seconds: i64) -> i64 {
        let day = seconds.div_euclid(DAY_SECONDS);
        let month = || {
            let time = Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX);
            let date = TimeZone::UTC.to_datetime(time);
            i64::from(date.year()) * 12 + i64::from(date.month()) - 1
        };
        match self {
            Self::Hourly => seconds.div_euclid(HOUR_SECONDS),
            Self::Daily => day,
            // 1970 began on a Thursday.
            Self::Weekly => (day + 3).div_euclid(7),
            Self::Monthly => month(),
            Self::Yearly => month().div_euclid(12),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// So many of the newest are kept.
    pub last: u32,
    /// So is the newest in each of so many periods.
    pub periods: BTreeMap<Period, u32>,
    /// It applies to the snapshots of schedules, and keeps all others.
    pub is_for_scheduled: bool,
}

impl Retention {
    /// Reads a schedule such as `hourly=24,daily=7`.
    pub fn parse_schedule(list: &str) -> Result<Self, String> {
        let mut schedule = Self { is_for_scheduled: true, ..Self::default() };
        for part in list.split([',', ' ']).map(str::trim).filter(|part| !part.is_empty()) {
            schedule.add(part)?;
        }
        match schedule.keeps_any() {
            true => Ok(schedule),
            false => Err("it would keep no snapshot. Give a count, as in hourly=24,daily=7".into()),
        }
    }

    /// Adds a part such as `daily=7`.
    pub fn add(&mut self, part: &str) -> Result<(), String> {
        let (word, count) = part.split_once('=').unwrap_or((part, ""));
        let shown = text::escape(word.as_bytes());
        let period = Period::named(word).ok_or_else(|| {
            format!("`{shown}` is no period. Give hourly, daily, weekly, monthly or yearly")
        })?;
        let count = count.parse().map_err(|_| format!("say how many to keep, as in {shown}=7"))?;
        match self.periods.insert(period, count) {
            None => Ok(()),
            Some(_) => Err(format!("{shown} is given twice. Leave one out")),
        }
    }

    pub fn keeps_any(&self) -> bool {
        self.last > 0 || self.periods.values().any(|count| *count > 0)
    }

    fn applies_to(&self, snapshot: &Snapshot) -> bool {
        !self.is_for_scheduled || snapshot.origin == Origin::Schedule
    }

    fn counted_periods(&self) -> impl Iterator<Item = (Period, usize)> {
        let periods = self.periods.iter().filter(|(_, count)| **count > 0);
        periods.map(|(period, count)| (*period, *count as usize))
    }

    /// Whether a clock that has shown `earlier` may show `later` afterwards without having been set.
    fn may_follow(&self, earlier: i64, later: i64) -> bool {
        let Some((shortest, _)) = self.counted_periods().next() else { return true };
        let has_years = self.counted_periods().any(|(period, _)| period == Period::Yearly);
        let longest_pause = if has_years { 2 * 366 } else { 183 } * DAY_SECONDS;
        let is_leap = self.is_for_scheduled && later.saturating_sub(earlier) > longest_pause;
        shortest.number_at(earlier) <= shortest.number_at(later) && !is_leap
    }

    /// Sorts `times`, which are in the order of making, into runs. A run has their indices.
    fn runs(&self, times: &[i64]) -> Vec<Vec<usize>> {
        let mut runs: Vec<Vec<usize>> = Vec::new();
        for (index, time) in times.iter().enumerate() {
            let end = |run: &Vec<usize>| times[run[run.len() - 1]];
            let fitting = runs.iter_mut().filter(|run| self.may_follow(end(run), *time));
            match fitting.max_by_key(|run| end(run)) {
                Some(run) => run.push(index),
                None => runs.push(vec![index]),
            }
        }
        runs
    }

    /// Whether one of the periods has changed since the newest snapshot of the run that `now` is in.
    /// `snapshots` are oldest first.
    pub fn is_due(&self, snapshots: &[Snapshot], now: i64) -> bool {
        let ours = snapshots.iter().filter(|it| self.applies_to(it));
        let times: Vec<i64> = ours.map(|it| it.created).chain([now]).collect();
        let is_covered = |run: &Vec<usize>| match run[..] {
            [.., newest, last] if last + 1 == times.len() => self
                .counted_periods()
                .all(|(it, _)| it.number_at(times[newest]) == it.number_at(now)),
            _ => false,
        };
        !self.runs(&times).iter().any(is_covered)
    }

    /// Those of `snapshots` that are not kept. Both lists are oldest first.
    pub fn expired(&self, mut snapshots: Vec<Snapshot>) -> Vec<Snapshot> {
        snapshots.retain(|snapshot| self.applies_to(snapshot));
        let times: Vec<i64> = snapshots.iter().map(|it| it.created).collect();
        let mut kept: BTreeSet<usize> = (0..times.len()).rev().take(self.last as usize).collect();
        for run in self.runs(&times) {
            let later = &times[run[run.len() - 1] + 1..];
            for (period, count) in self.counted_periods() {
                let passed: BTreeSet<i64> = later.iter().map(|it| period.number_at(*it)).collect();
                if passed.len() <= count {
                    let mut seen = BTreeSet::new();
                    let newest_first = run.iter().rev();
                    let firsts =
                        newest_first.filter(|it| seen.insert(period.number_at(times[**it])));
                    kept.extend(firsts.take(count));
                }
            }
        }
        let numbered = snapshots.into_iter().enumerate();
        numbered.filter(|(index, _)| !kept.contains(index)).map(|(_, it)| it).collect()
    }
}
