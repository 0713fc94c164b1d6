//! Which nodes a read is meant to use, and what it can expect of them. No I/O.
//!
//! Where the nodes whose requests are free can decode an object, the others are only a reserve. So
//! one bucket among disks is neither paid for nor waited for, and the disks are read as disks.

use std::time::Duration;

use crate::node::Profile;
use crate::shares::format::{Layout, Slots};
use crate::shares::membership::node_map::NodeMap;
use crate::shares::object::Object;

/// A node lags if its best is this many times what is usual, and so much more.
const LAG_FACTOR: u32 = 3;
const LEAST_LAG: Duration = Duration::from_millis(10);
/// Where requests are billed, each asks for so many times as much.
const BILLED_BATCHES: u64 = 4;

pub struct Sources {
    pub nodes: NodeMap,
    /// They are asked only if the others fail.
    pub reserve: Slots,
    /// Of the others.
    profiles: Vec<(usize, Profile)>,
}

impl Sources {
    pub fn all(nodes: NodeMap) -> Self {
        let profiles = nodes.iter().map(|(slot, member)| (slot, member.profile())).collect();
        Self { nodes, reserve: Slots::NONE, profiles }
    }

    pub fn for_object(nodes: NodeMap, layout: &Layout, object: &Object) -> Self {
        let mut sources = Self::all(nodes.for_reading(object.id));
        let billed = sources.profiles.iter().filter(|(_, profile)| profile.is_billed);
        let billed: Slots = billed.map(|(slot, _)| *slot).collect();
        let sound =
            || (sources.nodes.listing(object.id) & sources.nodes.responsive()) - object.flawed();
        if !billed.is_empty() && layout.decodes(sound() - billed) {
            sources.reserve = billed;
            sources.profiles.retain(|(_, profile)| !profile.is_billed);
        }
        sources
    }

    /// With the latency of a middling node, and the costs of any.
    pub fn profile(&self) -> Profile {
        let any = |test: fn(&Profile) -> bool| self.profiles.iter().any(|(_, it)| test(it));
        Profile {
            latency: self.median(|it| it.latency),
            jumps_are_slow: any(|it| it.jumps_are_slow),
            is_billed: any(|it| it.is_billed),
            ..Profile::DISK
        }
    }

    /// The most stripes to fetch at once.
    pub fn batch_stripes(&self, layout: &Layout) -> u64 {
        let is_billed = self.profiles.iter().any(|(_, profile)| profile.is_billed);
        layout.batch_stripes() * if is_billed { BILLED_BATCHES } else { 1 }
    }

    /// What a read of this size from a middling node takes.
    pub fn usual_time(&self, bytes: u64) -> Duration {
        let guess =
            || Profile::guess_read_time(self.median(|it| it.latency).unwrap_or_default(), bytes);
        self.median(|profile| profile.read_time(bytes)).unwrap_or_else(guess)
    }

    /// The slots that are much slower or further than the rest, for a read of this size.
    pub fn lagging(&self, bytes: u64) -> Slots {
        let Some(usual) = self.median(|it| it.read_time(bytes)) else { return Slots::NONE };
        let is_long = |time: Duration| time > LAG_FACTOR * usual + LEAST_LAG;
        let best = self.nodes.iter().map(|(slot, it)| (slot, it.node.profile_at_best()));
        best.filter(|(_, best)| best.read_time(bytes).is_some_and(is_long))
            .map(|(slot, _)| slot)
            .collect()
    }

    fn median(&self, time: impl Fn(&Profile) -> Option<Duration>) -> Option<Duration> {
        let mut times: Vec<Duration> =
            self.profiles.iter().filter_map(|(_, it)| time(it)).collect();
        times.sort_unstable();
        times.get(times.len().checked_sub(1)? / 2).copied()
    }
}
