//! Looking at a directory: which node it is, and which of our files it holds.
//!
//! A directory is believed to be a node only on the strength of a tag that is bound to that node:
//! a header's, a share's or a claim's. That is enough to read it. `places.rs` has what it takes to
//! be written to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::header::{Header, MAX_HEADER_BYTES, Unreadable};
use super::layout::enough_to_read;
use super::member::{FileCopy, HeaderFile, Proof};
use super::names::{self, Claim};
use super::tag::Place;
use super::{
    Cluster, Descriptor, Error, Keyring, Member, NodeId, ObjectId, PATIENCE, RECORD_BYTES,
    VolumeId, Writes,
};
use crate::code::Code;
use crate::node::{Entry, Work};

/// A node has two for each layout that it is in, and for a moment a few more. So many good ones are
/// kept in mind, and so many damaged ones.
const MAX_HEADERS: usize = 32;
/// So many are read to find those, since writes that kept failing may have left a pile.
const MAX_HEADERS_READ: usize = 1 << 20;
/// How many files are tried for a share that tells who a node without a good header is.
const MAX_WITNESSES: usize = 8;

type Files = BTreeMap<ObjectId, Vec<FileCopy>>;

impl Member {
    /// The names in the directory itself, and the headers among them.
    pub(super) fn read_root(&self) -> io::Result<(Vec<String>, Vec<HeaderFile>)> {
        self.node.backend().forget();
        let names: Vec<String> =
            self.node.list("", false)?.into_iter().map(|entry| entry.name).collect();
        let named = names.iter().filter_map(|name| Some((name, names::parse_header(name)?)));
        let mut buffer = vec![0; MAX_HEADER_BYTES];
        let (mut headers, mut damaged) = (Vec::new(), Vec::new());
        for (name, (layout, node)) in named.take(MAX_HEADERS_READ) {
            self.node.note_progress(Work::Survey);
            let count = self.node.read(name, 0, &mut buffer).unwrap_or(0);
            // A header under another's name went astray, and says nothing of this directory.
            let fits = |it: &Header| (it.body.descriptor.id, it.node()) == (layout, node);
            let content = Header::parse(&buffer[..count])
                .and_then(|it| if fits(&it) { Ok(it) } else { Err(Unreadable::Damaged(None)) });
            let is_damaged = matches!(content, Err(Unreadable::Damaged(_)));
            let kept = if is_damaged { &mut damaged } else { &mut headers };
            if kept.len() < MAX_HEADERS {
                let guess = is_damaged.then(|| Header::guess(&buffer[..count])).flatten();
                let (name, guess) = (name.clone(), guess.filter(fits));
                kept.push(HeaderFile { name, layout, node, content, guess, genuine: false });
            }
            if headers.len() == MAX_HEADERS {
                break;
            }
        }
        headers.append(&mut damaged);
        self.node.backend().forget();
        self.check_permission(&headers)?;
        Ok((names, headers))
    }

    /// Fails if no header was readable because the node is another user's, which is no damage.
    fn check_permission(&self, headers: &[HeaderFile]) -> io::Result<()> {
        if headers.is_empty() || headers.iter().any(|file| file.content.is_ok()) {
            return Ok(());
        }
        self.node.backend().check_permission(&headers[0].name)
    }

    /// Tells a file that is missing from a disk that has dropped, which gives the same error. Only
    /// the first proves that the node lacks something.
    pub(super) fn is_still_there(&self) -> bool {
        let is_header = |entry: &Entry| names::parse_header(&entry.name).is_some();
        self.node.list("", false).is_ok_and(|entries| entries.iter().any(is_header))
    }

    /// Brings the member's state up to date. Runs as a [`Work::Survey`] job.
    pub(super) fn survey(&self, keyring: &Keyring) {
        self.state().suspect = false;
        let outcome = self.try_survey(keyring);
        let mut state = self.state();
        state.problem = outcome.as_ref().err().map(io::Error::to_string);
        state.probing &= self.node.stalled_for(Work::Read).is_some();
        let identity = outcome.unwrap_or(None);
        let id = identity.map(|(_, node)| node);
        state.proof = identity.map_or(Proof::Weak, |(proof, _)| proof);
        if id != state.id {
            if state.id.is_some() {
                log::warn!("the node in {} is gone", self.name());
            }
            state.writes = Writes::Unclaimed;
        }
        (state.id, state.last_id) = (id, id.or(state.last_id));
        state.unproven = None;
        if id.is_none() {
            let described = |object: &ObjectId| {
                let mut headers = state.headers.iter().flat_map(|file| &file.content);
                headers.any(|header| {
                    let descriptor = &header.body.descriptor;
                    descriptor.id == object.layout && Some(descriptor.volume) == keyring.volume()
                })
            };
            let newest = state.objects().filter(described).max_by_key(|object| object.floor);
            state.unproven = newest;
            (state.files, state.capacity) = (Files::new(), None);
        }
    }

    fn try_survey(&self, keyring: &Keyring) -> io::Result<Option<(Proof, NodeId)>> {
        let additions = self.state().additions;
        let (names, mut headers) = self.read_root()?;
        let (mut folders, mut files) = self.list_objects(&names)?;
        let claims: Vec<Claim> = names.iter().filter_map(|name| Claim::parse(name)).collect();
        let identity = self.identify(keyring, &headers, &claims, &files);
        let id = identity.map(|(_, node)| node);
        for file in &mut headers {
            file.genuine = id.is_some() && file.content.is_ok() && proved_by(file, keyring) == id;
        }
        self.measure_capacity();

        let mut state = self.state();
        for (id, copies) in &state.files {
            for newer in copies.iter().filter(|file| file.added > additions) {
                let listed = files.entry(*id).or_default();
                listed.retain(|file| file.copy != newer.copy);
                listed.insert(0, *newer);
            }
        }
        state.unswept |= files.keys().any(|id| !state.holds(*id));
        state.unswept |= headers.len() >= MAX_HEADERS;
        for id in files.keys() {
            *folders.entry(names::object_folder(*id)).or_default() += 1;
        }
        state.unswept |= folders.values().any(|count| *count == 0);
        (state.headers, state.folders, state.files) = (headers, folders, files);
        drop(state);
        self.review_claims(keyring, id, &names);
        Ok(identity)
    }

    /// The folders, each with a count of 0, and the files in them.
    fn list_objects(&self, root: &[String]) -> io::Result<(BTreeMap<String, usize>, Files)> {
        // A folder that has just gone, or a file under a folder's name, holds nothing.
        let list = |folder: &str, sizes| {
            self.node.note_progress(Work::Survey);
            self.node.list(folder, sizes).or_else(|error| match error.kind() {
                io::ErrorKind::NotFound if self.is_still_there() => Ok(Vec::new()),
                io::ErrorKind::NotADirectory => Ok(Vec::new()),
                _ => Err(error),
            })
        };
        let (mut folders, mut files) = (BTreeMap::new(), Files::new());
        for layout in root.iter().filter(|name| names::parse_layout_folder(name).is_some()) {
            let entries = list(layout, false)?;
            if entries.is_empty() {
                folders.insert(layout.clone(), 0);
            }
            for entry in entries.iter().filter(|entry| names::is_object_folder(&entry.name)) {
                let folder = format!("{layout}/{}", entry.name);
                for file in list(&folder, true)? {
                    if let Some((id, copy)) =
                        names::parse_object_path(&format!("{folder}/{}", file.name))
                    {
                        files.entry(id).or_default().push(FileCopy {
                            copy,
                            size: file.size,
                            added: 0,
                        });
                    }
                }
                folders.insert(folder, 0);
            }
        }
        Ok((folders, files))
    }

    fn identify(
        &self,
        keyring: &Keyring,
        headers: &[HeaderFile],
        claims: &[Claim],
        files: &Files,
    ) -> Option<(Proof, NodeId)> {
        let by_header = |live: bool| {
            let headers = headers.iter().filter(|it| keyring.layout(it.layout).is_some() == live);
            headers.filter_map(|file| proved_by(file, keyring)).max()
        };
        let by_claim = || {
            let mut nodes = keyring.live.iter().flat_map(|layout| layout.nodes()).copied();
            nodes.find(|node| {
                claims
                    .iter()
                    .take(MAX_WITNESSES)
                    .any(|claim| keyring.is_genuine_claim(*node, claim))
            })
        };
        let by_share = |(id, copies): (&ObjectId, &Vec<FileCopy>)| {
            let layout = keyring.layout(id.layout)?;
            let mut record = [0; RECORD_BYTES];
            self.node.read(&names::object_path(*id, copies[0].copy), 0, &mut record).ok()?;
            let key = layout.key.for_object(layout.descriptor.volume, *id);
            let slot = layout
                .all()
                .iter()
                .find(|&slot| key.verify(Place::Share { slot, stripe: 0 }, &record))?;
            // Single files of another node may have been put here.
            let node = layout.nodes()[slot];
            (headers.is_empty() || headers.iter().any(|file| file.node == node)).then_some(node)
        };
        // A live layout knows best, should the directory have been reused as another node.
        let witnesses = files.iter().rev().filter(|(id, _)| keyring.layout(id.layout).is_some());
        let live = by_header(true).or_else(|| witnesses.take(MAX_WITNESSES).find_map(by_share));
        let weak = || by_header(false).or_else(by_claim).map(|node| (Proof::Weak, node));
        live.map(|node| (Proof::Live, node)).or_else(weak)
    }
}

fn proved_by(file: &HeaderFile, keyring: &Keyring) -> Option<NodeId> {
    let header = file.content_or_guess()?;
    header.is_genuine(keyring.key(file.layout)?).then(|| header.node())
}

/// The members that have an answer at their place.
pub(super) fn answering(members: &[Arc<Member>], answers: &[Option<()>]) -> Vec<Arc<Member>> {
    members.iter().zip(answers).filter_map(|(member, it)| it.map(|()| member.clone())).collect()
}

impl Cluster {
    /// Surveys these members, and returns those that answered in time.
    pub fn survey(&self, members: &[Arc<Member>], patience: Duration) -> Vec<Arc<Member>> {
        let keyring = self.keyring();
        let answers =
            self.on_each(members, Work::Survey, patience, move |member| member.survey(&keyring));
        answering(members, &answers)
    }

    /// Reads the headers, and opens the layouts of which there are enough. It waits the whole
    /// deadline for a silent directory only if nothing can be opened without it.
    pub fn unlock(&self) -> Result<VolumeId, Error> {
        let silent = || self.members().iter().any(|member| member.is_unresponsive());
        match self.unlock_within(PATIENCE) {
            Err(Error::NoVolume { .. } | Error::TooFewNodes { .. }) if silent() => {
                self.unlock_within(self.deadline)
            }
            outcome => outcome,
        }
    }

    fn unlock_within(&self, patience: Duration) -> Result<VolumeId, Error> {
        let volume = self.read_headers(patience)?;
        let mut files = self.header_files();
        files.sort_by_key(|file| file.content.is_err());
        let headers: Vec<&Header> = files.iter().filter_map(HeaderFile::content_or_guess).collect();
        let keyring = Keyring::from_headers(&headers);
        if keyring.live.is_empty() {
            self.refuse_repeats(|member| member.state().alleged_id())?;
            return Err(self.too_few_headers());
        }
        self.set_keyring(keyring);
        Ok(volume)
    }

    fn header_files(&self) -> Vec<HeaderFile> {
        self.members().iter().flat_map(|member| member.state().headers.clone()).collect()
    }

    /// Which volume the headers say that they belong to.
    pub fn read_headers(&self, patience: Duration) -> Result<VolumeId, Error> {
        let members = self.members();
        self.on_each(&members, Work::Survey, patience, |member| match member.read_root() {
            Ok((_, headers)) => member.state().headers = headers,
            Err(error) => member.state().problem = Some(error.to_string()),
        });
        let (mut first, mut guess) = (None::<(VolumeId, &Arc<Member>)>, None);
        for member in &members {
            for file in member.state().headers.clone() {
                let volume = match file.content {
                    Ok(header) => header.body.descriptor.volume,
                    Err(Unreadable::Newer(cause)) => {
                        return Err(Error::NewerHeader {
                            path: member.name(),
                            cause: cause.into(),
                        });
                    }
                    Err(Unreadable::Damaged(cause)) => {
                        guess = guess.or(cause);
                        continue;
                    }
                };
                let (first_volume, first) = *first.get_or_insert((volume, member));
                if volume != first_volume {
                    let (first, second) = (first.name(), member.name());
                    return Err(Error::TwoVolumes {
                        first,
                        first_volume,
                        second,
                        second_volume: volume,
                    });
                }
            }
        }
        let guessed = || self.header_files().into_iter().find_map(|file| file.guess);
        first
            .map(|(volume, _)| volume)
            .or_else(|| Some(guessed()?.body.descriptor.volume))
            .ok_or_else(|| guess.unwrap_or_else(|| Error::NoVolume { notes: self.absence_notes() }))
    }

    /// Fails if two members with headers are the same node and show the same files: one directory
    /// under two paths, or a plain copy. An old and a rebuilt copy differ, and both are read.
    pub fn refuse_repeats(&self, id: impl Fn(&Member) -> Option<NodeId>) -> Result<(), Error> {
        let mut members = self.members();
        members.retain(|member| id(member).is_some() && member.state().has_any_header());
        // Headers alone are no copy of a node, and must not keep the others from opening.
        members.retain(|member| {
            let state = member.state();
            state.id.is_none() || state.objects().next().is_some()
        });
        let names = |member: &Member| {
            let state = member.state();
            (state.claims.clone(), state.objects().collect::<Vec<_>>())
        };
        for (index, second) in members.iter().enumerate() {
            let mut copies = members[..index].iter().filter(|first| id(first) == id(second));
            if let Some(first) = copies.find(|first| names(first) == names(second)) {
                return Err(Error::SameNode { first: first.name(), second: second.name() });
            }
        }
        Ok(())
    }

    /// The layout that most nodes describe, with its code and their number. No key is needed.
    pub fn alleged_layout(&self) -> Option<(Descriptor, Code, usize)> {
        let files = self.header_files();
        let all: Vec<&Header> = files.iter().flat_map(|file| &file.content).collect();
        let support = |descriptor: &Descriptor| {
            let agreeing = all.iter().filter(|other| other.body.descriptor == *descriptor);
            agreeing.map(|header| header.slot()).collect::<BTreeSet<_>>().len()
        };
        let described = all.iter().map(|it| &it.body.descriptor).filter_map(|descriptor| {
            Some((descriptor.clone(), descriptor.decode()?, support(descriptor)))
        });
        described.max_by_key(|(descriptor, _, found)| (*found, descriptor.generation))
    }

    fn too_few_headers(&self) -> Error {
        let notes = self.absence_notes();
        match self.alleged_layout() {
            Some((_, code, found)) => {
                Error::TooFewNodes { found, total: code.n(), needed: enough_to_read(&code), notes }
            }
            None => Error::NoVolume { notes },
        }
    }

    /// A line for each given directory that shows no readable header.
    pub fn absence_notes(&self) -> String {
        let note = |member: &Arc<Member>| {
            let unresponsive = member.is_unresponsive();
            let state = member.state();
            let reason = match &state.problem {
                _ if unresponsive => "does not answer",
                Some(problem) => problem,
                None if state.headers.is_empty() => "holds no node header",
                None if state.headers.iter().all(|file| file.content.is_err()) => {
                    "its header is damaged"
                }
                None => return None,
            };
            Some(format!("\n  {}: {reason}", member.name()))
        };
        self.members().iter().filter_map(note).collect()
    }
}
