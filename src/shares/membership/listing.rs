//! Listing our files in a directory. All of it runs inside a job.

use std::collections::BTreeSet;
use std::io;

use super::files::{FileCopy, Listing, Place};
use super::inventory::{HeaderFile, MAX_HEADERS};
use super::journal;
use super::member::Member;
use crate::node::{Entry, Work};
use crate::shares::format::constants::BLOCK_BYTES;
use crate::shares::format::header::{Header, MAX_HEADER_BYTES, Unreadable};
use crate::shares::format::ids::{Kind, ObjectId};
use crate::shares::format::label::{self, MAX_JOURNAL_BYTES};
use crate::shares::format::names::{self, Folder, JournalFile};

/// So many headers are read to find the good ones, since writes that kept failing may have left a pile.
const MAX_HEADERS_READ: usize = 1 << 20;

/// A writer leaves one journal file behind when it is killed, and the next removes it.
const MAX_JOURNALS: usize = 1024;

/// Which folders are listed.
#[derive(Clone, Copy)]
pub enum Folders {
    /// Those for this serial and later ones.
    From(u64),
    /// Those that it takes to find the node's newest commit and an object of each layout, and
    /// one other.
    Newest { and: Option<Folder> },
}

/// What lies in the directory itself.
pub struct Root {
    pub names: Vec<String>,
    pub headers: Vec<HeaderFile>,
}

pub fn root_names(member: &Member) -> io::Result<Vec<String>> {
    Ok(member.node.list("", false)?.into_iter().map(|entry| entry.name).collect())
}

pub fn root(member: &Member) -> io::Result<Root> {
    let backend = member.node.backend();
    backend.forget();
    let names = root_names(member)?;
    let headers = read_headers(member, &names);
    backend.forget();
    // No header may be readable because the node is another user's, which is no damage.
    if !headers.is_empty() && headers.iter().all(|file| file.content.is_err()) {
        backend.check_permission(&headers[0].name)?;
    }
    Ok(Root { names, headers })
}

fn read_headers(member: &Member, names: &[String]) -> Vec<HeaderFile> {
    let named = names.iter().filter_map(|name| Some((name, names::parse_header(name)?)));
    let mut buffer = vec![0; MAX_HEADER_BYTES];
    let mut headers = Vec::new();
    let mut damaged = Vec::new();
    for (name, (layout, node)) in named.take(MAX_HEADERS_READ) {
        member.node.note_progress(Work::Survey);
        let count = member.node.read(name, 0, &mut buffer).unwrap_or(0);
        let bytes = &buffer[..count];
        // A header under another's name went astray, and says nothing of this directory.
        let fits = |header: &Header| header.body.descriptor.id == layout && header.node() == node;
        let content = match Header::parse(bytes) {
            Ok(header) if !fits(&header) => Err(Unreadable::Damaged(None)),
            parsed => parsed,
        };
        let is_damaged = matches!(content, Err(Unreadable::Damaged(_)));
        let kept = if is_damaged { &mut damaged } else { &mut headers };
        if kept.len() < MAX_HEADERS {
            let guess = if is_damaged { Header::guess(bytes).filter(fits) } else { None };
            let name = name.clone();
            kept.push(HeaderFile { name, layout, node, content, guess, genuine: false });
        }
        if headers.len() == MAX_HEADERS {
            break;
        }
    }
    headers.append(&mut damaged);
    headers
}

/// Tells a file that is missing from a disk that has dropped, which gives the same error. Only
/// the first proves that the node lacks something.
pub fn is_still_there(member: &Member) -> bool {
    root_names(member).is_ok_and(|names| names.iter().any(|name| names::is_header(name)))
}

/// The journal files and the folders of objects, with what is in them. `root` has the names in the
/// directory itself.
pub fn objects(member: &Member, root: &[String], wanted: Folders) -> io::Result<Listing> {
    let mut listing =
        Listing { additions: member.state().files().additions(), ..Listing::default() };
    // These come first, since a record that leaves its file is in a folder by then.
    for file in root.iter().filter_map(|name| JournalFile::parse(name)) {
        if listing.journals.len() == MAX_JOURNALS {
            return Err(io::Error::other(format!("it has over {MAX_JOURNALS} journal files")));
        }
        listing.journals.extend(records(member, file)?.map(|records| (file, records)));
    }
    let mut layouts: BTreeSet<_> =
        root.iter().filter_map(|it| names::parse_layout_folder(it)).collect();
    // Emptying a journal file may have made its layout's folder since the root was listed.
    layouts.extend(root.iter().filter_map(|name| Some(JournalFile::parse(name)?.layout)));
    for layout in layouts {
        let entries = list_folder(member, &layout.to_string(), false)?;
        if entries.is_empty() && root.contains(&layout.to_string()) {
            listing.bare_layouts.insert(layout);
        }
        let folders = entries.iter().filter_map(|entry| Folder::parse(layout, &entry.name));
        listing.folders.extend(folders.map(|folder| (folder, None)));
    }
    list_folders(member, &mut listing, wanted)?;
    Ok(listing)
}

/// Any commit after another has a serial above that one's floor. So the search for the newest ends
/// at the floor of the newest so far.
fn list_folders(member: &Member, listing: &mut Listing, wanted: Folders) -> io::Result<()> {
    let is_commit = |id: &ObjectId| id.kind == Kind::Commit;
    let mut newest = listing.files().map(|file| file.id).max();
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
        if is_wanted {
            let files = found.insert(files_in(member, *folder)?);
            newest = newest.max(files.iter().map(|file| file.id).filter(is_commit).max());
            seen_layouts.extend(files.first().map(|file| file.id.layout));
        }
    }
    Ok(())
}

fn files_in(member: &Member, folder: Folder) -> io::Result<Vec<FileCopy>> {
    let path = folder.path();
    let parse = |entry: Entry| {
        let (id, copy) = names::parse_object_path(&format!("{path}/{}", entry.name))?;
        Some(FileCopy::found(id, Place::File(copy), entry.size))
    };
    Ok(list_folder(member, &path, true)?.into_iter().filter_map(parse).collect())
}

/// Adds a folder to the inventory, if that lacks its listing.
pub fn fill_in(member: &Member, folder: Folder) -> io::Result<()> {
    let state = member.state();
    if state.files().unlisted().any(|other| other == folder) {
        let additions = state.files().additions();
        drop(state);
        let found = files_in(member, folder)?;
        member.state().inventory.files.fill_in(folder, found, additions);
    }
    Ok(())
}

/// `None` if the file has just gone.
fn records(member: &Member, file: JournalFile) -> io::Result<Option<Vec<FileCopy>>> {
    member.node.note_progress(Work::Survey);
    let name = file.name();
    let mut bytes = vec![0; MAX_JOURNAL_BYTES];
    let length = match member.node.read(&name, 0, &mut bytes) {
        Ok(length) => length,
        Err(error) if error.kind() == io::ErrorKind::NotFound && is_still_there(member) => {
            return Ok(None);
        }
        Err(error) if error.kind() == io::ErrorKind::IsADirectory => return Ok(None),
        Err(_) => read_around_a_bad_block(member, &name, &mut bytes)?,
    };
    let records = label::records_in(file, &bytes[..length]).into_iter();
    let copies =
        records.map(|it| FileCopy::found(it.id, journal::place_of(file, it), it.size.into()));
    Ok(Some(copies.collect()))
}

/// One bad block hides no record, since each has two labels. With more, nobody can tell what the
/// node holds, and it must not seem to lack a commit.
fn read_around_a_bad_block(member: &Member, name: &str, bytes: &mut [u8]) -> io::Result<usize> {
    let mut has_failed = false;
    let mut length = 0;
    for block in bytes.chunks_mut(BLOCK_BYTES) {
        match member.node.read(name, length as u64, block) {
            Ok(count) if count < BLOCK_BYTES => break,
            Ok(_) => member.node.note_progress(Work::Survey),
            Err(error) if has_failed => {
                return Err(io::Error::new(error.kind(), format!("cannot read {name}: {error}")));
            }
            Err(_) => has_failed = true,
        }
        length += BLOCK_BYTES;
    }
    Ok(length)
}

/// A folder that has just gone, or a file under a folder's name, holds nothing.
pub(super) fn list_folder(member: &Member, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
    member.node.note_progress(Work::Survey);
    member.node.list(folder, sizes).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound if is_still_there(member) => Ok(Vec::new()),
        io::ErrorKind::NotADirectory => Ok(Vec::new()),
        _ => Err(error),
    })
}
