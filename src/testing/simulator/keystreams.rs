//! Whether a key and counter have covered two contents, judged by the nodes' bytes alone.
//!
//! Nearly every small object ends its first stripe with zeros. Decoded without any key, those show
//! the bare keystream, and so the same bytes in two objects that share one.

use std::collections::BTreeMap;

use super::disk::object_of;
use super::ensure;
use super::world::State;
use crate::code::Code;
use crate::node::names::parse_object_path;
use crate::node::{LayoutId, ObjectId};
use crate::shares::BLOCK_BYTES;
use crate::shares::hooks::forge;
use crate::testing::sabotage::{self, Sabotage};

const SAMPLE_BYTES: usize = 16;

/// Looks at all that was ever written to the nodes.
pub fn check(world: &mut State) {
    let mut codes: BTreeMap<LayoutId, Code> = BTreeMap::new();
    let mut samples: BTreeMap<ObjectId, Vec<Option<&[u8]>>> = BTreeMap::new();
    for place in &world.places {
        let headers = place.written.iter().filter(|(name, _)| name.starts_with("secfs-"));
        let mut slots = BTreeMap::new();
        for (layout, design, slot) in headers.filter_map(|(_, bytes)| forge::describe(bytes)) {
            if design.encrypts() || sabotage::is_on(Sabotage::FreshKey) {
                codes.entry(layout).or_insert_with(|| design.stripes());
                slots.insert(layout, slot);
            }
        }
        for (name, bytes) in &place.written {
            let Some((id, _)) = object_of(name).and_then(parse_object_path) else { continue };
            let Some(slot) = slots.get(&id.layout) else { continue };
            let code = &codes[&id.layout];
            // What was spoilt of a staged commit has become zeros.
            let sample = bytes
                .get(BLOCK_BYTES - SAMPLE_BYTES..BLOCK_BYTES)
                .filter(|it| **it != [0; SAMPLE_BYTES]);
            let column = code.column(*slot, id.serial as usize % code.n());
            samples.entry(id).or_insert_with(|| vec![None; code.n()])[column] = sample;
        }
    }
    let mut seen = BTreeMap::new();
    for (id, shares) in samples {
        let code = &codes[&id.layout];
        let Ok(sample) = code.decode_block(code.k_d() - 1, &shares) else { continue };
        let other = seen.insert(sample, id);
        ensure!(other.is_none(), "a key and counter cover two contents: {id:?} and {other:?}");
    }
    if seen.len() > 1 {
        world.count("keystreams are compared");
    }
}
