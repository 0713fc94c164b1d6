//! How large the metadata is on the nodes, and how large a new checkpoint would be.

#[derive(Clone, Copy, Default)]
pub struct MetadataSize {
    checkpoint: u64,
    journal: u64,
    links: u64,
    last_commit: u64,
    unwritten: u64,
    preamble: u64,
    image: u64,
    image_at_checkpoint: Option<u64>,
}

impl MetadataSize {
    pub fn checkpoint(&self) -> u64 {
        self.checkpoint
    }

    /// Of the journal since that checkpoint.
    pub fn journal(&self) -> u64 {
        self.journal
    }

    /// How many parts those two are in.
    pub fn links(&self) -> u64 {
        self.links
    }

    /// Its entries and its file data.
    pub fn last_commit(&self) -> u64 {
        self.last_commit
    }

    /// The entries that are cut, but in no acknowledged commit.
    pub fn unwritten(&self) -> u64 {
        self.unwritten
    }

    /// The log's own records in a checkpoint, other than the index.
    pub fn preamble(&self) -> u64 {
        self.preamble
    }

    /// The most that the layer above needs for a checkpoint of its present state.
    pub fn image(&self) -> u64 {
        self.image
    }

    /// The same when the last checkpoint was written, if this process wrote it.
    pub fn image_at_checkpoint(&self) -> Option<u64> {
        self.image_at_checkpoint
    }

    pub fn set_stored(&mut self, checkpoint: u64, journal: u64) {
        self.checkpoint = checkpoint;
        self.journal = journal;
    }

    pub fn set_links(&mut self, count: u64) {
        self.links = count;
    }

    pub fn set_last_commit(&mut self, bytes: u64) {
        self.last_commit = bytes;
    }

    pub fn set_unwritten(&mut self, bytes: u64) {
        self.unwritten = bytes;
    }

    pub fn set_preamble(&mut self, bytes: u64) {
        self.preamble = bytes;
    }

    pub fn set_image(&mut self, bytes: u64) {
        self.image = bytes;
    }

    pub fn set_image_at_checkpoint(&mut self, bytes: u64) {
        self.image_at_checkpoint = Some(bytes);
    }
}
