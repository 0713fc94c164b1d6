//! A node's objects by their ids: put, read, list and delete. All of it runs inside a job, unless
//! it says otherwise.
//!
//! An object usually is a file of its own. But a node may *stage* a small commit, which is as
//! durable and much quicker. A staged copy is read and deleted like any other, and is put again as
//! a file before the node is left at rest.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::backend::{Attempt, Entry};
use super::ids::{Epoch, Kind, LayoutId, ObjectId};
use super::journal::label::{JournalFile, JournalRecord, StagedAt};
use super::journal::state::StagingOffer;
use super::journal::{scan, write};
use super::names::{self, CopyNumber, Folder};
use super::worker::Node;

/// Where on a node a copy of an object lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CopyLocation {
    File(CopyNumber),
    /// Its padding is the node's, and it may turn into a file at any time.
    Staged(StagedAt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredCopy {
    pub id: ObjectId,
    pub location: CopyLocation,
    pub size: u64,
}

impl StoredCopy {
    /// The file that holds it, and where it starts in that.
    fn in_file(&self) -> (String, u64) {
        match self.location {
            CopyLocation::File(copy) => (names::object_path(self.id, copy), 0),
            CopyLocation::Staged(at) => at.in_file(self.id),
        }
    }
}

impl From<JournalRecord> for StoredCopy {
    fn from(record: JournalRecord) -> Self {
        Self { id: record.id, location: CopyLocation::Staged(record.at), size: record.size.into() }
    }
}

/// Which folders are listed, beside those in which a staged copy belongs.
#[derive(Clone, Copy)]
pub enum Folders {
    /// Those for this serial and later ones.
    From(u64),
    /// Those that it takes to find the node's newest commit and an object of each layout, and
    /// one other.
    Newest { and: Option<Folder> },
}

#[derive(Default)]
pub struct Listing {
    /// Every folder, and the copies in those that were listed.
    pub folders: BTreeMap<Folder, Option<Vec<StoredCopy>>>,
    /// The layouts whose folder is empty.
    pub bare_layouts: BTreeSet<LayoutId>,
    /// It has staged copies of another process, or room for some, that we have not seen before.
    pub has_new_batch: bool,
}

impl Listing {
    pub fn copies(&self) -> impl Iterator<Item = &StoredCopy> {
        self.folders.values().flatten().flatten()
    }
}

/// Staged copies whose room is given back together.
pub struct StagedBatch {
    file: JournalFile,
    pub copies: Vec<StoredCopy>,
    /// No attempt can have been made to put them as files, so their first names are free.
    pub is_fresh: bool,
}

/// The layout whose shares this entry of a node's own directory may hold.
pub fn layout_of_shares(name: &str) -> Option<LayoutId> {
    names::parse_layout_folder(name).or_else(|| Some(JournalFile::parse(name)?.layout))
}

impl Node {
    /// Stores a copy durably: as the file with this number, unless the node takes up the offer to
    /// `stage` it. The last of `guards` is our fence. `stored` hears of the copy before it can be
    /// in any [`StagedBatch`].
    pub fn put_object(
        self: &Arc<Self>,
        guards: &[String],
        (id, copy): (ObjectId, CopyNumber),
        bytes: &Bytes,
        stage: Option<&StagingOffer>,
        stored: &dyn Fn(StoredCopy),
    ) -> io::Result<()> {
        if let Some(stage) = stage
            && write::commit(self, guards, id, bytes, stage, |record| stored(record.into()))?
        {
            return Ok(());
        }
        let (path, start) = (names::object_path(id, copy), self.now());
        match self.put_or_delete(guards, &path, bytes) {
            // Its folder may have been removed, empty as it was, just as we entered it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.put_or_delete(guards, &path, bytes)?
            }
            outcome => outcome?,
        }
        if let Some(stage) = stage {
            write::prepare_for_more(self, guards, id, stage.policy, start);
        }
        stored(StoredCopy { id, location: CopyLocation::File(copy), size: bytes.len() as u64 });
        Ok(())
    }

    /// Reads until `out` is full or there is no more, and returns the count.
    pub fn read_object(&self, copy: &StoredCopy, at: u64, out: &mut [u8]) -> io::Result<usize> {
        let (path, start) = copy.in_file();
        self.read_timed(&path, start + at, out)
    }

    /// Fills `out` only if that cannot block. So it may be called outside a job.
    pub fn try_read_object(&self, copy: &StoredCopy, at: u64, out: &mut [u8]) -> Attempt<()> {
        let (path, start) = copy.in_file();
        self.try_read(&path, start + at, out)
    }

    /// Makes the next read of this copy come from the medium.
    pub fn uncache_object(&self, copy: &StoredCopy) {
        self.uncache(&copy.in_file().0);
    }

    /// A staged copy is only given up, and may be listed again until its batch is dropped.
    pub fn delete_object(&self, guards: &[String], copy: &StoredCopy) -> io::Result<()> {
        match copy.location {
            CopyLocation::File(_) => return self.delete(guards, &copy.in_file().0),
            CopyLocation::Staged(at) => self.journal.lock().give_up(copy.id, at),
        }
        Ok(())
    }

    /// The folders of objects, with what is in the `wanted` ones. `root` has the names in the
    /// directory itself.
    pub fn list_objects(&self, root: &[String], wanted: Folders) -> io::Result<Listing> {
        // These come first, since a copy that is no longer staged is in a folder by then.
        let (staged, has_new_batch) = scan::records(self, root)?;
        let mut listing = Listing { has_new_batch, ..Listing::default() };
        for layout in root.iter().filter_map(|it| layout_of_shares(it)).collect::<BTreeSet<_>>() {
            let entries = self.list(&layout.to_string(), false)?;
            if entries.is_empty() && root.contains(&layout.to_string()) {
                listing.bare_layouts.insert(layout);
            }
            let folders = entries.iter().filter_map(|entry| Folder::parse(layout, &entry.name));
            listing.folders.extend(folders.map(|folder| (folder, None)));
        }
        self.list_folders(&mut listing, &staged, wanted)?;
        for record in staged {
            let folder = listing.folders.entry(Folder::of(record.id)).or_default();
            folder.get_or_insert_default().push(record.into());
        }
        Ok(listing)
    }

    /// Any commit after another has a serial above that one's floor. So the search for the newest
    /// ends at the floor of the newest so far.
    fn list_folders(
        &self,
        listing: &mut Listing,
        staged: &[JournalRecord],
        wanted: Folders,
    ) -> io::Result<()> {
        let is_commit = |id: &ObjectId| id.kind == Kind::Commit;
        let with_staged: BTreeSet<Folder> = staged.iter().map(|it| Folder::of(it.id)).collect();
        let mut newest = staged.iter().map(|record| record.id).max();
        let mut seen_layouts = BTreeSet::new();
        for (folder, found) in listing.folders.iter_mut().rev() {
            let is_wanted = match wanted {
                Folders::From(serial) => folder.reaches(serial),
                Folders::Newest { and } => {
                    newest.is_none_or(|commit| folder.reaches(commit.floor))
                        || !seen_layouts.contains(&folder.layout)
                        || and == Some(*folder)
                }
            };
            if is_wanted || with_staged.contains(folder) {
                let files = found.insert(self.list_files(*folder)?);
                newest = newest.max(files.iter().map(|file| file.id).filter(is_commit).max());
                seen_layouts.extend(files.first().map(|file| file.id.layout));
            }
        }
        Ok(())
    }

    /// The copies in a folder that are files of their own.
    pub fn list_files(&self, folder: Folder) -> io::Result<Vec<StoredCopy>> {
        let path = folder.path();
        let parse = |entry: Entry| {
            let (id, copy) = names::parse_object_path(&format!("{path}/{}", entry.name))?;
            Some(StoredCopy { id, location: CopyLocation::File(copy), size: entry.size })
        };
        Ok(self.list(&path, true)?.into_iter().filter_map(parse).collect())
    }
}

/// Giving back the room in which commits were staged. Each batch is of one layout and one epoch.
impl Node {
    /// Whether it has, or is about to have, a batch that is `chosen`. No I/O.
    pub fn has_staged(&self, chosen: impl Fn(LayoutId, Epoch) -> bool) -> bool {
        self.journal.lock().files().any(|file| chosen(file.layout, file.epoch))
    }

    /// The `chosen` batches to which nothing is added any more. The one that is in use is ended
    /// first, unless its layout `goes_on`. No I/O.
    pub fn staged_batches(
        &self,
        goes_on: impl Fn(LayoutId) -> bool,
        chosen: impl Fn(LayoutId, Epoch) -> bool,
    ) -> Vec<StagedBatch> {
        let mut journal = self.journal.lock();
        let just_closed = journal.close_unless(goes_on);
        let idle = journal.idle_files().filter(|(file, _)| chosen(file.layout, file.epoch));
        let batch = |(file, records): (JournalFile, &[JournalRecord])| StagedBatch {
            file,
            copies: records.iter().map(|record| (*record).into()).collect(),
            is_fresh: just_closed == Some(file),
        };
        idle.map(batch).collect()
    }

    /// For a batch of which every copy that is still needed has been put as a file.
    pub fn drop_batch(&self, guards: &[String], batch: &StagedBatch) -> io::Result<()> {
        self.delete(guards, &batch.file.name())?;
        self.journal.lock().forget(batch.file);
        Ok(())
    }
}
