//! Making a volume.

use std::sync::Arc;

use super::commit::Committer;
use super::format::{Layouts, Stamp};
use super::open::Opened;
use super::state::{Ledger, Mode, State};
use super::turn::claim_turn;
use super::{Env, Error, Image, NodeId, Options, Site, Source, Store, VolumeId};
use crate::code::Code;
use crate::shares::{self, Descriptor, Features, Keyring, Layout, LayoutId};

/// The layer above a volume that is being made, which never gets as far as a checkpoint.
struct Nothing;

impl Source for Nothing {
    fn capture(&self, cut: &mut dyn FnMut()) -> Image {
        cut();
        Box::new(|_| Err(Error::Closed))
    }

    fn image_bytes(&self) -> u64 {
        0
    }
}

impl Store {
    /// Makes a volume whose journal starts with `records`. Creates missing directories; refuses ones
    /// that are in use, not empty, repeated or nested; takes back what it wrote if it fails.
    pub fn create(
        env: &Env,
        sites: &[Site],
        code: &Code,
        records: &[Vec<u8>],
    ) -> Result<VolumeId, Error> {
        if sites.len() != code.n() {
            return Err(Error::NodeCount { wanted: code.n(), actual: sites.len() });
        }
        let (options, random) = (Options::default(), || env.runtime.random());
        let cluster = env.cluster(&[], &options)?;
        let recruits = cluster.recruit(sites)?;
        let volume = VolumeId((u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
        let nodes: Vec<NodeId> = sites.iter().map(|_| NodeId(random())).collect();
        let descriptor = Descriptor {
            volume,
            id: LayoutId(random()),
            generation: 0,
            nodes,
            code: code.to_bytes(),
        };
        let layout = Arc::new(Layout::create(descriptor, code.clone(), &*env.entropy)?);
        cluster.set_keyring(Keyring {
            live: vec![layout.clone()],
            features: Features::ALL,
            ..Keyring::default()
        });
        cluster.install(&recruits, layout.nodes(), std::slice::from_ref(&layout))?;

        let writer = random();
        let mode = claim_turn(&cluster, writer, 0, &[layout.id()])
            .map_or_else(Mode::Waiting, Mode::Claimed);
        let layouts = Layouts {
            current: layout.id(),
            fingerprint: layout.key.fingerprint(),
            leaving: None,
            retired: Vec::new(),
        };
        let mut state = State::new(mode, Ledger::default(), layouts, layout.clone());
        state.record_layouts();
        records.iter().for_each(|record| state.journal.push_upper(record));
        let committer = Committer::new(Stamp::NONE, Vec::new(), None);
        let store = Opened { env: env.clone(), options, writer, cluster, state, committer }
            .into_store(Arc::new(Nothing));
        let outcome = store.begin_turn();
        let lacking = recruits.members.iter().find(|member| !member.state().is_claimed());
        let unusable = lacking.map(|member| shares::Error::Unusable {
            path: member.name(),
            problem: "it is full, or fails writes".into(),
        });
        unusable
            .map_or(outcome, |error| Err(error.into()))
            .inspect_err(|_| store.cluster.dismiss(&recruits))?;
        Ok(volume)
    }
}
