//! Extended attributes.

use super::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::{MAX_NAME_BYTES, MAX_XATTR_BYTES, MAX_XATTR_LIST_BYTES};
use super::record::Change;
use super::transaction::Transaction;
use super::types::{FileKind, InodeId, View};

/// The namespaces that ext4 has.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// What `set_xattr` expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

fn check_name(name: &[u8]) -> Result<(), Error> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::XattrTooLarge)
    } else if name.contains(&0) || NAMESPACES.contains(&name) {
        Err(Error::Invalid)
    } else if is_acl(name) || NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

impl Filesystem {
    /// Sorted. ACLs are among them, under the kernel's names and in its encoding.
    pub fn list_xattrs(&self, id: InodeId) -> Result<Vec<Vec<u8>>, Error> {
        let tree = self.tree.read();
        self.attributes_in(&tree, id)?;
        Ok(tree.xattr_names(id.view(), id.number()).map(<[u8]>::to_vec).collect())
    }

    pub fn get_xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>, Error> {
        check_name(name)?;
        let tree = self.tree.read();
        self.attributes_in(&tree, id)?;
        tree.value(id.view(), id.number(), name).map(<[u8]>::to_vec).ok_or(Error::NoXattr)
    }

    /// An access ACL also sets the mode, and is kept only if it says more than the mode.
    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<(), Error> {
        check_name(name)?;
        if value.len() > MAX_XATTR_BYTES {
            return Err(Error::XattrTooLarge);
        }
        let acl = is_acl(name).then(|| Acl::parse(value)).transpose()?;
        self.change(|mut transaction| {
            let inode = transaction.inode(id)?;
            if name == DEFAULT_ACL && inode.kind != FileKind::Directory {
                return Err(Error::Invalid);
            }
            check_room(&transaction, id, name, mode)?;
            let access = acl.as_ref().filter(|_| name == ACCESS_ACL);
            transaction.touch(id, |inode| {
                if let Some(acl) = access {
                    inode.permissions = inode.permissions & !0o777 | acl.permissions();
                }
            })?;
            transaction.push(match access {
                Some(acl) if !acl.is_extended() => Change::RemoveValue { number: id.0, name },
                _ => Change::SetValue { number: id.0, name, value },
            });
            transaction.commit()
        })
    }

    /// As on ext4, removing an ACL that is not there is no error.
    pub fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<(), Error> {
        check_name(name)?;
        self.change(|mut transaction| {
            transaction.touch(id, |_| {})?;
            if transaction.tree().value(View::Live, id.0, name).is_none() {
                return if is_acl(name) { Ok(()) } else { Err(Error::NoXattr) };
            }
            transaction.push(Change::RemoveValue { number: id.0, name });
            transaction.commit()
        })
    }
}

fn check_room(
    transaction: &Transaction<'_>,
    id: InodeId,
    name: &[u8],
    mode: XattrMode,
) -> Result<(), Error> {
    let tree = transaction.tree();
    match (tree.value(View::Live, id.0, name), mode) {
        (Some(_), XattrMode::Create) => Err(Error::Exists),
        (Some(_), _) => Ok(()),
        (None, XattrMode::Replace) => Err(Error::NoXattr),
        (None, _) => {
            let names = tree.xattr_names(View::Live, id.0).chain([name]);
            let list_bytes: usize = names.map(|name| name.len() + 1).sum();
            if list_bytes > MAX_XATTR_LIST_BYTES { Err(Error::NoSpace) } else { Ok(()) }
        }
    }
}
