//! The address book: one small file for each named volume, which lists where its nodes are.
//!
//! It holds no secret, and nothing that the nodes need. `secfs import` writes a lost entry anew.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::error::{Context, Error, Result};
use super::paths::{self, Location};
use crate::base::text;
use crate::store::VolumeId;

const EXTENSION: &str = "volume";
const MAX_NAME_BYTES: usize = 64;

/// A word that cannot be taken for a path, a list, a URL or a flag.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeName(String);

impl VolumeName {
    pub fn parse(word: &str) -> Result<Self, String> {
        let is_allowed = |it: char| it.is_alphanumeric() || "-_.".contains(it);
        let is_valid = word.starts_with(char::is_alphanumeric)
            && word.chars().all(is_allowed)
            && word.len() <= MAX_NAME_BYTES;
        is_valid.then(|| Self(word.into())).ok_or_else(|| {
            format!(
                "a name has up to {MAX_NAME_BYTES} letters, digits, `-`, `_` and `.`, and starts \
                 with a letter or digit"
            )
        })
    }

    pub fn of(word: &Path) -> Option<Self> {
        Self::parse(word.to_str()?).ok()
    }
}

impl std::fmt::Display for VolumeName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct BookEntry {
    pub volume: VolumeId,
    /// Absolute paths and URLs.
    pub nodes: Vec<PathBuf>,
}

impl BookEntry {
    pub fn new(volume: VolumeId, locations: &[Location]) -> Self {
        Self { volume, nodes: locations.iter().map(|it| it.given().to_owned()).collect() }
    }

    fn render(&self) -> String {
        let mut lines = format!("volume = {}\n", self.volume);
        for node in &self.nodes {
            lines += &format!("node = \"{}\"\n", text::path(node));
        }
        lines
    }

    /// The error says what is wrong, and quotes nothing: a mistyped line may hold a password.
    fn parse(text: &str) -> Result<Self, String> {
        let mut volume = None;
        let mut nodes = Vec::new();
        let text = text.replace("\r\n", "\n");
        for (number, line) in (1..).zip(text.split(['\n', '\r']).map(str::trim)) {
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            let (key, value) = line.split_once('=').unwrap_or_default();
            let value = text::unquote(text::without_comment(value.trim()));
            match key.trim().to_ascii_lowercase().as_str() {
                "volume" => volume = u128::from_str_radix(value, 16).ok(),
                "node" => {
                    let node = paths::from_bytes(&text::unescape(value)).to_owned();
                    if !node.is_absolute() && !paths::is_url(&node) {
                        return Err(format!(
                            "line {number} has neither an absolute path nor a URL"
                        ));
                    }
                    nodes.push(node);
                }
                _ => {
                    return Err(format!("line {number} is neither `volume = ID` nor `node = DIR`"));
                }
            }
        }
        match volume {
            None => Err("it has no line `volume = ID`".into()),
            Some(_) if nodes.is_empty() => Err("it has no line `node = DIR`".into()),
            Some(id) => Ok(Self { volume: VolumeId(id.to_be_bytes()), nodes }),
        }
    }
}

/// A name, and the only volume that it may lead to.
#[derive(Clone, Debug)]
pub struct NamedVolume {
    pub name: VolumeName,
    pub volume: VolumeId,
}

pub struct Book {
    pub folder: PathBuf,
}

impl Book {
    pub fn of_this_user() -> Self {
        let chosen = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
        let base = match (chosen.filter(|it| it.is_absolute()), std::env::home_dir()) {
            (Some(chosen), _) => chosen,
            (None, Some(home)) if !rustix::process::geteuid().is_root() => home.join(".config"),
            (None, _) => "/etc".into(),
        };
        Self { folder: base.join("secfs") }
    }

    fn path(&self, name: &VolumeName) -> PathBuf {
        self.folder.join(format!("{name}.{EXTENSION}"))
    }

    /// Sorted.
    pub fn names(&self) -> Result<Vec<VolumeName>> {
        let listing = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            listing => listing.at("list", &self.folder)?,
        };
        let files = listing.flatten().map(|file| file.path());
        let files = files.filter(|path| path.extension().is_some_and(|it| it == EXTENSION));
        let mut names: Vec<VolumeName> =
            files.filter_map(|path| VolumeName::of(Path::new(path.file_stem()?))).collect();
        names.sort();
        Ok(names)
    }

    pub fn get(&self, name: &VolumeName) -> Result<Option<BookEntry>> {
        let path = self.path(name);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes.at("read", &path)?,
        };
        BookEntry::parse(&text::decode_file(&bytes)).map(Some).map_err(|problem| {
            Error::new(format!(
                "cannot use {}: {problem}. Correct it, or run `secfs forget {name}` and then \
                 `secfs import --name {name} DIR...`",
                text::path(&path)
            ))
        })
    }

    /// Replaces the entry in one step, so that a crash leaves the old or the new.
    pub fn set(&self, name: &VolumeName, entry: &BookEntry) -> Result<()> {
        // A link into a folder of settings stays one.
        let path = self.path(name).canonicalize().unwrap_or_else(|_| self.path(name));
        let folder = path.parent().unwrap_or(&self.folder);
        let write = || {
            fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(entry.render().as_bytes())?;
            let mode = path.metadata().map_or(0o644, |old| old.permissions().mode());
            file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(folder)?.sync_all()
        };
        write().at("write", &path)
    }

    /// Says whether there was such a name.
    pub fn remove(&self, name: &VolumeName) -> Result<bool> {
        match fs::remove_file(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true).at("remove", &self.path(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(nodes: &[&[u8]]) -> BookEntry {
        let nodes = nodes.iter().map(|node| paths::from_bytes(node).to_owned()).collect();
        BookEntry { volume: VolumeId(10u128.to_be_bytes()), nodes }
    }

    #[test]
    fn any_path_comes_back_as_it_was() {
        let odd = entry(&[b"/a b ", b"/\"q\"", b"/\n\xff\\x41", b"/ # =", b"s3://b/x?profile=p"]);
        assert_eq!(BookEntry::parse(&odd.render()), Ok(odd));
    }

    #[test]
    fn an_entry_reads_the_same_however_it_was_typed() {
        let typed = b"\xef\xbb\xbf# mine\r\n\r\n Volume=A \r\nnode\t=\t'/a'\r\nNODE = rclone:r:x";
        assert_eq!(BookEntry::parse(&text::decode_file(typed)), Ok(entry(&[b"/a", b"rclone:r:x"])));
    }

    #[test]
    fn a_slip_is_named_by_its_line() {
        for (text, problem) in [
            ("volume = a\nnodes = /a", "line 2"),
            ("volume = a\r\n\r\nnode = disk", "line 3"),
            ("node = /a", "volume = ID"),
            ("volume = a", "node = DIR"),
        ] {
            assert!(BookEntry::parse(text).unwrap_err().contains(problem), "{text}");
        }
    }
}
