//! The volume's health, judged by its worst stored object.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::edit::writable;
use super::space::COMMIT_RESERVE_BYTES;
use super::{
    Doubt, EarlierStates, Env, Error, Features, Health, Migration, NodeId, NodeState, NodeStatus,
    Options, Site, Space, Status, Store,
};
use crate::shares::{self, Layout, Member, Object, PATIENCE, Roster, Slots, Writes};

fn blank_status(id: NodeId, path: Vec<u8>) -> NodeStatus {
    NodeStatus {
        id,
        path,
        last_path: Vec::new(),
        state: NodeState::Missing,
        doubt: None,
        leaving: false,
        holds_old_shares: false,
        objects_behind: 0,
        stored_bytes: 0,
        free_bytes: None,
        device: None,
        read_bytes: 0,
        written_bytes: 0,
        errors: 0,
        operations: 0,
        busy_seconds: 0.0,
    }
}

fn member_status(id: NodeId, member: &Member) -> NodeStatus {
    let (counters, capacity) = (member.node.counters(), member.state().capacity);
    NodeStatus {
        free_bytes: capacity.map(|capacity| capacity.free_bytes),
        device: capacity.map(|capacity| capacity.device),
        read_bytes: counters.read_bytes,
        written_bytes: counters.written_bytes,
        errors: counters.errors,
        operations: counters.operations,
        busy_seconds: counters.busy.as_secs_f64(),
        ..blank_status(id, member.node.path().as_os_str().as_bytes().to_vec())
    }
}

/// What one node has of the objects that it should have.
#[derive(Clone, Copy, Default)]
struct Holdings {
    behind: u64,
    /// It has lost or spoilt a file that it once had.
    damaged: bool,
    bytes: u64,
    smallest_lacking: Option<u64>,
}

impl Store {
    /// Looks at every node again, within a short deadline.
    pub fn status(&self) -> Status {
        self.cluster.survey(&self.cluster.members(), PATIENCE);
        self.cluster.attention.ring();
        let space = self.space();
        let state = self.state.lock();
        let needed = state.table.entries().filter(|entry| entry.live > 0 || entry.in_chain);
        let objects: Vec<Arc<Object>> = needed.map(|entry| entry.object.clone()).collect();
        let (layouts, last_scrub) = (state.layouts.clone(), state.last_scrub);
        let refusal = writable(&state).err().filter(|_| !self.options.read_only);
        let mut code = state.layout.descriptor.code.clone();
        drop(state);

        let mut rosters = self.rosters();
        rosters.retain(|(layout, _)| {
            layout.id() == layouts.current
                || layouts.leaving.as_ref().is_some_and(|(old, _)| old.id == layout.id())
        });
        let (mut margin, mut nodes) = (i64::MAX, Vec::<(NodeId, bool, Holdings)>::new());
        for (layout, roster) in rosters.iter().rev() {
            let (present, leaving) = (roster.responsive(), layout.id() != layouts.current);
            let mut holdings = vec![Holdings::default(); layout.code.n()];
            if !leaving {
                code.clone_from(&layout.descriptor.code);
                // The tag key is stored like any object, in the headers.
                margin = margin.min(
                    layout.margin(present & roster.select(|member| member.has_header(layout.id()))),
                );
            }
            for object in objects.iter().filter(|object| object.id.layout == layout.id()) {
                margin = margin.min(self.margin(layout, roster, present, object));
                count_holdings(roster, object, self.holding_soundly(roster, object), &mut holdings);
            }
            for (node, held) in layout.nodes().iter().zip(holdings) {
                match nodes.iter_mut().find(|(other, ..)| other == node) {
                    Some((_, _, sum)) => {
                        *sum = Holdings {
                            behind: sum.behind + held.behind,
                            damaged: sum.damaged || held.damaged,
                            bytes: sum.bytes + held.bytes,
                            smallest_lacking: sum.smallest_lacking.or(held.smallest_lacking),
                        }
                    }
                    None => nodes.push((*node, leaving, held)),
                }
            }
        }
        let mut unpurged: Vec<NodeId> =
            layouts.retired.iter().flat_map(|old| old.unpurged.clone()).collect();
        let places = self.cluster.places();
        let last_path = |id| places.get(&id).map(|path| path.as_os_str().as_bytes().to_vec());
        let describe = |(id, leaving, held): (NodeId, bool, Holdings)| {
            let status = match self.member_for(id) {
                Some(member) => NodeStatus {
                    state: self.node_state(&member, held),
                    doubt: self.doubt(&member),
                    ..member_status(id, &member)
                },
                None => blank_status(id, last_path(id).unwrap_or_default()),
            };
            NodeStatus {
                leaving,
                last_path: last_path(id).unwrap_or_default(),
                holds_old_shares: unpurged.contains(&id),
                objects_behind: held.behind,
                stored_bytes: held.bytes,
                ..status
            }
        };
        let nodes: Vec<NodeStatus> = nodes.into_iter().map(describe).collect();
        unpurged.retain(|id| !nodes.iter().any(|node| node.id == *id));
        unpurged.sort_unstable();
        unpurged.dedup();
        let whole = nodes.iter().all(|node| node.state == NodeState::Healthy);
        let migration = layouts.leaving.zip(self.migration_bytes());
        Status {
            volume: self.volume,
            health: if margin < 0 {
                Health::Failed
            } else if whole {
                Health::Healthy
            } else {
                Health::Degraded
            },
            earlier: self.earlier_states(),
            features: self.cluster.features().names(),
            objects: objects.len() as u64,
            read_only_reason: refusal.map(|error| error.to_string()),
            migration: migration.map(|((old, _), (moved_bytes, remaining_bytes))| Migration {
                old_code: old.code,
                moved_bytes,
                remaining_bytes,
            }),
            margin,
            code,
            nodes,
            unpurged,
            space,
            last_scrub,
        }
    }

    fn margin(&self, layout: &Layout, roster: &Roster, present: Slots, object: &Object) -> i64 {
        let holding = roster.holding(object) & present;
        let of_run = |(stripes, flawed): (std::ops::Range<u64>, Slots)| {
            let margin = layout.margin(holding - flawed);
            // Files that are cut short or were never synced do not count, but may well be read.
            let readable =
                || layout.decodes((roster.reaching(object, stripes.end) & present) - flawed);
            let matters = || {
                let (state, offsets) = (
                    self.state.lock(),
                    stripes.start * layout.stripe_bytes()..stripes.end * layout.stripe_bytes(),
                );
                state.table.get(object.id).is_some_and(|entry| entry.in_chain)
                    || !state.table.live_at(object.id, &[offsets]).is_empty()
            };
            if margin < 0 && (readable() || !matters()) { 0 } else { margin }
        };
        object.runs().into_iter().map(of_run).min().unwrap_or(i64::MAX)
    }

    /// The member that is this node, or else the one that last was.
    fn member_for(&self, id: NodeId) -> Option<Arc<Member>> {
        let rank = |member: &Arc<Member>| {
            let is_current = !member.state().replaced;
            (is_current, member.id().is_some(), member.rank())
        };
        self.cluster
            .members()
            .into_iter()
            .filter(|member| member.state().last_id == Some(id))
            .max_by_key(rank)
    }

    fn doubt(&self, member: &Member) -> Option<Doubt> {
        let is_claimed = member.state().is_claimed();
        if is_claimed { None } else { self.cluster.doubt(member) }
    }

    /// The slots that hold the object as the volume's format promises. One without features may
    /// last have been written by a release that held its metadata once.
    pub(super) fn holding_soundly(&self, roster: &Roster, object: &Object) -> Slots {
        match self.cluster.features() {
            Features::ALL => roster.holding_fully(object, Features::ALL),
            _ => roster.holding(object),
        }
    }

    fn node_state(&self, member: &Member, held: Holdings) -> NodeState {
        let (unresponsive, lacks_header) =
            (member.is_unresponsive(), self.cluster.lacks_header(member));
        let is_doubted = self.doubt(member).is_some();
        let state = member.state();
        let no_room = |needed: u64| {
            state
                .capacity
                .is_some_and(|capacity| capacity.free_bytes < needed + COMMIT_RESERVE_BYTES)
        };
        let outdated =
            self.cluster.keyring().retired.keys().any(|layout| state.has_header(*layout));
        match state.writes {
            _ if unresponsive => NodeState::Unresponsive,
            _ if state.id.is_none() => NodeState::Missing,
            Writes::Forked => NodeState::Forked,
            Writes::Full => NodeState::Full,
            Writes::Failing => NodeState::Unwritable,
            _ if held.smallest_lacking.is_some_and(no_room) => NodeState::Full,
            _ if held.damaged || (lacks_header && !outdated) => NodeState::Damaged,
            _ if held.behind > 0 || lacks_header || is_doubted => NodeState::Stale,
            _ => NodeState::Healthy,
        }
    }

    /// What the headers alone tell of a volume that cannot be opened.
    pub fn survey(env: &Env, sites: &[Site]) -> Result<Status, Error> {
        let cluster = env.cluster(sites, &Options::default())?;
        let volume = cluster.read_headers(PATIENCE)?;
        let (descriptor, code, found) = cluster
            .alleged_layout()
            .ok_or_else(|| shares::Error::NoVolume { notes: cluster.absence_notes() })?;
        let describe = |id: &NodeId| match cluster
            .members()
            .iter()
            .find(|member| member.state().alleged_id() == Some(*id))
        {
            Some(member) => NodeStatus { state: NodeState::Healthy, ..member_status(*id, member) },
            None => blank_status(*id, Vec::new()),
        };
        Ok(Status {
            volume,
            health: Health::Failed,
            margin: (found as i64 - (code.n() + 1 - code.d()) as i64).min(-1),
            nodes: descriptor.nodes.iter().map(describe).collect(),
            code: descriptor.code,
            unpurged: Vec::new(),
            space: Space::default(),
            earlier: EarlierStates::default(),
            features: Vec::new(),
            objects: 0,
            read_only_reason: None,
            migration: None,
            last_scrub: None,
        })
    }
}

fn count_holdings(roster: &Roster, object: &Object, sound: Slots, holdings: &mut [Holdings]) {
    let (holding, listed) = (roster.holding(object), roster.select(|it| it.holds(object.id)));
    let sound = sound - object.flawed() - object.worn();
    for (slot, held) in holdings.iter_mut().enumerate() {
        if let Some(member) = roster.get(slot).filter(|_| holding.contains(slot)) {
            held.bytes += member.state().stored_bytes(object.id);
        }
        if !sound.contains(slot) {
            held.behind += 1;
            held.damaged |= (object.holders() & listed).contains(slot);
            held.smallest_lacking =
                Some(held.smallest_lacking.unwrap_or(u64::MAX).min(object.file_bytes()));
        }
    }
}
