//! How large the metadata is on the nodes, and how large a new checkpoint would be.

#[derive(Clone, Copy, Default)]
pub struct MetadataSize {
    checkpoint: u64,
    journal: u64,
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

    /// What the layer above takes a checkpoint of its present state to need.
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

    pub fn set_image(&mut self, bytes: u64) {
        self.image = bytes;
    }

    pub fn set_image_at_checkpoint(&mut self, bytes: u64) {
        self.image_at_checkpoint = Some(bytes);
    }
}
