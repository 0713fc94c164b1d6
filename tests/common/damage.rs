//! Volumes whose metadata is damaged beyond the tolerance, for the readers that salvage them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::{Volume, files_under};

/// A share with its tag.
const RECORD: usize = 4112;
pub const FILE_COUNT: usize = 1500;

/// The content of each file, by its path in the volume.
pub type Contents = BTreeMap<String, Vec<u8>>;

/// Writes files with these numbers into ten directories. Each has a content of its own.
pub fn write_files(top: &Path, numbers: std::ops::Range<usize>, version: &str) -> Contents {
    let mut contents = Contents::new();
    for number in numbers {
        let path = format!("directory-{}/file-{number}", number % 10);
        let content = format!("{version} of file {number}").into_bytes();
        fs::create_dir_all(top.join(&path).parent().unwrap()).unwrap();
        fs::write(top.join(&path), &content).unwrap();
        contents.insert(path, content);
    }
    contents
}

/// The regular files under `top`.
pub fn read_files(top: &Path) -> Contents {
    let name = |path: &Path| path.strip_prefix(top).unwrap().to_str().unwrap().to_owned();
    files_under(top).iter().map(|(path, _)| (name(path), fs::read(path).unwrap())).collect()
}

/// A volume whose tree is all in a checkpoint. The root has a `lost+found` of the user's.
pub fn checkpointed(nodes: usize) -> (Volume, Contents) {
    let volume = Volume::new(nodes, "");
    let mount = volume.mount();
    let mut contents = write_files(&mount, 0..FILE_COUNT, "the first version");
    fs::write(mount.join("lost+found"), "mine").unwrap();
    contents.insert("lost+found".into(), "mine".into());
    mount.unmount();
    volume.run("refresh").succeeds();
    (volume, contents)
}

/// A stored object, as all its files on all nodes.
pub struct Stored(Vec<(PathBuf, Vec<u8>)>);

impl Stored {
    /// The objects whose names start with `prefix`, oldest first.
    pub fn all(volume: &Volume, prefix: &str) -> Vec<Self> {
        let mut objects = BTreeMap::<String, Vec<_>>::new();
        for (path, _) in volume.nodes.iter().flat_map(|node| files_under(node)) {
            let name = path.file_name().unwrap().to_str().unwrap().to_owned();
            if let Some(rest) = name.strip_prefix(prefix) {
                let serial = rest.split('-').next().unwrap().to_owned();
                objects.entry(serial).or_default().push((path.clone(), fs::read(path).unwrap()));
            }
        }
        objects.into_values().map(Self).collect()
    }

    pub fn stripes(&self) -> usize {
        copies(&self.0[0].1)[0].len() / RECORD
    }

    /// Runs `work` while every share of these stripes has a wrong bit.
    pub fn without<T>(&self, stripes: &[usize], work: impl FnOnce() -> T) -> T {
        for (path, sound) in &self.0 {
            let mut copies = copies(sound);
            for copy in &mut copies {
                // The bit differs from node to node, so that the shares also contradict each other.
                let byte = path
                    .as_os_str()
                    .as_encoded_bytes()
                    .iter()
                    .map(|it| *it as usize)
                    .sum::<usize>();
                stripes.iter().for_each(|stripe| copy[stripe * RECORD + byte % 4096] ^= 1);
            }
            fs::write(path, copies.concat()).unwrap();
        }
        let result = work();
        self.0.iter().for_each(|(path, sound)| fs::write(path, sound).unwrap());
        result
    }
}

/// The two halves of a file that holds its bytes twice, or else the file.
fn copies(file: &[u8]) -> Vec<Vec<u8>> {
    let (first, second) = file.split_at(file.len() / 2);
    if first == second { vec![first.into(), second.into()] } else { vec![file.into()] }
}
