//! Names: their rules, and a compact way to hold them.

use std::cmp::Ordering;
use std::ops::Deref;

use super::error::Error;
use super::limits::MAX_NAME_BYTES;

/// With its length and the variant's tag, an inline name is as large as a boxed one.
const INLINE_BYTES: usize = 22;

/// Bytes that need no allocation of their own when they are few, as those of most names are.
#[derive(Clone)]
pub enum CompactName {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Boxed(Box<[u8]>),
}

impl CompactName {
    pub fn new(name: &[u8]) -> Self {
        let mut bytes = [0; INLINE_BYTES];
        let Some(prefix) = bytes.get_mut(..name.len()) else { return Self::Boxed(name.into()) };
        prefix.copy_from_slice(name);
        Self::Inline { len: name.len() as u8, bytes }
    }
}

impl Deref for CompactName {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Self::Boxed(bytes) => bytes,
        }
    }
}

impl PartialEq for CompactName {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for CompactName {}

impl PartialOrd for CompactName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for CompactName {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

/// Accepts what may name a file or a snapshot.
pub fn check(name: &[u8]) -> Result<(), Error> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, b'/' | 0))
    {
        Err(Error::InvalidName)
    } else {
        Ok(())
    }
}
