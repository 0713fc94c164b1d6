//! How large the metadata is on the nodes, and when a new checkpoint is due.

/// A journal shorter than this is quicker to replay than to replace.
const LEAST_JOURNAL_BYTES: u64 = 1 << 20;
/// Stored metadata may exceed twice its need by this much.
const SLACK_BYTES: u64 = 64 << 10;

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

impl MetadataSize {
    pub fn is_checkpoint_due(self, object_bytes: u64, is_idle: bool) -> bool {
        let MetadataSize { checkpoint, journal, .. } = self;
        let is_outgrown = journal > checkpoint.max(LEAST_JOURNAL_BYTES.min(object_bytes));
        // After much was deleted the journal is short, but the checkpoint is mostly of things gone.
        // One record can delete it all. Asking for some change keeps a low estimate from looping.
        let has_shrunk = 2 * self.image < self.image_at_checkpoint.unwrap_or(checkpoint / 4);
        let has_changed = has_shrunk || journal > checkpoint / 16;
        let is_wasteful = checkpoint + journal > 2 * self.image + SLACK_BYTES;
        is_outgrown || (is_idle && is_wasteful && has_changed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn size(checkpoint: u64, journal: u64, image_then: u64, image_now: u64) -> MetadataSize {
        MetadataSize {
            checkpoint,
            journal,
            image: image_now,
            image_at_checkpoint: Some(image_then),
            ..MetadataSize::default()
        }
    }

    #[test]
    fn a_journal_that_outgrows_its_checkpoint_is_replaced_even_while_writers_work() {
        assert!(size(4 * MIB, 5 * MIB, 4 * MIB, 8 * MIB).is_checkpoint_due(16 * MIB, false));
        assert!(!size(4 * MIB, 4 * MIB, 4 * MIB, 8 * MIB).is_checkpoint_due(16 * MIB, false));
        assert!(!size(100, MIB, 100, MIB).is_checkpoint_due(16 * MIB, false));
    }

    #[test]
    fn a_checkpoint_of_things_gone_is_replaced_when_the_volume_is_idle() {
        let emptied = size(8 * MIB, 100, 8 * MIB, 1000);
        assert!(emptied.is_checkpoint_due(16 * MIB, true));
        assert!(!emptied.is_checkpoint_due(16 * MIB, false));
    }

    #[test]
    fn an_estimate_that_is_too_low_does_not_cause_one_checkpoint_after_another() {
        assert!(!size(8 * MIB, 100, 1000, 1000).is_checkpoint_due(16 * MIB, true));
    }
}
