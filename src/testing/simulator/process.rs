//! What one process of the product sees of the world: its runtime, entropy and directories.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};

use super::dice::Dice;
use super::disk::{is_header, is_journal, object_of};
use super::fail;
use super::world::{Fault, NodeKind, Place, QueueId, State, World};
use crate::base::runtime::{Bell, Job, JobQueue, Runtime};
use crate::node::hooks::{Backend, Setup, Shortcuts, Transfer};
use crate::node::{Attempt, Capacity, Entry, Profile, Site, hooks};
use crate::shares::{self, Entropy, RandomStream};
use crate::store::Env;
use crate::testing::passphrase;
use crate::testing::sabotage::{self, Sabotage};

const DISK_BYTES: u64 = 1 << 30;
const LISTING_LIFETIME: Duration = Duration::from_secs(10);

/// Its jobs go when it is dropped.
pub struct Process {
    pub env: Env,
    surroundings: Surroundings,
}

#[derive(Clone)]
struct Surroundings {
    world: World,
    process: u64,
}

#[derive(Clone)]
struct Directory {
    world: World,
    place: usize,
    /// When this process last listed the directory itself, and what it saw.
    listed: Arc<Mutex<(Duration, Vec<Entry>)>>,
    /// The reads that the disk was asked for without waiting.
    under_way: Arc<Mutex<BTreeSet<(String, u64)>>>,
}

/// The rest of a header changes with the features and the lock.
fn key_share(header: &[u8]) -> Option<&[u8]> {
    Some(&header.last_chunk::<80>()?[..32])
}

pub fn place_at(path: &[u8]) -> Option<usize> {
    str::from_utf8(path).ok()?.strip_prefix("/node")?.parse().ok()
}

impl Process {
    pub fn new(world: &World) -> Self {
        let surroundings =
            Surroundings { world: world.clone(), process: world.lock().dice.number() };
        let shared = Arc::new(surroundings.clone());
        Self {
            env: Env { runtime: shared.clone(), entropy: shared, keychain: passphrase::keychain() },
            surroundings,
        }
    }

    pub fn sites(&self, places: &[usize]) -> Vec<Site> {
        let site = |&place: &usize| Site {
            path: PathBuf::from(format!("/node{place}")),
            backend: Arc::new(Directory {
                world: self.surroundings.world.clone(),
                place,
                listed: Arc::default(),
                under_way: Arc::default(),
            }),
        };
        places.iter().map(site).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.surroundings.world.reap(Some(self.surroundings.process));
    }
}

impl Runtime for Surroundings {
    fn now(&self) -> Duration {
        self.world.lock().now
    }

    fn wall(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(1 << 30) + self.now()
    }

    fn random(&self) -> u64 {
        self.world.lock().dice.number()
    }

    fn queue(&self, site: &Path, width: usize) -> Box<dyn JobQueue> {
        let place = place_at(site.as_os_str().as_encoded_bytes()).unwrap();
        let queue = QueueId { process: self.process, place, number: self.random(), width };
        Box::new((self.world.clone(), queue))
    }

    fn wait(&self, bell: &Bell, until: Duration) -> bool {
        self.world.wait(bell, until)
    }
}

impl JobQueue for (World, QueueId) {
    fn submit(&self, job: Job) {
        self.0.lock().submit(self.1, job);
    }
}

impl Entropy for Surroundings {
    fn salt(&self) -> Result<[u8; 16], shares::Error> {
        Ok((u128::from(self.random()) << 64 | u128::from(self.random())).to_le_bytes())
    }

    fn stream(&self) -> Result<RandomStream<'_>, shares::Error> {
        let mut dice = Dice::new(self.random());
        Ok(Box::new(move |bytes| {
            for word in bytes.as_chunks_mut().0 {
                *word = dice.number().to_le_bytes();
            }
            Ok(())
        }))
    }
}

impl Directory {
    /// Fails as the node's fault has it. An emptied node is left to the caller.
    fn begin(&self, operation: &str, path: &str) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.world.operate(self.place, operation, path);
        let changes = !matches!(operation, "read" | "list" | "capacity");
        let fault = state.places[self.place].fault;
        let error = match fault {
            Some(Fault::Vanished) => ErrorKind::NotFound,
            Some(Fault::Erring) => ErrorKind::Other,
            Some(Fault::Flaky) if state.dice.one_in(6) => ErrorKind::Other,
            Some(Fault::ReadOnly) if changes => ErrorKind::ReadOnlyFilesystem,
            Some(Fault::FailingSync) if operation == "sync" => ErrorKind::Other,
            Some(Fault::Full) if operation == "write" && !path.starts_with("claim") => {
                ErrorKind::StorageFull
            }
            Some(Fault::Emptied) if operation == "read" => ErrorKind::NotFound,
            _ => return Ok(state),
        };
        state.trace(format_args!("      fails: {error}"));
        Err(error.into())
    }

    fn is_emptied(&self, state: &State) -> bool {
        state.places[self.place].fault == Some(Fault::Emptied)
    }

    fn check(&self, state: &State, guards: &[String]) -> io::Result<()> {
        let exists = |guard| !self.is_emptied(state) && state.places[self.place].disk.has(guard);
        if guards.iter().all(exists) { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    /// The same, but a store lets a fence pass that has gone since it was listed.
    fn check_lightly(&self, state: &mut State, guards: &[String]) -> io::Result<()> {
        let (listed_at, entries) = &*self.listed.lock();
        let is_recent = state.places[self.place].kind == NodeKind::Store
            && state.now < *listed_at + LISTING_LIFETIME;
        let passes = |guard: &String| {
            is_recent && guard.starts_with("claim") && entries.iter().any(|it| it.name == *guard)
        };
        let checked: Vec<String> = guards.iter().filter(|it| !passes(it)).cloned().collect();
        self.check(state, &checked)?;
        if self.check(state, guards).is_err() {
            state.count("a store is changed under a fence that has gone");
        }
        Ok(())
    }
}

impl Backend for Directory {
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        self.create(guards, path)?;
        self.write(path, &transfer.bytes)?;
        if !sabotage::is_on(Sabotage::Fsync) {
            self.begin("sync", path)?.places[self.place].disk.sync(path);
        }
        self.begin("close", path)?.places[self.place].disk.sync_folder_of(path);
        Ok(())
    }

    fn read(&self, path: &str, offset: u64, buffer: &mut [u8], _: &dyn Fn()) -> io::Result<usize> {
        let mut state = self.begin("read", path)?;
        match state.places[self.place].kind {
            NodeKind::Store if path.contains("/d-") => state.count("data is read from a store"),
            NodeKind::Gateway if path.contains("/d-") => {
                state.count("data is read through a gateway")
            }
            _ => {}
        }
        state.places[self.place].disk.read(path, offset, buffer)
    }

    fn list(&self, folder: &str, _sizes: bool, _: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let state = self.begin("list", folder)?;
        let entries = match self.is_emptied(&state) {
            true => folder.is_empty().then(Vec::new),
            false => state.places[self.place].disk.list(folder),
        };
        if folder.is_empty() {
            *self.listed.lock() = (state.now, entries.clone().unwrap_or_default());
        }
        Ok(entries.ok_or(ErrorKind::NotFound)?)
    }

    fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        let mut state = self.begin("remove", path)?;
        match path.contains('/') {
            true => self.check_lightly(&mut state, guards)?,
            false => self.check(&state, guards)?,
        }
        if !self.is_emptied(&state) {
            state.places[self.place].disk.remove(path);
        }
        Ok(())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let mut state = self.begin("capacity", "")?;
        // A quota does not show in the free space.
        let full = state.places[self.place].fault == Some(Fault::Full) && state.dice.one_in(2);
        let Place { size, disk, .. } = &state.places[self.place];
        let free_bytes = size.map_or(DISK_BYTES, |size| size.saturating_sub(disk.used_bytes()));
        Ok(Capacity {
            device: self.place as u64,
            total_bytes: size.unwrap_or(DISK_BYTES),
            free_bytes: if full { 0 } else { free_bytes },
        })
    }

    fn profile(&self) -> Profile {
        self.world.lock().places[self.place].kind.profile()
    }
}

impl Setup for Directory {}

impl Shortcuts for Directory {
    /// The second try always settles it, or the course of a run would depend on real time.
    fn try_read(&self, path: &str, at: u64, buffer: &mut [u8]) -> Attempt<()> {
        let mut state = self.world.lock();
        let Place { is_cached, fault, .. } = state.places[self.place];
        let is_first_try = !self.under_way.lock().remove(&(path.into(), at));
        if !is_cached || fault.is_some() || state.dice.one_in(30) {
            return Attempt::NeedsJob;
        }
        if is_first_try && state.dice.one_in(30) {
            self.under_way.lock().insert((path.into(), at));
            return Attempt::UnderWay;
        }
        state.count("a read takes no waiting");
        match state.places[self.place].disk.read(path, at, buffer) {
            Ok(count) if count == buffer.len() => Attempt::Done(()),
            _ => Attempt::NeedsJob,
        }
    }

    fn overwrite(&self, guards: &[String], path: &str, at: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.begin("overwrite", path)?;
        self.check(&state, guards)?;
        let place = &mut state.places[self.place];
        let before = place.disk.overwrite(path, at as usize, bytes).ok_or(ErrorKind::NotFound)?;
        let is_reuse = before.iter().skip(at as usize).take(64).any(|byte| *byte != 0);
        place.old_journals.push(before);
        let (file, content) = hooks::file_of_record(path, at as usize, bytes);
        self.note_content(place, &file, Arc::new(content));
        let has_none =
            |it: &Place| it.disk.header().is_some() && !it.kind.profile().overwrites_in_place;
        if state.places.iter().any(has_none) {
            state.count("a record beside a node that has none");
        }
        state.count(if is_reuse { "a record takes the place of another" } else { "a record" });
        drop(state);
        if !sabotage::is_on(Sabotage::RecordSync) {
            self.begin("sync", path)?.places[self.place].disk.sync_last_overwrite(path);
        }
        Ok(())
    }
}

/// The first steps of storing a file. A fault may come between any two.
impl Directory {
    fn create(&self, guards: &[String], path: &str) -> io::Result<()> {
        let mut state = self.begin("create", path)?;
        self.check_lightly(&mut state, guards)?;
        let emptied = self.is_emptied(&state);
        let place = &mut state.places[self.place];
        if (emptied || place.disk.header().is_none()) && !(place.invited && is_header(path)) {
            fail!("{path} is written into node {}, which has no header", self.place);
        }
        if emptied {
            return Err(ErrorKind::PermissionDenied.into());
        }
        place.disk.create(path)?;
        let what = match object_of(path) {
            Some(object) if object != path && !path.ends_with("-1") => "a share again",
            Some(_) if path.contains("/k-") => "a checkpoint",
            Some(_) if path.contains("/d-") => "data",
            Some(_) => "a commit",
            None if is_header(path) => "a header",
            None if is_journal(path) => "a journal file",
            None => "a fence",
        };
        let activity = state.activity;
        state.count(&format!("{activity} writes {what}"));
        Ok(())
    }

    fn write(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let number = self.place;
        self.world.send(number, bytes.len());
        let mut state = self.begin("write", path)?;
        if path.starts_with("claim") && !bytes.is_empty() {
            state.count("a slow node is probed");
        }
        let place = &mut state.places[number];
        let fits = |size| place.disk.used_bytes() + bytes.len() as u64 <= size;
        if !bytes.is_empty() && !place.size.is_none_or(fits) {
            place.has_overflowed = true;
            state.trace(format_args!("      fails: it is full"));
            return Err(ErrorKind::StorageFull.into());
        }
        if let Some(size) = place.size {
            place.disk.make_room(size.saturating_sub(bytes.len() as u64));
        }
        let bytes = Arc::new(bytes.to_vec());
        self.note_content(place, path, bytes.clone());
        place.disk.write(path, bytes);
        Ok(())
    }

    /// Two different shares of one stripe would halve the secrecy.
    fn note_content(&self, place: &mut Place, path: &str, bytes: Arc<Vec<u8>>) {
        let name = match object_of(path) {
            Some(object) => object.into(),
            None => format!("{path} of {} bytes", bytes.len()),
        };
        let earlier = place.written.insert(name, bytes.clone());
        // An upgrade makes a commit's file longer, and a torn record leaves zeros in one.
        let agrees = |earlier: &[u8]| {
            if is_header(path) {
                return key_share(earlier) == key_share(&bytes);
            }
            earlier.starts_with(&bytes)
                || earlier.iter().zip(&*bytes).all(|(a, b)| a == b || *a == 0 || *b == 0)
        };
        if earlier.is_some_and(|earlier| !agrees(&earlier)) {
            fail!("node {} is given two different contents for {path}", self.place);
        }
    }
}
