//! How large the metadata is on the nodes, and how large a new checkpoint would be.

#[derive(Clone, Copy, Default)]
pub struct MetadataSize {
    pub checkpoint: u64,
    /// Of the journal since that checkpoint.
    pub journal: u64,
    /// How many parts those two are in.
    pub links: u64,
    /// Its entries and its file data.
    pub last_commit: u64,
    /// The entries that are cut, but in no acknowledged commit.
    pub unwritten: u64,
    /// The log's own records in a checkpoint, other than the index.
    pub preamble: u64,
    /// The most that the layer above needs for a checkpoint of its present state.
    pub image: u64,
    /// The same when the last checkpoint was written, if this process wrote it.
    pub image_at_checkpoint: Option<u64>,
}
