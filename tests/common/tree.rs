//! Makes and compares trees of files.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const CHUNK: usize = 1 << 20;

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Writes a file of any length without holding it in memory.
pub fn write_random(path: &Path, seed: u64, length: usize) {
    let mut file = File::create(path).unwrap();
    for start in (0..length).step_by(CHUNK) {
        let chunk = random_bytes(seed << 40 | start as u64, CHUNK.min(length - start));
        file.write_all(&chunk).unwrap();
    }
}

/// Makes about 1 MiB at `top`: files of awkward sizes and names, links, a hole and odd modes.
pub fn sample_tree(top: &Path) {
    let deep = top.join("a/deep er/still");
    fs::create_dir_all(&deep).unwrap();
    fs::create_dir(top.join("empty")).unwrap();
    for length in [0, 1, 4095, 4096, 4097, 65_537, 700_001] {
        write_random(&top.join(format!("a/{length}.bin")), length as u64, length);
    }
    for index in 0..40 {
        write_random(&deep.join(format!("small{index}")), index as u64, 97 * index);
    }
    fs::write(top.join(OsStr::from_bytes(b"odd \xff\n\\name")), "odd").unwrap();
    File::create(top.join("holes")).unwrap().write_all_at(b"after the hole", 3 << 20).unwrap();
    fs::hard_link(top.join("a/4097.bin"), deep.join("second name")).unwrap();
    symlink("a/4096.bin", top.join("link")).unwrap();
    symlink("/nowhere", top.join("dangling")).unwrap();
    fs::set_permissions(top.join("a/1.bin"), Permissions::from_mode(0o451)).unwrap();
    fs::set_permissions(&deep, Permissions::from_mode(0o1750)).unwrap();
}

/// Everything under `top`, by its path from there.
fn entries(top: &Path) -> BTreeMap<PathBuf, fs::Metadata> {
    let mut found = BTreeMap::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(top.join(&directory)).unwrap() {
            let entry = entry.unwrap();
            let path = directory.join(entry.file_name());
            let metadata = match entry.metadata() {
                // A daemon may be deleting from a node meanwhile.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                metadata => metadata.unwrap(),
            };
            if metadata.is_dir() {
                pending.push(path.clone());
            }
            found.insert(path, metadata);
        }
    }
    found
}

/// The regular files under `top` with their sizes, the largest first.
pub fn files_under(top: &Path) -> Vec<(PathBuf, u64)> {
    let files = entries(top).into_iter().filter(|(_, metadata)| metadata.is_file());
    let mut files: Vec<_> = files.map(|(path, file)| (top.join(path), file.len())).collect();
    files.sort_by_key(|(_, length)| std::cmp::Reverse(*length));
    files
}

/// Compares all that `cp -a` keeps, below the two tops: names, kinds, modes, owners, times of
/// modification, contents, link targets, hard links and extended attributes.
#[track_caller]
pub fn assert_same_tree(expected: &Path, actual: &Path) {
    let (wanted, found) = (describe(expected), describe(actual));
    for path in wanted.keys().chain(found.keys()) {
        assert_eq!(wanted.get(path), found.get(path), "{path:?} differs in {actual:?}");
    }
    for (path, _) in files_under(expected) {
        let copy = actual.join(path.strip_prefix(expected).unwrap());
        let mut files = [&path, &copy].map(|path| File::open(path).unwrap());
        for chunk in 0.. {
            let [original, read] = files.each_mut().map(|file| {
                let mut bytes = Vec::with_capacity(CHUNK);
                let read = file.take(CHUNK as u64).read_to_end(&mut bytes);
                read.unwrap_or_else(|error| panic!("cannot read {copy:?}: {error}"));
                bytes
            });
            assert!(original == read, "{copy:?} differs in MiB {chunk}");
            if original.is_empty() {
                break;
            }
        }
    }
}

fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut first_names = HashMap::new();
    let described = entries(top).into_iter().map(|(path, entry)| {
        let whole = top.join(&path);
        let description = format!(
            "mode {:o}, owner {}:{}, modified {}.{:09}, size {:?}, device {}, first name {:?}, \
             target {:?}, attributes {:?}",
            entry.mode(),
            entry.uid(),
            entry.gid(),
            entry.mtime(),
            entry.mtime_nsec(),
            (!entry.is_dir()).then_some(entry.len()),
            entry.rdev(),
            first_names.entry(entry.ino()).or_insert(path.clone()),
            entry.is_symlink().then(|| fs::read_link(&whole).unwrap()),
            extended_attributes(&whole),
        );
        (path, description)
    });
    described.collect()
}

fn extended_attributes(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = [0; 4096];
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let names = names[..length].split(|&byte| byte == 0);
    // The machine's policy gives SELinux labels, not the copy.
    let names = names.filter(|name| !matches!(*name, b"" | b"security.selinux"));
    let with_value = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].to_vec())
    };
    names.map(with_value).collect()
}
