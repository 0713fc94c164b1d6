//! Many paths, in memory and time that grow with their names and not with their lengths.

use std::collections::BTreeMap;

/// A longer path is abridged. No system call takes one of even half this length.
pub const MAX_PATH_BYTES: usize = 8 << 10;

struct Step<N> {
    name: N,
    parent: usize,
    /// The first step of its path.
    top: usize,
    depth: usize,
    bytes: usize,
}

/// Each path has an index, which is greater than its parent's.
pub struct PathTree<N>(Vec<Step<N>>);

/// The index of the empty path.
pub const ROOT: usize = 0;

impl<N: Default> Default for PathTree<N> {
    fn default() -> Self {
        Self(vec![Step { name: N::default(), parent: ROOT, top: ROOT, depth: 0, bytes: 0 }])
    }
}

impl<N: AsRef<[u8]>> PathTree<N> {
    pub fn push(&mut self, parent: usize, name: N) -> usize {
        let index = self.0.len();
        let above = &self.0[parent];
        let (top, bytes) = if parent == ROOT { (index, 0) } else { (above.top, above.bytes + 1) };
        let (depth, bytes) = (above.depth + 1, bytes + name.as_ref().len());
        self.0.push(Step { name, parent, top, depth, bytes });
        index
    }

    pub fn name(&self, index: usize) -> &[u8] {
        self.0[index].name.as_ref()
    }

    pub fn parent(&self, index: usize) -> usize {
        self.0[index].parent
    }

    pub fn depth(&self, index: usize) -> usize {
        self.0[index].depth
    }

    /// The path, unless it is too long.
    pub fn whole(&self, mut index: usize) -> Option<Vec<u8>> {
        if self.0[index].bytes > MAX_PATH_BYTES {
            return None;
        }
        let mut names = Vec::new();
        while index != ROOT {
            names.push(self.name(index));
            index = self.parent(index);
        }
        names.reverse();
        Some(names.join(&b'/'))
    }

    /// The path for a person. One that is too long becomes `TOP/[N directories]/NAME`.
    pub fn shown(&self, index: usize) -> Vec<u8> {
        self.whole(index).unwrap_or_else(|| {
            let Step { top, depth, .. } = self.0[index];
            let between = format!("[{} directories]", depth.saturating_sub(2));
            [self.name(top), between.as_bytes(), self.name(index)].join(&b'/')
        })
    }

    /// For each path, its place among all in the order of their bytes.
    pub fn ranks(&self) -> Vec<usize> {
        #[derive(Clone, Copy, PartialEq)]
        enum Part {
            Itself,
            Contents,
        }
        let mut children = BTreeMap::<usize, Vec<usize>>::new();
        for index in ROOT + 1..self.0.len() {
            children.entry(self.parent(index)).or_default().push(index);
        }
        let mut ranks = vec![0; self.0.len()];
        let mut next = 1;
        let mut pending = vec![(ROOT, Part::Contents)];
        while let Some((index, part)) = pending.pop() {
            if part == Part::Itself {
                ranks[index] = next;
                next += 1;
                continue;
            }
            // `a.txt` comes between `a` and `a/b`.
            let key = |(index, part): (usize, Part)| {
                self.name(index).iter().chain((part == Part::Contents).then_some(&b'/'))
            };
            let start = pending.len();
            for child in children.remove(&index).unwrap_or_default() {
                pending.push((child, Part::Itself));
                pending.extend(children.contains_key(&child).then_some((child, Part::Contents)));
            }
            pending[start..].sort_unstable_by(|left, right| key(*right).cmp(key(*left)));
        }
        ranks
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn ranks_are_the_order_of_the_bytes() {
        let mut random = StdRng::seed_from_u64(1);
        let mut tree = PathTree::<&str>::default();
        let mut indices = BTreeMap::from([((ROOT, ""), ROOT)]);
        for _ in 0..500 {
            let parent = random.random_range(0..indices.len());
            let name = ["a", "a.txt", "a0", "a b", "b", "."][random.random_range(0..6)];
            indices.entry((parent, name)).or_insert_with(|| tree.push(parent, name));
        }
        let ranks = tree.ranks();
        let mut order: Vec<usize> = indices.into_values().collect();
        order.sort_by_key(|index| ranks[*index]);
        assert!(order.iter().map(|index| tree.shown(*index)).is_sorted());
    }

    #[test]
    fn only_a_path_that_is_too_long_is_abridged() {
        let mut tree = PathTree::<&str>::default();
        let top = tree.push(ROOT, "ab");
        let deepest = (0..200_000).fold(top, |parent, _| tree.push(parent, "d"));
        let longest = top + (MAX_PATH_BYTES - 2) / 2;
        assert_eq!(tree.shown(longest).len(), MAX_PATH_BYTES);
        assert_eq!(tree.shown(longest + 1), b"ab/[4095 directories]/d");
        assert_eq!(tree.ranks()[deepest], deepest);
    }
}
