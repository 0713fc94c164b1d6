//! How well the needed objects are kept, in groups of those that are kept alike. No I/O.
//!
//! However many objects there are, the groups are few: one when all is well, and one more for each
//! set of nodes that missed a write. Healing and `status` go by groups. Only the objects that have
//! changed are counted again, unless a node has come or gone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::table::{Index, Indexed};
use crate::shares::{
    Changed, Cluster, Features, Layout, LayoutId, NodeMap, Object, ObjectId, Slots,
};

/// So many objects are looked up each time the index is locked.
const BATCH: usize = 512;

/// What the nodes have of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    pub layout: LayoutId,
    pub in_chain: bool,
    /// The nodes with a whole file that was synced.
    pub holding: Slots,
    /// Those with a bad share.
    pub flawed: Slots,
    /// Those without all their files, or with a flaw in any.
    pub lacking: Slots,
    /// Those of them that once had a good file, and still have some.
    pub spoilt: Slots,
    /// Those that would get a new file without anyone asking.
    pub to_heal: Slots,
}

#[derive(Default)]
pub struct Group {
    pub count: u64,
    /// What they take on each node that holds them.
    pub node_bytes: u64,
    /// Each with what a new copy would take, the smallest first. Empty where no node wants anything.
    pub objects: BTreeSet<(u64, ObjectId)>,
}

struct Counted {
    condition: Arc<Condition>,
    node_bytes: u32,
    copy_bytes: u32,
}

/// What the count rests on.
#[derive(Default)]
struct Basis {
    features: Features,
    layouts: Vec<(Arc<Layout>, NodeMap)>,
}

impl Basis {
    fn of(cluster: &Cluster) -> Self {
        let keyring = cluster.keyring();
        let layouts = keyring.live.iter().map(|it| (it.clone(), cluster.node_map(it))).collect();
        Self { features: keyring.features, layouts }
    }

    fn is_same(&self, other: &Self) -> bool {
        let mut pairs = self.layouts.iter().zip(&other.layouts);
        self.features == other.features
            && self.layouts.len() == other.layouts.len()
            && pairs.all(|(ours, theirs)| ours.0.id() == theirs.0.id() && ours.1.is_same(&theirs.1))
    }
}

#[derive(Default)]
pub struct Census {
    basis: Basis,
    counted: BTreeMap<ObjectId, Counted>,
    groups: BTreeMap<Arc<Condition>, Group>,
}

/// The object, and whether it is in the chain.
fn if_needed(entry: &Indexed) -> Option<(Arc<Object>, bool)> {
    entry.is_needed().then(|| (entry.object.clone(), entry.in_chain))
}

impl Census {
    pub fn groups(&self) -> impl Iterator<Item = (&Condition, &Group)> {
        self.groups.iter().map(|(condition, group)| (&**condition, group))
    }

    pub fn groups_in(&self, layout: LayoutId) -> impl Iterator<Item = (&Condition, &Group)> {
        self.groups().filter(move |(condition, _)| condition.layout == layout)
    }

    pub fn object_count(&self) -> u64 {
        self.counted.len() as u64
    }

    /// Takes in what has changed. `with_index` lends the index, which is never held for long.
    pub fn update(&mut self, cluster: &Cluster, with_index: impl Fn(&mut dyn FnMut(&mut Index))) {
        let mut changed = cluster.take_changed();
        with_index(&mut |index| changed.add(index.take_changed()));
        let basis = Basis::of(cluster);
        let mut needed = Vec::new();
        match changed {
            Changed::Only(ids) if basis.is_same(&self.basis) => {
                for id in ids {
                    self.forget(id);
                    with_index(&mut |index| needed.extend(index.get(id).and_then(if_needed)));
                    needed.drain(..).for_each(|(object, in_chain)| self.count(&object, in_chain));
                }
            }
            _ => {
                *self = Self { basis, ..Self::default() };
                let (mut last, mut before) = (None, None);
                while before.replace(last) != Some(last) {
                    with_index(&mut |index| {
                        let batch = index.entries_after(last).take(BATCH);
                        needed
                            .extend(batch.inspect(|it| last = Some(it.id())).filter_map(if_needed));
                    });
                    needed.drain(..).for_each(|(object, in_chain)| self.count(&object, in_chain));
                }
            }
        }
    }

    fn count(&mut self, object: &Object, in_chain: bool) {
        let Basis { features, layouts } = &self.basis;
        let Some((layout, nodes)) = layouts.iter().find(|it| it.0.id() == object.id.layout) else {
            return;
        };
        let presence = nodes.presence(object, *features);
        let flawed = object.flawed();
        let lacking = layout.all() - (presence.sound - flawed - object.worn());
        let condition = Condition {
            layout: layout.id(),
            in_chain,
            holding: presence.holding,
            flawed,
            lacking,
            spoilt: lacking & object.holders() & presence.listing,
            to_heal: layout.all() - presence.in_order(object),
        };
        let is_wanting = !(condition.lacking | condition.to_heal).is_empty();
        let known = self.groups.get_key_value(&condition).map(|(known, _)| known.clone());
        let clamp = |bytes: u64| u32::try_from(bytes).unwrap_or(u32::MAX);
        let counted = Counted {
            condition: known.unwrap_or_else(|| Arc::new(condition)),
            node_bytes: clamp(presence.node_bytes),
            copy_bytes: clamp(object.form(*features).total_bytes()),
        };
        let group = self.groups.entry(counted.condition.clone()).or_default();
        group.count += 1;
        group.node_bytes += u64::from(counted.node_bytes);
        if is_wanting {
            group.objects.insert((counted.copy_bytes.into(), object.id));
        }
        self.counted.insert(object.id, counted);
    }

    fn forget(&mut self, id: ObjectId) {
        let Some(counted) = self.counted.remove(&id) else { return };
        let group = self.groups.get_mut(&counted.condition).expect("each object is in a group");
        group.count -= 1;
        group.node_bytes -= u64::from(counted.node_bytes);
        group.objects.remove(&(counted.copy_bytes.into(), id));
        if group.count == 0 {
            self.groups.remove(&counted.condition);
        }
    }
}
