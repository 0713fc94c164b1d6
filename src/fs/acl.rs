//! POSIX access control lists, in the kernel's encoding for extended attributes.
//!
//! The kernel enforces them. The filesystem keeps them in step with the mode, and passes a
//! directory's default list on to what is created in it.

use super::error::Error;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// A tag and permissions of 16 bits each, then an id of 32, all little-endian.
type AclEntry = [u8; 8];
const PERMISSIONS_AT: usize = 2;

pub struct Acl {
    entries: Vec<AclEntry>,
    /// The entries that the mode mirrors, from its lowest three bits up.
    mirrored: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let (entries, []) = bytes.strip_prefix(&HEADER).ok_or(Error::Invalid)?.as_chunks() else {
            return Err(Error::Invalid);
        };
        let find = |tag: u16| {
            let is_it = |entry: &AclEntry| entry.starts_with(&tag.to_le_bytes());
            entries.iter().position(is_it).ok_or(Error::Invalid)
        };
        let mirrored = [find(OTHERS)?, find(MASK).or(find(OWNING_GROUP))?, find(OWNER)?];
        Ok(Self { entries: entries.to_vec(), mirrored })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&HEADER, self.entries.as_flattened()].concat()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.entries.len() > self.mirrored.len()
    }

    /// The nine bits of the mode that the list implies.
    pub fn permissions(&self) -> u16 {
        let class = |index: &usize| u16::from(self.entries[*index][PERMISSIONS_AT] & 7);
        self.mirrored.iter().rev().fold(0, |bits, index| bits << 3 | class(index))
    }

    /// What `chmod` does to the list.
    pub fn set_permissions(&mut self, permissions: u16) {
        for (class, index) in self.mirrored.into_iter().enumerate() {
            self.entries[index][PERMISSIONS_AT] = (permissions >> (3 * class) & 7) as u8;
        }
    }
}
