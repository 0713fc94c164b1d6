//! The files of objects that a node holds, folder by folder. No I/O.
//!
//! A folder may be *unlisted*: it is known to be there, but not what is in it. An object that
//! belongs in such a folder is taken to be there, so nothing is ever missed for want of a listing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::shares::changed::Changed;
use crate::shares::format::ids::{LayoutId, ObjectId};
use crate::shares::format::names::{self, CopyNumber, Folder, JournalFile};

/// Where on a node a copy of an object lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    File(CopyNumber),
    Record { journal: CopyNumber, offset: u32 },
}

impl Place {
    /// The file that holds it, and where it starts in that.
    pub fn locate(self, id: ObjectId) -> (String, u64) {
        match self {
            Self::File(copy) => (names::object_path(id, copy), 0),
            Self::Record { journal, offset } => {
                (JournalFile::of(id, journal).name(), offset.into())
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FileCopy {
    pub id: ObjectId,
    pub place: Place,
    pub size: u64,
    /// Which of our additions it was, or 0 if a listing found it.
    added: u64,
}

impl FileCopy {
    pub fn found(id: ObjectId, place: Place, size: u64) -> Self {
        Self { id, place, size, added: 0 }
    }
}

/// What a survey found.
#[derive(Default)]
pub struct Listing {
    /// [`Files::additions`] from before it began.
    pub additions: u64,
    /// Every folder, and what is in those that were listed.
    pub folders: BTreeMap<Folder, Option<Vec<FileCopy>>>,
    pub journals: BTreeMap<JournalFile, Vec<FileCopy>>,
    /// The layouts whose folder is empty.
    pub bare_layouts: BTreeSet<LayoutId>,
}

impl Listing {
    pub fn files(&self) -> impl Iterator<Item = &FileCopy> {
        self.folders.values().flatten().chain(self.journals.values()).flatten()
    }
}

/// What becomes of our knowledge of the folders that a survey left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeftOut {
    Kept,
    Forgotten,
}

/// The contents of a folder or a journal file: by object, and the newest copy first.
#[derive(Default)]
struct Contents(Vec<FileCopy>);

impl Contents {
    fn range(&self, id: ObjectId) -> Range<usize> {
        let start = self.0.partition_point(|file| file.id < id);
        start..start + self.0[start..].iter().take_while(|file| file.id == id).count()
    }

    fn copies(&self, id: ObjectId) -> &[FileCopy] {
        &self.0[self.range(id)]
    }

    fn has(&self, file: &FileCopy) -> bool {
        self.copies(file.id).iter().any(|it| (it.place, it.size) == (file.place, file.size))
    }

    fn insert(&mut self, file: FileCopy) {
        self.remove(file.id, file.place);
        self.0.insert(self.range(file.id).start, file);
    }

    fn remove(&mut self, id: ObjectId, place: Place) {
        if let Some(index) = self.range(id).find(|index| self.0[*index].place == place) {
            self.0.remove(index);
        }
    }

    /// Takes in a listing, and keeps the files that we have added since it began.
    fn replace(&mut self, mut found: Vec<FileCopy>, additions: u64, news: &mut News) {
        found.sort_unstable_by_key(|file| file.id);
        found.shrink_to_fit();
        let old = std::mem::replace(self, Self(found));
        for newer in old.0.iter().rev().filter(|file| file.added > additions) {
            self.insert(*newer);
        }
        for gone in old.0.iter().filter(|file| !self.has(file)) {
            news.changed.note(gone.id);
        }
        for new in self.0.iter().filter(|file| !old.has(file)) {
            news.changed.note(new.id);
            news.found.note(new.id);
        }
    }
}

#[derive(Default)]
struct News {
    changed: Changed,
    /// What listings have shown that we did not know of. Nothing may need it.
    found: Changed,
}

#[derive(Default)]
pub struct Files {
    folders: BTreeMap<Folder, Contents>,
    /// Each is in `folders` too, with the files that we have put into it.
    unlisted: BTreeSet<Folder>,
    journals: BTreeMap<JournalFile, Contents>,
    bare_layouts: BTreeSet<LayoutId>,
    /// Counts the files that we added, so that a listing that began earlier does not undo them.
    additions: u64,
    last_checked: Option<Folder>,
    news: News,
}

/// What it holds.
impl Files {
    fn all_contents(&self) -> impl Iterator<Item = &Contents> {
        self.folders.values().chain(self.journals.values())
    }

    /// The object of each known file, in no order.
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.all_contents().flat_map(|contents| &contents.0).map(|file| file.id)
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.all_contents().filter_map(|contents| Some(contents.0.last()?.id)).max()
    }

    /// Its known copies of an object, the newest first.
    pub fn copies(&self, id: ObjectId) -> impl Iterator<Item = FileCopy> {
        let journals = self.journals.iter().filter(move |(file, _)| file.may_hold(id));
        let contents = self.folders.get(&Folder::of(id)).into_iter().chain(journals.map(|it| it.1));
        contents.flat_map(move |contents| contents.copies(id)).copied()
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
            || self.journals().any(|journal| chosen(journal.layout))
    }

    pub fn journals(&self) -> impl Iterator<Item = JournalFile> {
        self.journals.keys().copied()
    }

    pub fn records_in(&self, journal: JournalFile) -> Vec<FileCopy> {
        self.journals.get(&journal).map(|contents| contents.0.clone()).unwrap_or_default()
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
impl Files {
    pub fn add(&mut self, id: ObjectId, place: Place, size: u64) {
        self.additions += 1;
        let contents = match place {
            Place::File(_) => self.folders.entry(Folder::of(id)).or_default(),
            Place::Record { journal, .. } => {
                self.journals.entry(JournalFile::of(id, journal)).or_default()
            }
        };
        contents.insert(FileCopy { id, place, size, added: self.additions });
        self.news.changed.note(id);
    }

    pub fn forget(&mut self, id: ObjectId, place: Place) {
        let contents = match place {
            Place::File(_) => self.folders.get_mut(&Folder::of(id)),
            Place::Record { journal, .. } => self.journals.get_mut(&JournalFile::of(id, journal)),
        };
        if let Some(contents) = contents {
            contents.remove(id, place);
            self.news.changed.note(id);
        }
    }

    /// For a copy that we have not removed. Another writer may have moved a record into a file.
    pub fn note_gone(&mut self, id: ObjectId, place: Place) {
        self.forget(id, place);
        if matches!(place, Place::Record { .. }) && !self.holds(id) {
            self.folders.entry(Folder::of(id)).or_default();
            self.unlisted.insert(Folder::of(id));
        }
    }

    pub fn add_journal(&mut self, journal: JournalFile) {
        self.journals.entry(journal).or_default();
    }

    pub fn forget_journal(&mut self, journal: JournalFile) {
        for record in self.journals.remove(&journal).unwrap_or_default().0 {
            self.news.changed.note(record.id);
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
impl Files {
    pub fn additions(&self) -> u64 {
        self.additions
    }

    /// The next of the listed folders, which take turns.
    pub fn next_to_check(&mut self) -> Option<Folder> {
        let listed = self.folders.keys().copied().filter(|it| !self.unlisted.contains(it));
        self.last_checked = listed.min_by_key(|it| (Some(*it) <= self.last_checked, *it));
        self.last_checked
    }

    /// Says whether there is anything but objects for a sweep to remove.
    pub fn replace(&mut self, listing: Listing, left_out: LeftOut) -> bool {
        let Listing { additions, mut folders, journals, bare_layouts } = listing;
        let gone: Vec<Folder> =
            self.folders.keys().copied().filter(|it| !folders.contains_key(it)).collect();
        folders.extend(gone.iter().map(|folder| (*folder, Some(Vec::new()))));
        for (folder, found) in folders {
            match found {
                Some(found) => self.replace_folder(folder, found, additions),
                None if left_out == LeftOut::Kept && self.folders.contains_key(&folder) => {}
                None => {
                    self.replace_folder(folder, Vec::new(), additions);
                    self.unlisted.insert(folder);
                    self.news.changed = Changed::All;
                }
            }
        }
        for folder in gone {
            self.forget_folder_if_empty(folder);
        }
        self.bare_layouts = bare_layouts;
        let has_new_journal = self.replace_journals(journals, additions);
        has_new_journal || !self.bare_layouts.is_empty() || !self.empty_folders().is_empty()
    }

    /// Says whether any was unknown.
    fn replace_journals(
        &mut self,
        found: BTreeMap<JournalFile, Vec<FileCopy>>,
        additions: u64,
    ) -> bool {
        for gone in self.journals().filter(|it| !found.contains_key(it)).collect::<Vec<_>>() {
            self.forget_journal(gone);
        }
        let any_unknown = found.len() > self.journals.len();
        for (journal, records) in found {
            self.journals.entry(journal).or_default().replace(records, additions, &mut self.news);
        }
        any_unknown
    }

    fn replace_folder(&mut self, folder: Folder, found: Vec<FileCopy>, additions: u64) {
        // Nothing names the objects that were taken to be there, and are not.
        if self.unlisted.remove(&folder) {
            self.news.changed = Changed::All;
        }
        self.folders.entry(folder).or_default().replace(found, additions, &mut self.news);
    }

    /// Takes in the listing of a folder, unless another has come first.
    pub fn fill_in(&mut self, folder: Folder, found: Vec<FileCopy>, additions: u64) {
        if self.unlisted.contains(&folder) {
            self.replace_folder(folder, found, additions);
        }
    }

    /// For a directory that is no node. Only the names of its layouts' folders are kept.
    pub fn forget_all(&mut self) {
        if !self.folders.is_empty() || !self.journals.is_empty() {
            self.news.changed = Changed::All;
        }
        self.bare_layouts.extend(self.folders.keys().map(|folder| folder.layout));
        self.folders.clear();
        self.unlisted.clear();
        self.journals.clear();
    }
}

/// The newest objects first.
pub fn newest_first<'a>(files: impl Iterator<Item = &'a FileCopy>) -> Vec<&'a FileCopy> {
    let mut files: Vec<&FileCopy> = files.collect();
    files.sort_by_key(|file| Reverse(file.id));
    files
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::format::ids::{Epoch, Kind};

    fn id(serial: u64) -> ObjectId {
        let epoch = Epoch { number: 1, writer: 1 };
        ObjectId { epoch, serial, floor: 0, kind: Kind::Data, layout: LayoutId(1), salt: None }
    }

    fn file(serial: u64) -> FileCopy {
        FileCopy::found(id(serial), Place::File(0), 1)
    }

    /// Of two folders, of which the older is left out.
    fn listing(newest: &[u64]) -> Listing {
        let found = newest.iter().copied().map(file).collect();
        let folders = [(Folder::of(id(1)), None), (Folder::of(id(5000)), Some(found))];
        Listing { folders: folders.into(), ..Listing::default() }
    }

    #[test]
    fn an_object_is_missed_only_once_its_folder_is_listed() {
        let mut files = Files::default();
        files.replace(listing(&[5000]), LeftOut::Kept);
        assert!(files.holds(id(1)) && files.holds(id(2)) && !files.holds(id(5001)));
        assert!(!files.is_complete() && files.empty_folders().is_empty());
        files.fill_in(Folder::of(id(1)), vec![file(1)], 0);
        assert!(files.is_complete() && files.holds(id(1)) && !files.holds(id(2)));
        files.replace(listing(&[5000]), LeftOut::Kept);
        assert!(files.is_complete());
        files.replace(listing(&[5000]), LeftOut::Forgotten);
        assert!(!files.is_complete());
    }

    #[test]
    fn a_listing_tells_what_it_changed_and_spares_what_was_added_since_it_began() {
        let mut files = Files::default();
        files.replace(listing(&[5000, 5001]), LeftOut::Kept);
        files.add(id(5003), Place::File(0), 1);
        files.take_changed();
        files.take_finds();
        files.replace(listing(&[5001, 5002]), LeftOut::Kept);
        assert_eq!(files.objects().collect::<Vec<_>>(), [5001, 5002, 5003].map(id));
        assert!(
            matches!(files.take_changed(), Changed::Only(it) if it == [5000, 5002].map(id).into())
        );
        assert!(matches!(files.take_finds(), Changed::Only(it) if it == [id(5002)].into()));
    }
}
