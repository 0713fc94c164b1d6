//! Makes one view of a tree with missing rows into a whole tree, in which all that is left has a name.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::losses::{Harm, Losses};
use super::replay::Gaps;
use crate::fs::limits::{MAX_FILE_BYTES, NUMBER_END};
use crate::fs::name::CompactName;
use crate::fs::record::{Change, EntryKey, Inode};
use crate::fs::tree::extents::{Extent, ReferenceChanges};
use crate::fs::tree::tables::{EntryRow, TARGET, Tree};
use crate::fs::types::{FileKind, InodeId, Time, View};

const ROOT: u64 = InodeId::ROOT.0;
const LOST_AND_FOUND: &str = "lost+found";
/// The owner and group of an inode that is made up. No user has this id.
const NOBODY: u32 = u32::MAX;

struct Mender<'a> {
    old: &'a Tree,
    view: View,
    now: Time,
    inodes: BTreeMap<u64, Inode>,
    harms: HashMap<InodeId, Harm>,
    /// The entries of each directory of the new tree.
    listings: BTreeMap<u64, Vec<(CompactName, u64)>>,
    /// How many names each inode has in the new tree.
    names: HashMap<u64, u32>,
}

impl Tree {
    /// A tree whose live view is what is left of `view`. What is made up gets the time `now`.
    pub fn mend(&self, view: View, gaps: &Gaps, now: Time) -> (Tree, Losses) {
        let inodes = self.inodes.range(view, 0..NUMBER_END);
        let mut mender = Mender {
            old: self,
            view,
            now,
            inodes: inodes.map(|(number, inode)| (*number, *inode)).collect(),
            harms: HashMap::new(),
            listings: BTreeMap::new(),
            names: HashMap::from([(ROOT, 1)]),
        };
        mender.judge_inodes(gaps);
        mender.make_up_inodes();
        mender.walk(ROOT);
        let found = mender.gather_nameless();
        let lost_and_found = mender.add_lost_and_found(found);
        let tree = mender.build();
        let first_gap = gaps.first_in_journal.filter(|_| gaps.precede(view));
        let losses = Losses {
            checkpoint_bytes: gaps.checkpoint_bytes,
            journal_bytes: gaps.journal_bytes,
            changes_lost_after: first_gap.map(|(_, time)| time),
            may_lack_xattrs: gaps.in_values,
            lost_and_found,
            harms: mender.harms,
        };
        (tree, losses)
    }
}

impl<'a> Mender<'a> {
    /// The entries of these directories, whether or not their inodes exist.
    fn entries(
        &self,
        first: u64,
        end: u64,
    ) -> impl Iterator<Item = (&'a EntryKey, &'a EntryRow)> + use<'a> {
        let key = |directory| EntryKey { directory, position: 0 };
        self.old.entries.range(self.view, key(first)..key(end))
    }

    fn data(&self, number: u64, size: u64) -> impl Iterator<Item = Extent> + use<'a> {
        self.old.data(self.view, number, 0..size)
    }

    /// An inode counts its file's bytes and its directory's entries, which shows if any are lost.
    /// Replay without some extents can leave that count too high, but never too low.
    fn judge_inodes(&mut self, gaps: &Gaps) {
        for (&number, inode) in &self.inodes {
            let found: u64 = self.data(number, inode.size).map(|extent| extent.span.len).sum();
            let harm = match inode.kind {
                FileKind::File if found == 0 && inode.stored > 0 => Harm::Lost,
                FileKind::File if found < inode.stored => Harm::PartlyLost,
                FileKind::File if gaps.may_have_changed(self.view, number) => Harm::MaybeOlder,
                FileKind::Symlink if self.old.value(self.view, number, TARGET).is_none() => {
                    Harm::Lost
                }
                FileKind::Directory
                    if self.entries(number, number + 1).count() < inode.size as usize =>
                {
                    Harm::LacksNames
                }
                _ => continue,
            };
            self.harms.insert(InodeId(number), harm);
        }
    }

    /// Gives an inode to each number that has other rows, of the kind that those show.
    fn make_up_inodes(&mut self) {
        let old = self.old;
        let view = self.view;
        self.make_up(ROOT, FileKind::Directory, 0, Harm::WithoutInode);
        for (key, _) in self.entries(0, NUMBER_END) {
            self.make_up(key.directory, FileKind::Directory, 0, Harm::WithoutInode);
        }
        for ((number, name), lifetime, value) in old.values.versions() {
            if lifetime.includes(view) && **name == *TARGET {
                self.make_up(*number, FileKind::Symlink, value.len() as u64, Harm::WithoutInode);
            }
        }
        for (&(number, _), _) in old.extents.range(view, (0, 0)..(NUMBER_END, 0)) {
            if self.inodes.contains_key(&number) {
                continue;
            }
            let size = self.data(number, MAX_FILE_BYTES).last().map_or(0, Extent::end);
            let found: u64 = self.data(number, size).map(|extent| extent.span.len).sum();
            // Nothing tells a hole from a lost extent here.
            let harm = if found < size { Harm::PartlyLost } else { Harm::WithoutInode };
            self.make_up(number, FileKind::File, size, harm);
        }
        for (_, entry) in self.entries(0, NUMBER_END) {
            self.make_up(entry.number, FileKind::File, 0, Harm::Lost);
        }
    }

    fn make_up(&mut self, number: u64, kind: FileKind, size: u64, harm: Harm) {
        if !self.inodes.contains_key(&number) {
            self.inodes.insert(number, Inode { size, ..self.private_inode(kind) });
            self.harms.insert(InodeId(number), harm);
        }
    }

    fn private_inode(&self, kind: FileKind) -> Inode {
        let permissions = if kind == FileKind::Directory { 0o700 } else { 0o600 };
        Inode { links: 1, ..Inode::new(kind, permissions, NOBODY, NOBODY, self.now) }
    }

    fn is_directory(&self, number: u64) -> bool {
        self.inodes[&number].kind == FileKind::Directory
    }

    /// A directory gets one name: that at its home if it is still there, and otherwise the first.
    fn may_be_named(&self, number: u64, key: EntryKey) -> bool {
        let home = self.inodes[&number].home;
        let at_home = self.old.entries.get(self.view, &home).map(|entry| entry.number);
        let is_elsewhere = home != key && at_home == Some(number);
        !self.is_directory(number) || !(is_elsewhere || self.names.contains_key(&number))
    }

    /// Lists `top` and every directory under it. Of two entries with one name, the later counts.
    fn walk(&mut self, top: u64) {
        let mut pending = vec![top];
        while let Some(directory) = pending.pop() {
            let entries: Vec<_> = self.entries(directory, directory + 1).collect();
            let mut taken = HashSet::new();
            let mut listing = Vec::new();
            for (key, EntryRow { name, number }) in entries.into_iter().rev() {
                if !self.may_be_named(*number, *key) || !taken.insert(&**name) {
                    continue;
                }
                *self.names.entry(*number).or_default() += 1;
                listing.push((name.clone(), *number));
                if self.is_directory(*number) {
                    pending.push(*number);
                }
            }
            listing.reverse();
            self.listings.insert(directory, listing);
        }
    }

    /// The inodes that belong in `lost+found`. What is under a directory stays there.
    fn gather_nameless(&mut self) -> Vec<u64> {
        let listed: HashSet<u64> = self.entries(0, NUMBER_END).map(|(_, it)| it.number).collect();
        // An inode without links was deleted.
        let linked = self.inodes.iter().filter(|(_, inode)| inode.links > 0);
        let mut numbers: Vec<u64> = linked.map(|(number, _)| *number).collect();
        numbers.sort_by_key(|number| (!self.is_directory(*number), listed.contains(number)));
        let mut found = Vec::new();
        for number in numbers {
            let is_partial = self.harms.get(&InodeId(number)) == Some(&Harm::PartlyLost);
            if self.names.contains_key(&number) && !is_partial {
                continue;
            }
            self.names.entry(number).or_insert(1);
            found.push(number);
            if self.is_directory(number) {
                self.walk(number);
            }
        }
        found.sort_unstable();
        found
    }

    /// Puts `found` in a new directory of the root, under a name that the root does not have.
    fn add_lost_and_found(&mut self, found: Vec<u64>) -> Option<(InodeId, String)> {
        if found.is_empty() {
            return None;
        }
        let taken: HashSet<&[u8]> = self.entries(ROOT, ROOT + 1).map(|(_, it)| &*it.name).collect();
        let numbered = (1..).map(|count: u64| format!("{LOST_AND_FOUND}.{count}"));
        let mut names = [LOST_AND_FOUND.to_owned()].into_iter().chain(numbered);
        let name = names.find(|name| !taken.contains(name.as_bytes()))?;
        let number = (ROOT..NUMBER_END).rfind(|number| !self.inodes.contains_key(number))?;

        let entry = |file| (CompactName::new(Losses::found_name(InodeId(file)).as_bytes()), file);
        self.listings.insert(number, found.into_iter().map(entry).collect());
        self.listings.entry(ROOT).or_default().push((CompactName::new(name.as_bytes()), number));
        self.inodes.insert(number, self.private_inode(FileKind::Directory));
        self.names.insert(number, 1);
        Some((InodeId(number), name))
    }

    fn build(&self) -> Tree {
        let mut tree = Tree::default();
        let mut apply = |change| tree.apply(&change, &mut ReferenceChanges::default());
        let mut homes = HashMap::new();
        for (&directory, listing) in &self.listings {
            for (position, (name, number)) in (1..).zip(listing) {
                let key = EntryKey { directory, position };
                apply(Change::SetEntry { key, name, number: *number });
                if self.is_directory(*number) {
                    homes.insert(*number, key);
                }
            }
        }
        for (&number, inode) in &self.inodes {
            let Some(&links) = self.names.get(&number) else { continue };
            let mut stored = 0;
            for Extent { offset, span } in self.data(number, inode.size) {
                apply(Change::SetExtent { number, offset, span });
                stored += span.len;
            }
            let size = self.listings.get(&number).map_or(inode.size, |names| names.len() as u64);
            let home = homes.get(&number).copied().unwrap_or_default();
            apply(Change::SetInode {
                number,
                inode: Inode { links, size, stored, home, ..*inode },
            });
        }
        for ((number, name), lifetime, value) in self.old.values.versions() {
            if lifetime.includes(self.view) && self.names.contains_key(number) {
                apply(Change::SetValue { number: *number, name, value });
            }
        }
        tree
    }
}
