//! An ordered map that is cloned in constant time: a B+ tree whose nodes are copied on write.
//!
//! Invariants:
//! - In a branch, `keys[i]` is greater than every key under `children[i]`, and no greater than
//!   any under `children[i + 1]`.
//! - All leaves are at one depth. Every node but the root is at least a quarter full.
//! - A leaf has little spare capacity, so memory follows the number of rows and not their order.

use std::sync::Arc;

/// The most rows in a leaf, and children in a branch.
const WIDTH: usize = 64;
/// A leaf's capacity grows by this many rows.
const STEP: usize = 8;

#[derive(Clone)]
pub struct Map<K, V> {
    root: Arc<MapNode<K, V>>,
}

#[derive(Clone)]
enum MapNode<K, V> {
    Leaf { keys: Vec<K>, values: Vec<V> },
    Branch { keys: Vec<K>, children: Vec<Arc<MapNode<K, V>>> },
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self { root: Arc::new(MapNode::Leaf { keys: Vec::new(), values: Vec::new() }) }
    }
}

/// How many of `keys` satisfy `before`, which holds for a prefix. Most searches are for the newest
/// inode, entry or extent, so the last key is tried first.
fn rank<K>(keys: &[K], before: impl Fn(&K) -> bool) -> usize {
    if keys.last().is_some_and(&before) { keys.len() } else { keys.partition_point(before) }
}

impl<K: Ord + Clone, V: Clone> Map<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        let rest = self.starting_at(key);
        (rest.keys.first() == Some(key)).then(|| &rest.values[0])
    }

    /// The rows from `key` on, in order.
    pub fn starting_at(&self, key: &K) -> Iter<'_, K, V> {
        self.descend(|separator| separator <= key, |stored| stored < key)
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        self.descend(|_| false, |_| false)
    }

    fn descend(&self, pass: impl Fn(&K) -> bool, skip: impl Fn(&K) -> bool) -> Iter<'_, K, V> {
        let mut node = &*self.root;
        let mut next_leaf = None;
        loop {
            match node {
                MapNode::Branch { keys, children } => {
                    let index = rank(keys, &pass);
                    next_leaf = keys.get(index).or(next_leaf);
                    node = &children[index];
                }
                MapNode::Leaf { keys, values } => {
                    let index = rank(keys, &skip);
                    let keys = &keys[index..];
                    let values = &values[index..];
                    return Iter { map: self, keys, values, next_leaf };
                }
            }
        }
    }

    /// The greatest key that is less than `key`.
    pub fn key_before(&self, key: &K) -> Option<&K> {
        self.root.key_before(key)
    }

    /// Returns the value that was replaced.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let root = Arc::make_mut(&mut self.root);
        let replaced = root.insert(key, value);
        if let Some((separator, right)) = root.split_if_overfull() {
            let children = vec![Arc::clone(&self.root), Arc::new(right)];
            self.root = Arc::new(MapNode::Branch { keys: vec![separator], children });
        }
        replaced
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let removed = Arc::make_mut(&mut self.root).remove(key);
        while let MapNode::Branch { children, .. } = &*self.root
            && let [only] = &children[..]
        {
            self.root = Arc::clone(only);
        }
        removed
    }
}

impl<K: Ord + Clone, V: Clone> MapNode<K, V> {
    fn len(&self) -> usize {
        match self {
            Self::Leaf { keys, .. } => keys.len(),
            Self::Branch { children, .. } => children.len(),
        }
    }

    fn key_before(&self, key: &K) -> Option<&K> {
        match self {
            Self::Leaf { keys, .. } => keys[..rank(keys, |stored| stored < key)].last(),
            Self::Branch { keys, children } => {
                let candidates = &children[..=rank(keys, |separator| separator < key)];
                candidates.iter().rev().find_map(|child| child.key_before(key))
            }
        }
    }

    fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self {
            Self::Leaf { keys, values } => {
                let index = rank(keys, |stored| *stored < key);
                if keys.get(index) == Some(&key) {
                    return Some(std::mem::replace(&mut values[index], value));
                }
                if keys.len() == keys.capacity() {
                    keys.reserve_exact(STEP);
                    values.reserve_exact(STEP);
                }
                keys.insert(index, key);
                values.insert(index, value);
                None
            }
            Self::Branch { keys, children } => {
                let index = rank(keys, |separator| *separator <= key);
                let child = Arc::make_mut(&mut children[index]);
                let replaced = child.insert(key, value);
                if let Some((separator, right)) = child.split_if_overfull() {
                    keys.insert(index, separator);
                    children.insert(index + 1, Arc::new(right));
                }
                replaced
            }
        }
    }

    fn split_if_overfull(&mut self) -> Option<(K, Self)> {
        if self.len() <= WIDTH {
            return None;
        }
        Some(match self {
            Self::Leaf { keys, values } => {
                let keys = split(keys);
                let values = split(values);
                (keys[0].clone(), Self::Leaf { keys, values })
            }
            Self::Branch { keys: left, children } => {
                let keys = split(left);
                let children = split(children);
                (left.pop().expect("half of the keys remain"), Self::Branch { keys, children })
            }
        })
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        match self {
            Self::Leaf { keys, values } => {
                let index = keys.binary_search(key).ok()?;
                keys.remove(index);
                let removed = values.remove(index);
                if keys.capacity() > keys.len() + 2 * STEP {
                    keys.shrink_to_fit();
                    values.shrink_to_fit();
                }
                Some(removed)
            }
            Self::Branch { keys, children } => {
                let index = rank(keys, |separator| separator <= key);
                let removed = Arc::make_mut(&mut children[index]).remove(key);
                if children[index].len() < WIDTH / 4 {
                    // The small child joins a neighbour, and the pair splits again if too large.
                    let left = index.saturating_sub(1);
                    let right = Arc::unwrap_or_clone(children.remove(left + 1));
                    let joined = Arc::make_mut(&mut children[left]);
                    joined.append(keys.remove(left), right);
                    if let Some((separator, right)) = joined.split_if_overfull() {
                        keys.insert(left, separator);
                        children.insert(left + 1, Arc::new(right));
                    }
                }
                removed
            }
        }
    }

    fn append(&mut self, separator: K, right: Self) {
        match (self, right) {
            (Self::Leaf { keys, values }, Self::Leaf { keys: more_keys, values: more }) => {
                keys.reserve_exact(more.len());
                values.reserve_exact(more.len());
                keys.extend(more_keys);
                values.extend(more);
            }
            (Self::Branch { keys, children }, Self::Branch { keys: more_keys, children: more }) => {
                keys.push(separator);
                keys.extend(more_keys);
                children.extend(more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

/// Leaves the first half of a full node in an allocation of its size, and returns the rest.
fn split<T>(items: &mut Vec<T>) -> Vec<T> {
    let rest = items.split_off(WIDTH / 2);
    items.shrink_to_fit();
    rest
}

pub struct Iter<'a, K, V> {
    map: &'a Map<K, V>,
    keys: &'a [K],
    values: &'a [V],
    /// The separator that leads to the following leaf.
    next_leaf: Option<&'a K>,
}

impl<'a, K: Ord + Clone, V: Clone> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        while self.keys.is_empty() {
            *self = self.map.starting_at(self.next_leaf?);
        }
        self.keys.split_off_first().zip(self.values.split_off_first())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn behaves_like_the_standard_map_and_clones_stay_frozen() {
        let mut random = StdRng::seed_from_u64(1);
        let mut map = Map::default();
        let mut model = BTreeMap::new();
        let mut frozen = Vec::new();
        // The map grows to three levels, and shrinks to nothing, twice.
        for inserts in [0.9, 0.5, 0.0, 0.9, 0.0] {
            for step in 0..60_000 {
                let key = random.random_range(0..12_000u32);
                if random.random_bool(inserts) {
                    assert_eq!(map.insert(key, step), model.insert(key, step));
                } else {
                    assert_eq!(map.remove(&key), model.remove(&key));
                }
                let key = random.random_range(0..12_000);
                assert_eq!(map.get(&key), model.get(&key));
                assert_eq!(map.key_before(&key), model.range(..key).next_back().map(|row| row.0));
                assert!(map.starting_at(&key).take(3).eq(model.range(key..).take(3)));
                if step % 20_000 == 0 {
                    frozen.push((map.clone(), model.clone()));
                }
            }
        }
        for (map, model) in frozen {
            assert!(map.iter().eq(model.iter()));
        }
    }
}
