//! Making a volume.

use std::sync::Arc;

use crate::code::Design;
use crate::node::Site;
use crate::shares::{
    self, Descriptor, Features, Keyring, Layout, LayoutId, NewNodes, NodeId, Recipients, VolumeId,
};
use crate::store::commit::chain::Chain;
use crate::store::commit::committer::Committer;
use crate::store::env::{Env, Options};
use crate::store::error::Error;
use crate::store::format::{CommitId, LayoutRecord};
use crate::store::index::layouts::Layouts;
use crate::store::log::Log;
use crate::store::space::measure;
use crate::store::state::State;
use crate::store::writer::authority::{Mode, WriteAuthority};
use crate::store::writer::epoch;
use crate::store::writer::lineage::Lineage;

/// Refuses what [`create`] would refuse of the directories, and changes nothing.
pub fn check_new(env: &Env, sites: &[Site]) -> Result<(), Error> {
    NewNodes::check(&env.cluster(&[], &Options::default())?, sites)?;
    Ok(())
}

/// Makes a volume whose journal starts with `records`. Creates missing directories; refuses ones
/// that are in use, not empty, repeated or nested; takes back what it wrote if it fails.
pub fn create(
    env: &Env,
    sites: &[Site],
    design: &Design,
    recipients: Option<&Recipients>,
    records: &[Vec<u8>],
) -> Result<VolumeId, Error> {
    if sites.len() != design.n() {
        return Err(Error::NodeCount { wanted: design.n(), actual: sites.len() });
    }
    let options = Options::default();
    let cluster = env.cluster(&[], &options)?;
    let new_nodes = NewNodes::check(&cluster, sites)?;
    let layout = Arc::new(first_layout(env, design, recipients)?);
    cluster.set_keyring(Keyring {
        live: vec![layout.clone()],
        features: Features::ALL,
        ..Keyring::default()
    });
    new_nodes.install(&cluster, layout.nodes(), std::slice::from_ref(&layout))?;

    let writer = env.runtime.random();
    let mode = match epoch::acquire(&cluster, writer, 0, &[layout.id()]) {
        Ok(epoch) => Mode::Fenced(epoch),
        Err(cause) => Mode::Waiting(cause),
    };
    let layouts = Layouts::new(LayoutRecord::only(&layout), layout.clone());
    let authority = WriteAuthority::new(writer, mode, Lineage::default(), 1, CommitId::NONE);
    let mut state = State::empty(layouts, authority);
    state.record_layouts();
    for record in records {
        state.changes.record_upper(record);
    }
    let log = Arc::new(Log::new(env.clone(), options, cluster, state));
    measure::update_budget(&log);
    let mut outcome = epoch::begin(&log, &Committer::new(log.clone(), Chain::empty()));
    if let Some(member) = new_nodes.members().iter().find(|member| !member.takes_writes()) {
        let problem = "it is full, or fails writes".into();
        outcome = Err(shares::Error::Unusable { path: member.name(), problem }.into());
    }
    outcome.inspect_err(|_| new_nodes.uninstall(&log.cluster))?;
    Ok(layout.descriptor.volume)
}

fn first_layout(
    env: &Env,
    design: &Design,
    recipients: Option<&Recipients>,
) -> Result<Layout, shares::Error> {
    let random = || env.runtime.random();
    let volume = VolumeId((u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
    let nodes = (0..design.n()).map(|_| NodeId(random())).collect();
    let descriptor = Descriptor {
        volume,
        id: LayoutId(random()),
        generation: 0,
        nodes,
        code: design.to_bytes(),
    };
    Layout::create(descriptor, design.clone(), recipients, None, &*env.entropy)
}
