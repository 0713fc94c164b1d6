//! An ordered table that also remembers the rows that snapshots still see.
//!
//! Time is counted in generations. A snapshot is the number of the generation that it ended, and
//! sees the rows that were born in or before it and died after it. So a snapshot copies nothing,
//! and later costs one past row for each row that changes.
//!
//! Invariants:
//! - The lifetimes of the rows with one key do not overlap.
//! - Some snapshot sees every past row.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::map::Map;
use super::types::View;

/// When a change happens.
#[derive(Clone, Copy)]
pub struct Era {
    pub generation: u32,
    /// Zero if there is none.
    pub newest_snapshot: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetime {
    pub born: u32,
    pub died: Option<u32>,
}

impl Lifetime {
    pub fn includes(self, view: View) -> bool {
        match view {
            View::Live => self.died.is_none(),
            View::Snapshot(at) => self.born <= at && self.died.is_none_or(|died| at < died),
        }
    }
}

/// What became of a row that left the live tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Dropped,
    KeptForSnapshot,
}

/// The value of a row with keys of type `K`.
pub trait Stored<K> {
    /// The most that the row takes in a checkpoint, without its lifetime.
    fn image_bytes(&self, key: &K) -> u64;
}

#[derive(Clone)]
struct TableRow<V> {
    born: u32,
    value: V,
}

#[derive(Clone)]
pub struct Table<K, V> {
    live: Map<K, TableRow<V>>,
    /// By key and the generation of death.
    past: Map<(K, u32), TableRow<V>>,
    rows: u64,
    image_bytes: u64,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { live: Map::default(), past: Map::default(), rows: 0, image_bytes: 0 }
    }
}

impl<K: Ord + Clone, V: Clone + Stored<K>> Table<K, V> {
    /// How many rows there are, live and past.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The most that they take in a checkpoint, without their lifetimes.
    pub fn image_bytes(&self) -> u64 {
        self.image_bytes
    }

    fn count_in(&mut self, key: &K, value: &V) {
        self.rows += 1;
        self.image_bytes += value.image_bytes(key);
    }

    fn count_out(&mut self, key: &K, value: &V) {
        self.rows -= 1;
        self.image_bytes -= value.image_bytes(key);
    }

    pub fn get(&self, view: View, key: &K) -> Option<&V> {
        let live = self.live.get(key);
        let row = match view {
            View::Live => live,
            View::Snapshot(at) => live.filter(|row| row.born <= at).or_else(|| {
                let ((found, _), row) = self.past.starting_at(&(key.clone(), at + 1)).next()?;
                (found == key && row.born <= at).then_some(row)
            }),
        };
        row.map(|row| &row.value)
    }

    /// The rows in `keys` that `view` sees, in order.
    pub fn range(&self, view: View, keys: Range<K>) -> impl Iterator<Item = (&K, &V)> {
        let mut live = self.live.starting_at(&keys.start).map(live_version).peekable();
        let past = (view != View::Live).then(|| self.past.starting_at(&(keys.start, 0)));
        let mut past = past.into_iter().flatten().map(past_version).peekable();
        // Merging before filtering keeps either side from scanning far ahead of the other.
        let merged = std::iter::from_fn(move || match (live.peek(), past.peek()) {
            (Some(newer), Some(older)) if older.0 < newer.0 => past.next(),
            (Some(_), _) => live.next(),
            (None, _) => past.next(),
        });
        merged.take_while(move |(key, ..)| **key < keys.end).filter_map(
            move |(key, lifetime, value)| lifetime.includes(view).then_some((key, value)),
        )
    }

    /// The greatest live key that is less than `key`.
    pub fn live_key_before(&self, key: &K) -> Option<&K> {
        self.live.key_before(key)
    }

    /// The value of a live row, unless a snapshot sees it too.
    pub fn get_unshared(&self, era: Era, key: &K) -> Option<&V> {
        self.live.get(key).filter(|row| row.born > era.newest_snapshot).map(|row| &row.value)
    }

    /// Every row, live and past.
    pub fn versions(&self) -> impl Iterator<Item = (&K, Lifetime, &V)> {
        self.live.iter().map(live_version).chain(self.past_versions())
    }

    pub fn past_versions(&self) -> impl Iterator<Item = (&K, Lifetime, &V)> {
        self.past.iter().map(past_version)
    }

    /// The rows that `view` sees, and that `other` lacks or sees with another value.
    pub fn only_in(&self, view: View, other: View) -> impl Iterator<Item = (&K, &V)>
    where
        V: PartialEq,
    {
        self.versions().filter_map(move |(key, lifetime, value)| {
            let is_own = lifetime.includes(view) && !lifetime.includes(other);
            (is_own && self.get(other, key) != Some(value)).then_some((key, value))
        })
    }

    /// Returns the row that was replaced.
    pub fn put(&mut self, era: Era, key: K, value: V) -> Option<(V, Fate)> {
        self.count_in(&key, &value);
        let replaced = self.live.insert(key.clone(), TableRow { born: era.generation, value })?;
        Some(self.retire(era, key, replaced))
    }

    pub fn remove(&mut self, era: Era, key: K) -> Option<(V, Fate)> {
        let removed = self.live.remove(&key)?;
        Some(self.retire(era, key, removed))
    }

    fn retire(&mut self, era: Era, key: K, row: TableRow<V>) -> (V, Fate) {
        if row.born > era.newest_snapshot {
            self.count_out(&key, &row.value);
            return (row.value, Fate::Dropped);
        }
        let value = row.value.clone();
        self.past.insert((key, era.generation), row);
        (value, Fate::KeptForSnapshot)
    }

    /// Adds a row from a checkpoint.
    pub fn restore(&mut self, key: K, lifetime: Lifetime, value: V) {
        self.count_in(&key, &value);
        let row = TableRow { born: lifetime.born, value };
        let replaced = match lifetime.died {
            None => self.live.insert(key.clone(), row),
            Some(died) => self.past.insert((key.clone(), died), row),
        };
        if let Some(replaced) = replaced {
            self.count_out(&key, &replaced.value);
        }
    }

    /// Drops the past rows that are no longer `seen`, and returns their values.
    pub fn prune(&mut self, seen: impl Fn(Lifetime) -> bool) -> Vec<V> {
        let unseen = self.past.iter().filter(|row| !seen(past_version(*row).1));
        let keys: Vec<_> = unseen.map(|(key, _)| key.clone()).collect();
        let drop_row = |key: &(K, u32)| {
            let row = self.past.remove(key)?;
            self.count_out(&key.0, &row.value);
            Some(row.value)
        };
        keys.iter().filter_map(drop_row).collect()
    }
}

fn live_version<'a, K, V>((key, row): (&'a K, &'a TableRow<V>)) -> (&'a K, Lifetime, &'a V) {
    (key, Lifetime { born: row.born, died: None }, &row.value)
}

fn past_version<'a, K, V>(
    ((key, died), row): (&'a (K, u32), &'a TableRow<V>),
) -> (&'a K, Lifetime, &'a V) {
    (key, Lifetime { born: row.born, died: Some(*died) }, &row.value)
}
