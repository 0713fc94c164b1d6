//! Commits with any content and the right tags, for the fuzz targets.

use std::ops::Range;

use crate::base::wire;
use crate::shares::{Cluster, Keyring, Kind, ObjectId, put};
use crate::store::error::Error;
use crate::store::format::{self, Journal, JournalEntry, Note, Record, Root};
use crate::store::handle::Store;
use crate::store::index::span::Span;
use crate::store::recovery::replay::{Replayed, Replayer};
use crate::store::recovery::salvage;

/// Changes some of a list of byte strings.
pub type Mutate<'a> = &'a mut dyn FnMut(&mut Vec<Vec<u8>>);

/// A commit that is not written yet.
#[derive(Clone)]
pub struct Draft {
    id: ObjectId,
    note: Note,
    root: Root,
    stripe_bytes: usize,
    /// Each starts with a byte that is odd if the entry is the log's own.
    entries: Vec<Vec<u8>>,
}

fn split(mut journal: &[u8]) -> Vec<Vec<u8>> {
    let next = || match format::next_entry(&mut journal).ok()? {
        JournalEntry::Log(record) => Some([&[1][..], &wire::encode(&record).ok()?].concat()),
        JournalEntry::Upper(record) => Some([&[0], record].concat()),
        JournalEntry::ForNewerWriters => None,
    };
    std::iter::from_fn(next).collect()
}

impl Draft {
    /// Takes the place of the chain with the records of a checkpoint.
    pub fn after(mut self, checkpoint: &[Vec<u8>]) -> Self {
        self.root.chain.clear();
        self.entries.splice(..0, checkpoint.iter().cloned());
        self
    }

    /// The commit's data, after a change to its entries, its root or their framing, by `level`.
    pub fn data(&self, level: u8, mutate: Mutate<'_>) -> Vec<u8> {
        let mut at = |wanted: &[u8], mut parts: Vec<Vec<u8>>| {
            if wanted.contains(&(level % 6)) {
                mutate(&mut parts);
            }
            parts
        };
        let mut journal = Vec::new();
        for entry in at(&[0, 1, 2], self.entries.clone()) {
            let Some((kind, record)) = entry.split_first() else { continue };
            journal.extend((2 * record.len() as u32 + u32::from(kind % 2)).to_le_bytes());
            journal.extend(record);
        }
        let root = Root { journal_len: journal.len() as u64, ..self.root.clone() };
        let root = at(&[3, 4], vec![wire::encode(&root).expect("a root is small")]).concat();
        let length = (root.len() as u32).to_le_bytes().to_vec();
        let mut parts = at(&[5], vec![journal, root, length]);
        let size: usize = parts.iter().map(Vec::len).sum();
        parts.insert(1, vec![0; size.next_multiple_of(self.stripe_bytes) - size]);
        parts.concat()
    }
}

impl Store {
    /// The entries of a checkpoint of the present state.
    pub fn checkpoint_entries(&self) -> Result<Vec<Vec<u8>>, Error> {
        let mut journal = Journal::default();
        let state = self.log.lock();
        let objects = state.index.entries().map(|it| Record::Object(state.index.record(it)));
        for record in state.preamble(&self.log.cluster).into_iter().chain(objects) {
            journal.push(&record);
        }
        drop(state);
        let image =
            self.upkeep().expect("it is the writer").lock().checkpointer.source.capture(&mut || ());
        image(&mut |record| {
            journal.push_upper(record);
            Ok(())
        })?;
        Ok(split(&journal.0))
    }

    /// The next commit, for changes that added no data.
    pub fn draft(&self) -> Result<Draft, Error> {
        let committer = self.upkeep().expect("it is the writer").writer.committer.lock();
        let mut state = self.log.lock();
        let parent = committer.chain().parent();
        let write_set = state.layouts.writing().all();
        Ok(Draft {
            id: state.new_id(Kind::Commit, &*self.env().entropy)?,
            note: Note { parent, acknowledged: parent, write_set },
            stripe_bytes: state.layouts.writing().stripe_bytes() as usize,
            entries: split(&state.changes.entries()),
            root: Root {
                features: String::new(),
                chain: committer.chain().links(),
                inline: Span::new(0, 0),
                journal_len: 0,
                next_address: state.buffer.next_address(),
                layout: state.layouts.current(),
                last_scrub: Some(1),
            },
        })
    }

    /// Writes the draft with this data, and with `noise` added to its note.
    pub fn forge(&self, draft: &Draft, data: &[u8], noise: &[u8]) -> Result<(), Error> {
        let layout = self.log.lock().layouts.writing().clone();
        let mut note = draft.note.encode();
        for (byte, noise) in note.iter_mut().zip(noise) {
            *byte ^= noise;
        }
        put::object(&self.log.cluster, &layout, draft.id, data, Some(&note), layout.all())?;
        Ok(())
    }

    /// Announces a layout that was made without the secret of the present one, as release 1.1 or
    /// someone with enough nodes makes it.
    #[cfg(test)]
    pub fn announce_unlinked(
        &self,
        reshape: &crate::store::admin::reshape::Reshape,
    ) -> Result<(), Error> {
        use crate::shares::{Descriptor, Layout, LayoutId, headers};
        let (log, cluster) = (&self.log, &self.log.cluster);
        let mut keyring = Keyring::clone(&cluster.keyring());
        let (old, design) = (keyring.live[0].descriptor.clone(), reshape.design.clone());
        let descriptor =
            Descriptor { id: LayoutId(1), generation: 1, code: design.to_bytes(), ..old };
        let recipients = reshape.recipients.as_ref();
        let new = Layout::create(descriptor, design, recipients, None, &*self.env().entropy)?;
        let mut state = log.lock();
        state.layouts.begin_leaving(&new);
        state.record_layouts();
        drop(state);
        keyring.live.push(new.into());
        cluster.set_keyring(keyring);
        headers::restore_on_write_set(cluster);
        self.upkeep().expect("it is the writer").writer.committer.lock().commit()
    }

    /// Replays a commit's own entries from nothing, without touching a node.
    pub fn replay_alone(&self, data: &[u8], upper: &mut dyn Replayer) -> Result<(), Error> {
        let cluster = self.cluster_without_nodes()?;
        Replayed::default().replay(&cluster, Root::parse(data)?.1, upper)
    }

    /// The same, as if they were a checkpoint or a run of the journal with a hole in it.
    pub fn salvage_alone(
        &self,
        data: &[u8],
        hole: Range<usize>,
        is_checkpoint: bool,
        upper: &mut dyn Replayer,
    ) -> Result<(), Error> {
        let cluster = self.cluster_without_nodes()?;
        let entries = Root::parse(data)?.1;
        let start = hole.start % (entries.len() + 1);
        let hole = start..entries.len().min(start + hole.len());
        let kind = if is_checkpoint { Kind::Checkpoint } else { Kind::Commit };
        salvage::replay_around(&cluster, &mut Replayed::default(), entries, &[hole], kind, upper)
    }

    fn cluster_without_nodes(&self) -> Result<Cluster, Error> {
        let cluster = self.env().cluster(&[], &self.log.options)?;
        cluster.set_keyring(Keyring::clone(&self.log.cluster.keyring()));
        Ok(cluster)
    }
}
