//! Paths and URLs from the command line. Looking a path up can hang for ever on a dead server, so every
//! look-up here runs in a thread that can be left behind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::error::{Context, Error, Result};
use crate::base::text;
use crate::node::{self, Url};
use crate::store::Site;

const LOOKUP_DEADLINE: Duration = Duration::from_secs(1);

pub fn from_bytes(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn to_bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

/// A directory that the user named, which need not exist, or a URL. Only a directory is absolute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    given: Vec<u8>,
    real: Vec<u8>,
}

impl Location {
    /// Looks up all `paths` at once. One that does not answer in time is taken as it is written.
    pub fn find_all(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Vec<Self>> {
        let deadline = Instant::now() + LOOKUP_DEADLINE;
        let lookups: Vec<Lookup> =
            paths.into_iter().map(|it| Lookup::begin(it.as_ref())).collect::<Result<_>>()?;
        Ok(lookups.into_iter().map(|lookup| lookup.finish(deadline)).collect())
    }

    /// The same for a list with colons between its parts.
    pub fn find_listed(list: &Path) -> Result<Vec<Self>> {
        let is_here = |word: &[u8]| is_directory(from_bytes(word));
        let parts = node::split_list(list.as_os_str().as_bytes(), is_here);
        Self::find_all(parts.iter().map(|part| from_bytes(part)))
    }

    pub fn find(path: &Path) -> Result<Self> {
        Ok(Self::find_all([path])?.remove(0))
    }

    /// For a path that is no node, and so no URL whatever it looks like.
    pub fn find_directory(path: &Path) -> Result<Self> {
        Self::find(&std::path::absolute(as_meant(path)).at("find", path)?)
    }

    /// A path that the kernel gave, which needs no look-up.
    pub fn exactly(path: &Path) -> Self {
        Self { given: to_bytes(path), real: to_bytes(path) }
    }

    /// Absolute, but with its symbolic links, so that it follows a link that is changed later.
    pub fn given(&self) -> &Path {
        from_bytes(&self.given)
    }

    /// Without symbolic links, as far as it exists.
    pub fn real(&self) -> &Path {
        from_bytes(&self.real)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.real == other.real || self.given == other.given
    }

    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| self.is(other))
    }

    pub fn lies_in(&self, other: &Self) -> bool {
        self.real().starts_with(other.real()) || self.given().starts_with(other.given())
    }

    pub fn is_url(&self) -> bool {
        self.given().is_relative()
    }

    pub fn site(&self) -> Result<Site> {
        match self.is_url() {
            true => Ok(Site::remote(Url::parse(self.given()).map_err(Error::usage)?)),
            false => Ok(Site::directory(self.given().to_owned())),
        }
    }
}

pub fn sites(locations: &[Location]) -> Result<Vec<Site>> {
    locations.iter().map(Location::site).collect()
}

/// Whether `word` is meant as a URL. A directory that exists keeps its name, whatever it looks like.
pub fn is_url(word: &Path) -> bool {
    Url::is_meant(word) && !is_directory(word)
}

/// `word` without what an editor or a paste adds: carriage returns, and spaces, quotes or a
/// byte-order mark around it.
pub fn tidied(word: &Path) -> PathBuf {
    let Some(word) = word.to_str() else { return word.into() };
    let trimmed = word.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
    text::unquote(trimmed).replace('\r', "").into()
}

/// The tidied word, if only that leads anywhere. No one means a carriage return at the end.
fn as_meant(word: &Path) -> PathBuf {
    let tidy = tidied(word);
    if tidy.as_os_str() == word || tidy.as_os_str().is_empty() || is_directory(word) {
        return word.into();
    }
    let ends_a_line = word.as_os_str().as_bytes().ends_with(b"\r");
    if ends_a_line || Url::is_meant(&tidy) || is_directory(&tidy) { tidy } else { word.into() }
}

pub fn is_directory(path: &Path) -> bool {
    let path = path.to_owned();
    within(LOOKUP_DEADLINE, move || path.is_dir()).unwrap_or(false)
}

struct Lookup {
    absolute: PathBuf,
    /// A URL is not looked up.
    real: Option<Receiver<PathBuf>>,
}

impl Lookup {
    fn begin(path: &Path) -> Result<Self> {
        let path = &as_meant(path);
        if is_url(path) {
            let url = Url::parse(path).map_err(Error::usage)?;
            return Ok(Self { absolute: url.as_path().into(), real: None });
        }
        let absolute: PathBuf = std::path::absolute(path).at("find", path)?.components().collect();
        let asked = absolute.clone();
        Ok(Self { absolute, real: Some(aside(move || resolve(&asked))?) })
    }

    fn finish(self, deadline: Instant) -> Location {
        let Self { absolute, real } = self;
        let left = deadline.saturating_duration_since(Instant::now());
        let real =
            real.and_then(|it| it.recv_timeout(left).ok()).unwrap_or_else(|| absolute.clone());
        // A path through `..` would depend on a directory that the user may well delete.
        let climbs = absolute.components().any(|part| part == Component::ParentDir);
        Location { given: to_bytes(if climbs { &real } else { &absolute }), real: to_bytes(&real) }
    }
}

/// Like `canonicalize`, but also for what is missing, and for the mount point of a dead daemon.
fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.to_owned(),
    })
}

/// The result of `work`, unless it takes longer than `deadline`.
pub fn within<T: Send + 'static>(
    deadline: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    aside(work).ok()?.recv_timeout(deadline).ok()
}

/// Starts `work` on a thread that can be left behind.
pub fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<Receiver<T>> {
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().spawn(move || drop(sender.send(work()))).to("start a thread")?;
    Ok(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_directory_are_one_place() {
        let folder = tempfile::tempdir().unwrap();
        let top = folder.path().canonicalize().unwrap();
        std::fs::create_dir(top.join("node")).unwrap();
        std::os::unix::fs::symlink("node", top.join("link")).unwrap();
        let spellings = ["node", "node/", "link", "./node/../link/.", "link/new", "node2"];
        let locations = Location::find_all(spellings.map(|name| top.join(name))).unwrap();

        assert!(locations[..4].iter().all(|location| location.is(&locations[0])));
        assert_eq!(locations[2].given(), top.join("link"));
        assert_eq!(locations[3].given(), top.join("node"));
        assert_eq!(locations[4].real(), top.join("node/new"));
        assert!(locations[4].lies_in(&locations[0]) && !locations[5].lies_in(&locations[0]));
    }
}
