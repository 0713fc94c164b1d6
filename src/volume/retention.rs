//! Which snapshots to keep, and when the next one is due. It reads no clock.
//!
//! Periods count only if they have a snapshot, so time in which none was made expires nothing. And
//! "newer" means made later, whatever the clock said, so setting it back does not doom the newest.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use crate::fs::{Origin, Snapshot};
use crate::text;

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

    /// Whether one of the periods has changed since the newest of `snapshots`, which are oldest first.
    pub fn is_due(&self, snapshots: &[Snapshot], now: i64) -> bool {
        let Some(newest) = snapshots.iter().rfind(|it| self.applies_to(it)) else { return true };
        let mut periods = self.periods.iter().filter(|(_, count)| **count > 0);
        periods.any(|(period, _)| period.number_at(newest.created) != period.number_at(now))
    }

    /// Those of `snapshots` that are not kept. Both lists are oldest first.
    pub fn expired(&self, mut snapshots: Vec<Snapshot>) -> Vec<Snapshot> {
        snapshots.retain(|snapshot| self.applies_to(snapshot));
        let mut seen = BTreeMap::<Period, BTreeSet<i64>>::new();
        let mut expired = Vec::new();
        for (age, snapshot) in snapshots.into_iter().rev().enumerate() {
            let mut is_kept = age < self.last as usize;
            for (period, count) in &self.periods {
                let numbers = seen.entry(*period).or_default();
                is_kept |= numbers.len() < *count as usize
                    && numbers.insert(period.number_at(snapshot.created));
            }
            if !is_kept {
                expired.push(snapshot);
            }
        }
        expired.reverse();
        expired
    }
}
