//! Which of our files a node holds, as its last survey found and our own changes have left it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::shares::format::features::Features;
use crate::shares::format::header::{Header, Unreadable};
use crate::shares::format::ids::{LayoutId, NodeId, ObjectId};
use crate::shares::format::layout::Layout;
use crate::shares::format::names::{self, CopyNumber, Fence};

/// A header holds a share of the tag key, without which nothing else can be read.
pub const HEADER_COPIES: usize = 2;
/// A node has two headers for each layout that it is in, and for a moment a few more. So many good
/// ones are kept in mind, and so many damaged ones.
pub const MAX_HEADERS: usize = 32;

pub type Files = BTreeMap<ObjectId, Vec<FileCopy>>;

#[derive(Clone, Copy, Debug)]
pub struct FileCopy {
    pub copy: CopyNumber,
    pub size: u64,
    /// Which of our additions it was, or 0 if a survey found it.
    pub added: u64,
}

#[derive(Clone)]
pub struct HeaderFile {
    pub name: String,
    /// These two are what the name says.
    pub layout: LayoutId,
    pub node: NodeId,
    pub content: Result<Header, Unreadable>,
    /// What it probably held, if its checksum is wrong.
    pub guess: Option<Header>,
    pub genuine: bool,
}

impl HeaderFile {
    pub fn content_or_guess(&self) -> Option<&Header> {
        self.content.as_ref().ok().or(self.guess.as_ref())
    }

    fn generation(&self) -> Option<u32> {
        Some(self.content.as_ref().ok()?.body.descriptor.generation)
    }

    fn is_good_with(&self, layout: &Layout, features: Features) -> bool {
        let is_current = |it: &Header| it.features == features && it.lock == layout.stored_lock();
        self.genuine && self.content.as_ref().is_ok_and(is_current)
    }
}

#[derive(Default)]
pub struct Inventory {
    headers: Vec<HeaderFile>,
    /// The names of the headers that this process has written and synced.
    own_headers: Vec<String>,
    /// The genuine ones only.
    fences: BTreeSet<Fence>,
    /// The folders of objects, and how many of `files` lie in each.
    folders: BTreeMap<String, usize>,
    files: Files,
    /// Counts the files that we added, so that a listing that began earlier does not undo them.
    additions: u64,
    needs_sweep: bool,
}

/// Objects and their folders.
impl Inventory {
    pub fn objects(&self) -> impl DoubleEndedIterator<Item = ObjectId> {
        self.files.keys().copied()
    }

    pub fn holds(&self, id: ObjectId) -> bool {
        self.files.contains_key(&id)
    }

    /// Its files of an object, the newest first.
    pub fn copies(&self, id: ObjectId) -> &[FileCopy] {
        self.files.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The size of its files of an object.
    pub fn stored_bytes(&self, id: ObjectId) -> u64 {
        self.copies(id).iter().fold(0, |sum, file| sum.saturating_add(file.size))
    }

    /// Whether anything of this layout is left here.
    pub fn has_traces_of(&self, layout: LayoutId) -> bool {
        self.names_header(layout) || self.objects().any(|id| id.layout == layout)
    }

    pub fn add_file(&mut self, id: ObjectId, copy: CopyNumber, size: u64) {
        self.additions += 1;
        if !self.holds(id) {
            *self.folders.entry(names::object_folder(id)).or_default() += 1;
        }
        let copies = self.files.entry(id).or_default();
        copies.retain(|other| other.copy != copy);
        copies.insert(0, FileCopy { copy, size, added: self.additions });
    }

    pub fn forget_file(&mut self, id: ObjectId, copy: CopyNumber) {
        let Some(copies) = self.files.get_mut(&id) else { return };
        copies.retain(|other| other.copy != copy);
        if copies.is_empty() {
            self.files.remove(&id);
            if let Some(count) = self.folders.get_mut(&names::object_folder(id)) {
                *count = count.saturating_sub(1);
            }
        }
    }

    pub fn forget_files(&mut self) {
        self.files.clear();
    }

    /// To be noted before a listing begins, and given to [`Inventory::replace`].
    pub fn additions(&self) -> u64 {
        self.additions
    }

    /// Takes in a listing, and keeps the files that we have added since `additions`.
    pub fn replace(
        &mut self,
        additions: u64,
        headers: Vec<HeaderFile>,
        folders: Vec<String>,
        mut files: Files,
    ) {
        for (id, copies) in &self.files {
            for newer in copies.iter().filter(|file| file.added > additions) {
                let listed = files.entry(*id).or_default();
                listed.retain(|file| file.copy != newer.copy);
                listed.insert(0, *newer);
            }
        }
        self.needs_sweep |= files.keys().any(|id| !self.holds(*id));
        self.needs_sweep |= headers.len() >= MAX_HEADERS;
        self.folders = folders.into_iter().map(|folder| (folder, 0)).collect();
        for id in files.keys() {
            *self.folders.entry(names::object_folder(*id)).or_default() += 1;
        }
        self.needs_sweep |= self.folders.values().any(|count| *count == 0);
        self.headers = headers;
        self.files = files;
    }

    /// Takes in a listing that has every object from this serial on, and maybe earlier ones.
    pub fn replace_from(&mut self, serial: u64, mut files: Files) {
        let newest = self.files.keys().rev().take_while(|id| id.serial >= serial);
        for id in newest.copied().collect::<Vec<_>>() {
            self.files.remove(&id);
        }
        while let Some((id, copies)) = files.pop_first() {
            self.files.insert(id, copies);
        }
    }

    pub fn empty_folders(&self) -> Vec<String> {
        let empty = self.folders.iter().filter(|(_, count)| **count == 0);
        empty.map(|(folder, _)| folder.clone()).collect()
    }

    pub fn is_empty_folder(&self, folder: &str) -> bool {
        self.folders.get(folder) == Some(&0)
    }

    /// Keeps the folder if a file has come into it meanwhile.
    pub fn forget_folder_if_empty(&mut self, folder: &str) {
        if self.is_empty_folder(folder) {
            self.folders.remove(folder);
        }
    }

    pub fn has_folder_in(&self, layout_folder: &str) -> bool {
        let next = self.folders.range(layout_folder.to_owned()..).next();
        next.is_some_and(|(folder, _)| folder.starts_with(layout_folder))
    }

    /// The name of a fence or a folder, to stand in as a guard where no header is left.
    pub fn any_other_name(&self) -> Option<String> {
        match self.fences.first() {
            Some(fence) => Some(fence.name()),
            None => self.folders.keys().next()?.split('/').next().map(str::to_owned),
        }
    }

    /// It may hold files that nothing needs: ones that a survey found, or that it missed deleting.
    pub fn needs_sweep(&self) -> bool {
        self.needs_sweep
    }

    pub fn set_needs_sweep(&mut self, needs_sweep: bool) {
        self.needs_sweep = needs_sweep;
    }
}

/// Fences.
impl Inventory {
    pub fn fences(&self) -> &BTreeSet<Fence> {
        &self.fences
    }

    pub fn set_fences(&mut self, fences: BTreeSet<Fence>) {
        self.needs_sweep |= !fences.is_subset(&self.fences);
        self.fences = fences;
    }

    pub fn forget_fence(&mut self, fence: &Fence) {
        self.fences.remove(fence);
    }
}

/// Headers.
impl Inventory {
    pub fn headers(&self) -> &[HeaderFile] {
        &self.headers
    }

    fn headers_of(&self, layout: LayoutId) -> impl Iterator<Item = &HeaderFile> {
        self.headers.iter().filter(move |file| file.layout == layout)
    }

    pub fn has_header(&self, layout: LayoutId) -> bool {
        self.headers_of(layout).any(|file| file.genuine)
    }

    /// Whether it has a file by the name of this layout's header, genuine or not.
    pub fn names_header(&self, layout: LayoutId) -> bool {
        self.headers_of(layout).next().is_some()
    }

    pub fn has_any_header(&self) -> bool {
        !self.headers.is_empty()
    }

    /// The node that its headers say it is, which nothing has proved.
    pub fn alleged_id(&self) -> Option<NodeId> {
        self.headers.iter().find_map(|file| Some(file.content_or_guess()?.node()))
    }

    /// The name of the header that is least likely to be removed.
    pub fn best_header(&self) -> Option<String> {
        let rank = |file: &&HeaderFile| (file.genuine, file.generation(), self.is_own(file));
        self.headers.iter().max_by_key(rank).map(|file| file.name.clone())
    }

    fn is_own(&self, file: &HeaderFile) -> bool {
        file.genuine && self.own_headers.contains(&file.name)
    }

    /// The headers of a layout that are good, list these features, have its lock, and are known to be synced.
    pub fn lasting_headers(&self, layout: &Layout, features: Features) -> Vec<&HeaderFile> {
        let mut good: Vec<&HeaderFile> = self
            .headers_of(layout.id())
            .filter(|file| file.is_good_with(layout, features))
            .collect();
        let own = good.iter().filter(|file| self.is_own(file)).count();
        if own >= HEADER_COPIES || self.headers_of(layout.id()).any(|file| !file.genuine) {
            good.retain(|file| self.is_own(file));
        }
        good
    }

    pub fn has_lasting_headers(&self, layout: &Layout, features: Features) -> bool {
        self.lasting_headers(layout, features).len() >= HEADER_COPIES
    }

    /// Whether no header is missing or spoilt. A volume without features may last have been written
    /// by a release that kept one.
    pub fn has_sound_headers(&self, layout: &Layout, features: Features) -> bool {
        let layout = layout.id();
        let good = self.headers_of(layout).filter(|file| file.genuine).count();
        let is_alone = self.headers_of(layout).count() == 1 && features == Features::default();
        good >= HEADER_COPIES || (good == 1 && is_alone)
    }

    /// Whether no header can have another lock than these layouts do.
    pub fn has_only_locks_of(&self, layouts: &[Arc<Layout>]) -> bool {
        let is_known =
            |lock: &[u8]| lock.is_empty() || layouts.iter().any(|it| it.stored_lock() == lock);
        self.headers.iter().all(|file| file.content.as_ref().is_ok_and(|it| is_known(&it.lock)))
    }

    pub fn set_headers(&mut self, headers: Vec<HeaderFile>) {
        self.headers = headers;
    }

    /// Notes a header that this process has written and synced. The next survey lists it.
    pub fn add_own_header(&mut self, name: String) {
        self.own_headers.push(name);
        self.needs_sweep = true;
    }

    pub fn forget_header(&mut self, name: &str) {
        self.headers.retain(|file| file.name != name);
    }

    pub fn forget_headers(&mut self) {
        self.headers.clear();
        self.own_headers.clear();
    }
}
