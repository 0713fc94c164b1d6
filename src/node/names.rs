//! The names of our files on a node. Only a name that we would write is ours; all else is foreign.

use super::ids::{Epoch, Kind, LayoutId, NodeId, ObjectId};

const OBJECTS_PER_FOLDER: u64 = 2048;
/// Counters above this are not ours, which keeps arithmetic on them from overflowing.
pub(super) const MAX_COUNT: u64 = 1 << 62;

/// Tells apart files with the same content. The first is copy 0; a rewrite never reuses a name.
pub type CopyNumber = u32;
/// One write takes up to this many copies in a row: two for a file that is held twice, and one for
/// the empty header that goes before.
pub const COPIES_PER_WRITE: CopyNumber = 4;

/// How the names of headers and of fences begin.
pub(super) const GUARD_PREFIXES: [&str; 2] = ["secfs-", "claim-"];

/// The first of [`COPIES_PER_WRITE`] numbers that were not used before.
pub fn new_copy(random: u64) -> CopyNumber {
    let count = CopyNumber::MAX / COPIES_PER_WRITE - 1;
    (1 + random as CopyNumber % count) * COPIES_PER_WRITE
}

pub(super) fn is_guard(name: &str) -> bool {
    GUARD_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// The removal of a header or of a layout's folder is synced, so that the shares of a layout that
/// is gone do not come back after a crash. An old fence that comes back does no harm, and there may
/// be a great many of them to remove.
pub fn is_removal_synced(path: &str) -> bool {
    !path.contains('/') && !path.starts_with("claim-")
}

/// What file managers, sync clients and file systems leave in a directory that looks empty.
pub fn is_litter(name: &str) -> bool {
    const NAMES: &[&str] = &[
        "lost+found",
        ".ds_store",
        ".directory",
        ".hidden",
        ".localized",
        ".fseventsd",
        ".spotlight-v100",
        ".temporaryitems",
        ".apdisk",
        ".volumeicon.icns",
        "icon\r",
        "thumbs.db",
        "desktop.ini",
        "$recycle.bin",
        "system volume information",
        "@eadir",
        ".stfolder",
        ".stignore",
        ".stversions",
        ".dropbox",
        ".dropbox.cache",
        ".zfs",
        ".snapshot",
        ".snapshots",
        "#snapshot",
        "@recently-snapshot",
        "#recycle",
        "@recycle",
        ".recycle",
        "aquota.user",
        "aquota.group",
        "quota.user",
        "quota.group",
    ];
    let name = name.to_ascii_lowercase();
    NAMES.contains(&name.as_str()) || name.starts_with("._") || name.starts_with(".trash")
}

pub(super) fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

pub(super) fn count(text: &str) -> Option<u64> {
    hex(text).filter(|value| *value < MAX_COUNT)
}

pub(super) fn copy_suffix(copy: CopyNumber) -> String {
    if copy == 0 { String::new() } else { format!("-{copy:x}") }
}

pub(super) fn parse_copy(text: Option<&str>) -> Option<CopyNumber> {
    text.map_or(Some(0), |text| CopyNumber::from_str_radix(text, 16).ok())
}

pub fn header(layout: LayoutId, node: NodeId, copy: CopyNumber) -> String {
    format!("secfs-{layout}-{node}{}.header", copy_suffix(copy))
}

pub fn is_header(name: &str) -> bool {
    parse_header(name).is_some()
}

pub fn parse_header(name: &str) -> Option<(LayoutId, NodeId)> {
    let mut parts = name.strip_prefix("secfs-")?.strip_suffix(".header")?.split('-');
    let layout = LayoutId(hex(parts.next()?)?);
    let node = NodeId(hex(parts.next()?)?);
    (header(layout, node, parse_copy(parts.next())?) == name).then_some((layout, node))
}

/// An empty file whose name holds an epoch. It keeps earlier writers from committing on its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fence {
    pub epoch: Epoch,
    pub copy: CopyNumber,
    pub tag: [u8; 16],
}

impl Fence {
    pub fn name(&self) -> String {
        let Epoch { number, writer } = self.epoch;
        let tag = u128::from_be_bytes(self.tag);
        format!("claim-{number:x}-{writer:x}-{tag:032x}{}", copy_suffix(self.copy))
    }

    /// Whether it can go once `ours` lies beside it.
    pub fn is_spent_beside(&self, ours: Fence) -> bool {
        *self != ours && !self.epoch.overtakes(ours.epoch)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix("claim-")?.split('-');
        let epoch = Epoch { number: count(parts.next()?)?, writer: hex(parts.next()?)? };
        let tag = u128::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes();
        Some(Self { epoch, tag, copy: parse_copy(parts.next())? }).filter(|it| it.name() == name)
    }
}

pub fn parse_layout_folder(name: &str) -> Option<LayoutId> {
    hex(name).map(LayoutId).filter(|layout| layout.to_string() == name)
}

/// Where the objects with some run of serials lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Folder {
    number: u64,
    pub layout: LayoutId,
}

impl Folder {
    pub fn of(id: ObjectId) -> Self {
        Self { number: id.serial / OBJECTS_PER_FOLDER, layout: id.layout }
    }

    /// `name` is an entry of the layout's folder.
    pub fn parse(layout: LayoutId, name: &str) -> Option<Self> {
        let number = hex(name).filter(|number| format!("{number:06x}") == name)?;
        Some(Self { number, layout })
    }

    pub fn path(self) -> String {
        format!("{}/{:06x}", self.layout, self.number)
    }

    /// Whether it is for this serial, or for later ones.
    pub fn reaches(self, serial: u64) -> bool {
        self.number >= serial / OBJECTS_PER_FOLDER
    }
}

pub fn object_path(id: ObjectId, copy: CopyNumber) -> String {
    let ObjectId { epoch: Epoch { number, writer }, serial, floor, kind, .. } = id;
    let kind = match kind {
        Kind::Data => 'd',
        Kind::Checkpoint => 'k',
        Kind::Commit => 'c',
    };
    let folder = Folder::of(id).path();
    let copy = copy_suffix(copy);
    let salt =
        id.salt.map(|salt| format!(".{:032x}", u128::from_be_bytes(salt))).unwrap_or_default();
    format!("{folder}/{kind}-{serial:08x}-{floor:x}-{number:x}-{writer:x}{salt}{copy}")
}

pub fn parse_object_path(path: &str) -> Option<(ObjectId, CopyNumber)> {
    let layout = parse_layout_folder(path.split('/').next()?)?;
    let mut parts = path.rsplit('/').next()?.split('-');
    let kind = match parts.next()? {
        "d" => Kind::Data,
        "k" => Kind::Checkpoint,
        "c" => Kind::Commit,
        _ => return None,
    };
    let serial = count(parts.next()?)?;
    let floor = count(parts.next()?)?;
    let number = count(parts.next()?)?;
    let mut last = parts.next()?.split('.');
    let epoch = Epoch { number, writer: hex(last.next()?)? };
    let salt = last.next().and_then(|salt| u128::from_str_radix(salt, 16).ok());
    let id = ObjectId { epoch, serial, floor, kind, layout, salt: salt.map(u128::to_be_bytes) };
    let copy = parse_copy(parts.next())?;
    (object_path(id, copy) == path).then_some((id, copy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_spelling_parses() {
        let epoch = Epoch { number: 3, writer: 0xbeef };
        let id = ObjectId {
            epoch,
            serial: 4097,
            floor: 10,
            kind: Kind::Commit,
            layout: LayoutId(1),
            salt: None,
        };
        let path = "0000000000000001/000002/c-00001001-a-3-beef";
        assert_eq!(object_path(id, 0), path);
        assert_eq!(parse_object_path(path), Some((id, 0)));
        assert_eq!(parse_object_path(&format!("{path}-1f")), Some((id, 31)));
        for suffix in ["-0", "-+1", "-1-2", ".partial", " (conflicted copy)"] {
            assert_eq!(parse_object_path(&format!("{path}{suffix}")), None);
        }
        assert_eq!(parse_object_path(&path.replace("/000002/", "/000003/")), None);

        let fence = Fence { epoch, copy: 2, tag: [1; 16] };
        assert_eq!(fence.name(), "claim-3-beef-01010101010101010101010101010101-2");
        assert_eq!(Fence::parse(&fence.name()), Some(fence));
        let name = "secfs-0000000000000001-00000000000000ab.header";
        assert_eq!(header(LayoutId(1), NodeId(0xab), 0), name);
        assert_eq!(parse_header(name).unwrap().0, LayoutId(1));
    }
}
