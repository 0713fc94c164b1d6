//! The copies of objects that a node holds, folder by folder.
//!
//! A folder may be *unlisted*: it is known to be there, but not what is in it. An object that
//! belongs in such a folder is taken to be there, so nothing is ever missed for want of a listing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::node::{CopyLocation, Folder, LayoutId, Listing, ObjectId, StoredCopy};
use crate::shares::changed::Changed;

/// What becomes of our knowledge of the folders that a survey left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeftOut {
    Kept,
    Forgotten,
}

#[derive(Clone, Copy)]
struct KnownCopy {
    copy: StoredCopy,
    /// Which of our additions it was, or 0 if a listing found it.
    added: u64,
}

/// By object, and the newest copy first.
#[derive(Default)]
struct FolderContents(Vec<KnownCopy>);

impl FolderContents {
    fn range(&self, id: ObjectId) -> Range<usize> {
        let start = self.0.partition_point(|it| it.copy.id < id);
        start..start + self.0[start..].iter().take_while(|it| it.copy.id == id).count()
    }

    fn all(&self) -> impl Iterator<Item = StoredCopy> {
        self.0.iter().map(|it| it.copy)
    }

    fn copies(&self, id: ObjectId) -> impl Iterator<Item = StoredCopy> {
        self.0[self.range(id)].iter().map(|it| it.copy)
    }

    fn has(&self, copy: &StoredCopy) -> bool {
        self.copies(copy.id).any(|it| it == *copy)
    }

    fn insert(&mut self, known: KnownCopy) {
        self.remove(&known.copy);
        self.0.insert(self.range(known.copy.id).start, known);
    }

    fn remove(&mut self, &StoredCopy { id, location, .. }: &StoredCopy) {
        if let Some(index) = self.range(id).find(|index| self.0[*index].copy.location == location) {
            self.0.remove(index);
        }
    }

    /// Takes in a listing, and `keeps` some of what it does not show.
    fn replace(
        &mut self,
        mut found: Vec<StoredCopy>,
        keeps: impl Fn(&KnownCopy) -> bool,
        news: &mut CopyNews,
    ) {
        found.sort_by_key(|copy| copy.id);
        let found = found.iter().map(|&copy| KnownCopy { copy, added: 0 }).collect();
        let old = std::mem::replace(self, Self(found));
        for kept in old.0.iter().rev().filter(|it| keeps(it)) {
            self.insert(*kept);
        }
        for gone in old.all().filter(|copy| !self.has(copy)) {
            news.changed.note(gone.id);
        }
        for new in self.all().filter(|copy| !old.has(copy)) {
            news.changed.note(new.id);
            news.found.note(new.id);
        }
    }
}

#[derive(Default)]
struct CopyNews {
    changed: Changed,
    /// What listings have shown that we did not know of. Nothing may need it.
    found: Changed,
}

#[derive(Default)]
pub struct Copies {
    folders: BTreeMap<Folder, FolderContents>,
    /// Each is in `folders` too, with the copies that we have put into it.
    unlisted: BTreeSet<Folder>,
    bare_layouts: BTreeSet<LayoutId>,
    /// Counts the copies that we added, so that a listing that began earlier does not undo them.
    additions: u64,
    last_checked: Option<Folder>,
    news: CopyNews,
}

/// What it holds.
impl Copies {
    /// The object of each known copy, in no order.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.folders.values().flat_map(FolderContents::all).map(|copy| copy.id)
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.folders.values().filter_map(|contents| Some(contents.0.last()?.copy.id)).max()
    }

    /// Its known copies of an object, the newest first.
    pub fn copies(&self, id: ObjectId) -> impl Iterator<Item = StoredCopy> {
        self.folders.get(&Folder::of(id)).into_iter().flat_map(move |contents| contents.copies(id))
    }

    /// Whether it may have copies of the object that we do not know of.
    pub fn is_unlisted(&self, id: ObjectId) -> bool {
        self.unlisted.contains(&Folder::of(id))
    }

    /// False only if it is known to have no copy.
    pub fn holds(&self, id: ObjectId) -> bool {
        self.is_unlisted(id) || self.copies(id).next().is_some()
    }

    /// The size of its known copies of an object.
    pub fn stored_bytes(&self, id: ObjectId) -> u64 {
        self.copies(id).fold(0, |sum, file| sum.saturating_add(file.size))
    }

    /// The newest first.
    pub fn unlisted(&self) -> impl Iterator<Item = Folder> {
        self.unlisted.iter().rev().copied()
    }

    pub fn is_complete(&self) -> bool {
        self.unlisted.is_empty()
    }

    /// Whether it may have shares of a layout that is `chosen`.
    pub fn may_have_shares(&self, chosen: impl Fn(LayoutId) -> bool) -> bool {
        let mut folders = self.folders.keys().filter(|folder| chosen(folder.layout));
        folders.any(|folder| !self.is_empty_folder(*folder))
    }

    pub fn empty_folders(&self) -> Vec<Folder> {
        self.folders.keys().copied().filter(|folder| self.is_empty_folder(*folder)).collect()
    }

    pub fn is_empty_folder(&self, folder: Folder) -> bool {
        !self.unlisted.contains(&folder)
            && self.folders.get(&folder).is_some_and(|it| it.0.is_empty())
    }

    pub fn has_folder_in(&self, layout: LayoutId) -> bool {
        self.folders.keys().any(|folder| folder.layout == layout)
    }

    /// A layout that has a folder here.
    pub fn any_layout(&self) -> Option<LayoutId> {
        self.folders.keys().map(|folder| folder.layout).chain(self.bare_layouts.clone()).next()
    }

    /// Whether a listing has shown something that a sweep may remove.
    pub fn has_finds(&self) -> bool {
        !self.news.found.is_empty()
    }
}

/// Our own changes.
impl Copies {
    pub fn add(&mut self, copy: StoredCopy) {
        self.additions += 1;
        let contents = self.folders.entry(Folder::of(copy.id)).or_default();
        contents.insert(KnownCopy { copy, added: self.additions });
        self.news.changed.note(copy.id);
    }

    pub fn forget(&mut self, copy: &StoredCopy) {
        if let Some(contents) = self.folders.get_mut(&Folder::of(copy.id)) {
            contents.remove(copy);
            self.news.changed.note(copy.id);
        }
    }

    /// For a copy that we have not deleted. If it was staged, another writer may have put it as a file.
    pub fn note_gone(&mut self, copy: &StoredCopy) {
        self.forget(copy);
        if matches!(copy.location, CopyLocation::Staged(_)) && !self.holds(copy.id) {
            self.folders.entry(Folder::of(copy.id)).or_default();
            self.unlisted.insert(Folder::of(copy.id));
        }
    }

    /// Keeps the folder if a file has come into it meanwhile.
    pub fn forget_folder_if_empty(&mut self, folder: Folder) {
        if self.is_empty_folder(folder) {
            self.folders.remove(&folder);
        }
    }

    pub fn take_bare_layouts(&mut self) -> BTreeSet<LayoutId> {
        std::mem::take(&mut self.bare_layouts)
    }

    /// The objects whose copies have changed since the last call.
    pub fn take_changed(&mut self) -> Changed {
        self.news.changed.take()
    }

    /// The objects that listings have newly shown since the last call.
    pub fn take_finds(&mut self) -> Changed {
        self.news.found.take()
    }
}

/// Listings.
impl Copies {
    pub fn additions(&self) -> u64 {
        self.additions
    }

    /// The next of the listed folders, which take turns.
    pub fn next_to_check(&mut self) -> Option<Folder> {
        let listed = self.folders.keys().copied().filter(|it| !self.unlisted.contains(it));
        self.last_checked = listed.min_by_key(|it| (Some(*it) <= self.last_checked, *it));
        self.last_checked
    }

    /// Takes in a listing that began when [`Copies::additions`] was `since`. Says whether there is
    /// anything but objects for a sweep to remove.
    pub fn replace(&mut self, listing: Listing, since: u64, left_out: LeftOut) -> bool {
        let Listing { mut folders, bare_layouts, has_new_batch } = listing;
        let gone: Vec<Folder> =
            self.folders.keys().copied().filter(|it| !folders.contains_key(it)).collect();
        folders.extend(gone.iter().map(|folder| (*folder, Some(Vec::new()))));
        let is_newer = |known: &KnownCopy| known.added > since;
        for (folder, found) in folders {
            match found {
                Some(found) => self.replace_folder(folder, found, is_newer),
                None if left_out == LeftOut::Kept && self.folders.contains_key(&folder) => {}
                None => {
                    self.replace_folder(folder, Vec::new(), is_newer);
                    self.unlisted.insert(folder);
                    self.news.changed = Changed::All;
                }
            }
        }
        for folder in gone {
            self.forget_folder_if_empty(folder);
        }
        self.bare_layouts = bare_layouts;
        has_new_batch || !self.bare_layouts.is_empty() || !self.empty_folders().is_empty()
    }

    fn replace_folder(
        &mut self,
        folder: Folder,
        found: Vec<StoredCopy>,
        keeps: impl Fn(&KnownCopy) -> bool,
    ) {
        // Nothing names the objects that were taken to be there, and are not.
        if self.unlisted.remove(&folder) {
            self.news.changed = Changed::All;
        }
        self.folders.entry(folder).or_default().replace(found, keeps, &mut self.news);
    }

    /// Takes in the files of a folder, unless another listing has come first.
    pub fn fill_in(&mut self, folder: Folder, files: Vec<StoredCopy>, since: u64) {
        let keeps = |it: &KnownCopy| {
            it.added > since || matches!(it.copy.location, CopyLocation::Staged(_))
        };
        if self.unlisted.contains(&folder) {
            self.replace_folder(folder, files, keeps);
        }
    }

    /// For a directory that is no node. Only the names of its layouts' folders are kept.
    pub fn forget_all(&mut self) {
        if !self.folders.is_empty() {
            self.news.changed = Changed::All;
        }
        self.bare_layouts.extend(self.folders.keys().map(|folder| folder.layout));
        self.folders.clear();
        self.unlisted.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::{Epoch, Kind};

    fn id(serial: u64) -> ObjectId {
        let epoch = Epoch { number: 1, writer: 1 };
        ObjectId { epoch, serial, floor: 0, kind: Kind::Data, layout: LayoutId(1), salt: None }
    }

    fn file(serial: u64) -> StoredCopy {
        StoredCopy { id: id(serial), location: CopyLocation::File(0), size: 1 }
    }

    /// Of two folders, of which the older is left out.
    fn listing(newest: &[u64]) -> Listing {
        let found = newest.iter().copied().map(file).collect();
        let folders = [(Folder::of(id(1)), None), (Folder::of(id(5000)), Some(found))];
        Listing { folders: folders.into(), ..Listing::default() }
    }

    #[test]
    fn an_object_is_missed_only_once_its_folder_is_listed() {
        let mut files = Copies::default();
        files.replace(listing(&[5000]), 0, LeftOut::Kept);
        assert!(files.holds(id(1)) && files.holds(id(2)) && !files.holds(id(5001)));
        assert!(!files.is_complete() && files.empty_folders().is_empty());
        files.fill_in(Folder::of(id(1)), vec![file(1)], 0);
        assert!(files.is_complete() && files.holds(id(1)) && !files.holds(id(2)));
        files.replace(listing(&[5000]), 0, LeftOut::Kept);
        assert!(files.is_complete());
        files.replace(listing(&[5000]), 0, LeftOut::Forgotten);
        assert!(!files.is_complete());
    }

    #[test]
    fn a_listing_tells_what_it_changed_and_spares_what_was_added_since_it_began() {
        let mut files = Copies::default();
        files.replace(listing(&[5000, 5001]), 0, LeftOut::Kept);
        files.add(file(5003));
        files.take_changed();
        files.take_finds();
        files.replace(listing(&[5001, 5002]), 0, LeftOut::Kept);
        assert_eq!(files.objects().collect::<Vec<_>>(), [5001, 5002, 5003].map(id));
        assert!(
            matches!(files.take_changed(), Changed::Only(it) if it == [5000, 5002].map(id).into())
        );
        assert!(matches!(files.take_finds(), Changed::Only(it) if it == [id(5002)].into()));
    }
}
