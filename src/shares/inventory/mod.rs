//! Which of our files a node holds, as its last survey found and our own changes have left it. No I/O.

mod copies;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::node::{Fence, LayoutId, Listing, NodeId};
use crate::shares::changed::Changed;
use crate::shares::format::{Features, Header, Layout, Unreadable};
pub use copies::{Copies, LeftOut};

/// A header holds a share of the tag key, without which nothing else can be read.
pub const HEADER_COPIES: usize = 2;
/// A node has two headers for each layout that it is in, and for a moment a few more. So many good
/// ones are kept in mind, and so many damaged ones.
pub const MAX_HEADERS: usize = 32;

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
    pub headers: Vec<HeaderFile>,
    /// The names of the headers that this process has written and synced.
    own_headers: Vec<String>,
    /// The genuine ones only.
    fences: BTreeSet<Fence>,
    pub files: Copies,
    needs_sweep: bool,
    /// Objects that it may still hold though nothing needs them, beside those that were found.
    missed: Option<Changed>,
}

/// The inventory as a whole.
impl Inventory {
    /// Takes in a survey. `since` is as for [`Copies::replace`].
    pub fn replace(
        &mut self,
        headers: Vec<HeaderFile>,
        listing: Listing,
        since: u64,
        left_out: LeftOut,
    ) {
        self.needs_sweep |= self.files.replace(listing, since, left_out);
        self.needs_sweep |= headers.len() >= MAX_HEADERS;
        self.headers = headers;
    }

    /// The name of a fence or a folder, to stand in as a guard where no header is left.
    pub fn any_other_name(&self) -> Option<String> {
        match self.fences.first() {
            Some(fence) => Some(fence.name()),
            None => Some(self.files.any_layout()?.to_string()),
        }
    }

    /// It may hold files that nothing needs: ones that a survey found, or that it missed deleting.
    pub fn needs_sweep(&self) -> bool {
        self.needs_sweep || self.files.has_finds()
    }

    /// Asks for a sweep that looks at these objects.
    pub fn ask_for_sweep(&mut self, missed: Changed) {
        self.needs_sweep = true;
        self.missed.get_or_insert(Changed::NONE).add(missed);
    }

    /// Returns the objects that a sweep which begins now has to look at.
    pub fn begin_sweep(&mut self) -> Changed {
        self.needs_sweep = false;
        let mut suspects = self.files.take_finds();
        suspects.add(self.missed.take().unwrap_or(Changed::NONE));
        suspects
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

    /// Notes a header that this process has written and synced. The next survey lists it.
    pub fn add_own_header(&mut self, name: String) {
        self.own_headers.push(name);
        self.needs_sweep = true;
    }

    pub fn forget_headers(&mut self) {
        self.headers.clear();
        self.own_headers.clear();
    }
}
