//! The sound volume that every input is a list of changes to.

use std::sync::Arc;

use super::memory::{Files, Memory, env, sites};
use crate::code::{Code, Design, Family};
use crate::fs::{Error, Filesystem, InodeId, NewContent, NewFile, XattrMode};
use crate::store::hooks::forge::Draft;
use crate::store::{Options, Reshape};
use crate::testing::passphrase;

pub const CONTENT: [u8; 9000] = [7; _];

pub struct Sample {
    pub filesystem: Arc<Filesystem>,
    pub nodes: Vec<Memory>,
    pub files: Vec<Files>,
    /// The next commit: on top of the chain, and with a checkpoint in its place.
    pub drafts: [Draft; 2],
}

pub fn options() -> Options {
    Options { object_bytes: 8 << 10, memory: Options::MIN_MEMORY, ..Options::default() }
}

impl Sample {
    /// It has every kind of record, a retired layout, a checkpoint and a journal after it. If it
    /// `encrypts`, it is compact and has a passphrase.
    pub fn new(encrypts: bool) -> Result<Self, Error> {
        let nodes: Vec<Memory> = (0..3).map(|_| Memory::default()).collect();
        let code = Code::new(Family::Grs, 3, 1, 1).expect("the smallest code with a spare node");
        Filesystem::create_plain(&env(1), &sites(&nodes), &code)?;
        let filesystem = Filesystem::open(&env(2), &sites(&nodes), &options())?;
        let store = filesystem.store();
        let root = InodeId::ROOT;
        let make = |directory, name: &str, content| {
            let new = NewFile { content, permissions: 0o755, umask: 0, uid: 1, gid: 2 };
            filesystem.make(directory, Some(name.as_bytes()), &new).map(|made| made.id)
        };
        let directory = make(root, "directory", NewContent::Directory)?;
        let file = make(root, "file", NewContent::File)?;
        make(directory, "link", NewContent::Symlink(b"../file"))?;
        filesystem.write(file, 0, &CONTENT)?;
        filesystem.set_xattr(file, b"user.a", b"b", XattrMode::Either)?;
        filesystem.create_snapshot(b"first")?;
        let refresh =
            Reshape::on_the_same_nodes(Design { code, compact: encrypts, passphrase: encrypts });
        store.begin_reshape(&Reshape {
            recipients: Some(passphrase::recipients().clone()),
            ..refresh
        })?;
        store.migrate(&mut |_, _| true)?;
        filesystem.write(file, 100, &CONTENT[..200])?;
        filesystem.create_snapshot(b"second")?;
        store.settle()?;
        filesystem.delete_snapshot(b"second")?;

        let checkpoint = store.checkpoint_entries()?;
        let copy = make(directory, "copy", NewContent::File)?;
        filesystem.copy_range((file, 0), (copy, 50), 5000)?;
        filesystem.punch_hole(copy, 1000, 10, false)?;
        filesystem.remove_xattr(file, b"user.a")?;
        filesystem.unlink(directory, b"link")?;
        let draft = store.draft()?;
        let files = nodes.iter().map(Memory::files).collect();
        Ok(Self { drafts: [draft.clone(), draft.after(&checkpoint)], filesystem, nodes, files })
    }
}
