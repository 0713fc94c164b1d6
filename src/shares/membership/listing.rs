//! Listing our files in a directory. All of it runs inside a job.

use std::io;

use super::inventory::{FileCopy, Files, HeaderFile, MAX_HEADERS};
use super::member::Member;
use crate::node::{Entry, Work};
use crate::shares::format::header::{Header, MAX_HEADER_BYTES, Unreadable};
use crate::shares::format::names;

/// So many headers are read to find the good ones, since writes that kept failing may have left a pile.
const MAX_HEADERS_READ: usize = 1 << 20;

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
    let is_header = |name: &String| names::parse_header(name).is_some();
    root_names(member).is_ok_and(|names| names.iter().any(is_header))
}

/// The folders of objects, and the files in them. `root` has the names in the directory itself.
/// Folders with only serials below `first_serial` are left out.
pub fn objects(
    member: &Member,
    root: &[String],
    first_serial: u64,
) -> io::Result<(Vec<String>, Files)> {
    let mut folders = Vec::new();
    let mut files = Files::new();
    for layout in root.iter().filter(|name| names::parse_layout_folder(name).is_some()) {
        let entries = list_folder(member, layout, false)?;
        if entries.is_empty() {
            folders.push(layout.clone());
        }
        for entry in entries.iter().filter(|entry| names::is_folder_from(&entry.name, first_serial))
        {
            let folder = format!("{layout}/{}", entry.name);
            for file in list_folder(member, &folder, true)? {
                let path = format!("{folder}/{}", file.name);
                if let Some((id, copy)) = names::parse_object_path(&path) {
                    files.entry(id).or_default().push(FileCopy { copy, size: file.size, added: 0 });
                }
            }
            folders.push(folder);
        }
    }
    Ok((folders, files))
}

/// A folder that has just gone, or a file under a folder's name, holds nothing.
fn list_folder(member: &Member, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
    member.node.note_progress(Work::Survey);
    member.node.list(folder, sizes).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound if is_still_there(member) => Ok(Vec::new()),
        io::ErrorKind::NotADirectory => Ok(Vec::new()),
        _ => Err(error),
    })
}
