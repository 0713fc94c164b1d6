//! Applies stored records to a tree: strictly at first, and leniently once any are lost.

use std::collections::HashMap;

use super::rows::{self, TableName};
use crate::base::wire;
use crate::fs::limits::MAX_FILE_BYTES;
use crate::fs::record::Change;
use crate::fs::table::Lifetime;
use crate::fs::tree::apply::is_well_formed;
use crate::fs::tree::extents::ReferenceChanges;
use crate::fs::tree::tables::Tree;
use crate::fs::types::{Time, View};
use crate::store::{Damage, Replayer};

/// What the replay had to do without.
#[derive(Default)]
pub struct Gaps {
    pub(super) checkpoint_bytes: u64,
    pub(super) journal_bytes: u64,
    /// A gap of the checkpoint may reach into the table of values.
    pub(super) in_values: bool,
    /// The generation, and the time of the last change, at the first gap in the journal.
    pub(super) first_in_journal: Option<(u32, Time)>,
    /// The inodes that were empty at some time after the last gap in the journal, so that all of
    /// their content is known. Each has the generation in which that was first so.
    emptied: HashMap<u64, u32>,
}

impl Gaps {
    /// Whether records of the journal are lost that came before `view`.
    pub(super) fn precede(&self, view: View) -> bool {
        self.first_in_journal.is_some_and(|(generation, _)| is_from(view, generation))
    }

    /// Whether lost records of the journal may have changed what `view` sees of an inode.
    pub(super) fn may_have_changed(&self, view: View, number: u64) -> bool {
        let emptied = self.emptied.get(&number);
        self.precede(view) && !emptied.is_some_and(|generation| is_from(view, *generation))
    }
}

/// Whether `view` sees what happened in `generation`.
fn is_from(view: View, generation: u32) -> bool {
    Lifetime { born: generation, died: None }.includes(view)
}

#[derive(Default)]
pub struct Rebuilder {
    pub tree: Tree,
    /// `None` as long as nothing is lost.
    pub gaps: Option<Gaps>,
    /// The table that the checkpoint has come to, as far as it was followed.
    table: TableName,
    /// The checkpoint is known to have no snapshot, so all its rows are live.
    is_all_live: bool,
    /// Encoded rows whose `Restore` is lost. They are live if a later row of their table is.
    undated: Vec<(TableName, Vec<u8>)>,
}

impl Replayer for Rebuilder {
    fn record(&mut self, record: &[u8]) -> Result<(), String> {
        if self.gaps.is_none() {
            return self.tree.replay(record);
        }
        let changes: Vec<Change<'_>> = wire::decode(record).map_err(|error| error.to_string())?;
        self.apply_all(&changes);
        Ok(())
    }

    fn is_record(&self, bytes: &[u8]) -> bool {
        let changes = wire::decode::<Vec<Change<'_>>>(bytes);
        changes.is_ok_and(|changes| !changes.is_empty() && changes.iter().all(is_well_formed))
    }

    fn start_over(&mut self) {
        *self = Self::default();
    }

    fn damage(&mut self, damage: Damage<'_>) {
        if self.gaps.is_none() {
            self.take_stock();
        }
        match damage {
            Damage::CheckpointGap(bytes) => {
                let gaps = self.gaps.get_or_insert_default();
                gaps.checkpoint_bytes = gaps.checkpoint_bytes.saturating_add(bytes);
                gaps.in_values = true;
            }
            Damage::JournalGap(bytes) => self.note_journal_gap(bytes),
            Damage::RecordStart(bytes) => self.apply_all(&rows::in_start(bytes)),
            Damage::RecordRest(bytes) => self.restore_rest(bytes),
        }
    }
}

impl Rebuilder {
    /// Works out, at the first damage, how far the checkpoint has come.
    fn take_stock(&mut self) {
        let tree = &self.tree;
        let counts = [
            (TableName::Entries, tree.entries.rows()),
            (TableName::Extents, tree.extents.rows()),
            (TableName::Values, tree.values.rows()),
        ];
        let last = counts.into_iter().rfind(|(_, rows)| *rows > 0);
        self.table = last.map_or(TableName::Inodes, |(table, _)| table);
        self.is_all_live = tree.inodes.rows() > 0 && tree.snapshots_from(0).next().is_none();
        self.gaps = Some(Gaps::default());
    }

    fn note_journal_gap(&mut self, bytes: u64) {
        let gaps = self.gaps.get_or_insert_default();
        gaps.journal_bytes = gaps.journal_bytes.saturating_add(bytes);
        gaps.emptied.clear();
        gaps.first_in_journal.get_or_insert_with(|| {
            let times = self.tree.inodes.versions().map(|(_, _, inode)| inode.changed);
            (self.tree.generation(), times.max().unwrap_or_default())
        });
    }

    fn apply_all(&mut self, changes: &[Change<'_>]) {
        let mut restoring = None;
        for change in changes.iter().filter(|change| is_well_formed(change)) {
            match (change, restoring) {
                (Change::Restore(lifetime), _) => restoring = Some(*lifetime),
                (_, Some(lifetime)) => self.restore(change, lifetime),
                (_, None) => self.apply(change),
            }
        }
    }

    /// Applies a change, after what it shows to have happened in a gap.
    fn apply(&mut self, change: &Change<'_>) {
        let gaps = self.gaps.get_or_insert_default();
        let implied = match *change {
            Change::SetInode { number, inode } if inode.size == 0 => {
                gaps.emptied.entry(number).or_insert(self.tree.generation());
                Some(Change::RemoveExtents { number, start: 0, end: MAX_FILE_BYTES })
            }
            Change::SetEntry { key, name, .. } => {
                let namesake = self.tree.find(View::Live, key.directory, name);
                namesake.map(|child| Change::RemoveEntry { key: child.key })
            }
            Change::CreateSnapshot { name, .. } => {
                let namesake = self.tree.snapshot_named(name);
                namesake.map(|generation| Change::DeleteSnapshot { generation })
            }
            Change::Advance { generation, .. } => {
                let knows_snapshots = gaps.checkpoint_bytes == 0 || generation == 1;
                self.is_all_live = knows_snapshots && self.tree.snapshots_from(0).next().is_none();
                None
            }
            _ => None,
        };
        for change in implied.iter().chain([change]) {
            self.apply_if_accepted(change);
        }
    }

    fn apply_if_accepted(&mut self, change: &Change<'_>) {
        if self.tree.accepts(change) {
            self.tree.apply(change, &mut ReferenceChanges::default());
        }
    }

    fn restore(&mut self, row: &Change<'_>, lifetime: Lifetime) {
        let Some((table, ..)) = rows::place(row) else { return };
        // The record that tells the generation may be lost.
        let generation = lifetime.died.unwrap_or(lifetime.born);
        self.apply_if_accepted(&Change::Advance { generation, next_number: 0 });
        if !self.tree.accepts(&Change::Restore(lifetime)) {
            return;
        }
        for (its_table, bytes) in std::mem::take(&mut self.undated) {
            let is_live = its_table == table && lifetime.died.is_none();
            if let (true, Ok(undated)) = (is_live, wire::decode(&bytes)) {
                self.restore(&undated, self.live_from_now());
            }
        }
        self.table = table;
        if table < TableName::Values {
            self.gaps.get_or_insert_default().in_values = false;
        }
        self.tree.restore(row, lifetime).expect("a change with a place is a row");
    }

    /// The lifetime of a live row that no snapshot is known to see.
    fn live_from_now(&self) -> Lifetime {
        Lifetime { born: self.tree.generation(), died: None }
    }

    fn restore_rest(&mut self, bytes: &[u8]) {
        let mut lifetime = self.is_all_live.then(|| self.live_from_now());
        for row in rows::in_rest(bytes, self.table) {
            lifetime = row.lifetime.or(lifetime);
            if let Some(lifetime) = lifetime {
                self.restore(&row.change, lifetime);
            } else if let Ok(bytes) = wire::encode(&row.change) {
                self.undated.push((row.table(), bytes));
            }
        }
    }
}
