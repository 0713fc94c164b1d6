//! Which objects have changed since someone last asked, so that it need not look at them all.

use std::collections::BTreeSet;

use crate::node::ObjectId;

/// Beyond so many, looking at all costs little more, and nobody may be asking.
const MOST_OBJECTS: usize = 1 << 16;

#[derive(Default)]
pub enum Changed {
    #[default]
    All,
    Only(BTreeSet<ObjectId>),
}

impl Changed {
    pub const NONE: Self = Self::Only(BTreeSet::new());

    pub fn note(&mut self, id: ObjectId) {
        if let Self::Only(ids) = self
            && ids.insert(id)
            && ids.len() > MOST_OBJECTS
        {
            *self = Self::All;
        }
    }

    pub fn add(&mut self, other: Self) {
        match other {
            Self::All => *self = Self::All,
            Self::Only(ids) => ids.into_iter().for_each(|id| self.note(id)),
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Only(ids) if ids.is_empty())
    }

    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::NONE)
    }
}
