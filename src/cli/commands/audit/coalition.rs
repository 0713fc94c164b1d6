//! What some nodes together learn. Their columns change with a stripe's turn, and so may the answer.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::base::text;
use crate::cli::terminal::{count, page};
use crate::cli::volume::nodes::locate;
use crate::code::{Code, Design, Exposure};
use crate::volume::{Error, Location, Result, Status, paths};

#[derive(Serialize)]
pub struct Coalition {
    /// How many different nodes were named.
    nodes: u32,
    /// The most dimensions of any stripe that they learn.
    dimensions: usize,
    /// How many they learn of the stripe that the key is made from. It takes all k_D to have it.
    key_dimensions: usize,
    /// The part of all blocks that they read outright.
    readable_share: f64,
    /// One for each different outcome. Each of the n turns is in exactly one.
    outcomes: Vec<CoalitionOutcome>,
}

#[derive(Serialize)]
struct CoalitionOutcome {
    turns: Vec<usize>,
    dimensions: usize,
    blocks: Vec<usize>,
}

impl Coalition {
    /// The nodes in the arguments of `--nodes`, if there are any.
    pub fn named(lists: &[PathBuf], status: &Status, design: &Design) -> Result<Option<Self>> {
        if lists.is_empty() {
            return Ok(None);
        }
        let known = locate(status)?;
        let slot_of = |path: &Path| {
            let location = Location::find(path)?;
            let node = known.iter().find(|(_, known)| known.is(&location));
            let slot =
                node.and_then(|(node, _)| status.nodes.iter().position(|it| it.id == node.id));
            slot.filter(|&slot| slot < design.n()).ok_or_else(|| {
                Error::new(format!(
                    "{} is not a node of the volume's present layout. `secfs status` lists them",
                    text::path(path)
                ))
            })
        };
        let mut slots = 0;
        for list in lists {
            // A node whose own path has a comma can be given in a `--nodes` of its own.
            if let Ok(slot) = slot_of(list) {
                slots |= 1 << slot;
                continue;
            }
            for part in list.as_os_str().as_bytes().split(|&byte| byte == b',') {
                if part.is_empty() {
                    return Err(Error::usage("--nodes has an empty entry. Write it as DIR,DIR"));
                }
                slots |= 1 << slot_of(paths::from_bytes(part))?;
            }
        }
        let key_dimensions = design.code.exposure_of(design.code.columns(slots, 0)).dimensions;
        // Until they have all of the key, what they hold of a compact volume is noise to them.
        let useful = if design.compact && key_dimensions < design.code.k_d() { 0 } else { slots };
        let of_data = Self::of(useful, &design.stripes());
        Ok(Some(Self { nodes: slots.count_ones(), key_dimensions, ..of_data }))
    }

    fn of(slots: u64, code: &Code) -> Self {
        let mut outcomes: Vec<CoalitionOutcome> = Vec::new();
        for turn in 0..code.n() {
            let Exposure { dimensions, blocks } = code.exposure_of(code.columns(slots, turn));
            match outcomes.iter_mut().find(|it| it.dimensions == dimensions && it.blocks == blocks)
            {
                Some(same) => same.turns.push(turn),
                None => outcomes.push(CoalitionOutcome { turns: vec![turn], dimensions, blocks }),
            }
        }
        let readable: usize = outcomes.iter().map(|it| it.turns.len() * it.blocks.len()).sum();
        Self {
            nodes: slots.count_ones(),
            dimensions: outcomes.iter().map(|it| it.dimensions).max().unwrap_or(0),
            key_dimensions: 0,
            readable_share: readable as f64 / (code.n() * code.k_d()) as f64,
            outcomes,
        }
    }

    pub fn to_text(&self, design: &Design) -> String {
        let text = match design.compact && self.dimensions == 0 {
            true => format!(
                "The {} named would learn nothing as long as AES holds. They have {} of the {} \
                 that make the key.",
                count(self.nodes, "node"),
                self.key_dimensions,
                count(design.code.k_d(), "dimension")
            ),
            false => self.of_data(&design.stripes()),
        };
        match design.passphrase && self.dimensions > 0 {
            true => format!("{text}\nThat is, with the passphrase. Without it they read nothing."),
            false => text,
        }
    }

    fn of_data(&self, code: &Code) -> String {
        let n = code.n();
        let k_d = code.k_d();
        let who = format!("The {} named would learn", count(self.nodes, "node"));
        if self.dimensions == 0 {
            return format!("{who} nothing: 0 of {} in every stripe.", count(k_d, "dimension"));
        }
        if self.outcomes.iter().all(|outcome| outcome.blocks.len() == k_d) {
            return format!("{who} everything: every block of every stripe.");
        }
        let mut rows = page::heading(["  stripes", "dimensions", "blocks read outright"]);
        rows.extend(self.outcomes.iter().map(|CoalitionOutcome { turns, dimensions, blocks }| {
            let blocks: Vec<String> = blocks.iter().map(|block| format!("#{block}")).collect();
            let blocks = if blocks.is_empty() { "none".to_owned() } else { blocks.join(" ") };
            vec![format!("  {} in {n}", turns.len()), format!("{dimensions} of {k_d}"), blocks]
        }));
        format!(
            "{who} up to {} of the {} of a stripe, and read {:.1}% of all blocks outright.\n\
             Each dimension gives away a block to whoever knows or guesses the others.\n{}",
            self.dimensions,
            count(k_d, "dimension"),
            100.0 * self.readable_share,
            page::table(&rows)
        )
    }
}
