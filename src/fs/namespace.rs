//! Creating, linking, renaming and removing names.

use super::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use super::directory::require_directory;
use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::{MAX_LINKS, MAX_TARGET_BYTES, NUMBER_END};
use super::name;
use super::record::{Change, EntryKey, Inode};
use super::transaction::Transaction;
use super::tree::TARGET;
use super::types::{Attributes, FileKind, InodeId, SNAPSHOTS_NAME, View};

const SET_GROUP_ID: u16 = 0o2000;

/// The kind of a new file, with what only that kind has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewContent<'a> {
    File,
    Directory,
    Symlink(&'a [u8]),
    Fifo,
    Socket,
    CharacterDevice(u32),
    BlockDevice(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    pub content: NewContent<'a>,
    pub permissions: u16,
    /// Ignored in a directory that has a default ACL.
    pub umask: u16,
    pub uid: u32,
    /// Ignored in a set-group-id directory.
    pub gid: u32,
}

/// What a rename does when the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    /// Swaps the two files. Both must exist.
    Exchange,
}

/// A name in a live directory, and the file that has it.
#[derive(Clone, Copy)]
struct NamedFile {
    key: EntryKey,
    id: InodeId,
    is_directory: bool,
}

impl NewContent<'_> {
    /// The kind, and the inode's `size`.
    fn shape(self) -> Result<(FileKind, u64), Error> {
        Ok(match self {
            Self::File => (FileKind::File, 0),
            Self::Directory => (FileKind::Directory, 0),
            Self::Symlink([]) => return Err(Error::NotFound),
            Self::Symlink(target) if target.len() > MAX_TARGET_BYTES => {
                return Err(Error::NameTooLong);
            }
            Self::Symlink(target) => (FileKind::Symlink, target.len() as u64),
            Self::Fifo => (FileKind::Fifo, 0),
            Self::Socket => (FileKind::Socket, 0),
            Self::CharacterDevice(device) => (FileKind::CharacterDevice, device.into()),
            Self::BlockDevice(device) => (FileKind::BlockDevice, device.into()),
        })
    }
}

impl<'a> Transaction<'a> {
    /// Looks for a name that is about to be changed.
    fn find(&self, directory: InodeId, name: &[u8]) -> Result<Option<NamedFile>, Error> {
        name::check(name)?;
        if require_directory(&self.inode(directory)?)?.links == 0 {
            return Err(Error::NotFound);
        }
        if directory == InodeId::ROOT && name == SNAPSHOTS_NAME {
            return Err(Error::ReadOnly);
        }
        Ok(self.tree().find(View::Live, directory.0, name).map(|child| NamedFile {
            key: child.key,
            id: InodeId(child.number),
            is_directory: child.inode.kind == FileKind::Directory,
        }))
    }

    fn free_key(&self, directory: InodeId) -> Result<EntryKey, Error> {
        self.tree().free_key(directory.0).ok_or(Error::NoSpace)
    }

    /// Gives `inode` the next number. Call it once in a transaction at most.
    fn add_inode(&mut self, inode: Inode) -> Result<InodeId, Error> {
        let id = InodeId(self.tree().next_number());
        if id.0 == NUMBER_END {
            return Err(Error::NoSpace);
        }
        self.set_inode(id, inode);
        Ok(id)
    }

    /// The key for a name that must not exist yet.
    fn key_for_new_name(&self, directory: InodeId, name: &[u8]) -> Result<EntryKey, Error> {
        match self.find(directory, name)? {
            Some(_) => Err(Error::Exists),
            None => self.free_key(directory),
        }
    }

    /// Keeps the counts and times of a file and its directory as a name comes (1) or goes (-1).
    fn count(&mut self, key: EntryKey, id: InodeId, step: i32) -> Result<Inode, Error> {
        let inode = self.touch(id, |inode| match inode.kind {
            // Its entry and its own `.` come and go together.
            FileKind::Directory => {
                inode.links = inode.links.saturating_add_signed(2 * step);
                inode.home = key;
            }
            _ => inode.links = inode.links.saturating_add_signed(step),
        })?;
        self.touch(InodeId(key.directory), |directory| {
            directory.modified = directory.changed;
            directory.size = directory.size.saturating_add_signed(step.into());
            if inode.kind == FileKind::Directory {
                directory.links = directory.links.saturating_add_signed(step);
            }
        })?;
        Ok(inode)
    }

    fn attach(&mut self, key: EntryKey, name: &'a [u8], id: InodeId) -> Result<Inode, Error> {
        self.push(Change::SetEntry { key, name, number: id.0 });
        self.count(key, id, 1)
    }

    fn detach(&mut self, named: NamedFile) -> Result<(), Error> {
        self.push(Change::RemoveEntry { key: named.key });
        self.count(named.key, named.id, -1).map(drop)
    }

    /// Checks that a file may be deleted by an operation that is meant for a directory, or is not.
    fn check_removable(&self, named: NamedFile, as_directory: bool) -> Result<(), Error> {
        let start = EntryKey { directory: named.id.0, position: 0 };
        match (named.is_directory, as_directory) {
            (true, false) => Err(Error::IsDirectory),
            (false, true) => Err(Error::NotDirectory),
            (true, true) if self.tree().children(View::Live, start).next().is_some() => {
                Err(Error::NotEmpty)
            }
            _ => Ok(()),
        }
    }

    /// Whether `directory` is the named file or lies inside it.
    fn is_inside(&self, directory: InodeId, named: NamedFile) -> bool {
        named.is_directory
            && self.tree().ancestors(View::Live, directory.0).any(|(above, _)| above == named.id.0)
    }
}

/// The ACLs that a new file takes from its directory. Empty where it takes none.
#[derive(Default)]
struct Inherited {
    access: Vec<u8>,
    default: Vec<u8>,
}

/// The inode for `new` in a directory that has the inode `parent` and the given default ACL.
fn inherit(
    new: &NewFile<'_>,
    parent: &Inode,
    default_acl: Option<&[u8]>,
    transaction: &Transaction<'_>,
) -> Result<(Inode, Inherited), Error> {
    let (kind, size) = new.content.shape()?;
    let permissions = new.permissions & 0o7777;
    let mut inode =
        Inode { size, ..Inode::new(kind, permissions, new.uid, new.gid, transaction.now) };
    let mut inherited = Inherited::default();
    match (kind, default_acl) {
        (FileKind::Symlink, _) => inode.permissions = 0o777,
        (_, None) => inode.permissions &= !(new.umask & 0o777),
        (_, Some(default)) => {
            let mut acl = Acl::parse(default)?;
            inode.permissions &= acl.permissions() | !0o777;
            acl.set_permissions(inode.permissions);
            if acl.is_extended() {
                inherited.access = acl.to_bytes();
            }
            if kind == FileKind::Directory {
                inherited.default = default.to_vec();
            }
        }
    }
    if parent.permissions & SET_GROUP_ID != 0 {
        inode.gid = parent.gid;
        if kind == FileKind::Directory {
            inode.permissions |= SET_GROUP_ID;
        }
    }
    Ok((inode, inherited))
}

impl Filesystem {
    /// Makes a file of any kind. One without a name waits for `link` or `release`.
    pub fn make(
        &self,
        directory: InodeId,
        name: Option<&[u8]>,
        new: &NewFile<'_>,
    ) -> Result<Attributes, Error> {
        self.change(|transaction| {
            let (mut inode, inherited);
            // It borrows from those, so it must go first.
            let mut transaction = transaction;
            let key = name.map(|name| transaction.key_for_new_name(directory, name)).transpose()?;
            let parent = *require_directory(&transaction.inode(directory)?)?;
            let default_acl = transaction.tree().value(View::Live, directory.0, DEFAULT_ACL);
            (inode, inherited) = inherit(new, &parent, default_acl, &transaction)?;
            let id = transaction.add_inode(inode)?;
            if let Some((key, name)) = key.zip(name) {
                inode = transaction.attach(key, name, id)?;
            }
            let target = if let NewContent::Symlink(target) = new.content { target } else { &[] };
            let values = [
                (TARGET, target),
                (ACCESS_ACL, &inherited.access),
                (DEFAULT_ACL, &inherited.default),
            ];
            for (name, value) in values.into_iter().filter(|(_, value)| !value.is_empty()) {
                transaction.push(Change::SetValue { number: id.0, name, value });
            }
            transaction.commit()?;
            Ok(inode.attributes(id))
        })
    }

    /// Gives a file one more name.
    pub fn link(&self, id: InodeId, directory: InodeId, name: &[u8]) -> Result<Attributes, Error> {
        self.change(|mut transaction| {
            let key = transaction.key_for_new_name(directory, name)?;
            if !id.is_live() {
                return Err(Error::CrossesSnapshot);
            }
            match transaction.inode(id)? {
                Inode { kind: FileKind::Directory, .. } => return Err(Error::NotPermitted),
                Inode { links: MAX_LINKS.., .. } => return Err(Error::TooManyLinks),
                _ => {}
            }
            let inode = transaction.attach(key, name, id)?;
            transaction.commit()?;
            Ok(inode.attributes(id))
        })
    }

    /// Removes a name of anything but a directory. The file stays until `release`.
    pub fn unlink(&self, directory: InodeId, name: &[u8]) -> Result<(), Error> {
        self.remove(directory, name, false)
    }

    /// Removes the name of an empty directory, which stays until `release`.
    pub fn remove_dir(&self, directory: InodeId, name: &[u8]) -> Result<(), Error> {
        self.remove(directory, name, true)
    }

    fn remove(&self, directory: InodeId, name: &[u8], as_directory: bool) -> Result<(), Error> {
        self.change(|mut transaction| {
            let named = transaction.find(directory, name)?.ok_or(Error::NotFound)?;
            transaction.check_removable(named, as_directory)?;
            transaction.detach(named)?;
            transaction.commit()
        })
    }

    /// A file that is replaced stays until `release`. Its name keeps its place in listings.
    pub fn rename(
        &self,
        old: (InodeId, &[u8]),
        new: (InodeId, &[u8]),
        mode: Rename,
    ) -> Result<(), Error> {
        self.move_name(old, new, mode, None)
    }

    /// Renames, and in the same step gives the old name to a new *whiteout*: the device 0:0, with
    /// which an overlay hides a name of its lower layers.
    pub fn rename_with_whiteout(
        &self,
        old: (InodeId, &[u8]),
        new: (InodeId, &[u8]),
        mode: Rename,
        (uid, gid): (u32, u32),
    ) -> Result<(), Error> {
        if mode == Rename::Exchange {
            return Err(Error::Invalid);
        }
        let content = NewContent::CharacterDevice(0);
        let whiteout = NewFile { content, permissions: 0, umask: 0, uid, gid };
        self.move_name(old, new, mode, Some(whiteout))
    }

    fn move_name(
        &self,
        (old_directory, old_name): (InodeId, &[u8]),
        (new_directory, new_name): (InodeId, &[u8]),
        mode: Rename,
        whiteout: Option<NewFile<'_>>,
    ) -> Result<(), Error> {
        self.change(|mut transaction| {
            let source = transaction.find(old_directory, old_name)?.ok_or(Error::NotFound)?;
            let target = transaction.find(new_directory, new_name)?;
            match (target, mode) {
                (Some(_), Rename::NoReplace) => return Err(Error::Exists),
                (None, Rename::Exchange) => return Err(Error::NotFound),
                (Some(target), _) if target.id == source.id => return Ok(()),
                _ if transaction.is_inside(new_directory, source) => return Err(Error::Invalid),
                (Some(target), Rename::Exchange)
                    if transaction.is_inside(old_directory, target) =>
                {
                    return Err(Error::Invalid);
                }
                (Some(target), Rename::Replace) => {
                    transaction.check_removable(target, source.is_directory)?;
                }
                _ => {}
            }
            transaction.detach(source)?;
            let key = match target {
                Some(target) => transaction.detach(target).map(|()| target.key)?,
                None => transaction.free_key(new_directory)?,
            };
            transaction.attach(key, new_name, source.id)?;
            if let (Some(target), Rename::Exchange) = (target, mode) {
                transaction.attach(source.key, old_name, target.id)?;
            }
            if let Some(whiteout) = whiteout {
                let parent = transaction.inode(old_directory)?;
                let (inode, _) = inherit(&whiteout, &parent, None, &transaction)?;
                let id = transaction.add_inode(inode)?;
                transaction.attach(source.key, old_name, id)?;
            }
            transaction.commit()
        })
    }
}
