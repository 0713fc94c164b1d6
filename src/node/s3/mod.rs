//! A backend on a prefix in a bucket of S3, or of a store like it.
//!
//! It needs no conditional put. No name of ours is ever given two contents, so a put that is
//! repeated, or that arrives late, changes nothing.

mod address;
mod client;
mod ini;
mod profile;
mod refusal;
mod root;
mod transport;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use object_store::path::Path;
use parking_lot::Mutex;

use super::backend::{
    Backend, Capacity, Entry, ListingBound, Requests, Review, Setup, Shortcuts, UNKNOWN_BYTES,
    device, only_guards,
};
use super::names::GUARD_PREFIXES;
use super::profile::Profile;
use super::remote;
use super::remote::retry::{Failure, Retrier, Retryability};
use super::transfer::Transfer;
pub use address::Address;
use client::Client;
use profile::SettingsSources;
use root::RootCache;

/// A store may send pages with nothing in them, but not for ever.
const MAX_PAGES: usize = 10_000;
/// With more names at the top than fit in a page, two listings of only ours cost less.
const LEAST_CROWD: usize = 1000;

/// A folder has neither a size nor a version.
#[derive(Default)]
struct Found {
    size: u64,
    version: Option<String>,
}

pub struct S3 {
    address: Address,
    sources: SettingsSources,
    /// It is made anew after a refusal, so that keys can be mended under a running mount.
    client: Mutex<Option<Arc<Client>>>,
    retrier: Retrier,
    root: Mutex<RootCache>,
    is_crowded: AtomicBool,
    requests: Arc<Mutex<Requests>>,
}

impl S3 {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            sources: SettingsSources::of_this_process(),
            client: Mutex::default(),
            retrier: Retrier::default(),
            root: Mutex::default(),
            is_crowded: AtomicBool::new(false),
            requests: Arc::default(),
        }
    }

    fn client(&self) -> Result<Arc<Client>, Failure> {
        let mut client = self.client.lock();
        if let Some(client) = &*client {
            return Ok(client.clone());
        }
        let settings = self.sources.settings(self.address.profile.as_deref(), &self.address.bucket);
        let settings = settings.map_err(|problem| Failure::new(Retryability::Final, problem))?;
        Ok(client.insert(Arc::new(Client::new(settings, self.requests.clone())?)).clone())
    }

    /// Makes a request, with retries.
    fn ask<T>(&self, mut request: impl AsyncFnMut(&Client) -> Result<T, Failure>) -> io::Result<T> {
        let attempt = || remote::reactor()?.block_on(request(&*self.client()?));
        self.retrier.run(attempt).inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                // The profile may name another server by now, of which the listing says nothing.
                *self.root.lock() = RootCache::default();
                *self.client.lock() = None;
            }
        })
    }

    fn key(&self, path: &str) -> io::Result<Path> {
        Path::parse(format!("{}{path}", self.address.prefix)).map_err(io::Error::other)
    }

    fn note_root(&self, asked_at: Instant, found: &BTreeMap<String, Found>) {
        let names = found.iter().map(|(name, it)| (name.clone(), it.version.clone()));
        self.root.lock().set(asked_at, names.collect());
    }

    /// What a folder holds under the names that begin with `start`.
    fn list_from(
        &self,
        folder: &str,
        start: &str,
        progress: &dyn Fn(),
    ) -> io::Result<BTreeMap<String, Found>> {
        let slash = if folder.is_empty() { "" } else { "/" };
        let prefix = format!("{}{folder}{slash}", self.address.prefix);
        let wanted = format!("{prefix}{start}");
        let mut found = BTreeMap::new();
        let mut bound = ListingBound::default();
        let mut token: Option<String> = None;
        for _ in 0..MAX_PAGES {
            let page = self.ask(async |client| client.list(&wanted, token.as_deref()).await)?;
            progress();
            let files = page
                .contents
                .into_iter()
                .map(|it| (it.key, Found { size: it.size, version: it.version }));
            let folders = page.common_prefixes.into_iter().map(|it| (it.prefix, Found::default()));
            for (key, details) in folders.chain(files) {
                // Consoles mark a folder with an empty object under the prefix itself.
                let Some(name) = key.strip_prefix(&prefix).filter(|it| !it.is_empty()) else {
                    continue;
                };
                bound.add(key.len() + details.version.as_ref().map_or(0, String::len))?;
                let name = name.strip_suffix('/').filter(|it| !it.is_empty()).unwrap_or(name);
                found.insert(name.to_owned(), details);
            }
            if !page.is_truncated {
                return Ok(found);
            }
            token = page.next_continuation_token.filter(|next| Some(next) != token.as_ref());
            if token.is_none() {
                break;
            }
        }
        Err(io::Error::other(client::not_s3()))
    }

    fn check_anew(&self, guards: &[String]) -> io::Result<()> {
        if guards.is_empty() {
            return Ok(());
        }
        let names = self.fences()?;
        if guards.iter().all(|guard| names.contains(guard)) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::NotFound, "its header or our fence is gone"))
    }

    fn check(&self, guards: &[String]) -> io::Result<()> {
        let is_vouched_for = self.root.lock().vouches_for(guards, Instant::now());
        if is_vouched_for { Ok(()) } else { self.check_anew(guards) }
    }
}

fn is_at_top(path: &str) -> bool {
    !path.contains('/')
}

impl Backend for S3 {
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        self.check(guards)?;
        let key = self.key(path)?;
        self.ask(async |client| client.put(&key, transfer).await)?;
        if is_at_top(path) {
            self.root.lock().add(path);
        }
        Ok(())
    }

    fn read(&self, path: &str, at: u64, out: &mut [u8], progress: &dyn Fn()) -> io::Result<usize> {
        let is_header = is_at_top(path) && at == 0;
        if is_header && let Some(content) = self.root.lock().content(path, Instant::now()) {
            let count = content.len().min(out.len());
            out[..count].copy_from_slice(&content[..count]);
            return Ok(count);
        }
        let key = self.key(path)?;
        let mut filled = 0;
        self.ask(async |client| match filled == out.len() {
            true => Ok(()),
            false => client.get(&key, at, out, &mut filled, progress).await,
        })?;
        if is_header && filled < out.len() {
            self.root.lock().keep(path, &out[..filled], Instant::now());
        }
        Ok(filled)
    }

    fn list(&self, folder: &str, _sizes: bool, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let asked_at = Instant::now();
        let found = self.list_from(folder, "", progress)?;
        if folder.is_empty() {
            self.is_crowded.store(found.len() > LEAST_CROWD, Ordering::Relaxed);
            self.note_root(asked_at, &found);
        }
        Ok(found.into_iter().map(|(name, Found { size, .. })| Entry { name, size }).collect())
    }

    fn fences(&self) -> io::Result<Vec<String>> {
        if !self.is_crowded.load(Ordering::Relaxed) {
            return self.list("", false, &|| {}).map(only_guards);
        }
        let asked_at = Instant::now();
        let mut found = BTreeMap::new();
        for start in GUARD_PREFIXES {
            found.append(&mut self.list_from("", start, &|| {})?);
        }
        self.note_root(asked_at, &found);
        Ok(found.into_keys().collect())
    }

    fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        if is_at_top(path) {
            // Two writers may disagree on which headers are spare, so an old listing will not do.
            self.check_anew(guards)?;
            self.root.lock().remove(path);
        } else {
            self.check(guards)?;
        }
        let key = self.key(path)?;
        self.ask(async |client| client.delete(&key).await)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let device = device(self.address.to_string());
        Ok(Capacity { device, total_bytes: UNKNOWN_BYTES, free_bytes: UNKNOWN_BYTES })
    }

    fn profile(&self) -> Profile {
        Profile::SERVER
    }
}

impl Shortcuts for S3 {
    fn seems_there(&self, name: &str, may_ask: bool) -> bool {
        !may_ask || self.check(&[name.into()]).is_ok()
    }

    fn requests(&self) -> Option<Requests> {
        Some(*self.requests.lock())
    }
}

impl Setup for S3 {
    fn resolve(&self) -> Option<PathBuf> {
        Some(format!("{}/{}", self.client().ok()?.settings.bucket_url, self.address.prefix).into())
    }

    fn review(&self) -> Option<Review> {
        let client = self.client().ok()?;
        let mut risks = Vec::new();
        // A key that is scoped to a prefix may not be told.
        if self.ask(async |client| client.keeps_versions().await).unwrap_or(false) {
            risks.push(
                "its bucket keeps old versions of objects. Deleted shares then stay and are paid \
                 for, and `secfs refresh` destroys nothing. Turn versioning off, and delete the old \
                 versions",
            );
        }
        let url = reqwest::Url::parse(&client.settings.bucket_url).ok()?;
        let host = url.host_str()?.trim_matches(['[', ']']);
        let is_local =
            host == "localhost" || host.parse().is_ok_and(|it: std::net::IpAddr| it.is_loopback());
        if url.scheme() == "http" && !is_local {
            risks.push(
                "its shares travel unencrypted, and whoever sees the traffic to enough nodes reads \
                 the data. Give it an endpoint_url with https",
            );
        }
        Some(Review { provider: client.settings.provider.clone(), risks })
    }
}
