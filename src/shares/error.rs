//! What can go wrong with nodes and shares. Paths and names in here are escaped already.

use super::format::constants::FORMAT_VERSION;

use crate::node::VolumeId;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "found no secfs volume in these directories{notes}\nCheck the paths, and that their disks \
         are mounted. `secfs init` makes a new volume."
    )]
    NoVolume { notes: String },

    #[error(
        "this user may not read the nodes{notes}\nRun the command as their owner or with sudo, or \
         check their modes with `ls -ld`."
    )]
    Forbidden { notes: String },

    #[error(
        "too few nodes: found {found} of {total}, and {needed} are needed{notes}\nBring back the \
         missing directories, or add them to the command."
    )]
    TooFewNodes { found: usize, total: usize, needed: usize, notes: String },

    #[error(
        "{first} belongs to volume {first_volume}, but {second} to a different volume, \
         {second_volume}. Give the directories of one volume only."
    )]
    TwoVolumes { first: String, first_volume: VolumeId, second: String, second_volume: VolumeId },

    #[error(
        "{first} and {second} are the same node: one directory is given twice, through a link or \
         as a copy. Give only one of them."
    )]
    SameNode { first: String, second: String },

    #[error("{first} and {second} are the same directory, given twice. Give each directory once.")]
    SameDirectory { first: String, second: String },

    #[error("{inner} lies inside {outer}. Give each node a directory of its own.")]
    Nested { inner: String, outer: String },

    #[error(
        "{path} is already in use as a node of a secfs volume. Choose a new or empty directory."
    )]
    InUse { path: String },

    #[error("{path} is not empty: it holds {example}. Choose a new or empty directory.")]
    NotEmpty { path: String, example: String },

    /// A server's problem comes with its own next step.
    #[error("cannot use {path}: {problem}.{}", if path.starts_with('/') { " Check the path, its permissions and its disk." } else { "" })]
    Unusable { path: String, problem: String },

    #[error(
        "the volume has format {version}, which is newer than this program's format \
         {FORMAT_VERSION}. Upgrade secfs."
    )]
    NewerFormat { version: u32 },

    #[error(
        "the volume needs the feature \"{name}\", which is newer than this program. Upgrade secfs."
    )]
    UnknownFeature { name: String },

    /// No tag vouches for such a header, so one node alone may be lying.
    #[error("{cause} The header in {path} says so; if no other does, leave that directory out.")]
    NewerHeader { path: String, cause: Box<Error> },

    #[error(
        "some stored data cannot be read: too many of its shares are missing or damaged. Bring back \
         absent nodes, and run `secfs scrub` to see which files it is."
    )]
    Undecodable,

    #[error(
        "too few nodes can be written: {found} of {total}, and writing needs {needed}. Bring the \
         others back. `secfs status` says what else can be done."
    )]
    NoQuorum { found: usize, total: usize, needed: usize },

    #[error("no space left on the nodes. Delete files or snapshots, or free space on their disks.")]
    NoSpace,

    #[error(
        "another writer has mounted this volume, so this one has stopped writing. Unmount it, and \
         mount again once the other is done."
    )]
    Overtaken,

    #[error(
        "the volume has another passphrase now, or has one for the first time. Mount it again."
    )]
    Locked,

    #[error(
        "the volume was opened with too few of the nodes that a reshape or refresh is leaving, so it \
         lacks the key of the data that has not moved. They are back now: unmount, and mount again."
    )]
    KeyCameLate,

    /// Why no right passphrase could be had.
    #[error("{0}")]
    Passphrase(String),

    #[error(
        "checking the passphrase would take more memory or time than this machine or this program \
         allows. Free some memory, or give the recovery key in its place."
    )]
    PassphraseCost,

    #[error(
        "the passphrase is right, but the lock in the headers was made without it. Someone with \
         enough nodes has changed them: use a copy of the nodes from before."
    )]
    BadLock,

    #[error(
        "the source of randomness {name} {problem}. Mend it, or choose another with --entropy."
    )]
    Entropy { name: String, problem: String },
}
