//! Draws operations from a seed: mostly ones that succeed, on few names so that they collide.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::operation::join;
use super::{Model, Operation, Path, Target};
use crate::fs::limits::WINDOW_BYTES;
use crate::fs::{FileKind, Rename, XattrMode};

const NAMES: [&str; 5] = ["a", "b", "c", "a-b", "a name too long to be held inline"];
const HANDLES: u8 = 2;

pub struct Generator {
    random: StdRng,
    writes: u32,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: StdRng::seed_from_u64(seed), writes: 0 }
    }

    pub fn draw(&mut self, model: &Model) -> Operation {
        match self.random.random_range(0..100) {
            _ if model.paths(true).is_empty() => self.make(model),
            0..15 => self.make(model),
            15..35 => self.change_names(model),
            35..85 => self.use_content(model),
            85..92 => self.change_attributes(model),
            92..94 => Operation::RollBack(self.pick(&NAMES[2..]).into()),
            94..98 => Operation::CreateSnapshot(self.pick(&NAMES[2..]).into()),
            _ => Operation::DeleteSnapshot(self.pick(&NAMES[2..]).into()),
        }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn make(&mut self, model: &Model) -> Operation {
        let kind = match self.random.random_range(0..10) {
            0..6 => FileKind::File,
            6..9 => FileKind::Directory,
            _ => self.pick(&[
                FileKind::Symlink,
                FileKind::Fifo,
                FileKind::Socket,
                FileKind::CharacterDevice,
                FileKind::BlockDevice,
            ]),
        };
        let permissions = self.random.random_range(0..0o10000);
        let owner = self.pick(&[0, 1000]);
        Operation::Make { path: self.any_path(model), kind, permissions, owner }
    }

    fn change_names(&mut self, model: &Model) -> Operation {
        let old = self.existing(model, true, None).0;
        let new = self.any_path(model);
        let handle = self.random.random_range(0..HANDLES);
        match self.random.random_range(0..16) {
            0..4 => Operation::Unlink(old),
            4..6 => Operation::RemoveDir(self.existing(model, true, Some(FileKind::Directory)).0),
            6..8 => Operation::Link { file: self.file(model).0, path: new },
            8..10 => {
                Operation::Open { path: self.existing(model, true, Some(FileKind::File)).0, handle }
            }
            10 => Operation::Close(handle),
            _ => {
                let mode = self.pick(&[
                    Rename::Replace,
                    Rename::Replace,
                    Rename::NoReplace,
                    Rename::Exchange,
                ]);
                Operation::Rename { from: old, to: new, mode }
            }
        }
    }

    fn use_content(&mut self, model: &Model) -> Operation {
        let (file, size) = self.file(model);
        let offset = self.offset(size);
        let len = self.length();
        match self.random.random_range(0..16) {
            0..8 => {
                self.writes += 1;
                Operation::Write { file, offset, len, seed: self.writes }
            }
            8..10 => Operation::Read { file, offset, len },
            10 => Operation::Truncate { file, size: offset },
            11..13 => {
                Operation::Punch { file, offset, len: len.into(), extend: self.random.random() }
            }
            _ => {
                let (source, size) = self.file(model);
                let from = (source, self.offset(size).saturating_sub(len.into()));
                Operation::Copy { from, to: (file, offset), len: len.into() }
            }
        }
    }

    fn change_attributes(&mut self, model: &Model) -> Operation {
        let file = Target::Path(self.existing(model, true, None).0);
        let name = format!("user.{}", self.pick(&NAMES[3..]));
        match self.random.random_range(0..5) {
            0 => Operation::RemoveXattr { file, name },
            1..3 => Operation::SetAttributes {
                file,
                permissions: self.random.random_range(0..0o10000),
                owner: self.random.random_range(0..100_000),
                accessed: self.random.random(),
            },
            _ => {
                let mode = self.pick(&[XattrMode::Either, XattrMode::Create, XattrMode::Replace]);
                Operation::SetXattr { file, name, len: self.pick(&[0, 1, 300]), mode }
            }
        }
    }

    /// A path and its size. It is of the wanted kind, if one is there.
    fn existing(&mut self, model: &Model, live: bool, wanted: Option<FileKind>) -> (Path, u64) {
        let mut paths = model.paths(live);
        paths.retain(|(_, kind, _)| wanted.is_none_or(|wanted| wanted == *kind));
        let chosen = paths.choose(&mut self.random).map(|(path, _, size)| (path.clone(), *size));
        chosen.unwrap_or_else(|| (NAMES[0].into(), 0))
    }

    fn any_path(&mut self, model: &Model) -> Path {
        let directory = match self.random.random_range(0..20) {
            0 => self.existing(model, true, None).0,
            1..9 => Path::new(),
            _ => self.existing(model, true, Some(FileKind::Directory)).0,
        };
        join(&directory, self.pick(&NAMES))
    }

    fn file(&mut self, model: &Model) -> (Target, u64) {
        let (path, size) = match self.random.random_range(0..20) {
            0..3 => return (Target::Handle(self.random.random_range(0..HANDLES)), 5000),
            3 => self.existing(model, true, None),
            4..6 => self.existing(model, false, Some(FileKind::File)),
            _ => self.existing(model, true, Some(FileKind::File)),
        };
        (Target::Path(path), size)
    }

    /// Near the start, the end, a block's edge or a window's edge.
    fn offset(&mut self, size: u64) -> u64 {
        match self.random.random_range(0..16) {
            0..5 => size,
            5..8 => 4096 * self.random.random_range(0..4),
            8 => WINDOW_BYTES - self.pick(&[0, 1, 100, 4096]),
            9..12 => size.saturating_sub(self.random.random_range(0..5000)),
            _ => self.random.random_range(0..10_000),
        }
    }

    fn length(&mut self) -> u32 {
        match self.random.random_range(0..40) {
            0 => self.random.random_range(0..150_000),
            1..10 => 4096 * self.random.random_range(0..4),
            10..25 => self.random.random_range(1..200),
            _ => self.random.random_range(1..6000),
        }
    }
}
