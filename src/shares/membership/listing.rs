//! Listing a member's headers, and folders that a survey left out. All of it runs inside a job.

use std::io;

use super::member::Member;
use crate::node::{self, Folder, Work, names};
use crate::shares::format::{Header, MAX_HEADER_BYTES, Unreadable};
use crate::shares::inventory::{HeaderFile, MAX_HEADERS};

/// So many headers are read to find the good ones, since writes that kept failing may have left a pile.
const MAX_HEADERS_READ: usize = 1 << 20;

/// What lies in the directory itself.
pub struct RootListing {
    pub names: Vec<String>,
    pub headers: Vec<HeaderFile>,
}

pub fn root(member: &Member) -> io::Result<RootListing> {
    member.node.forget();
    let names = member.node.list_root()?;
    let (headers, refusal) = read_headers(member, &names);
    member.node.forget();
    match refusal {
        // No header may be readable because the node is another user's, which is no damage.
        Some(refusal) if headers.iter().all(|file| file.content.is_err()) => Err(refusal),
        _ => Ok(RootListing { names, headers }),
    }
}

/// Also gives the first refusal to read one.
fn read_headers(member: &Member, names: &[String]) -> (Vec<HeaderFile>, Option<io::Error>) {
    let named = names.iter().filter_map(|name| Some((name, names::parse_header(name)?)));
    let mut buffer = vec![0; MAX_HEADER_BYTES];
    let mut headers = Vec::new();
    let mut damaged = Vec::new();
    let mut refusal = None;
    for (name, (layout, node)) in named.take(MAX_HEADERS_READ) {
        member.node.note_progress(Work::Survey);
        let count = member.node.read(name, 0, &mut buffer).unwrap_or_else(|error| {
            refusal = refusal.take().or(Some(error).filter(node::is_refusal));
            0
        });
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
    (headers, refusal)
}

/// Adds a folder to the inventory, if that lacks its listing.
pub fn fill_in(member: &Member, folder: Folder) -> io::Result<()> {
    let state = member.state();
    if state.files().unlisted().any(|other| other == folder) {
        let since = state.files().additions();
        drop(state);
        let found = member.node.list_files(folder)?;
        member.state().inventory.files.fill_in(folder, found, since);
    }
    Ok(())
}
